"""Signs of a second mode: a ray from the first on which the density rises again, and a climb that confirms it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._base.arrays import matmul
from .modes import LogDensity, Summit, height, noise

_RADII = np.geomspace(0.5, 200, 48)  # in standard deviations
_OBLIQUE_RAYS = 32  # beside those along the axes, between which a mode may lie
_CLIMBS = 4  # from the rays that rise highest; each takes as long as the first
# A curved ridge also rises along a ray, but its climb ends against the fence with a slope.
_MOST_DECREMENT = 1e-3


class Fence(NamedTuple):
    """The half space ``normal @ x >= level``. It keeps a climb's long steps from the first mode."""

    normal: Any
    level: Any


def _directions(dim: int) -> np.ndarray:
    oblique = np.random.default_rng(0).normal(size=(_OBLIQUE_RAYS if dim > 1 else 0, dim))
    return np.concatenate([np.eye(dim), -np.eye(dim), oblique / np.linalg.norm(oblique, axis=1, keepdims=True)])


def ray_heights(log_f: LogDensity, top: Summit) -> Array:
    """``log_f`` around a mode, shape (radii, rays)."""
    ways = matmul(_directions(len(top.x)).astype(top.x.dtype), top.axes.T)
    heights = jax.vmap(lambda x: height(log_f, x))
    return lax.map(lambda radius: heights(top.x[None] + radius * ways), _RADII.astype(top.x.dtype))


def other_mode(
    top: Summit, heights: Array, ascend: Callable[[np.ndarray, Fence], Summit]
) -> tuple[np.ndarray, float] | None:
    """A second mode that rounding does not hide, and its mass over the first's by Laplace's approximation."""
    top, values = jax.device_get((top, heights))
    dtype, directions = values.dtype, _directions(len(top.x))
    lowest = np.minimum.accumulate(values)
    with np.errstate(invalid="ignore"):
        risen = np.where(values - noise(values) > lowest, values, -np.inf)
    for ray in np.argsort(-risen.max(0))[: min(_CLIMBS, np.isfinite(risen.max(0)).sum())]:
        peak, way = risen[:, ray].argmax(), directions[ray]
        normal, valley = np.linalg.solve(top.axes.T, way), _RADII[values[:peak, ray].argmin()]
        fence = Fence(normal.astype(dtype), np.asarray(normal @ top.x + valley, dtype))
        other = jax.device_get(ascend((top.x + _RADII[peak] * top.axes @ way).astype(dtype), fence))
        if other.ended and other.decrement < _MOST_DECREMENT:
            log_ratio = other.value - top.value + np.linalg.slogdet(other.axes)[1] - np.linalg.slogdet(top.axes)[1]
            if log_ratio > np.log(np.finfo(dtype).eps):
                return other.x, float(np.exp(min(float(log_ratio), 700)))
    return None
