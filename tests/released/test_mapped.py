"""Files, pickles and leaves of rules with maps, and of measures, open whole and give the release's estimates."""

import jax
import mapped
import numpy as np
import pytest
from stored import Stored

import cubnet_jax as cn

STORED = Stored("mapped")
record, unpickled, refilled = STORED.record, STORED.unpickled, STORED.refilled
pytestmark = pytest.mark.parametrize("folder", STORED.folders(), ids=lambda folder: folder.name)
MEASURES = ("marginals", "iterated", "laplace", "posterior")
DEAR = ("Cascade", "Cut")  # to compile


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for ours, theirs in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("name", mapped.MAPS)
def test_the_file_the_pickle_and_the_leaves_are_one_rule(folder, name, tmp_path):
    rule = cn.load_rule(folder / f"{name.lower()}.npz")
    assert name in [type(one).__name__ for one in rule.maps]
    assert rule.tuning.reason in repr(rule.tuning)
    cn.save_rule(unpickled(folder, name), tmp_path / "again")
    for other in unpickled(folder, name), refilled(folder, name, rule), cn.load_rule(tmp_path / "again"):
        assert_same(rule, other)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n in DEAR)) for n in mapped.MAPS])
def test_a_saved_rule_gives_the_same_estimates(folder, name):
    result = mapped.run(name, cn.load_rule(folder / f"{name.lower()}.npz"))
    np.testing.assert_allclose(result.estimates, record(folder, name), rtol=1e-12)


@pytest.mark.parametrize("name", MEASURES)
def test_a_pickled_measure_gives_the_same_estimates(folder, name):
    np.testing.assert_allclose(mapped.run(name, unpickled(folder, name)).estimates, record(folder, name), rtol=1e-12)


def test_a_pickled_posterior_result_keeps_its_evidence(folder):
    result = unpickled(folder, "result")
    assert result.estimates.tolist() == record(folder, "posterior")
    assert result.log_evidence == record(folder, "log_evidence")
    assert "log_evidence" in repr(result)


@pytest.mark.slow
def test_a_new_measure_takes_the_stored_leaves_and_agrees_with_them(folder):
    for name, measure in mapped.measures().items():
        stored = refilled(folder, name, measure)
        if name == "laplace":  # Its scaled curvatures tie, so a processor's rounding decides the order of the axes.
            for part in lambda one: one.mode, lambda one: one.axes @ one.axes.T, lambda one: one.growth:
                np.testing.assert_allclose(part(measure), part(stored), rtol=1e-8, atol=1e-12)
        for one in (stored,) if name == "laplace" else (stored, measure):
            np.testing.assert_allclose(mapped.run(name, one).estimates, record(folder, name), rtol=1e-12, err_msg=name)
