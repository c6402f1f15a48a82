"""The corpus, the arithmetic of `calibrate.py`, and the bound on a slice of fresh members."""

from types import SimpleNamespace

import calibrate
import corpus
import jax
import numpy as np
import pytest
import score
from benchmarks import sparse_grid
from calibrate import Case
from scipy import stats

import cubnet_jax as cn

ALL = calibrate.METHODS, calibrate.PRECISIONS
A = np.array([0.1, 0.8, 0.01, 0.3])


def fake(value, error, status=cn.Status.OK):
    return SimpleNamespace(value=np.array(value), error=np.array(error), status=status, evaluations=10)


def test_the_figures_of_known_runs():
    results = [fake([1.5, 2], [1, 1]), fake([1, 6], [1, 1], cn.Status.BUDGET_EXHAUSTED)]
    results.append(fake([50, 2], [1, 1], cn.Status.UNRESOLVED))
    runs = calibrate.judge(Case("any", 1, "float64", "quad", 0), "", [1.0, 2.0], results, awkward=False)
    width = (0.125**-0.5 + 8**-0.5) / 2
    np.testing.assert_allclose(calibrate.summarise(runs), (3, 2, 0.75, 0.5, 4, 1 / 3, width, 10))
    assert len(calibrate.missed_targets(runs)) == 4


@pytest.mark.parametrize("result", [fake(np.nan, 1.0), fake(2.0, np.nan), fake(2.0, 0.0)])
def test_a_claim_without_a_number_is_a_miss(result):
    runs = calibrate.judge(Case("any", 1, "float64", "quad", 0), "", 1.0, [result], awkward=True)
    assert calibrate.summarise(runs).worst == np.inf


def test_a_plan_has_its_runs_and_few_programs():
    families = corpus.families()
    cases = calibrate.plan(3, 2000, families, *ALL)
    assert len(set(cases)) == len(cases)
    assert sum(3 if case.method == "quad" else 8 for case in cases) >= 2000
    assert len({case[:3] for case in cases}) <= 3 * len(families)
    assert len({case.family for case in cases}) == len(families)
    with pytest.raises(ValueError, match="No family or module is named gens"):
        corpus.families("gens")


def test_sums_are_in_the_default_set_and_leave_the_other_cases_as_they_are():
    everything, sums = corpus.families(), corpus.families("sums")
    assert set(sums) <= set(everything)
    names = {one.name for one in sums}
    others = [case for case in calibrate.plan(3, 2000, everything, *ALL) if case.family not in names]
    assert others == calibrate.plan(3, 2000, [one for one in everything if one not in sums], *ALL)
    assert {case.family for case in calibrate.plan(3, 100, sums, *ALL)} == names


@pytest.mark.parametrize("kind", corpus.families("sums"), ids=lambda kind: kind.name)
def test_a_sum_has_the_integral_of_its_parts(kind):
    family, rng = kind(2), np.random.default_rng(0)
    weight, *rest = family.move(rng, *family.draw(rng))
    measure = family.measure(weight, *rest)
    assert type(measure) is type(family.second.measure(*family.split(rest)[1]))

    # A weight that gives both terms the same integral, so that plain points would show a fault in either.
    first = family.exact(0.0, *rest)
    member = family.member((first / (family.exact(1.0, *rest) - first), *rest))
    assert member.exact == pytest.approx(2 * first)
    u = stats.qmc.Sobol(2, seed=0).random_base2(22)
    if measure is None:
        points, weights = u, 1.0
    else:  # Wide enough to reach a rare event.
        points = stats.norm.ppf(u, scale=3)
        weights = np.prod(stats.norm.pdf(points) / stats.norm.pdf(points, scale=3), axis=1)
    values = jax.jit(jax.vmap(member.closed().f))(points)
    assert np.mean(weights * np.asarray(values)) == pytest.approx(member.exact, rel=0.02)


def test_exact_values_are_those_of_the_rounded_parameters(x32):
    member = corpus.named("singular-face")(1).member((0.7, np.zeros(0)))
    assert member.exact == 1 / (1 - float(np.float32(0.7))) != 1 / (1 - 0.7)


def meets_the_targets(runs):
    """But for what chance explains once in a thousand times."""
    assert not [run for run in runs if run.raised]
    found = calibrate.summarise(runs)
    assert found.claimed * (1 - found.coverage) <= stats.binom.isf(1e-3, found.claimed, 0.05), found
    assert round(found.claimed * found.over_three) <= stats.binom.isf(1e-3, found.claimed, 0.002), found
    assert round(found.runs * found.false_alarms) <= stats.binom.isf(1e-3, found.runs, 0.01), found
    assert found.worst <= 10, found
    return found


@pytest.mark.compiles_much
def test_a_tiny_slice():
    cases = [Case("genz-gaussian", 2, "float64", method, 0) for method in calibrate.METHODS]
    assert meets_the_targets(list(calibrate.calibrate(0, cases))).claimed >= 10


@pytest.mark.slow
def test_a_slice():
    names = "genz-corner-peak", "simplex-rational", "singular-face", "gaussian-network", "spread-call"
    cases = calibrate.plan(0, 70, corpus.families(*names), *ALL)
    assert meets_the_targets(list(calibrate.calibrate(0, cases))).width <= 6


@pytest.mark.parametrize("name", [kind.name for kind in corpus.families("rare", "local", "isotropic")])
def test_families_outside_the_default_set_draw_and_move(name):
    kind, rng = corpus.named(name), np.random.default_rng(0)
    assert kind not in corpus.families()
    family = kind(kind.dims[-1])
    args = family.draw(rng)
    assert 0.1 < family.member(family.move(rng, *args)).exact / family.member(args).exact < 10
    assert not name.startswith("rare") or 1e-7 <= family.probability(*args) <= 1e-3


@pytest.mark.parametrize(("normal", "exact"), [(False, np.prod(np.expm1(A) / A)), (True, np.exp(A @ A / 2))])
def test_the_sparse_grid_converges_and_counts_its_points(normal, exact):
    seen = []
    *_, (spent, value) = sparse_grid.estimates(lambda x: seen.append(x) or np.exp(x @ A), len(A), normal, 3000)
    assert 2000 < spent == len(np.unique(np.vstack(seen), axis=0)) == len(np.vstack(seen)) <= 3000
    assert value == pytest.approx(exact, rel=1e-12)


@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_a_score_is_repeatable_and_counts_what_falls_short(capsys):
    member = corpus.fresh("genz-oscillatory", 5, np.random.default_rng(0))
    first, again, short = (score.by_quad(member, rtol, 2000, 8, 0) for rtol in (0.5, 0.5, 1e-12))
    assert first[:3] == again[:3]
    assert first.bits <= np.log2(2000) < short.bits - score.CLIP
    score.compare({"small:genz:one": short}, {"small:genz:one": first})
    assert "| all | 1 | 1 | 4 |" in capsys.readouterr().out
