"""Files of format 2, and the pickles and leaves of what came with it, open whole and give the release's numbers."""

import jax
import later
import mapped
import numpy as np
import pytest
from stored import Stored
from test_mapped import MEASURES as OLDER_MEASURES
from test_mapped import assert_same

import cubnet_jax as cn

STORED = Stored("later")
record, unpickled, refilled = STORED.record, STORED.unpickled, STORED.refilled
pytestmark = pytest.mark.parametrize("folder", STORED.folders(), ids=lambda folder: folder.name)
RESULTS = "quad", "exhausted", "multilevel", "quantile", "shortfall", "indices"


@pytest.mark.parametrize("name", later.RULES)
def test_the_file_the_pickle_and_the_leaves_are_one_rule(folder, name, tmp_path):
    pickled = unpickled(folder, name)
    cn.save_rule(pickled, tmp_path / "again")
    loaded, again = cn.load_rule(folder / f"{name}.npz"), cn.load_rule(tmp_path / "again")
    assert_same(pickled, refilled(folder, name, loaded))
    assert_same(loaded, again)
    # Loading works out the tables of a sparse grid afresh, so a processor's rounding enters them.
    assert jax.tree.structure(loaded) == jax.tree.structure(pickled)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(pickled), strict=True):
        np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-9, atol=1e-12)
    for rule in pickled, loaded, again:
        assert later.tuning_fields(rule.tuning) == record(folder, name)["tuning"]


@pytest.mark.parametrize("name", later.RULES)
def test_a_saved_rule_gives_the_same_estimates(folder, name):
    estimates = later.with_rule(name, cn.load_rule(folder / f"{name}.npz"))
    np.testing.assert_allclose(estimates, record(folder, name)["estimates"], rtol=1e-12)


@pytest.mark.parametrize("name", later.MEASURES)
def test_a_pickled_measure_and_a_new_one_give_the_same_estimates(folder, name):
    pickled, new = unpickled(folder, name), later.MEASURES[name]()
    for ours, theirs in zip(jax.tree.leaves(pickled), jax.tree.leaves(refilled(folder, name, new)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    for measure in pickled, new:
        np.testing.assert_allclose(later.under_measure(measure), record(folder, name), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("name", OLDER_MEASURES)
def test_an_older_measure_opens_from_its_later_module(folder, name):
    np.testing.assert_allclose(mapped.run(name, unpickled(folder, name)).estimates, record(folder, name), rtol=1e-12)


@pytest.mark.parametrize("name", RESULTS)
def test_a_pickled_result_keeps_its_fields_and_takes_its_leaves(folder, name):
    result = unpickled(folder, name)
    assert later.result_fields(result) == record(folder, name)
    assert result.status.name in repr(result)
    assert result.message in repr(result) or result.success
    assert_same(result, refilled(folder, name, result))


def test_the_rule_in_a_pickled_result_gives_the_same_estimates(folder):
    estimates = later.estimates(later.smooth, unpickled(folder, "quad").rule)
    np.testing.assert_allclose(estimates, record(folder, "rule of quad"), rtol=1e-12)
