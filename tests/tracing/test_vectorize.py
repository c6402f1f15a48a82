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
