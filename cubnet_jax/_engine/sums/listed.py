"""Weighted sums over points that follow from their numbers: those of a product rule, and those on its lines.

The same code runs in NumPy and in JAX.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from ..._base import bits
from ..._base.arrays import namespace, take
from ..._base.pytree import Pytree
from ..._nets.product import ProductGrid
from ..._tracing import evaluate
from ..integrand import Integrand, halves
from .blocks import Plan
from .moments import Moments, merge, summarise
from .stream import by_turns


class Listed(Pytree):
    """``rows`` sums of ``size`` terms each."""

    rows: int
    size: int

    def at(self, numbers: Any) -> tuple[Any, Any]:
        """The points, of shape (dim, rows, n), and their weights."""
        raise NotImplementedError

    def row(self, k: Array) -> "Listed":
        """One of the sums."""
        return self


class GridPoints(Listed):
    """One sum, over a whole grid."""

    _static = ("grid", "dtype", "size")

    grid: ProductGrid
    dtype: np.dtype
    rows = 1

    def __init__(self, grid: ProductGrid, dtype: np.dtype) -> None:
        self._set(grid=grid, dtype=dtype, size=grid.size)

    def at(self, numbers: Any) -> tuple[Any, Any]:
        xp, grid = namespace(numbers), self.grid
        centre = xp.full(numbers.shape, grid.centre, self.dtype)
        coordinates, weights = [centre] * len(grid.axes), xp.ones_like(centre)
        for j in grid.own_axes:
            nodes, own = (part.astype(self.dtype) for part in grid.rule(j))
            numbers, digits = xp.divmod(numbers, np.int32(len(nodes)))
            coordinates[j], weights = take(nodes, digits), weights * take(own, digits)
        return xp.stack(coordinates)[:, None], weights[None]


class LinePoints(Listed):
    """A sum for each anchor, over points that each differ from it on one axis."""

    _leaves = ("anchors", "axes", "abscissae", "weights")
    _static = ("rows", "size")

    anchors: Any  # (dim, rows)
    axes: Any  # (size,)
    abscissae: Any  # (size,)
    weights: Any  # (size, rows)

    def __init__(self, anchors: Any, axes: np.ndarray, abscissae: np.ndarray, weights: np.ndarray) -> None:
        self._set(anchors=anchors, axes=axes.astype(np.int32), abscissae=abscissae.astype(anchors.dtype))
        self._set(weights=weights.astype(anchors.dtype), rows=anchors.shape[1], size=len(axes))

    def at(self, numbers: Any) -> tuple[Any, Any]:
        moved = np.arange(len(self.anchors), dtype=np.int32)[:, None, None] == take(self.axes, numbers)[None, None]
        x = namespace(self, numbers).where(moved, take(self.abscissae, numbers)[None, None], self.anchors[..., None])
        return x, take(self.weights, numbers).T

    def row(self, k: Array) -> "LinePoints":
        anchors, weights = (lax.dynamic_index_in_dim(part, k, 1) for part in (self.anchors, self.weights))
        return self._replace(anchors=anchors, weights=weights, rows=1)


def sum_on_host(at: Callable[[np.ndarray], list[np.ndarray]], scaled: bool, points: Listed, most: int) -> list[Moments]:
    """``at`` takes up to ``most`` points (dim, n). The last axis of the moments runs over the rows."""
    step = max(most // points.rows, 1)
    starts, parts = range(0, points.size, step), []
    with np.errstate(all="ignore"):
        for start in starts:
            x, weights = points.at(np.arange(start, min(start + step, points.size), dtype=np.int32))
            leaves = [y.reshape(*y.shape[:-1], *x.shape[1:]) for y in at(x.reshape(len(x), -1))]
            parts.append(_weighed(leaves, scaled, weights * (len(starts) * x.shape[-1])))
        return list(map(merge, jax.tree.map(lambda *leaves: np.stack(leaves), *parts)))


def sum_in_trace(integrand: Integrand, points: Listed, plan: Plan) -> list[Moments]:
    """The same in short nested loops, as in `stream`."""
    plan = plan._replace(replicates=points.rows)
    if plan.by_turns:
        return by_turns(lambda k: sum_in_trace(integrand, points.row(k), plan), points.rows)
    steps = math.ceil(points.size / 2**plan.bits)
    depth = math.ceil(math.log2(steps) / plan.loop_bits)
    length = math.ceil(steps ** (1 / depth)) if depth else 1
    step = math.ceil(points.size / length**depth)

    def block(start: Array) -> list[Moments]:
        numbers = start + np.arange(step, dtype=np.int32)
        x, weights = points.at(lax.min(numbers, np.int32(points.size - 1)))
        weights = weights * (numbers < points.size)[None].astype(weights.dtype) * float(length**depth * step)
        return _weighed(evaluate(integrand.traced, x, plan.cpu), integrand.traits.scaled, weights)

    def nested(levels: int, start: Array) -> list[Moments]:
        if not levels:
            return block(start)
        starts = start + np.arange(length, dtype=np.int32) * (step * length ** (levels - 1))
        return list(map(merge, lax.map(jax.checkpoint(partial(nested, levels - 1), prevent_cse=False), starts)))

    return nested(depth, jax.numpy.int32(0))


def _weighed(leaves: list[Any], scaled: bool, weights: Any) -> list[Moments]:
    """The means of the weighted values along the last axis, with the extremes of f itself."""
    xp, slight = namespace(leaves, weights), abs(weights) < np.finfo(weights.dtype).eps

    def unless_overflowed(y: Any, nothing: float) -> Any:
        """So far out, a formula may overflow that is sound wherever the measure has mass."""
        return xp.where(bits.expand(slight, y.ndim) & ~xp.isfinite(y), nothing, y)

    values, logs = halves(leaves) if scaled else (leaves, [])
    leaves = [*(unless_overflowed(y, 0) for y in values), *(unless_overflowed(s, -np.inf) for s in logs)]
    pairs = zip(summarise(leaves, scaled, -1, weights), summarise(leaves, scaled, -1), strict=True)
    return [weighted._replace(extremes=plain.extremes) for weighted, plain in pairs]
