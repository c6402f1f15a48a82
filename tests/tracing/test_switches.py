import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from cubnet_jax._base.normal import normal_quantile
from cubnet_jax._tracing import capture
from cubnet_jax._tracing.switches import layout, switches

X = np.array([0.2, 0.9, 0.6])


def traced(f, a=0.5):
    return capture(lambda values, x: [f(x, values[0])], [np.float64(a)], 3, np.dtype(float))


def barrier(x, a):
    def step(carry, dx):
        level = carry[0] + dx
        return (level, carry[1] & (level < a)), None

    return lax.scan(step, (0.0, True), x)[0][1]


def on_host(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@jax.custom_vjp
def reverse_only(x):
    return jnp.abs(x)


reverse_only.defvjp(lambda x: (jnp.abs(x), x), lambda x, g: (g * jnp.sign(x),))

CASES = {
    "comparison": (lambda x, a: x.sum() < a, [-1.2], [True]),
    "maximum": (lambda x, a: jnp.maximum(x[0], a), [-0.3], [False]),
    "relu in jit": (lambda x, a: jax.jit(jax.nn.relu)(x[1] - a), [0.4], [False]),
    "custom_vjp": (lambda x, a: reverse_only(x[1] - a), [0.4], [False]),
    "clamp": (lambda x, a: lax.clamp(0.0, x[0], a), [0.2, 0.3], [False] * 2),
    "sign": (lambda x, a: jnp.sign(x[0] - a), [-0.3], [True]),
    "max below": (lambda x, a: x.max() < a, [-0.7, 0.3, -0.3, -0.4], [False] * 3 + [True]),
    "argmin": (lambda x, a: x.argmin(), [0.4, -0.7, -0.4], [True] * 3),
    "cummax": (lambda x, a: lax.cummax(x), [0.7, -0.3], [False] * 2),
    "sort": (lambda x, a: lax.sort(x), [-0.7, -0.4, 0.3], [False] * 3),
    "floor": (lambda x, a: jnp.floor(x[1]), [0.1], [True]),
    "scan": (barrier, [0.3, -0.6, -1.2], [True] * 3),
    "cond": (lambda x, a: lax.cond(x[0] < a, jnp.abs, jnp.sin, x[1]), [0.3, 0.9], [True, False]),
    "dead": (lambda x, a: (x[0] < a, x[1])[1], [], []),
    "fixed": (lambda x, a: jnp.abs(a) * x[jnp.int32(a) + 1], [], []),
    "counting": (lambda x, a: (x[0] > a).astype(float) > 0.5, [-0.3], [True]),
    "not a number": (lambda x, a: jnp.where(jnp.isnan(x) | jnp.isinf(x), 0, x), [], []),
    "special": (
        lambda x, a: (
            special.ndtr(x) + special.ndtri(x) + normal_quantile(x) + jax.nn.softplus(x) + special.logsumexp(x)
        ),
        [],
        [],
    ),
    "beside a callback": (lambda x, a: (on_host(x) > 1) & (x[0] > a), [-0.3], [True]),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_kinds(name):
    f, values, jumps = CASES[name]
    one = traced(f)
    np.testing.assert_allclose(jax.jit(switches)(one, X), values, atol=1e-15)
    assert layout(one).jumps.tolist() == jumps


def test_derivatives_pass_through_a_scan():
    in_a, in_x = jax.jit(jax.jacrev(switches, (0, 1)))(traced(barrier), X)
    np.testing.assert_array_equal(in_a.inputs[0], np.ones(3))
    np.testing.assert_array_equal(in_x, -np.tri(3))


def test_only_what_the_switches_need_is_computed():
    one = traced(lambda x, a: jnp.where(x[0] < a, jnp.tanh(x[1]), on_host(x)))
    text = str(jax.make_jaxpr(switches)(one, X))
    assert "tanh" not in text
    assert "callback" not in text


def test_a_while_loop_hides_its_switches():
    static = layout(traced(lambda x, a: lax.while_loop(lambda s: s < a, lambda s: s + 0.1, x[0])))
    assert static.count == 0
    assert [group.inputs for group in static.hidden] == [{0}]
