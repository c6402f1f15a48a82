"""Runs from the host are those of `integrate`, and every map keeps every integral."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import cubnet_jax as cn
from cubnet_jax._adapt.problem import Problem
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.evaluator import batches, sampler
from cubnet_jax._engine.integrand import trace
from cubnet_jax._engine.sums import blocks
from cubnet_jax._engine.work import used_m
from cubnet_jax._maps.axes import KNOTS, Axes
from cubnet_jax._maps.faces import Faces
from cubnet_jax._maps.learnt import total_cost
from cubnet_jax._maps.mixture import Mixture
from cubnet_jax._maps.rotation import Rotation

A, TURN = np.array([0.5, -0.3, 0.2]), ortho_group.rvs(3, random_state=0)


def f(x):
    return jnp.exp(x @ A.astype(x.dtype))


def estimates(rule, measure, precision, key, replicates):
    problem = Problem(trace(f, 3, np.dtype(precision), (), measure), key, Budget(sys.maxsize))
    m, data = used_m(rule.net.m, total_cost(rule.maps)), np.asarray(jax.random.key_data(key))
    return problem.replicates(problem.sampler(rule.maps).moments(rule, m, replicates, data))[0][:, 0]


@pytest.mark.parametrize(
    ("rule", "measure", "replicates"),
    [
        (cn.Rule(cn.interlace(cn.sobol(6, 10), 2)), None, 3),
        (cn.Rule(cn.sobol(3, 4), [cn.gaussian_nodes(2, weighted=True), *[cn.gaussian_nodes(3)] * 2]), cn.Normal(), 37),
    ],
)
def test_the_same_estimates(rule, measure, replicates, precision, key):
    expected = jax.jit(lambda: cn.integrate(f, rule, key=key, measure=measure, replicates=replicates).estimates)()
    found = estimates(rule, measure, precision, key, replicates)
    np.testing.assert_allclose(found, expected, rtol=8 * np.finfo(precision).eps)


@pytest.mark.parametrize(("m", "replicates", "nodes"), [(11, 48, cn.gaussian_nodes(2, weighted=True)), (16, 3, None)])
def test_an_accelerator_makes_the_points_of_a_trial(m, replicates, nodes, monkeypatch, key):
    rule = cn.Rule(cn.sobol(3, m), nodes)
    expected = estimates(rule, None, "float64", key, replicates)
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")
    monkeypatch.setattr(sampler, "_STACK", 2)
    monkeypatch.delattr(sampler.Sampler, "_from_host")
    np.testing.assert_allclose(estimates(rule, None, "float64", key, replicates), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("maps", "gaussian"),
    [
        ((Rotation.onto(TURN[:, :1])._replace(widths=np.full(2, 1.3)),), True),
        ((Rotation.onto(TURN),), False),
        (
            (Mixture.of(np.array([[1.0, 0, 0], [0, -1, 0]]), np.stack([TURN, np.eye(3)]) / 2, np.array([1.0, 3]), 3),),
            True,
        ),
        (
            (
                Faces._build(gaps=np.full((2, 3), 1e-16), singular=np.ones((2, 3), bool)),
                Axes._build(levels=np.tile(1.2 * KNOTS + np.sin(2 * KNOTS) / 4, (3, 1))),
            ),
            False,
        ),
    ],
    ids=["low rank", "rotation", "mixture", "axes"],
)
def test_a_map_keeps_the_integral_of_any_function(maps, gaussian, key):
    rule = cn.Rule(cn.sobol(3, 14))._replace(maps=maps)
    found = estimates(rule, cn.Normal() if gaussian else None, "float64", key, 16)
    exact = np.exp(A @ A / 2) if gaussian else np.prod(np.expm1(A) / A)
    assert abs(found.mean() - exact) < found.std() < 5e-3


@pytest.mark.parametrize("rank", [1, 3, 9])
def test_a_rotation_has_the_directions_as_its_first_columns(rank):
    directions = ortho_group.rvs(9, random_state=rank)[:, :rank]
    matrix = Rotation.onto(directions).rotated(np.eye(9))
    np.testing.assert_allclose(matrix[:, :rank], directions, atol=1e-14)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(9), atol=1e-14)


@pytest.mark.parametrize("count", [1, 50, 2**15 + 20])
def test_an_accelerator_gets_the_same_values_from_stacked_blocks(count, monkeypatch, key):
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")
    monkeypatch.setattr(batches, "_MOST_BATCHES", 3)
    integrand = trace(lambda x: (f(x), 1j * x.astype(complex)), 3, np.dtype(float), (), None)
    problem, x = Problem(integrand, key, Budget(sys.maxsize)), np.random.default_rng(0).random((count, 3))
    np.testing.assert_allclose(problem.values(x), np.column_stack([np.exp(x @ A), 1j * x]), rtol=1e-14)
    assert count <= problem.budget.spent < count + 16
