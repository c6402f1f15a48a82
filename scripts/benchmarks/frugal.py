"""What `quad` gives for its evaluations, all counted.

    PYTHONPATH=scripts python -m benchmarks.frugal [part ...] [--seed S]

The parts are bounds, peers and calls.
"""

import argparse
import warnings

import corpus
import jax
import numpy as np
from corpus import Problem
from corpus.fixed import integrands

import cubnet_jax as cn
from benchmarks import peers
from benchmarks.peers import Counted, geometric_mean, quad_within, relative_error
from benchmarks.timing import header, row

POWERS, KEYS = (10, 13, 16), 3
CROSS_SIZES = (3, 5, 9, 17, 33)
FRESH = (
    ("genz-oscillatory", 10),
    ("genz-product-peak", 5),
    ("genz-corner-peak", 8),
    ("genz-gaussian", 50),
    ("gaussian-phase", 16),
    ("gaussian-network", 10),
    ("gaussian-lognormals", 24),
    ("gaussian-lognormals", 100),
    ("isotropic-root", 8),
)


def smooth_problems(seed: int) -> list[Problem]:
    """Four engineering models, and fresh members of the corpus."""
    rng = np.random.default_rng(seed)
    return integrands.solved_models() + [corpus.fresh(name, dim, rng) for name, dim in FRESH]


def _keys(seed: int) -> range:
    return range(KEYS * seed, KEYS * (seed + 1))


def bounds(seed: int) -> None:
    """Plain Sobol's bound over `quad`'s, both with 8 replicates. A bound that is not claimed gains nothing."""
    header("integrand", "dim", *(f"gain at 2**{m}" for m in POWERS), "bounds that hold")
    gains = []
    for problem in smooth_problems(seed):
        own, held = np.zeros((KEYS, len(POWERS))), 0
        for i, key in enumerate(_keys(seed)):
            for j, m in enumerate(POWERS):
                result = quad_within(problem, 2**m, key, replicates=8)
                gain = float(peers.plain_sobol(problem, m - 3, 8, key).error / result.error)
                own[i, j] = min(gain, 1) if result.status == cn.Status.UNRESOLVED else gain
                held += bool(abs(result.value - problem.exact) <= result.error + 2.0**-48 * abs(problem.exact))
        gains.append(geometric_mean(own))
        row(problem.name, problem.dim, *gains[-1], f"{held}/{own.size}")
        jax.clear_caches()
    row("geometric mean", "", *geometric_mean(gains), "")
    row("the same, each capped at 1e5", "", *geometric_mean(np.minimum(gains, 1e5)), "")
    row("median", "", *np.median(gains, 0), "")
    row("least", "", *np.min(gains, 0), "")


def beside_peers(seed: int) -> None:
    """True relative errors. The cross gets the best of five grids, chosen with the answer known and at no charge."""
    header("integrand", "dim", "evaluations", "`quad`", "sparse grid", "cross", "better peer / `quad`")
    table, budgets = [], [2**m for m in POWERS]
    for problem in smooth_problems(seed):
        for budget, grid in zip(budgets, peers.by_sparse_grid(problem, budgets), strict=True):
            own = [quad_within(problem, budget, key, replicates=8).value for key in _keys(seed)]
            cross = np.nanmin([relative_error(peers.by_cross(problem, budget, n), problem.exact) for n in CROSS_SIZES])
            errors = relative_error(own, problem.exact), relative_error(grid, problem.exact), cross
            table.append((*errors, min(errors[1:]) / errors[0]))
            row(problem.name, problem.dim, budget, *table[-1])
        jax.clear_caches()
    for i, budget in enumerate(budgets):
        row("geometric mean", "", budget, *geometric_mean(table[i :: len(budgets)]))


def calls(seed: int) -> None:
    """Rows that a NumPy function receives, with the defaults but for the tolerance."""
    header("task", "integrand", "calls", "`evaluations`", "true relative error", "status")
    models, key = integrands.solved_models(), jax.random.key(seed)
    lines = [
        Problem("exp", "smooth", 1, lambda x: np.exp(x[:, 0]), np.e - 1),
        Problem("Runge's", "smooth", 1, lambda x: 1 / (1 + 25 * (2 * x[:, 0] - 1) ** 2), np.arctan(5) / 5),
        Problem("cosine", "smooth", 1, lambda x: np.cos(20 * x[:, 0]), np.sin(20) / 20),
    ]
    for problems, rtol, smooth in (models, 1e-6, True), (models, 1e-2, False), (lines, 1e-10, True):
        task, counts = f"`rtol={rtol:g}, smooth={smooth}`", []
        for problem in problems:
            g = Counted(problem.f)
            result = cn.quad(cn.from_numpy(g, smooth=smooth), problem.dim, key=key, rtol=rtol)
            error = relative_error(result.value, problem.exact)
            row(task, problem.name, g.rows, result.evaluations, error, result.status.name)
            counts.append(g.rows)
        row(task, "geometric mean", round(geometric_mean(counts)), "", "", "")

    header("`integrate` with 4 x 32 points", "smooth", "calls", "added by the bound, over the run")
    piston = models[2]
    for smooth in False, True:
        g = Counted(piston.f)
        f, net = cn.from_numpy(g, smooth=smooth), cn.sobol(piston.dim, 5)
        rules = {"plain": cn.Rule(net), "on nodes": cn.Rule(net, cn.kuperberg_nodes(2))}
        for name, rule in (rules | {"tuned": cn.tune(f, piston.dim, 5, key=key)}).items():
            g.rows = 0
            jax.block_until_ready(cn.integrate(f, rule, key=key, replicates=4))
            row(name, smooth, g.rows, g.rows / 128 - 1)


if __name__ == "__main__":
    parts = {"bounds": bounds, "peers": beside_peers, "calls": calls}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if set(options.parts) - set(parts):
        parser.error(f"The parts are {', '.join(parts)}.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # the budget ends most runs
    for name in options.parts or parts:
        parts[name](options.seed)
