import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._base import random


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


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(3)])
def test_derivatives_of_a_product_in_both_factors(nodes, key):
    def f(x, a):
        return jnp.exp(x @ a) + jnp.sum(jnp.sin(a[0] * x) * a)

    rule, a = cn.Rule(cn.sobol(14, 5), nodes), np.linspace(0.5, -0.3, 14)
    x = np.concatenate([cn.points(cn.scramble(rule.net, one), nodes) for one in random.split(key, 8)])

    def derivatives(value):
        return jax.grad(value)(a), jax.grad(lambda a: jax.grad(value)(a) @ a)(a), jax.jacfwd(value)(a)

    found = jax.jit(lambda: derivatives(lambda a: cn.integrate(f, rule, key=key, args=(a,), replicates=8).value))()
    expected = jax.jit(lambda: derivatives(lambda a: jax.vmap(f, (0, None))(x, a).mean()))()
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_reverse_pass_on_nodes_stores_no_block_of_points(key):
    rule = cn.Rule(cn.sobol(48, 10), cn.kuperberg_nodes(3))

    def value(a):
        return cn.integrate(lambda x: jnp.exp(x @ a), rule, key=key, block_size=256).value

    compiled = jax.jit(jax.grad(value)).lower(np.ones(48)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 48 * 256 * 32 / 2
