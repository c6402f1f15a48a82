"""The error bound is true, and not idle, on integrands with exact integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import integrands
from corpus.fixed.integrands import Problem
from support import keys

import cubnet_jax as cn
from cubnet_jax import _paper

RUNS = 120
TABLE = [
    *(Problem(name, "smooth", _paper.DIM, f, _paper.EXACT[name]) for name, f in _paper.INTEGRANDS.items()),
    *integrands.genz(5, seed=2),
    integrands.lognormal(4),
]


def coverage(problem, rule, runs=RUNS, **options):
    """The share of runs covered, and the median bound over the RMSE."""
    results = jax.lax.map(lambda key: cn.integrate(problem.f, rule, key=key, **options), keys(runs, seed=1))
    errors, bounds = (
        np.abs(np.asarray(results.value, float) - problem.exact),
        np.asarray(results.error, float),
    )
    # An error below the spacing of floats is luck, which no true bound can follow.
    rmse = max(np.sqrt(np.mean(errors**2)), float(np.spacing(np.abs(np.asarray(results.value)[0]))))
    return np.mean(errors <= bounds), np.median(bounds) / rmse


@pytest.mark.parametrize("nodes", [None, cn.yoshiki_nodes(3)], ids=["plain", "nodes"])
@pytest.mark.slow
def test_the_table(nodes):
    found = {problem.name: coverage(problem, cn.Rule(cn.sobol(problem.dim, 10), nodes)) for problem in TABLE}
    covered, looseness = np.array(list(found.values())).T
    assert covered.mean() >= 0.93, found
    assert covered.min() >= 0.85, found
    assert looseness.max() <= 10, found


HARD = {
    "shared bias": (TABLE[4], 14, cn.yoshiki_nodes(3)),
    "jump, many points": (integrands.genz(2)[5], 13, cn.yoshiki_nodes(4)),
    "jump across all axes": (Problem("", "jump", 12, lambda x: x.sum() < 6, 0.5), 10, cn.yoshiki_nodes(4)),
    "jump that replicates agree on": (
        Problem("", "jump", 1, lambda x: jnp.where(x[0] < 0.50002, 1 + x[0], 0), 0.50002 + 0.50002**2 / 2),
        10,
        None,
    ),
    "branch without a jump": (
        Problem("", "kink", 2, lambda x: jnp.where(x[0] < 0.3, 0.3, x[0]) * x[1], 0.2725),
        10,
        None,
    ),
    "bias of second order only": (
        Problem("", "smooth", 2, lambda x: jnp.prod((x - 0.5) ** 4 - 1 / 144), 1 / 180**2),
        13,
        cn.kuperberg_nodes(1),
    ),
    "too many axes for lines": (
        Problem("", "smooth", 300, lambda x: jnp.mean(jnp.sqrt(x)), 2 / 3),
        6,
        cn.yoshiki_nodes(3),
    ),
    "end-point singularity": (
        Problem("", "smooth", 2, lambda x: x[0] ** -0.25 * x[1], 2 / 3),
        10,
        cn.yoshiki_nodes(4),
    ),
}


@pytest.mark.parametrize("case", HARD)
@pytest.mark.slow
def test_hard_cases(case):
    problem, m, nodes = HARD[case]
    covered, looseness = coverage(problem, cn.Rule(cn.sobol(problem.dim, m), nodes), runs=100)
    assert covered >= 0.85
    assert looseness <= 10


@pytest.mark.parametrize("nodes", [None, cn.yoshiki_nodes(4)], ids=["plain", "nodes"])
def test_rounding_is_covered_in_float32(nodes, x32):
    covered, looseness = coverage(TABLE[4], cn.Rule(cn.sobol(50, 13), nodes), runs=40)
    assert covered >= 0.93
    assert looseness <= 10


def test_a_lower_confidence_covers_less():
    covered, _ = coverage(TABLE[2], cn.Rule(cn.sobol(50, 6)), runs=400, confidence=0.5)
    assert 0.42 < covered < 0.58


def test_a_net_designed_for_few_nodes_sees_a_step_beyond_them():
    nodes = cn.kuperberg_nodes(1)
    rule = cn.Rule(cn.design_net(0.5 ** np.arange(4), 10, nodes), nodes, "shift")

    def f(x):
        return x[0] + jnp.where(x[3] > 0.995, 1.0, 0.0)

    results = jax.jit(jax.vmap(lambda key: cn.integrate(f, rule, key=key)))(keys(40))
    assert np.all(abs(results.value - 0.505) <= results.error)
    np.testing.assert_allclose(results.bias, -0.005, atol=1e-3)
