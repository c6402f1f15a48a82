"""The directions along which an integrand in normal coordinates varies, and how fast."""

from typing import NamedTuple

import numpy as np

from ..._maps.learnt import Map
from ..._maps.rotation import Rotation
from ..budget import GRADIENT, power_of_two
from ..derivatives import BATCH, differences, differentiable, gradients
from ..problem import Problem
from .sensitivity import LEAST_RATE

# Points; from the second number, half of them are kept back to judge the rates, which the others would flatter.
_MOST, _SPLIT = 256, 64
# Hessian-vector products are differences of gradients over this step, long enough to see a kink as curvature.
_STEP = 0.3
# Above this dimension, only so many directions are rotated, so that the cost stays in proportion to dim.
_FULL_RANK, _LOW_RANK = 128, 32


class Gradients(NamedTuple):
    """At random points: the gradient, and the Hessian times a random direction. Each (points, dim)."""

    first: np.ndarray
    second: np.ndarray
    source: str
    rotation: Rotation | None = None
    radial: float = 0.0  # the share of the gradients' squares that points along rays from the origin

    def principal(self, fixed: int) -> Rotation:
        """Onto the eigenvectors of the mean of g g^T, leaving the first coordinates ``fixed``."""
        dim = self.first.shape[1]
        step, rank = 1 + (len(self.first) >= _SPLIT), dim if dim <= _FULL_RANK else _LOW_RANK
        rows = np.concatenate([self.first[::step], self.second[::step]])[:, fixed:]
        # Rows of zeros give every rotation the same shape, and so the same compiled code.
        rows = np.pad(rows, ((0, max(rank - len(rows), 0)), (0, 0)))
        directions = np.linalg.svd(rows, full_matrices=False)[2].T[:, :rank]
        return Rotation.onto(np.hstack([np.eye(dim, fixed), np.pad(directions, ((fixed, 0), (0, 0)))]))

    def rates(self, rotation: Rotation | None) -> tuple[np.ndarray, np.ndarray]:
        """`Sensitivity.slope` and `Sensitivity.row`, in the rotated coordinates."""
        parts = [part if rotation is None else rotation.rotated(part[1::2]) for part in self[:2]]
        slope, row = (np.sqrt((part**2).mean(0)) for part in parts)
        size = np.linalg.norm(slope)
        slope = np.maximum(slope, 1e-12 * size)
        return slope / size * max(float(np.linalg.norm(row) / size), LEAST_RATE), row / size


def affordable(problem: Problem, maps: tuple[Map, ...], evaluations: int) -> int:
    """The points that `measure` can take: none, or a power of two."""
    if not maps and differentiable(problem):
        count, least = min(evaluations / (2 * GRADIENT), _MOST), BATCH // 2
    else:
        count, least = min(evaluations / _price(problem, maps), _MOST // (4 if maps else 1)), 2
    return power_of_two(count) * (count >= least)


def measure(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, count: int, rotate: bool) -> Gradients | None:
    """Of the entries over ``scales``. Under maps differences serve, which need no new compilation."""
    z, v = problem.random.normal(size=(2, count, problem.dim))
    ends = np.stack([z - _STEP / 2 * v, z + _STEP / 2 * v])
    found = (
        _paired(ends, gradients(problem, scales, ends), "derivatives") if not maps and differentiable(problem) else None
    )
    if found is None:
        ends = ends[:, : max(problem.budget.left // _price(problem, maps), 2)]
        found = _paired(ends, _by_differences(problem, maps, scales, ends), "differences")
    fixed = sum(one.shifts for one in maps)
    return found._replace(rotation=found.principal(fixed)) if found and rotate and problem.dim > 1 + fixed else found


def _price(problem: Problem, maps: tuple[Map, ...]) -> int:
    """Of one point, by differences."""
    return 2 * (problem.dim + 1) * problem.sampler(maps).cost


def _paired(ends: np.ndarray, slopes: np.ndarray, source: str) -> Gradients | None:
    """From the two ends of each step, unless their slopes are mostly not finite, or zero."""
    usable = (abs(slopes) < 1e150).all((0, 2))
    rays, slopes = ends[0, usable], slopes[:, usable]
    if not (usable.mean() > 0.5 and slopes[0, ::2].any() and slopes[0, 1::2].any()):
        return None
    behind, ahead = slopes / abs(slopes[0]).max()
    radial = np.sum((behind * rays).sum(1) ** 2 / (rays**2).sum(1)) / np.sum(behind**2)
    return Gradients((behind + ahead) / 2, (ahead - behind) / _STEP, source, radial=float(radial))


def _by_differences(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    """As `gradients`."""
    step = max(problem.eps.max() ** 0.4, 1e-4)
    slopes = differences(lambda x: problem.values(x, maps), z.reshape(-1, problem.dim), step)[1].reshape(*z.shape, -1)
    signs = problem.random.choice([-1.0, 1.0], (2, z.shape[1], 1, len(scales))) / scales
    with np.errstate(all="ignore"):
        return (slopes.real * signs[0] + slopes.imag * signs[1]).sum(-1)
