"""Jumps that the trace or the measure knows of, and that the points of a run may all miss."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._engine.edges.heights import jump_heights
from cubnet_jax._engine.integrand import trace
from cubnet_jax._maps.polar import Polar

KEYS = range(6)
RULE = cn.Rule(cn.sobol(2, 10))


def beside_a_normal(law):
    return cn.Marginals([stats.norm(), law])


def heights(f, dim, measure=None, maps=(), keys=KEYS):
    base = trace(f, dim, jnp.zeros(()).dtype, (), measure)
    return [float(jump_heights(base, maps, [], jax.random.key(k)).left[0]) for k in keys]


def discs(x):
    return (((x - 0.4) ** 2).sum() < 0.09) | (((x - 0.9) ** 2).sum() < 1e-5)


@pytest.mark.parametrize("height", [300, 1e-3])
def test_a_rare_atom_is_found_on_every_key(height):
    found = heights(lambda x: x[0] + height * x[1], 2, beside_a_normal(stats.bernoulli(1e-5)), keys=range(12))
    np.testing.assert_allclose(found, height, rtol=1e-6)


def test_one_atom_among_many_is_found(precision):
    np.testing.assert_allclose(heights(lambda x: x[1] == 140, 2, beside_a_normal(stats.poisson(100))), 1)


def test_an_atom_is_found_under_a_copula():
    measure = cn.Copula([[1, 0.5], [0.5, 1]], [stats.norm(), stats.bernoulli(1e-5)], df=4)
    np.testing.assert_allclose(heights(lambda x: x[0] + x[1] / 8, 3, measure), 1 / 8, rtol=1e-6)


@pytest.mark.parametrize("near", [lambda u: jnp.floor(1e5 * u) == 0, lambda u: lax.stop_gradient(u) < 1e-5])
def test_a_step_near_a_face_is_found_where_no_slope_leads_to_it(near):
    np.testing.assert_allclose(
        heights(lambda x: jnp.exp(3 * x[0]) + jnp.where(near(x[1]), 1e-3, 0), 2), 1e-3, rtol=1e-5
    )


def test_the_tails_of_a_normal_measure_are_no_jumps():
    f = cn.from_numpy(lambda z: np.exp(z[:, 0]), like=0.0)
    assert max(heights(f, 2, cn.Normal(), keys=range(12))) < 1e-6


@pytest.mark.parametrize("maps", [(), (Polar._build(centre=np.array([-0.3, -0.3])),)], ids=["plain", "polar"])
def test_a_small_narrow_region_is_found(maps):
    def f(x):
        return (((x - 0.9) * np.array([1.0, 30.0])) ** 2).sum() < 1e-5

    assert min(heights(f, 2, maps=maps)) >= 1


def test_a_remote_atom_counts_with_its_probability():
    measure = beside_a_normal(stats.bernoulli(1e-10))
    results = [cn.integrate(lambda x: 1 + 1e9 * x[1], RULE, key=jax.random.key(k), measure=measure) for k in KEYS]
    assert all(abs(one.value - 1.1) <= one.error for one in results)
    assert np.median([one.error for one in results]) < 100  # the height alone would give 1e5


@pytest.mark.parametrize("measure", [beside_a_normal(stats.bernoulli(1e-5)), None], ids=["atom", "face"])
def test_integrate_allows_for_a_rare_jump(measure):
    def f(x):
        return x[0] + 300 * x[1] if measure else x[0] - 0.5 + jnp.where(x[1] < 1e-5, 300, 0.0)

    for k in KEYS:
        result = cn.integrate(f, RULE, key=jax.random.key(k), measure=measure)
        assert result.success and abs(result.value - 3e-3) <= result.error < 0.1


@pytest.mark.slow
def test_quad_allows_for_a_small_disc_beside_the_one_that_it_follows():
    for k in KEYS:
        with warnings.catch_warnings(action="ignore", category=cn.IntegrationWarning):
            result = cn.quad(discs, 2, key=jax.random.key(k), rtol=1e-6, max_evaluations=2**20)
        assert abs(result.value - np.pi * (0.09 + 1e-5)) <= result.error < 1e-3
