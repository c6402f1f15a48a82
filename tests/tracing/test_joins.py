"""Comparisons that the trace alone shows to be harmless to a first derivative."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._tracing import capture, layout

RULE = cn.Rule(cn.sobol(2, 10))


def call(x, b):
    return jnp.where(x[0] > b, x[0] - b, 0)


@jax.jit
def above(s, t, b):
    return jnp.where(s > b, t - b, 0)


def first_order(f):
    traced = capture(lambda values, x: [f(x, *values)], [0.3], 2, jnp.zeros(()).dtype)
    return min(group.order for group in layout(traced).groups)


@pytest.mark.parametrize(
    "f",
    [
        call,
        lambda x, b: jnp.where(jnp.exp(x) <= b, 0.9 * (b - jnp.exp(x)), 0.0).sum(),
        lambda x, b: jnp.where(x.mean() - b > 0, (x.mean() - b) ** 2 / b, 0),
        lambda x, b: jnp.where(x[0] < b, jnp.exp(x[0]), jnp.exp(b)),
        lambda x, b: (x[0] > b).astype(float) * (x[0] - b),
        lambda x, b: jax.nn.elu(x - b) + jax.nn.leaky_relu(x - b),
        lambda x, b: lax.scan(lambda total, s: (total + above(s, s, b), None), 0.0, x)[0],
    ],
)
def test_branches_that_join(f):
    assert first_order(f) == 2


@pytest.mark.parametrize(
    "f",
    [
        lambda x, b: jnp.where(x[0] > b, x[1] - b, 0),
        lambda x, b: jnp.where(x[0] > b, x[0] - b, 1e-9),
        lambda x, b: jnp.where(x > b, (x - b).sum(), 0),
        lambda x, b: jnp.where(x > b, x[::-1] - b, 0),
        lambda x, b: jnp.where(x[0] > b, (x[0] - b) / (x[0] - b), 0),
        lambda x, b: jnp.where(x[0] > b, x[0].astype(int).astype(float) - b, 0),
        lambda x, b: call(x, b) + (x[0] > b).astype(float),
        lambda x, b: above(x[0], x[0], b) + above(x[0], x[1], b),
        lambda x, b: lax.scan(lambda total, s: (total + jnp.where(s > b, s - b, 0), s > b), 0.0, x)[1],
    ],
)
def test_branches_that_do_not(f):
    assert first_order(f) == 1


def test_their_derivatives_export(key):
    options = {"key": key, "measure": cn.Normal()}

    def slopes(b):
        by_jax = jax.grad(lambda b: cn.integrate(call, RULE, args=(b,), **options).value)(b)
        return by_jax, cn.derivative(call, RULE, args=(b,), **options).value

    for found in jax.export.export(jax.jit(slopes))(0.3).call(0.3):
        assert found == pytest.approx(-stats.norm.sf(0.3), abs=1e-3)
