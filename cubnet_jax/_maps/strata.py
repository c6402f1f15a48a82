"""Summing over the atoms of discrete inputs."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.normal import normal_cdf, normal_quantile
from .._base.smooth import smooth
from .learnt import Map, Spread, Switches


class Strata(Map):
    """Some axes are broken into intervals. Each point of the net is placed in every box that they make.

    So an f that is constant on each interval is summed exactly, and any other is still integrated.
    """

    _leaves = ("breaks",)
    _static = ("axes", "counts")

    breaks: Any  # normal scores, rising within each axis, for one axis after another
    axes: tuple[int, ...]
    counts: tuple[int, ...]  # the intervals of each

    @property
    def cost(self) -> int:
        return math.prod(self.counts)

    @property
    def removes_edges(self) -> bool:
        return True

    def magnification(self) -> Any:
        return 4.0 * len(self.axes)

    def place(self, point: Array, switches: Switches) -> Spread:
        return Spread(*smooth(partial(_placed, self.axes, self.counts))(jnp.asarray(self.breaks, point.dtype), point))

    def is_valid(self, dim: int) -> bool:
        fits = len(set(self.axes) & set(range(dim))) == len(self.axes) == len(self.counts) > 0
        if not fits or min(self.counts) < 2 or self.breaks.shape != (sum(self.counts) - len(self.counts),):
            return False
        return all(np.all(np.diff(part) > 0) for part in np.split(self.breaks, np.cumsum(np.subtract(self.counts, 1))))

    def describe(self) -> str:
        return f"a sum over {self.cost} values of discrete inputs"


def _placed(axes: tuple[int, ...], counts: tuple[int, ...], breaks: Array, point: Array) -> tuple[Array, Array]:
    info, sizes = jnp.finfo(point.dtype), np.array(counts)
    # The intervals of all axes in a row, with the position of each one's lower end among the breaks.
    owners, firsts = np.repeat(np.arange(len(axes)), counts), np.cumsum(sizes) - sizes
    within, ends = np.arange(len(owners)) - firsts[owners], jnp.append(breaks, np.array([-40, 40], point.dtype))
    position = np.arange(len(owners)) - owners
    low, high = ends[np.where(within, position - 1, -2)], ends[np.where(within < sizes[owners] - 1, position, -1)]
    y = point[np.array(axes)[owners]]
    (below, upto, u), (beyond, above, rest) = (normal_cdf(sign * jnp.stack([low, high, y])) for sign in (1, -1))
    mass = jnp.where(low > 0, beyond - above, upto - below)
    p, q = below + mass * u, above + mass * rest
    z = normal_quantile(jnp.maximum(jnp.minimum(p, q), info.tiny)) * jnp.where(p < q, 1, -1).astype(point.dtype)
    # Rounding must not carry a point over a break.
    z = jnp.clip(z, low + 8 * info.eps * (1 + abs(low)), high - 8 * info.eps * (1 + abs(high)))
    boxes = np.indices(counts).reshape(len(axes), -1).T + firsts
    points = point[None]
    for axis, own in zip(axes, boxes.T, strict=True):  # Unlike a scatter, this fuses with f.
        points = jnp.where(np.arange(len(point))[None] == axis, z[own][:, None], points)
    return points, mass[boxes].prod(1)
