"""`quad` beside OpenTURNS on failure probabilities.

    PYTHONPATH=scripts python -m benchmarks.rare [--seed S]

One fresh member of each rare family in the most dimensions that it has, or with `--all-dims` in each of them, at
``2**16`` evaluations unless `--budgets` says otherwise. Errors are true and relative, from one run each.
OpenTURNS gets the margin in standard normal coordinates, where its methods work; `quad` gets only the indicator.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from typing import Any

import corpus
import jax
import numpy as np
from corpus import Problem
from corpus.rare import Rare
from scipy.special import ndtr

import cubnet_jax as cn
from benchmarks.peers import Counted, geometric_mean, on_rows, quad_within, relative_error
from benchmarks.timing import header, row

TARGETS = {2**16: 1e-2, 2**20: 1e-3}
BLOCK = 256


def normal_margin(family: Rare, problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    margin = on_rows(lambda x: family.margin(x, *problem.args))
    if family.laws is None:
        return margin
    laws = family.laws if isinstance(family.laws, tuple) else [family.laws] * family.dim

    def g(z: np.ndarray) -> np.ndarray:
        pairs = zip(laws, z.T, ndtr(-abs(z.T)).clip(1e-300), strict=True)
        return margin(np.stack([np.where(own < 0, law.ppf(tail), law.isf(tail)) for law, own, tail in pairs], 1))

    return g


def failure(g: Counted, dim: int) -> Any:
    import openturns as ot

    model = ot.PythonFunction(dim, 1, func_sample=lambda z: g(np.array(z))[:, None])
    return ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim))), ot.Less(), 0.0)


def simulate(algorithm: Any, points: int) -> float:
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(max(points // BLOCK, 1))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def by_form(g: Counted, problem: Problem, budget: int) -> float:
    """The first of three solvers to find a design point, and then importance sampling about it."""
    import openturns as ot

    event = failure(g, problem.dim)
    for solver in ot.AbdoRackwitz(), ot.SQP(), ot.Cobyla():
        # Off the origin, where a symmetric margin has no slope.
        solver.setStartingPoint(ot.Normal(problem.dim).getRealization() * 0.1)
        solver.setMaximumIterationNumber(200)
        solver.setMaximumCallsNumber(budget // 8)
        search = ot.FORM(solver, event)
        try:
            search.run()
        except (RuntimeError, TypeError):  # OpenTURNS raises either when a solver fails.
            continue
        return simulate(ot.PostAnalyticalImportanceSampling(search.getResult()), budget - g.rows)
    return 0.0


def by_subsets(g: Counted, problem: Problem, budget: int) -> float:
    """Each level gains a factor of ten. It is told how many it will need, so that it can use the whole budget."""
    import openturns as ot

    algorithm = ot.SubsetSampling(failure(g, problem.dim))
    algorithm.setConditionalProbability(0.1)
    try:
        return simulate(algorithm, budget // math.ceil(-math.log10(problem.exact)))
    except (RuntimeError, TypeError):
        return 0.0


def compare(seed: int, budget: int, names: list[str], all_dims: bool) -> None:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    header("problem", "dim", "probability", "`quad`", "its bound", "status", "FORM and sampling", "subsets")
    rng, table = np.random.default_rng(seed), []
    for kind in corpus.families(*names):
        for family in map(kind, kind.dims[0 if all_dims else -1 :] if "quad" in kind.methods else ()):
            problem = family.member(family.draw(rng))
            result, g = quad_within(problem, budget, seed, TARGETS[budget] / 100), normal_margin(family, problem)
            values = result.value, by_form(Counted(g), problem, budget), by_subsets(Counted(g), problem, budget)
            own, *theirs = errors = [relative_error(value, problem.exact) for value in values]
            bound = float(result.error / problem.exact)
            row(problem.name, problem.dim, problem.exact, own, bound, result.status.name, *theirs)
            table.append(errors)
            jax.clear_caches()
    errors = np.nan_to_num(table, nan=1.0)
    within, gains = np.sum(errors <= TARGETS[budget], 0), errors[:, 1:].min(1) / errors[:, 0]
    print(f"\nOf {len(errors)}, within {TARGETS[budget]:.1%} at {budget:,} evaluations:", end=" ")
    print("`quad` {}, FORM and sampling {}, subsets {}.".format(*within))
    print(f"The better peer's error over `quad`'s: geometric mean {geometric_mean(gains):.3g},", end=" ")
    print(f"median {np.median(gains):.3g}, least {gains.min():.3g}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--budgets", type=int, nargs="+", choices=TARGETS, default=[min(TARGETS)])
    parser.add_argument("--all-dims", action="store_true")
    parser.add_argument(
        "--families", nargs="+", choices=[one.name for one in corpus.families("rare")], default=["rare"]
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # statuses are shown
    for budget in options.budgets:
        compare(options.seed, budget, options.families, options.all_dims)
