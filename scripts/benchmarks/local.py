"""`quad` beside SciPy's `cubature` where one place is awkward.

    PYTHONPATH=scripts python -m benchmarks.local [part ...]

The parts are cubature, slopes and isotropic. Errors are true and relative, and seconds include compiling.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import corpus
import jax
import jax.numpy as jnp
import numpy as np
from corpus import Problem
from scipy import integrate

import cubnet_jax as cn
from benchmarks.peers import Counted, geometric_mean, on_rows, plain_sobol, quad_within, relative_error
from benchmarks.timing import chosen_parts, header, row

BUDGET = 2**21
EDGES = ("local-disc", 2, 0.3, [0.45, 0.55]), ("local-ball", 3, 1.5, [0.3, -0.2, 0.5]), ("local-band", 2, 0.5)


def member(name: str, dim: int, *args: Any) -> Problem:
    return corpus.named(name)(dim).member(args)


def cases() -> Iterator[tuple[Problem, float]]:
    """With the tolerance of each, which is looser where an edge is curved or a pole is inside."""
    centres, widths = [1.0, 0.3, 2.0, 0.7], [0.5, 3.0, 1.0, 0.25]
    for name in "local-bump", "local-half-bump":
        for dim in 1, 4:
            yield member(name, dim, centres[:dim], widths[:dim]), 1e-8
    yield member("local-simplex-pole", 3, 1, 2), 1e-8
    yield member("local-sphere-pole", 2, 1, [1.0, 2.0]), 1e-6
    yield member("singular-box", 1, [0], [1], [0.5], [0.5]), 1e-8
    for name, dim, *args in EDGES:
        yield member(name, dim, *args), 1e-6
    yield member("local-die", 2, [2, 1]), 1e-8


def on_box(problem: Problem) -> tuple[Callable[[Any], Any], np.ndarray, np.ndarray]:
    """The integrand and limits that a user of `cubature` would write."""
    f, measure, ones = problem.closed().f, problem.measure, np.ones(problem.dim)
    if isinstance(measure, cn.Box):
        return f, measure.lower * ones, measure.upper * ones
    if isinstance(measure, cn.Normal):
        return lambda z: f(z) * jnp.exp(-z @ z / 2) / (2 * math.pi) ** (len(z) / 2), -np.inf * ones, np.inf * ones
    if isinstance(measure, cn.Marginals):  # the die is summed, so each point stands for six
        return lambda y: sum(f(jnp.append(k, y)) for k in range(1, 7)) / 36, np.array([3.0]), np.array([9.0])

    def on_simplex(u: Any) -> Any:
        left = jnp.cumprod(jnp.append(1, 1 - u[:-1]))
        return f(u * left) * left.prod()

    return f if measure is None else on_simplex, 0 * ones, ones


def by_cubature(problem: Problem, rtol: float, rule: str) -> tuple[float, int, float]:
    """The error, evaluations and seconds."""
    f, lower, upper = on_box(problem)
    # It has no limit on evaluations, so the price of a region is found first.
    region, copies = Counted(lambda x: x[:, 0]), 6 ** (problem.dim - len(lower))
    integrate.cubature(region, np.zeros(len(lower)), np.ones(len(lower)), rule=rule, atol=np.inf)
    splits = max(BUDGET // (copies * region.rows * 2 ** len(lower)), 1)
    start, g = time.perf_counter(), Counted(on_rows(f))
    value = integrate.cubature(g, lower, upper, rule=rule, rtol=rtol, max_subdivisions=splits).estimate
    return relative_error(value, problem.exact), copies * g.rows, time.perf_counter() - start


def beside_cubature() -> None:
    """`cubature` gets the better of two rules: the cheaper if both meet the tolerance, or else the closer."""
    ours, theirs = ("`quad`", "status", "evaluations", "s"), ("`cubature`", "evaluations", "s")
    header("integral", "dim", "rtol", *ours, *theirs)
    for problem, rtol in cases():
        start = time.perf_counter()
        result = quad_within(problem, BUDGET, 0, rtol)
        error, seconds = relative_error(result.value, problem.exact), time.perf_counter() - start
        rules = ["gk21"] + ["genz-malik"] * (len(on_box(problem)[1]) > 1)
        runs = [by_cubature(problem, rtol, rule) for rule in rules]
        best = min(runs, key=lambda run: (max(np.nan_to_num(run[0], nan=np.inf), rtol), run[1]))
        row(problem.name, problem.dim, rtol, error, result.status.name, result.evaluations, seconds, *best)
        jax.clear_caches()


def slopes() -> None:
    """Derivatives in the radius or the level, under a rule of ``2**12`` points that follows the edge."""
    header("derivative", "dim", "error", "bound", "status", "evaluations, with tuning")
    for name, dim, *args in EDGES[:2]:
        problem, key = member(f"{name}-slope", dim, *args), jax.random.key(0)
        rule = cn.tune(problem.f, dim, 12, key=key, edges=True, **problem.options)
        result = cn.derivative(problem.f, rule, key=key, **problem.options)
        errors = relative_error(result.value, problem.exact), float(result.error / problem.exact)
        row(problem.name, dim, *errors, result.status.name, result.evaluations + rule.tuning.evaluations)


def isotropic() -> None:
    """The gain over plain Sobol' at ``2**16`` evaluations in 8 replicates, from four keys."""
    header("integrand", "dim", "Sobol'", "`quad`", "gain")
    rng, gains = np.random.default_rng(0), []
    for kind in corpus.families("isotropic"):
        for problem in (corpus.fresh(kind.name, dim, rng) for dim in kind.dims[-1:]):
            base = relative_error([plain_sobol(problem, 13, 8, key).value for key in range(4)], problem.exact)
            own = relative_error([quad_within(problem, 2**16, k, replicates=8).value for k in range(4)], problem.exact)
            gains.append(base / own)
            row(problem.name, problem.dim, base, own, gains[-1])
    row("geometric mean", "", "", "", geometric_mean(gains))
    row("least", "", "", "", min(gains))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # statuses are shown, and cubature's points may lie on a pole
    for part in chosen_parts({"cubature": beside_cubature, "slopes": slopes, "isotropic": isotropic}, __doc__):
        part()
