"""How fast an integrand varies along each coordinate, in the terms that `design_net` needs."""

from typing import Any, NamedTuple

import numpy as np

from ..._maps.learnt import Map
from ..budget import GRADIENT, power_of_two
from ..derivatives import differentiable, gradients
from ..problem import Problem

_LEAST_POINTS, _POINTS, _LEAST_PRODUCTS = 4, 64, 16
# Hessian-vector products at each point, each from two gradients this far to either side.
_DIRECTIONS, _STEP = 64, 0.01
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
    products = min(evaluations / (2 * GRADIENT), 2 * _POINTS * min(dim, _DIRECTIONS) - 1)
    return power_of_two(products) * (products >= _LEAST_PRODUCTS)


def measure(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, products: int) -> Sensitivity | None:
    """The rates of the entries divided by ``scales``, if any can be found. Under maps, differences serve."""
    derivatives = _by_derivatives(problem, scales, products) if not maps and differentiable(problem) else None
    if derivatives is not None and np.isfinite(derivatives).all() and derivatives[0].any():
        return _rates(*derivatives)

    values, changes = map(_mean_square, _differences(problem, maps, scales, 2 * GRADIENT * products))
    if not (np.isfinite(changes).all() and changes.any() and values > 0):
        return None
    # Redrawing x_j changes a linear function by its slope / sqrt(6), in the root mean square.
    gamma = np.sqrt(6 * changes / max(values, 6 * changes.sum() / 16))
    gamma *= max(1, 0.5 / np.linalg.norm(gamma))
    return Sensitivity(gamma, gamma, gamma, gamma, "differences")


def _by_derivatives(problem: Problem, scales: np.ndarray, products: int) -> np.ndarray:
    """The arguments of `_rates`. With fewer directions than coordinates, each moves several by random signs."""
    count = min(problem.dim, _DIRECTIONS, products // _LEAST_POINTS)
    points = min(products // count // _LEAST_POINTS * _LEAST_POINTS, _POINTS)
    member = np.arange(count)[:, None, None] == np.arange(problem.dim) % count
    x = _STEP + (1 - 2 * _STEP) * problem.uniform(points)
    steps = _STEP * problem.random.choice([-1, 1], x.shape) * member
    behind, ahead = np.split(gradients(problem, scales, np.concatenate([x - steps, x + steps])), 2)
    with np.errstate(all="ignore"):
        g, h = (behind + ahead).mean(0) / 2, (ahead - behind) / (2 * _STEP)
        rates = g, np.where(member, h, 0).sum(0), np.sqrt(np.where(member, 0, h**2).sum(0))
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
