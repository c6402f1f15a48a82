"""True error against evaluations and against seconds, beside the best of five other methods.

    PYTHONPATH=scripts python -m benchmarks.rivals [SEED]

It prints the README's table, and writes docs/convergence.png.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import corpus
import jax
import numpy as np
from corpus import Problem, models
from corpus.fixed import integrands, kinked_integrands, peaked_integrands

import cubnet_jax as cn

from . import peers
from .timing import header, row

POWERS, KEYS = (10, 13, 16, 19), 3
# The rivals are quicker, so they go on to more evaluations, until a run takes longer than any of `quad`.
LATER_POWERS = (21, 23)
FIGURE = Path(__file__).resolve().parents[2] / "docs" / "convergence.png"
DRAWN = ("model-network", "gaussian-lognormals", "two peaks", "model-diffusion")


class Point(NamedTuple):
    budget: int
    error: float  # relative; the root mean square over the keys, for a random method
    seconds: float  # the least, and so without compilation


def problems(seed: int) -> list[Problem]:
    """Six models whose inputs all interact, and six integrands with more structure."""
    rng = np.random.default_rng(seed)
    sizes = zip((models.Network, models.Pendulum, models.Diffusion, models.Sigmoids), (6, 5, 6, 4), strict=True)
    fresh = ("genz-corner-peak", 8), ("gaussian-network", 10), ("gaussian-lognormals", 24)
    return [
        *(models.solved(*one, rng) for one in (*sizes, (models.Network, 3), (models.Pendulum, 7))),
        *(corpus.fresh(*one, rng) for one in fresh),
        integrands.solved_models()[0],
        next(one for one in peaked_integrands.peaks() if one.name == "two peaks"),
        kinked_integrands.problems()[0],
    ]


def methods(problem: Problem) -> dict[str, Callable[[int, int], float | None]]:
    """Each takes a budget and a seed, and gives no value if it cannot run within that."""
    rows = peers.on_rows(problem.closed().f)
    return {
        "quad": lambda budget, seed: float(peers.quad_within(problem, budget, seed).value),
        "Gauss product": partial(peers.by_gauss_product, problem, rows),
        "sparse grid": lambda budget, _: peers.by_sparse_grid(problem, [budget], rows)[0],
        "Sobol' with PCA": partial(peers.by_rotated_sobol, problem, rows, peers.gradients_of(problem)),
        "quadax": peers.quadax_within(problem),
        "vegas": lambda budget, seed: peers.by_vegas(problem, budget, seed, rows),
    }


def measure(problem: Problem, seed: int) -> dict[str, list[Point]]:
    curves: dict[str, list[Point]] = {}
    for name, solve in methods(problem).items():
        curve = curves[name] = []
        for m in POWERS if name == "quad" else POWERS + LATER_POWERS:
            if m in LATER_POWERS and curve and 4 * curve[-1].seconds > max(one.seconds for one in curves["quad"]):
                break
            values, times = [], []
            for key in range(KEYS * seed, KEYS * (seed + 1)):
                start = time.perf_counter()
                values.append(solve(2**m, key))
                times.append(time.perf_counter() - start)
                if name == "sparse grid" and m > POWERS[0]:  # it has no seed, and is compiled by now
                    break
            if values[0] is not None:
                curve.append(Point(2**m, peers.relative_error(values, problem.exact), min(times)))
    jax.clear_caches()
    return curves


def _lags(curves: dict[str, list[Point]], field: str) -> list[float]:
    """For each run of `quad`, its error over the least of any rival's run that took no more."""
    others = [one for name, curve in curves.items() if name != "quad" for one in curve]
    within = ([one.error for one in others if getattr(one, field) <= getattr(own, field)] for own in curves["quad"])
    return [own.error / min(errors, default=1) for own, errors in zip(curves["quad"], within, strict=True)]


def draw(drawn: dict[str, dict[str, list[Point]]]) -> None:
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(11, 6), layout="constrained")
    for column, (title, curves) in zip(canvas.subplots(2, len(drawn), sharey=True).T, drawn.items(), strict=True):
        for axes, field, label in zip(column, ("budget", "seconds"), ("evaluations allowed", "seconds"), strict=True):
            for (name, curve), marker in zip(curves.items(), "osD^vx", strict=True):
                places, errors = [getattr(one, field) for one in curve], [one.error for one in curve]
                axes.loglog(
                    places, errors, marker=marker, markersize=4, linewidth=1 + 1.5 * (name == "quad"), label=name
                )
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
        column[0].set_title(title, fontsize="medium")
    canvas.supylabel("true relative error")
    canvas.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    canvas.savefig(FIGURE, dpi=100)


def main(seed: int = 0) -> None:
    header("integrand", "d", *(f"{unit}, 2**{m}" for unit in ("evaluations", "seconds") for m in POWERS))
    lags, drawn = [], {}
    for problem in problems(seed):
        curves = measure(problem, seed)
        lags.append([*_lags(curves, "budget"), *_lags(curves, "seconds")])
        row(problem.name, problem.dim, *lags[-1])
        if problem.name in DRAWN and not any(title.startswith(problem.name.split("-")[-1]) for title in drawn):
            drawn[f"{problem.name.split('-')[-1]}, {problem.dim} inputs"] = curves
    for name, summary in ("best", np.min), ("median", np.median), ("worst", np.max):
        row(f"**{name}**", "", *map(float, summary(lags, 0)))
    draw(drawn)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # the budget ends most runs
    main(*map(int, sys.argv[1:]))
