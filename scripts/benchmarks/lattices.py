"""A shifted lattice and Halton's points beside scrambled Sobol'.

    PYTHONPATH=scripts python -m benchmarks.lattices

Each figure is the RMSE of the other points over that of Sobol's, so above 1 Sobol' is better.
"""

from importlib import resources

import jax
import numpy as np
from scipy.stats import qmc

from benchmarks.frugal import smooth_problems
from benchmarks.peers import geometric_mean, on_cube, relative_error
from benchmarks.timing import header, row

POWERS, REPLICATES = (10, 14), 32
# Kuo's extensible lattice, for 2**10 to 2**20 points. It is read here, since QMCPy looks file names up on the web.
VECTOR = "discrete_distribution/lattice/generating_vectors/kuo.lattice-33002-1024-1048576.9125.npy"


def lattice(dim: int, m: int, rng: np.random.Generator) -> np.ndarray:
    """Shifted at random, and folded by the baker's map."""
    with (resources.files("qmcpy") / VECTOR).open("rb") as file:
        vector = np.load(file)[:dim].astype(np.int64)
    shifted = (np.outer(np.arange(2**m), vector) % 2**m / 2**m + rng.random(dim)) % 1
    return 1 - abs(2 * shifted - 1)


def sobol(dim: int, m: int, rng: np.random.Generator) -> np.ndarray:
    return qmc.Sobol(dim, bits=53, rng=rng).random_base2(m)


def halton(dim: int, m: int, rng: np.random.Generator) -> np.ndarray:
    return qmc.Halton(dim, rng=rng).random(2**m)


def main() -> None:
    header("integrand", "dim", *(f"{name}, 2**{m}" for m in POWERS for name in ("lattice", "Halton")))
    rng, table, problems = np.random.default_rng(0), [], smooth_problems(0)
    for problem in problems[:10]:
        g, ratios = on_cube(problem), []
        for m in POWERS:
            base, *others = (
                relative_error([g(points(problem.dim, m, rng)).mean() for _ in range(REPLICATES)], problem.exact)
                for points in (sobol, lattice, halton)
            )
            ratios += [other / base for other in others]
        row(problem.name, problem.dim, *ratios)
        table.append(ratios)
    for name, values in (
        ("geometric mean", geometric_mean(table)),
        ("least", np.min(table, 0)),
        ("most", np.max(table, 0)),
    ):
        row(name, "", *values)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
