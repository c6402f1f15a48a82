"""The one formula of the bound, and the regions that a rule carries."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._engine.bound.error_budget import ErrorBudget, Region, missable
from cubnet_jax._engine.bound.known import KnownRegions


def test_a_region_counts_whole_if_it_may_be_missed_and_else_in_part():
    regions = [Region(2.0), Region(5.0, 1e-6), Region(7.0, 0.5)]
    budget = ErrorBudget(1e-3, 2e-3, 4e-3, regions, missable(1000, 0.95))
    assert budget.total == pytest.approx(7e-3 + 5e-6 + (2 + 7) * np.log(20) / 1000)


def test_the_missable_probability_is_missed_as_often_as_the_confidence_allows():
    assert (1 - missable(10**6, 0.99)) ** 10**6 == pytest.approx(0.01, rel=1e-4)


def test_the_pieces_of_one_region_are_met_together():
    pieces = KnownRegions.of_pieces(np.full(1024, 2.0**-20), np.full((1024, 1), 2.0**-20))
    assert pieces.masses.sum() == 2.0**-10
    # Alone, each piece would count until 2**27 points. Together, only the first few do at 2**24.
    assert pieces.unresolved_by(2**24).masses.sum() < 2.0**-16


def with_region(probability, shares):
    return cn.Rule(cn.sobol(2, 8))._replace(unseen=KnownRegions(np.array([probability]), np.array([shares])))


def test_integrate_allows_for_a_stored_region_until_its_points_resolve_it(key, precision, tmp_path):
    def bounds(rule):
        return cn.integrate(lambda x: 1e3 + x, rule, key=key).error

    cn.save_rule(with_region(1e-9, [0.01, 0.0]), tmp_path / "rule")
    rule, plain = pickle.loads(pickle.dumps(cn.load_rule(tmp_path / "rule"))), bounds(cn.Rule(cn.sobol(2, 8)))
    for found in bounds(rule), jax.jit(bounds)(rule):
        np.testing.assert_allclose(found, plain + np.array([3 * 10.005, 0], precision), rtol=1e-4)
    np.testing.assert_array_equal(bounds(with_region(0.1, [0.01, 0.0])), plain)


def test_other_outputs_all_get_the_largest_share(key):
    result = cn.integrate(lambda x: {"a": x[0] + 1, "b": jnp.ones(2) + x}, with_region(1e-9, [0.01, 0.0]), key=key)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.error)), 3 * 0.015, rtol=1e-2)
