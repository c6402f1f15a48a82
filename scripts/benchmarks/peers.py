"""Other methods on a `Problem` of the unit cube or of the standard normal measure, within a budget of evaluations."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from corpus import Problem
from scipy import special
from scipy.stats import qmc

import cubnet_jax as cn
from benchmarks import sparse_grid

Rows = Callable[[np.ndarray], np.ndarray]
# Points are made so many at a time.
_BLOCK = 2**14
# So many gradients give the principal directions.
_GRADIENTS = 32


class Counted:
    """A function of rows of points, which counts them."""

    def __init__(self, g: Callable[[np.ndarray], np.ndarray]) -> None:
        self.g, self.rows = g, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.rows += len(x)
        return self.g(x)


def on_rows(f: Callable[[Any], Any]) -> Rows:
    """A JAX function of a point, for NumPy's rows. Padding to two sizes keeps it to two compilations."""
    compiled = jax.jit(jax.vmap(f))

    def g(x: np.ndarray) -> np.ndarray:
        size = 64 if len(x) <= 512 else 2048
        padded = np.resize(x, (-(-len(x) // size), size, x.shape[1]))
        return np.concatenate([compiled(part) for part in padded], dtype=float)[: len(x)]

    return g


def on_cube(problem: Problem, rows: Rows | None = None) -> Rows:
    """``rows`` is from `on_rows`, where it should not be compiled again."""
    g = rows or on_rows(problem.closed().f)
    return g if problem.measure is None else lambda u: g(special.ndtri(u.clip(2.0**-53, 1 - 2.0**-53)))


def relative_error(values: Any, exact: float) -> float:
    """The root mean square, and not below rounding, so that a ratio of two is finite."""
    return max(float(np.sqrt(np.mean((np.asarray(values) / exact - 1) ** 2))), 2.0**-51)


def geometric_mean(values: Any) -> Any:
    return np.exp(np.log(values).mean(0))


def plain_sobol(problem: Problem, m: int, replicates: int, seed: int) -> cn.Result:
    rule = cn.Rule(cn.sobol(problem.dim, m))
    return cn.integrate(problem.f, rule, key=jax.random.key(seed), replicates=replicates, **problem.options)


def quad_within(problem: Problem, budget: int, seed: int, rtol: float = 1e-15, **options: Any) -> cn.Result:
    """By default the tolerance is out of reach, so that the budget or rounding ends it."""
    options |= problem.options
    return cn.quad(problem.f, problem.dim, key=jax.random.key(seed), rtol=rtol, max_evaluations=budget, **options)


def by_sparse_grid(problem: Problem, budgets: Sequence[int], rows: Rows | None = None) -> list[float]:
    g, normal = rows or on_rows(problem.closed().f), problem.measure is not None
    spent, values = zip(*sparse_grid.estimates(g, problem.dim, normal, max(budgets)), strict=True)
    return [values[i - 1] for i in np.searchsorted(spent, budgets, "right")]


def by_gauss_product(problem: Problem, rows: Rows, budget: int, seed: int) -> float | None:
    """Of the highest order that fits, up to 200, if that is 2 or more."""
    if (order := min(int(budget ** (1 / problem.dim) + 1e-9), 200)) < 2:
        return None
    (nodes, weights), size, total = sparse_grid.gauss(order, problem.measure is not None), order**problem.dim, 0.0
    for start in range(0, size, _BLOCK):
        index = np.stack(np.unravel_index(np.arange(start, min(start + _BLOCK, size)), (order,) * problem.dim), 1)
        total += np.sum(weights[index].prod(1) * rows(nodes[index]))
    return float(total)


def gradients_of(problem: Problem) -> Rows:
    return jax.jit(jax.vmap(jax.grad(problem.closed().f)))


def by_rotated_sobol(problem: Problem, rows: Rows, gradients: Rows, budget: int, seed: int) -> float:
    """One scrambled net of SciPy's. A normal measure is turned onto the principal gradients, which are not counted."""
    sobol, g = qmc.Sobol(problem.dim, bits=52, rng=seed), rows
    if problem.measure is not None:
        turn = np.linalg.svd(gradients(np.random.default_rng(seed).normal(size=(_GRADIENTS, problem.dim))))[2]
        g = on_cube(problem, lambda z: rows(z @ turn))
    return float(np.mean([g(sobol.random(min(budget, _BLOCK))).mean() for _ in range(max(budget // _BLOCK, 1))]))


def quadax_within(problem: Problem) -> Callable[[int, int], float | None]:
    """Its `cubegm` with as many regions as a budget buys, in up to 10 dimensions."""
    import quadax

    f, dim, normal = problem.closed().f, problem.dim, problem.measure is not None
    g = (lambda z: f(z) * jnp.prod(jax.scipy.stats.norm.pdf(z))) if normal else f
    box = [jnp.array([-np.inf, np.inf] if normal else [0.0, 1.0])] * dim

    @functools.cache
    def solver(regions: int) -> Callable[[Any], Any]:
        return jax.jit(
            lambda zero: quadax.cubegm(g, box, epsabs=zero, epsrel=zero, max_nregion=regions, extrapolate=False)
        )

    @functools.cache
    def points() -> float:
        """Of one region. Two regions have taken three."""
        return int(solver(2)(0.0)[1].neval) / 3

    def solve(budget: int, seed: int) -> float | None:
        regions = int((budget / points() + 1) / 2) if dim <= 10 else 0
        return float(solver(regions)(0.0)[0]) if regions > 1 else None

    return solve


def by_cross(problem: Problem, budget: int, size: int) -> float:
    """teneva's rank-adaptive cross on a grid of ``size`` Gauss nodes for each input, with no point counted twice."""
    import teneva

    g, (nodes, weights) = on_rows(problem.closed().f), sparse_grid.gauss(size, problem.measure is not None)
    # Unscaled, the pivots would go to the corners of a normal grid, where f is largest and matters least.
    scales = np.sqrt(weights / weights.max())
    start = [scales.reshape(1, size, 1)] * problem.dim
    cores = teneva.cross(lambda i: g(nodes[i]) * scales[i].prod(1), start, m=budget, e=1e-15, info={}, cache={})
    return float(np.linalg.multi_dot([np.einsum("inj,n->ij", core, weights / scales) for core in cores])[0, 0])


def by_vegas(problem: Problem, budget: int, seed: int, rows: Rows | None = None) -> float:
    """A third of the budget adapts and is discarded. Small budgets get fewer iterations."""
    import gvar
    import vegas

    gvar.ranseed(seed)
    g, integrator = vegas.lbatchintegrand(on_cube(problem, rows)), vegas.Integrator([[0, 1]] * problem.dim)
    iterations = int(np.clip(np.log2(budget) - 6, 2, 10))
    integrator(g, nitn=iterations, neval=budget // (3 * iterations))
    return integrator(g, nitn=iterations, neval=2 * budget // (3 * iterations)).mean


def with_grid(rule: cn.Rule) -> float:
    """The evaluations of 32 replicates and the rule's sparse grid, over those of the replicates."""
    grid = 0 if rule.surrogate is None else rule.surrogate.size * np.prod([one.cost for one in rule.maps])
    return 1 + grid / (32 << rule.net.m)
