"""How fast an integrand varies along each coordinate, in the terms that `design_net` needs."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import random
from ..._engine.integrand import Integrand
from ..._engine.pullback import unscaled
from ..._maps.learnt import Map
from ..._tracing import for_derivatives
from ..batches import in_batches
from ..budget import HESSIAN_PRODUCT, power_of_two
from ..problem import Problem

_LEAST_POINTS, _POINTS, _BATCH = 4, 64, 16
# Hessian-vector products at each point. Up to this dimension they give the whole Hessian.
_DIRECTIONS = 64
# Even a linear integrand gets weights in the right order.
LEAST_RATE = 0.05


class Sensitivity(NamedTuple):
    """Rates for each coordinate j. For exp(sum gamma_j x_j) all four are gamma_j.

    Below, |.| is a root mean square over points, g the gradient and H the Hessian.
    """

    slope: np.ndarray  # |g_j| |H| / |g|**2
    row: np.ndarray  # |H_j.| / |g|
    curvature: np.ndarray  # |H_jj| / |g_j|
    coupling: np.ndarray  # |H_jk| / |g_k|, over all k other than j
    source: str


def affordable(dim: int, evaluations: float) -> int:
    """The Hessian-vector products that `measure` can take: none, or a power of two."""
    products = min(evaluations / HESSIAN_PRODUCT, 2 * _POINTS * min(dim, _DIRECTIONS) - 1)
    return power_of_two(products) * (products >= _BATCH)


def measure(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, products: int) -> Sensitivity | None:
    """The rates of the entries divided by ``scales``, if any can be found. Under maps, differences serve."""
    derivatives = None if maps else _by_derivatives(problem, scales, products)
    if derivatives is not None and np.isfinite(derivatives).all() and derivatives[0].any():
        return _rates(*derivatives)

    values, changes = map(_mean_square, _differences(problem, maps, scales, HESSIAN_PRODUCT * products))
    if not (np.isfinite(changes).all() and changes.any() and values > 0):
        return None
    # Redrawing x_j changes a linear function by its slope / sqrt(6), in the root mean square.
    gamma = np.sqrt(6 * changes / max(values, 6 * changes.sum() / 16))
    gamma *= max(1, 0.5 / np.linalg.norm(gamma))
    return Sensitivity(gamma, gamma, gamma, gamma, "differences")


def differentiable(problem: Problem) -> Integrand | None:
    """The first argument of `projection`, if f has a gradient."""
    integrand = unscaled(problem.integrand, problem.units.shifts)
    integrand = integrand._replace(traced=for_derivatives(integrand.traced))
    scales, x = typed_scales(problem, np.ones(len(problem.eps))), np.zeros(problem.dim, problem.dtype)
    try:
        _gradient.eval_shape(integrand, scales, np.uint32(0), x)
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        return None
    return integrand


def typed_scales(problem: Problem, scales: np.ndarray) -> list[np.ndarray]:
    """The second."""
    leaves = zip(problem.as_leaves(scales), problem.integrand.outputs, strict=True)
    return [part.astype(np.finfo(out.dtype).dtype) for part, out in leaves]


def _by_derivatives(problem: Problem, scales: np.ndarray, products: int) -> np.ndarray | None:
    """The arguments of `_rates`. With fewer directions than coordinates, each moves several by random signs."""
    if (integrand := differentiable(problem)) is None:
        return None
    count = min(problem.dim, _DIRECTIONS, max(products // _LEAST_POINTS, 2))
    points, member = min(products // count, _POINTS), np.arange(count)[:, None] == np.arange(problem.dim) % count
    x, seeds = problem.uniform(points), problem.random.integers(2**32, size=points, dtype=np.uint32)
    directions = (problem.random.choice([-1, 1], (points, 1, problem.dim)) * member).astype(problem.dtype)
    rows = np.resize(np.arange(points * count), (-(-points * count // _BATCH), _BATCH))
    batches = [(x[row // count], seeds[row // count], directions[row // count, row % count]) for row in rows]
    typed = typed_scales(problem, scales)
    try:
        _products.eval_shape(integrand, typed, *batches[0])
    except Exception:  # as in `differentiable`
        return None
    problem.budget.spend(HESSIAN_PRODUCT * rows.size)
    parts = zip(*(one for (one,) in in_batches(_products, [(integrand, typed)], batches)), strict=True)
    g, h = (np.concatenate(part)[: points * count].reshape(points, count, -1).astype(float) for part in parts)
    with np.errstate(all="ignore"):
        rates = g[:, 0], np.where(member, h, 0).sum(1), np.sqrt(np.where(member, 0, h**2).sum(1))
    return np.array(list(map(_mean_square, rates)))


def _rates(gradient: np.ndarray, diagonal: np.ndarray, rest: np.ndarray) -> Sensitivity:
    """From the mean squares of g_j, of H_jj and of the rest of row j."""
    total = gradient.sum()
    gradient, diagonal, rest = gradient / total, diagonal / total, rest / total
    others = np.maximum(1 - gradient, 1e-12)
    slope = np.sqrt(gradient) * max(np.sqrt(diagonal.sum() + rest.sum()), LEAST_RATE)
    return Sensitivity(
        slope=slope,
        row=np.sqrt(diagonal + rest),
        curvature=np.sqrt(diagonal / np.maximum(gradient, 1e-30)),
        coupling=np.sqrt(rest / others),
        source="derivatives",
    )


def _mean_square(samples: Any) -> np.ndarray:
    """Over axis 0, leaving out non-finite samples unless they are the majority."""
    values = np.asarray(samples, np.float64)
    usable = np.abs(values) < 1e150
    mean = (np.where(usable, values, 0) ** 2).sum(0) / np.maximum(usable.sum(0), 1)
    return np.where(usable.mean(0) > 0.5, mean, np.nan)


def _signs(seed: Array, shape: tuple[int, ...], dtype: np.dtype, stream: int) -> Array:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return (random.mix(random.mix(seed + np.uint32(stream)) + counter) & 1).astype(dtype) * 2 - 1


def projection(integrand: Integrand, scales: list[Array], seed: Array, x: Array) -> Array:
    """The outputs added with random signs: in the mean square, derivatives then add over outputs."""
    total = jnp.zeros((), x.dtype)
    for stream, (y, scale) in enumerate(zip(integrand(x), scales, strict=True)):
        parts = jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y[None]
        total += (parts / scale[None] * _signs(seed, parts.shape, parts.dtype, stream)).sum().astype(x.dtype)
    return total


_gradient = jax.jit(jax.grad(projection, 3))


@jax.jit
def _products(integrand: Integrand, scales: list[Array], x: Array, seeds: Array, v: Array) -> tuple[Array, Array]:
    """The gradient, and the Hessian times v, for each row."""
    return jax.vmap(lambda x, seed, v: jax.jvp(partial(_gradient, integrand, scales, seed), (x,), (v,)))(x, seeds, v)


def _differences(
    problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, evaluations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sizes of the values at some points, and of their changes when one coordinate is drawn again."""
    dim, parts = problem.dim, []
    count = int(np.clip(evaluations // ((dim + 1) * problem.sampler(maps).cost), 2, _POINTS))
    x, other = problem.uniform(count), problem.uniform(count)
    size = max(2**22 // (count * dim), 1)
    for start in range(-1, dim, size):
        redrawn = np.arange(start, min(start + size, dim))[:, None] == np.arange(dim)
        points = np.where(redrawn[:, None], other, x).reshape(-1, dim)
        parts.append(problem.values(points, maps).reshape(len(redrawn), count, -1))
    with np.errstate(all="ignore"):
        values = np.concatenate(parts) / scales
        return np.linalg.norm(values[0], axis=-1), np.linalg.norm(values[1:] - values[0], axis=-1).T
