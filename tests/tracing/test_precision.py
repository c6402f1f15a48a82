"""What an accelerator is asked for. A CPU gives every product its full precision, so values cannot tell."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._engine.sums import blocks

DIM = 10  # A thinner product becomes a sum.
RULE = cn.Rule(cn.sobol(DIM, 4))


@pytest.fixture(autouse=True)
def _accelerator(monkeypatch, x32):
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")
    monkeypatch.setattr(blocks, "reported_bytes", lambda mesh: None)


def precisions(function):
    """Of all products and convolutions."""
    text = jax.jit(function).lower(np.eye(DIM, dtype=np.float32)).as_text()
    lines = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)", line)]
    return {next(iter(re.findall("HIGHEST|HIGH", line)), "DEFAULT") for line in lines}


@jax.custom_jvp
def forward(x, a):
    return x @ a


@jax.custom_vjp
def backward(x, a):
    return x @ a


forward.defjvp(lambda at, dots: (at[0] @ at[1], dots[0] @ at[1] + at[0] @ dots[1]))
backward.defvjp(lambda x, a: (x @ a, (x, a)), lambda at, dy: (at[1] @ dy, at[0][:, None] @ dy[None]))


def mixed(x, a):
    return jax.jit(jnp.einsum, static_argnums=0)("i,ij", jnp.convolve(x, a[0], "same"), a) + forward(x, a)


def talkative(x, a):
    jax.debug.callback(lambda: None)
    return forward(x, a)


def value(call, product, **options):
    def f(x, a):
        return jnp.exp(product(x, a)).sum()

    return lambda a: call(f, key=jax.random.key(0), args=(a,), **options).value


@pytest.mark.parametrize("product", [mixed, backward, talkative])
def test_f_and_its_derivative_rules_have_full_precision(product):
    assert precisions(jax.value_and_grad(value(cn.integrate, product, rule=RULE))) == {"HIGHEST"}


def test_so_have_the_compiled_loop_and_quantiles():
    assert precisions(jax.value_and_grad(value(cn.quad, backward, dim=DIM, measure=cn.Normal()))) == {"HIGHEST"}
    assert precisions(jax.value_and_grad(value(cn.quantile, forward, rule=RULE, q=0.5))) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_stays():
    assert precisions(value(cn.integrate, lambda x, a: jnp.dot(x, a, precision="default"), rule=RULE)) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        assert precisions(value(cn.integrate, jnp.dot, rule=RULE)) == {"HIGH"}
    assert precisions(value(cn.integrate, jnp.dot, rule=RULE)) == {"HIGHEST"}
    assert precisions(lambda a: value(cn.integrate, lambda x, _: x, rule=RULE)(a) * a @ a) == {"DEFAULT"}
