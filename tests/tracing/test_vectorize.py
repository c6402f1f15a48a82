import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn


def with_reference(x):
    total = jax.new_ref(jnp.zeros_like(x[0]) * x[0])
    total[...] += jnp.sum(x)
    return total[...]


@pytest.mark.parametrize("f", [with_reference, jax.jit(with_reference)])
def test_what_the_fast_path_does_not_understand_goes_to_vmap(f):
    net = cn.sobol(3, 4)
    np.testing.assert_allclose(cn.average(f, net), cn.points(net).sum(1).mean())


def test_running_sums_and_extremes():
    def f(x):
        table = x.reshape(2, 3) - 0.5
        return [jnp.cumsum(x), jnp.cumprod(table, 1), jax.lax.cummax(table, 0), jax.lax.cummin(x, reverse=True)]

    net = cn.sobol(6, 4)
    for found, values in zip(cn.average(f, net), jax.vmap(f)(cn.points(net)), strict=True):
        np.testing.assert_allclose(found, np.mean(values, 0), atol=1e-15)


def test_picked_entries_and_a_loop_with_their_derivatives():
    def f(x, a):
        picked = (a * x)[np.array([2, 0, 2, 1])] + x.at[np.array([0, 7, 1, -1])].get(mode="fill", fill_value=3.0)
        own = x[(3 * x[:2]).astype(int)]
        return picked * own.sum() + jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(a * y), x[0])

    net = cn.sobol(3, 4)
    for transform in (lambda g: g, jax.jacrev):
        found = transform(lambda a: cn.average(f, net, args=(a,)))(1.5)
        expected = transform(lambda a: jax.vmap(f, (0, None))(cn.points(net), a).mean(0))(1.5)
        np.testing.assert_allclose(found, expected, rtol=1e-14)
