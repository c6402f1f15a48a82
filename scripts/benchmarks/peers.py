"""Other methods on a `Problem` of the unit cube or of the standard normal measure, within a budget of evaluations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from corpus import Problem
from scipy import special

import cubnet_jax as cn
from benchmarks import sparse_grid


class Counted:
    """A function of rows of points, which counts them."""

    def __init__(self, g: Callable[[np.ndarray], np.ndarray]) -> None:
        self.g, self.rows = g, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.rows += len(x)
        return self.g(x)


def on_rows(f: Callable[[Any], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """A JAX function of a point, for NumPy's rows. Padding to two sizes keeps it to two compilations."""
    compiled = jax.jit(jax.vmap(f))

    def g(x: np.ndarray) -> np.ndarray:
        size = 64 if len(x) <= 512 else 2048
        padded = np.resize(x, (-(-len(x) // size), size, x.shape[1]))
        return np.concatenate([compiled(part) for part in padded], dtype=float)[: len(x)]

    return g


def on_cube(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    g = on_rows(problem.closed().f)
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


def by_sparse_grid(problem: Problem, budgets: Sequence[int]) -> list[float]:
    g, normal = on_rows(problem.closed().f), problem.measure is not None
    spent, values = zip(*sparse_grid.estimates(g, problem.dim, normal, max(budgets)), strict=True)
    return [values[i - 1] for i in np.searchsorted(spent, budgets, "right")]


def by_cross(problem: Problem, budget: int, size: int) -> float:
    """teneva's rank-adaptive cross on a grid of ``size`` Gauss nodes for each input, with no point counted twice."""
    import teneva

    g, (nodes, weights) = on_rows(problem.closed().f), sparse_grid.gauss(size, problem.measure is not None)
    # Unscaled, the pivots would go to the corners of a normal grid, where f is largest and matters least.
    scales = np.sqrt(weights / weights.max())
    start = [scales.reshape(1, size, 1)] * problem.dim
    cores = teneva.cross(lambda i: g(nodes[i]) * scales[i].prod(1), start, m=budget, e=1e-15, info={}, cache={})
    return float(np.linalg.multi_dot([np.einsum("inj,n->ij", core, weights / scales) for core in cores])[0, 0])


def by_vegas(problem: Problem, budget: int, seed: int) -> float:
    """A third of the budget adapts and is discarded. Small budgets get fewer iterations."""
    import gvar
    import vegas

    gvar.ranseed(seed)
    g, integrator = vegas.lbatchintegrand(on_cube(problem)), vegas.Integrator([[0, 1]] * problem.dim)
    iterations = int(np.clip(np.log2(budget) - 6, 2, 10))
    integrator(g, nitn=iterations, neval=budget // (3 * iterations))
    return integrator(g, nitn=iterations, neval=2 * budget // (3 * iterations)).mean


def with_grid(rule: cn.Rule) -> float:
    """The evaluations of 32 replicates and the rule's sparse grid, over those of the replicates."""
    grid = 0 if rule.surrogate is None else rule.surrogate.size * np.prod([one.cost for one in rule.maps])
    return 1 + grid / (32 << rule.net.m)
