"""Work that moves from the points to the table of nodes changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._base import random
from cubnet_jax._tracing import capture, parted

DIM = 13
A = np.linspace(0.1, 0.5, DIM)


def own_square(x):
    y = jnp.sin(x)
    return y @ y


@pytest.mark.parametrize(
    ("f", "each", "length"),
    [
        (lambda x: jnp.exp(x @ A), lambda x: x, 14),
        (lambda x: jnp.prod(1 + A * x), lambda x: 1 + A * x, 14),
        (
            lambda x: jnp.sum(jnp.where(x > 0.5, x, jax.nn.relu(A - x))),
            lambda x: np.where(x > 0.5, x, (A - x).clip(0)),
            14,
        ),
        (own_square, np.sin, 14),
        (lambda x: jnp.exp(2 * x)[::-1] @ A, lambda x: np.exp(2 * x), DIM),
        (lambda x: jnp.sum(jax.jit(lambda y: y * y[::-1])(x + 1)), lambda x: x + 1, DIM),
        (lambda x: jnp.sum((x + 1 > 1.5).astype(np.float32)), lambda x: x + 1, DIM),
        (jnp.log1p, np.log1p, DIM),
        (lambda x: jnp.sum(jnp.exp(x)) * x[0], None, None),
        (lambda x: jnp.sum(jnp.cumsum(x)), None, None),
    ],
)
def test_the_parts_make_up_the_function(f, each, length):
    x, parts = np.random.default_rng(0).random(DIM), parted(capture(lambda _, x: [f(x)], (), DIM, np.dtype(float)))
    assert (parts and parts.rest.dim) == length
    if parts:
        np.testing.assert_allclose(parts.each(x)[0], each(x), rtol=1e-15)
        padded = np.pad(each(x), (0, length - DIM), constant_values=parts.unit)
        np.testing.assert_allclose(parts.rest(padded)[0], f(x), rtol=1e-14)


@pytest.mark.parametrize(("f", "devices"), [(lambda x: jnp.exp(x @ A), 2), (lambda x: jnp.prod(1 + A * x), None)])
def test_the_estimates_are_those_of_the_points(f, devices, key):
    nodes, lower, mesh = cn.kuperberg_nodes(3), -A, devices and jax.make_mesh((devices,), ("replicates",))
    rule, box = cn.Rule(cn.sobol(DIM, 6), nodes), cn.Box(lower, 1.0)
    found = cn.integrate(f, rule, key=key, measure=box, replicates=16, block_size=16, mesh=mesh).estimates
    points = jax.vmap(lambda key: cn.points(cn.scramble(rule.net, key), nodes))(random.split(key, 16))
    values = jax.vmap(jax.vmap(f))(lower + (1 - lower) * np.asarray(points))
    np.testing.assert_allclose(found, np.prod(1 - lower) * np.mean(values, 1), rtol=1e-13)
