"""The directions along which an integrand in normal coordinates varies, and how fast."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from .._engine.integrand import Integrand
from .._maps.learnt import Map
from .._maps.rotation import Rotation
from .bench import Bench
from .sensitivity import LEAST_RATE, differentiable, projection

_POINTS = 256
# Hessian-vector products are differences of gradients over this step, long enough to see a kink as curvature.
_STEP = 0.3
# Above this dimension, only so many directions are rotated, so that the cost stays in proportion to dim.
_FULL_RANK, _LOW_RANK = 128, 32


class Gradients(NamedTuple):
    """At random points: the gradient, and the Hessian times a random direction. Each (points, dim)."""

    first: np.ndarray
    second: np.ndarray
    source: str

    def rotation(self, fixed: int = 0) -> Rotation:
        """Onto the eigenvectors of the mean of g g^T, leaving the first coordinates ``fixed``."""
        dim = self.first.shape[1]
        # The other half of the points is left to judge the rates, which these would flatter.
        rows = np.concatenate([self.first[::2], self.second[::2]])[:, fixed:]
        directions = np.linalg.svd(rows, full_matrices=False)[2].T[:, : dim if dim <= _FULL_RANK else _LOW_RANK]
        return Rotation.onto(np.hstack([np.eye(dim, fixed), np.pad(directions, ((fixed, 0), (0, 0)))]))

    def rates(self, rotation: Rotation | None) -> tuple[np.ndarray, np.ndarray]:
        """`Sensitivity.slope` and `Sensitivity.row`, in the rotated coordinates."""
        parts = [part if rotation is None else rotation.rotated(part[1::2]) for part in self[:2]]
        slope, row = (np.sqrt((part**2).mean(0)) for part in parts)
        size = np.linalg.norm(slope)
        return slope / size * max(float(np.linalg.norm(row) / size), LEAST_RATE), row / size


def measure(bench: Bench, maps: tuple[Map, ...], scales: np.ndarray) -> Gradients | None:
    """Of the entries over ``scales``. Under maps differences serve, which need no new compilation."""
    count = _POINTS if not maps else _POINTS // 4
    z, v = bench.random.normal(size=(2, count, bench.dim))
    points = np.concatenate([z - _STEP / 2 * v, z + _STEP / 2 * v])
    for source in ("derivatives", "differences")[bool(maps) :]:
        if source == "differences":
            kept = max(min(count, 2**16 // bench.dim), 8)
            points = points.reshape(2, count, -1)[:, :kept].reshape(2 * kept, -1)
        gradients = (_by_derivatives if source == "derivatives" else _by_differences)(bench, maps, scales, points)
        behind, ahead = np.split(gradients, 2)
        usable = (abs(behind) < 1e150).all(1) & (abs(ahead) < 1e150).all(1)
        if usable.mean() > 0.5 and behind[usable][::2].any() and behind[usable][1::2].any():
            behind, ahead = behind[usable] / abs(behind[usable]).max(), ahead[usable] / abs(behind[usable]).max()
            return Gradients((behind + ahead) / 2, (ahead - behind) / _STEP, source)
    return None


def _by_derivatives(bench: Bench, maps: tuple[Map, ...], scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    integrand, leaves = differentiable(bench, scales)
    # The two ends of a step add the outputs with the same signs.
    seeds = np.tile(bench.random.integers(2**32, size=len(z) // 2, dtype=np.uint32), 2)
    size = min(len(z), 2 ** max((2**22 // integrand.width).bit_length() - 1, 0))
    batches = list(zip(z.astype(bench.dtype).reshape(-1, size, bench.dim), seeds.reshape(-1, size), strict=True))
    try:
        _gradients.lower(integrand, leaves, *batches[0])
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        return np.zeros_like(z)
    bench.spend(len(z))
    return np.concatenate([_gradients(integrand, leaves, *batch) for batch in batches]).astype(np.float64)


def _by_differences(bench: Bench, maps: tuple[Map, ...], scales: np.ndarray, z: np.ndarray) -> np.ndarray:
    step, parts = max(bench.eps.max() ** 0.4, 1e-4), []
    signs = np.tile(bench.random.choice([-1.0, 1.0], (2, len(z) // 2, len(scales))), (1, 2, 1)) / scales
    size = max(2**22 // bench.dim**2, 1)
    for start in range(0, len(z), size):
        moved = (z[start : start + size, None] + step * np.eye(bench.dim + 1, bench.dim, -1)).reshape(-1, bench.dim)
        values = bench.values(moved if bench.sampler(maps).gaussian else ndtr(moved), maps)
        values, own = values.reshape(-1, bench.dim + 1, len(scales)), signs[:, start : start + size, None]
        with np.errstate(all="ignore"):
            added = (values.real * own[0] + values.imag * own[1]).sum(-1)
            parts.append((added[:, 1:] - added[:, :1]) / step)
    return np.concatenate(parts)


@jax.jit
def _gradients(integrand: Integrand, scales: list[Array], z: Array, seeds: Array) -> Array:
    return jax.vmap(jax.grad(lambda point, seed: projection(integrand, scales, seed, point)))(z, seeds)
