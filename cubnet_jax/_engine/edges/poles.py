"""Whether a derivative grows so fast towards a moving singularity that its mean over points is not to be trusted.

At a distance r from a set of codimension c, let the derivative go like ``r**-p``. From p = c/2 on it has no variance,
and from p = c no integral, although f itself may have one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import random
from ..._base.normal import normal_quantile
from ..._tracing import Traced
from . import surfaces

# The distances at which f is looked at, in units of eps**(1/4): far above rounding, and far below the scale of f.
_RADII = np.array([1, 1 / 2, 1 / 4])
# The inputs move in steps of this share of the distance, so that as a rule the singularity stays short of the points.
_STEP = 1 / 8
# The switch has its normal taken at so many points, which is the highest codimension that they can show.
_NORMALS = 8
# p counts from this much above c/2. At c/2 itself, as for a root at the end of its domain, means still converge well.
_MARGIN = 1 / 8


class Zeros(NamedTuple):
    """Points at which switches vanish. All fields have a leading axis of points."""

    z: Array
    normal: Array  # a unit vector that leaves the set on which the switch vanishes
    codimension: Array  # of that set


def growth_evaluations(points: int, order: int) -> int:
    """Of f, in `grows`."""
    return points * 2 * len(_RADII) * (order + 1)


def grows(moved: Callable[[Any], Traced], order: int, gaussian: bool, scaled: bool, zeros: Zeros) -> Array:
    """For each point, whether the derivative has no variance there. ``moved(t)`` is f with its inputs moved by t."""
    z, radii, sides = zeros.z, _radii(zeros.z.dtype), jnp.stack([zeros.normal, -zeros.normal])

    def at(radius: Any, step: Any) -> list[Array]:
        return surfaces.at_points(moved(step * _STEP * radius), z[None] + radius * sides, gaussian)

    steps = np.arange(order + 1, dtype=z.dtype)
    leaves = jax.vmap(at)(np.repeat(radii, len(steps)), np.tile(steps, len(radii)))
    powers = [_power(y, order).astype(z.dtype) for y in (surfaces.unscaled(leaves) if scaled else leaves)]
    return jnp.stack(powers).max(0) > zeros.codimension / 2 + _MARGIN


def _radii(dtype: np.dtype) -> np.ndarray:
    return (float(jnp.finfo(dtype).eps) ** 0.25 * _RADII).astype(dtype)


def _power(y: Array, order: int) -> Array:
    """For each point the largest p of an entry on a side, from values of shape (radii * steps, sides, points, ...)."""
    y = y if jnp.issubdtype(y.dtype, jnp.inexact) else y.astype(np.float32)
    y = y.reshape(len(_RADII), order + 1, *y.shape[1:3], -1)
    changes = jnp.abs(jnp.diff(y, order, axis=1))[:, 0]
    clear = jnp.isfinite(changes) & (changes > 64 * float(jnp.finfo(y.dtype).eps) * jnp.abs(y).max(1))
    # The steps halve with the radii. A difference that vanishes by chance feigns a power between two radii only.
    powers = order + jnp.log2(changes[1:] / changes[:-1]).min(0)
    return jnp.where(clear.all(0), powers, 0).max((0, 2), initial=0)


def zeros_at(traced: Traced, gaussian: bool, z: Array, aims: np.ndarray) -> Zeros:
    """For points z at which the switches ``aims`` vanish. The codimension is the rank of the normals around them."""
    radius = float(_radii(z.dtype)[-1])
    offsets = normal_quantile(random.uniform(jax.random.key(4), (len(z), _NORMALS, z.shape[1]), z.dtype))
    around = (z[:, None] + radius * offsets).reshape(-1, z.shape[1])
    normals = surfaces.normals(traced, gaussian, around, aims.repeat(_NORMALS)).reshape(offsets.shape)
    # Gram and Schmidt. Curvature turns the normals by about the radius, and a further dimension by far more.
    rest, rank, directions = normals, jnp.zeros(len(z), z.dtype), []
    for _ in range(min(_NORMALS, z.shape[1])):
        lengths = jnp.linalg.norm(rest, axis=-1, keepdims=True)
        longest = lengths.max(1, keepdims=True)
        unit = jnp.take_along_axis(rest, lengths.argmax(1, keepdims=True), 1) / jnp.where(longest > 0, longest, 1)
        rest = rest - (rest * unit).sum(-1, keepdims=True) * unit
        rank += (longest.ravel() > radius**0.5).astype(z.dtype)
        directions.append(unit[:, 0])
    return Zeros(z, directions[0], jnp.maximum(rank, 1))
