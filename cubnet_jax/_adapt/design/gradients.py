"""The directions along which an integrand in normal coordinates varies, and how fast."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from ..._engine.integrand import Integrand
from ..._maps.learnt import Map
from ..._maps.rotation import Rotation
from ..batches import in_batches
from ..budget import GRADIENT, power_of_two
from ..problem import Problem
from .sensitivity import LEAST_RATE, differentiable, projection, typed_scales

# Points; from the second number, half of them are kept back to judge the rates, which the others would flatter.
_MOST, _SPLIT, _BATCH = 256, 64, 8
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
    by_derivatives = not maps and differentiable(problem) is not None
    each = 2 * (GRADIENT if by_derivatives else (problem.dim + 1) * problem.sampler(maps).cost)
    most = _MOST if by_derivatives else max(min(_MOST // (4 if maps else 1), 2**16 // problem.dim), 8)
    least = _BATCH // 2 if by_derivatives else 2
    return power_of_two(min(evaluations / each, most)) * (
        (evaluations >= least * each and problem.dim > 1) or evaluations >= 2**12
    )


def measure(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, count: int, rotate: bool) -> Gradients | None:
    """Of the entries over ``scales``. Under maps differences serve, which need no new compilation."""
    z, v = problem.random.normal(size=(2, count, problem.dim))
    points = np.concatenate([z - _STEP / 2 * v, z + _STEP / 2 * v])
    for source in ("derivatives", "differences")[bool(maps) or differentiable(problem) is None :]:
        if source == "differences":
            kept = int(np.clip(problem.budget.left // (2 * (problem.dim + 1) * problem.sampler(maps).cost), 2, count))
            points = points.reshape(2, count, -1)[:, :kept].reshape(2 * kept, -1)
        gradients = (_by_derivatives if source == "derivatives" else _by_differences)(problem, maps, scales, points)
        behind, ahead = np.split(gradients, 2)
        usable = (abs(behind) < 1e150).all(1) & (abs(ahead) < 1e150).all(1)
        if usable.mean() > 0.5 and behind[usable][::2].any() and behind[usable][1::2].any():
            behind, ahead = behind[usable] / abs(behind[usable]).max(), ahead[usable] / abs(behind[usable]).max()
            rays = points[: len(points) // 2][usable]
            radial = np.sum((behind * rays).sum(1) ** 2 / (rays**2).sum(1)) / np.sum(behind**2)
            found = Gradients((behind + ahead) / 2, (ahead - behind) / _STEP, source, radial=float(radial))
            fixed = sum(one.shifts for one in maps)
            return found._replace(rotation=found.principal(fixed)) if rotate and problem.dim > 1 + fixed else found
    return None


def _by_derivatives(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    integrand, leaves = differentiable(problem), typed_scales(problem, scales)
    # The two ends of a step add the outputs with the same signs.
    seeds = np.tile(problem.random.integers(2**32, size=len(z) // 2, dtype=np.uint32), 2)
    size = _BATCH
    batches = list(zip(z.astype(problem.dtype).reshape(-1, size, problem.dim), seeds.reshape(-1, size), strict=True))
    problem.budget.spend(GRADIENT * len(z))
    return np.concatenate([one for (one,) in in_batches(_gradients, [(integrand, leaves)], batches)]).astype(np.float64)


def _by_differences(problem: Problem, maps: tuple[Map, ...], scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    step, parts = max(problem.eps.max() ** 0.4, 1e-4), []
    signs = np.tile(problem.random.choice([-1.0, 1.0], (2, len(z) // 2, len(scales))), (1, 2, 1)) / scales
    size = max(2**22 // problem.dim**2, 1)
    for start in range(0, len(z), size):
        moved = (z[start : start + size, None] + step * np.eye(problem.dim + 1, problem.dim, -1)).reshape(
            -1, problem.dim
        )
        values = problem.values(moved if problem.sampler(maps).gaussian else ndtr(moved), maps)
        values, own = values.reshape(-1, problem.dim + 1, len(scales)), signs[:, start : start + size, None]
        with np.errstate(all="ignore"):
            added = (values.real * own[0] + values.imag * own[1]).sum(-1)
            parts.append((added[:, 1:] - added[:, :1]) / step)
    return np.concatenate(parts)


@jax.jit
def _gradients(integrand: Integrand, scales: list[Array], z: Array, seeds: Array) -> Array:
    return jax.vmap(jax.grad(lambda point, seed: projection(integrand, scales, seed, point)))(z, seeds)
