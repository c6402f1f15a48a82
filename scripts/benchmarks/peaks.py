"""`quad` beside vegas on peaks, ridges and singularities.

PYTHONPATH=scripts python -m benchmarks.peaks
"""

import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
from corpus import Problem
from corpus.fixed.peaked_integrands import peaks

import cubnet_jax as cn
from benchmarks.timing import header, row

BUDGET, SEEDS, BATCH = 2**22, 3, 4096


def by_quad(problem: Problem, seed: int) -> float:
    """With a tolerance out of reach, so that the budget ends it."""
    return float(cn.quad(problem.f, problem.dim, key=jax.random.key(seed), rtol=1e-12, max_evaluations=BUDGET).value)


def by_vegas(problem: Problem, seed: int) -> float:
    """Ten iterations of ``2**17`` to adapt, which are discarded, and eleven of ``2**18``."""
    import gvar
    import vegas

    f = jax.jit(jax.vmap(problem.f))

    @vegas.lbatchintegrand
    def batch(x: np.ndarray) -> np.ndarray:
        padded = np.resize(x, (-(-len(x) // BATCH), BATCH, problem.dim))
        return np.concatenate([f(part) for part in padded])[: len(x)]

    gvar.ranseed(seed)
    integrator = vegas.Integrator([[0, 1]] * problem.dim)
    integrator(batch, nitn=10, neval=2**17)
    return integrator(batch, nitn=11, neval=2**18).mean


def measured(method: Callable[[Problem, int], float], problem: Problem) -> tuple[float, float]:
    """The root mean square of the true error, and the seconds of the first run, with its compilation."""
    start = time.perf_counter()
    values, seconds = [method(problem, 0)], time.perf_counter() - start
    values += [method(problem, seed) for seed in range(1, SEEDS)]
    return float(np.sqrt(np.mean((np.array(values) - problem.exact) ** 2))), seconds


def beside_vegas() -> None:
    header("integrand", "dim", "`quad` error", "vegas error", "ratio", "`quad`, s", "vegas, s")
    ratios = []
    for problem in peaks():
        (own, seconds), (theirs, their_seconds) = measured(by_quad, problem), measured(by_vegas, problem)
        ratios.append(theirs / own)
        row(problem.name, problem.dim, own, theirs, ratios[-1], seconds, their_seconds)
        jax.clear_caches()
    mean, median = np.exp(np.log(ratios).mean()), np.median(ratios)
    print(f"\nRatio: geometric mean {mean:.3g}, median {median:.3g}, least {min(ratios):.3g}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the budget ends every run
    beside_vegas()
