import corpus
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.peers import Counted
from matplotlib import pyplot
from scipy import stats

import cubnet_jax as cn
from cubnet_jax.analysis import sobol_indices

PARTS = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, np.pi**8 * 8 / 22500])
ISHIGAMI = {"first": PARTS * [1, 1, 0] / PARTS.sum(), "total": (PARTS + [PARTS[2], 0, 0]) / PARTS.sum()}  # noqa: RUF005


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def misses(result, exact):
    return np.concatenate([np.ravel(abs(result.value[name] - exact[name]) / result.error[name]) for name in exact])


def test_a_numpy_model_its_count_and_an_added_constant(key):
    g = Counted(lambda x: {"plain": ishigami(x), "raised": ishigami(x)[:, None] + np.array([[1e3, -1e5]])})
    result = sobol_indices(cn.from_numpy(g), 3, key=key, measure=cn.Box(-np.pi, np.pi), max_evaluations=600)
    assert result.success and 550 < result.evaluations == g.rows <= 600
    for name, exact in ISHIGAMI.items():
        value, error = result.value[name], result.error[name]
        assert np.all(abs(value["plain"] - exact) <= np.minimum(error["plain"], 1e-3))
        assert np.allclose(value["raised"], value["plain"][None], atol=1e-8)
        assert np.allclose(error["raised"], error["plain"][None], rtol=1e-3)
    assert np.allclose(result.value["mean"]["raised"], [1003.5, 3.5 - 1e5], atol=1e-2, rtol=0)
    assert np.allclose(result.estimates["total"]["raised"].mean(0), result.value["total"]["raised"])
    bars = cn.plot.sobol_indices(result, labels="abc", output="plain").patches
    assert np.allclose([bar.get_height() for bar in bars], np.concatenate(list(ISHIGAMI.values())), atol=1e-3)
    pyplot.close("all")
    row = {name: part["plain"][None] for name, part in result.value.items()}
    rows = result._replace(value=row, error=row)
    for study, output in ((result, None), (result, "missing"), (rows, 1)):
        with pytest.raises(ValueError, match="output must pick"):
            cn.plot.sobol_indices(study, output=output)


@pytest.mark.parametrize("name", ["indices-kinks", "indices-lognormal", "indices-half-space"])
def test_more_accurate_than_scipy(name):
    problem = corpus.fresh(name, 6, np.random.default_rng(0))
    ours = [sobol_indices(problem.f, 6, key=jax.random.key(k), max_evaluations=2048, **problem.options) for k in (0, 1)]
    g, law = jax.jit(jax.vmap(problem.closed().f, 1)), stats.norm() if problem.measure else stats.uniform()
    theirs = [stats.sobol_indices(func=lambda x: np.array(g(x)), n=256, dists=[law] * 6, rng=k) for k in range(4)]
    error = np.mean([(one.value["total"] - problem.exact["total"]) ** 2 for one in ours]) ** 0.5
    other = np.mean([(one.total_order - problem.exact["total"]) ** 2 for one in theirs]) ** 0.5
    assert error < other / (1 if problem.kind == "jump" else 10)
    assert np.mean([misses(one, problem.exact) <= 1 for one in ours]) > 0.9


def test_a_jump_under_a_normal_measure_gains_from_many_points(key):
    problem = corpus.fresh("indices-half-space", 2, np.random.default_rng(5))
    result = sobol_indices(problem.f, 2, key=key, **problem.options)
    assert misses(result, problem.exact).max() <= 1 and result.error["total"].max() < 0.02


def test_a_tolerance_under_marginals_and_unsorted_variances(key, x32):
    laws = [stats.uniform(0, 3), stats.lognorm(0.5), stats.beta(2, 6), stats.poisson(0.3)]
    variances = np.array([law.var() for law in laws])
    for measure in (cn.Marginals(laws), cn.Normal(1.0, np.diag(variances))):
        result = sobol_indices(jnp.sum, 4, key=key, measure=measure, atol=0.02)
        assert result.success and result.error["first"].max() <= 0.02 and result.value["first"].dtype == np.float32
        assert misses(result, {"first": variances / variances.sum(), "variance": variances.sum()}).max() <= 1


@pytest.mark.parametrize(
    ("g", "atol", "status"),
    [
        (lambda x: 0 * x[:, 0], None, cn.Status.UNRESOLVED),
        (lambda x: 1 / x.sum(1) ** 8, None, cn.Status.UNRESOLVED),
        (lambda x: np.where(x[:, 0] < 0.1, np.nan, x[:, 1]), None, cn.Status.NONFINITE),
        (lambda x: x[:, 0] < x[:, 1], 1e-4, cn.Status.BUDGET_EXHAUSTED),
        (lambda x: x[:, 0], 0, cn.Status.ROUNDING_LIMIT),
    ],
    ids=["constant", "no variance", "NaN", "budget", "rounding"],
)
def test_failures_are_said(key, g, atol, status):
    f = cn.from_numpy(g, smooth=status == cn.Status.ROUNDING_LIMIT)
    with pytest.warns(cn.IntegrationWarning):
        assert sobol_indices(f, 2, key=key, atol=atol, max_evaluations=1000).status == status


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": cn.Normal(0, [[1, 0.1], [0.1, 1]])}, "independent"),
        ({"measure": cn.Box(0, np.inf)}, "finite Box"),
        ({"measure": cn.Posterior(jnp.sum)}, "independent"),
        ({"max_evaluations": 20}, "at least 128"),
        ({"atol": -1}, "atol must"),
    ],
)
def test_refusals(key, options, message):
    with pytest.raises(ValueError, match=message):
        sobol_indices(jnp.sum, 2, key=key, **options)


RARE_JUMPS = {
    "atom": (lambda x: x[0] + 300 * x[1], 2, cn.Marginals([stats.norm(), stats.bernoulli(1e-5)]), 1.0),
    "face": (lambda x: x[0] + jnp.where(x[1] < 1e-5, 300, 0.0), 3, None, 1 / 12),
}


@pytest.mark.parametrize("name", RARE_JUMPS)
def test_a_rare_jump_that_may_carry_the_variance_is_said(name):
    f, dim, measure, rest = RARE_JUMPS[name]
    for k in range(6):
        with pytest.warns(cn.IntegrationWarning, match="rare jump"):
            result = sobol_indices(f, dim, key=jax.random.key(k), measure=measure)
        assert result.status == cn.Status.UNRESOLVED and result.evaluations <= 2**14
        assert abs(result.value["first"][0] - rest / (rest + 0.9)) <= result.error["first"][0]


@pytest.mark.parametrize("options", [{"max_evaluations": 2**22}, pytest.param({"atol": 0.4}, marks=pytest.mark.slow)])
def test_a_rare_atom_that_the_points_meet_and_the_pairs_may_not(key, options):
    f, dim, measure, _ = RARE_JUMPS["atom"]
    result, exact = sobol_indices(f, dim, key=key, measure=measure, **options), np.array([1, 0.9]) / 1.9
    assert result.success and misses(result, {"first": exact, "total": exact}).max() <= 1


def test_the_search_for_jumps_is_counted_and_leaves_a_useful_bound(key):
    g = Counted(lambda x: x[:, 0] + (x[:, 1] < 0.3))
    result = sobol_indices(cn.from_numpy(g), 2, key=key)
    assert result.success and result.evaluations == g.rows <= 2**14
    assert misses(result, {"first": np.array([1 / 12, 0.21]) / (1 / 12 + 0.21)}).max() <= 1
    assert result.error["first"].max() < 0.01


def beside_a_normal(law):
    return cn.Marginals([stats.norm(), law])


NO_VARIANCE = {
    "student": (jnp.sum, lambda: beside_a_normal(stats.t(1.9, scale=0.05))),
    "on the border": (jnp.sum, lambda: beside_a_normal(stats.t(2, scale=0.05))),
    "at a face": (lambda x: x[0] + 1e-3 * (1 - x[1]) ** -0.55, lambda: None),
}


@pytest.mark.parametrize("name", NO_VARIANCE)
def test_an_infinite_variance_is_said_however_small_its_scale(name):
    f, measure = NO_VARIANCE[name][0], NO_VARIANCE[name][1]()
    for k in range(3):
        with pytest.warns(cn.IntegrationWarning, match="may be infinite"):
            result = sobol_indices(f, 2, key=jax.random.key(k), measure=measure, max_evaluations=4096)
        assert result.status == cn.Status.UNRESOLVED and np.all(result.error["first"] == 1)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "width"), [(stats.t(3, scale=0.3), 0.01), (stats.lognorm(1), 1e-5)])
def test_a_heavy_tail_with_a_variance_keeps_a_useful_bound(key, law, width):
    result = sobol_indices(jnp.sum, 2, key=key, measure=beside_a_normal(law))
    assert result.success and abs(result.value["first"][0] - 1 / (1 + law.var())) <= result.error["first"][0] < width
