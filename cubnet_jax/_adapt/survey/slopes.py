"""How fast f varies along each axis, and along which directions it varies most."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._engine.budget import GRADIENT, power_of_two
from ..._maps.learnt import Map, total_cost
from ..derivatives import BATCH, differences, differentiable, gradients
from ..problem import Problem
from ..sizes import CHECKS

# On the cube so many points are enough, and so many groups of axes.
_ENOUGH = 64
# A Hessian-vector product is the difference of two gradients, this far apart on the cube.
_CUBE_STEP = 0.02
# In normal coordinates the step is long enough to see a kink as curvature.
_NORMAL_STEP = 0.3
# Above this dimension only a quarter as many directions are found, so that rotating costs in proportion to dim.
_FULL_RANK = 128
# Even a linear integrand gets weights in the right order.
_LEAST_RATE = 0.05


class Rates(NamedTuple):
    """For each coordinate j, in the terms that `design_net` needs. For exp(sum gamma_j x_j) all four are gamma_j.

    Below, |.| is a root mean square over points, g the gradient and H the Hessian.
    """

    slope: np.ndarray  # |g_j| |H| / |g|**2
    row: np.ndarray  # |H_j.| / |g|
    curvature: np.ndarray  # |H_jj| / |g_j|
    coupling: np.ndarray  # |H_jk| / |g_k|, over all k other than j


class Gradients(NamedTuple):
    """At random points, each of shape (points, dim)."""

    points: np.ndarray
    gradients: np.ndarray
    products: np.ndarray  # of the Hessian and a random direction
    moved: np.ndarray  # the coordinates that the direction moves

    @property
    def radial(self) -> float:
        """The share of the gradients' squares that points along rays from the origin."""
        along = (self.gradients * self.points).sum(1) ** 2 / (self.points**2).sum(1)
        return float(along.sum() / np.sum(self.gradients**2))

    def directions(self, fixed: int) -> np.ndarray:
        """As columns: the first ``fixed`` axes, and then the leading eigenvectors of the mean of g g^T."""
        dim = self.points.shape[1]
        rank = dim if dim <= _FULL_RANK else _FULL_RANK // 4
        # If there are enough, half are kept back to judge the rates, which the others would flatter.
        used = slice(None, None, 2 if len(self.points) >= _ENOUGH else 1)
        rows = np.concatenate([self.gradients[used], self.products[used]])[:, fixed:]
        # Rows of zeros give every rotation the same shape, and so the same compiled code.
        rows = np.pad(rows, ((0, max(rank - len(rows), 0)), (0, 0)))
        leading = np.linalg.svd(rows, full_matrices=False)[2].T[:, :rank]
        return np.hstack([np.eye(dim, fixed), np.pad(leading, ((fixed, 0), (0, 0)))])

    def rates(self, rotated: Callable[[np.ndarray], np.ndarray] | None = None) -> Rates:
        """Along the axes; or, given a function that turns rows onto the `directions`, along those."""
        g, h, moved = self.gradients, self.products, self.moved
        if rotated is not None:
            g, h, moved = rotated(g[1::2]), rotated(h[1::2]), moved[1::2]
        total, groups = np.mean(g**2, 0).sum(), 1 / np.maximum(moved.mean(0), 1 / len(moved))
        shares = np.maximum(np.mean(g**2, 0) / total, 1e-24)
        diagonal = groups * np.mean(np.where(moved, h, 0) ** 2, 0) / total
        rest = groups * np.mean(np.where(moved, 0, h) ** 2, 0) / total
        return Rates(
            slope=np.sqrt(shares) * max(np.sqrt(diagonal.sum() + rest.sum()), _LEAST_RATE),
            row=np.sqrt(diagonal + rest),
            curvature=np.sqrt(diagonal / shares),
            coupling=np.sqrt(rest / np.maximum(1 - shares, 1e-12)),
        )


class Slopes(NamedTuple):
    """What the survey keeps."""

    rates: Rates
    source: str  # in a word
    gradients: Gradients | None  # always, in normal coordinates


def affordable(problem: Problem, maps: tuple[Map, ...], evaluations: float) -> int:
    """The size of the sample that `measure` would take."""
    if not maps and differentiable(problem):
        return math.prod(_points_and_groups(problem, evaluations))
    return _points_for_differences(problem, maps, evaluations)


def measure(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, evaluations: float) -> Slopes | None:
    """Of the entries over ``scales``. Differences serve where JAX's gradients do not, and under maps."""
    if not maps and differentiable(problem):
        found = _paired(problem, maps, *_points_and_groups(problem, evaluations), partial(gradients, problem, scales))
        if found is not None:
            return Slopes(found.rates(), "derivatives", found)
    if not (points := _points_for_differences(problem, maps, min(evaluations, problem.budget.left))):
        return None
    if not problem.sampler(maps).gaussian:
        rates = _by_redrawing(problem, maps, scales, points)
        return rates and Slopes(rates, "differences", None)
    found = _paired(problem, maps, points, 1, partial(_by_differences, problem, maps, scales))
    return found and Slopes(found.rates(), "differences", found)


def _points_and_groups(problem: Problem, evaluations: float) -> tuple[int, int]:
    """The points, and the groups of axes that are moved in turn at each.

    A design on the cube must tell each axis's own curvature from its coupling. A rotation needs many points instead.
    """
    pairs = evaluations / (2 * GRADIENT)
    if pairs < BATCH:
        return 0, 1
    if problem.traits.gaussian:
        return power_of_two(min(pairs, CHECKS)), 1
    groups = int(min(pairs / BATCH, problem.dim, _ENOUGH))
    return power_of_two(min(pairs / groups, _ENOUGH)), groups


def _points_for_differences(problem: Problem, maps: tuple[Map, ...], evaluations: float) -> int:
    each = (problem.dim + 1) * total_cost(maps)
    if problem.sampler(maps).gaussian:
        points = min(evaluations / (2 * each), _ENOUGH if maps else CHECKS)
    else:
        points = min(evaluations / each, _ENOUGH)
    return power_of_two(points) if points >= 2 else 0


def _paired(
    problem: Problem, maps: tuple[Map, ...], points: int, groups: int, gradients_at: Callable[[np.ndarray], np.ndarray]
) -> Gradients | None:
    """From the two ends of a step at each point, unless the gradients there are mostly not finite, or zero."""
    dim = problem.dim
    moved = np.repeat(np.arange(groups)[:, None] == np.arange(dim) % groups, points, 0)
    if problem.sampler(maps).gaussian:
        step, (x, directions) = _NORMAL_STEP, problem.random.normal(size=(2, points, dim))
    else:
        step, x = _CUBE_STEP, _CUBE_STEP + (1 - 2 * _CUBE_STEP) * np.tile(problem.uniform(points), (groups, 1))
        directions = np.where(moved, problem.random.choice([-1, 1], x.shape), 0)
    # The copies of a point, one for each group and each end of its step, share the signs of the entries.
    ends = np.stack([x - step / 2 * directions, x + step / 2 * directions]).reshape(2 * groups, points, dim)
    slopes = gradients_at(ends).reshape(2, -1, dim)
    usable = (abs(slopes) < 1e150).all((0, 2))
    slopes = slopes[:, usable]
    if not (usable.mean() > 0.5 and slopes[0, ::2].any() and slopes[0, 1::2].any()):
        return None
    behind, ahead = slopes / abs(slopes[0]).max()
    return Gradients(x[usable], (behind + ahead) / 2, (ahead - behind) / step, moved[usable])


def _by_differences(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, x: np.ndarray) -> np.ndarray:
    """As `gradients`."""
    step = max(problem.eps.max() ** 0.4, 1e-4)
    slopes = differences(lambda x: problem.values(x, maps), x.reshape(-1, problem.dim), step)[1].reshape(*x.shape, -1)
    signs = problem.random.choice([-1.0, 1.0], (2, x.shape[1], 1, len(scales))) / scales
    with np.errstate(all="ignore"):
        return (slopes.real * signs[0] + slopes.imag * signs[1]).sum(-1)


def _by_redrawing(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, points: int) -> Rates | None:
    """From differences over a whole new draw of each coordinate, which see a jump as no gradient does."""
    x = problem.uniform(points)
    steps = problem.uniform(points) - x
    values, slopes = differences(lambda x: problem.values(x, maps), x, steps)
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(values / scales, axis=-1)
        changes = np.linalg.norm(slopes * steps[..., None] / scales, axis=-1)
    usable = (sizes < 1e150) & (changes < 1e150).all(1)
    if not (usable.mean() > 0.5 and changes[usable].any()):
        return None
    # Redrawing x_j changes a linear function by its slope over the root of 6, in the root mean square.
    squares = 6 * np.mean(changes[usable] ** 2, 0)
    gamma = np.sqrt(squares / max(np.mean(sizes[usable] ** 2), squares.sum() / 16))
    gamma *= max(1, 0.5 / np.linalg.norm(gamma))
    return Rates(gamma, gamma, gamma, gamma)
