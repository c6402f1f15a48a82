"""The points and weights of grids and of their lines, one *tile* of `SIDE` columns by `SIDE` rows at a time.

In a grid some axes go with the columns and the others with the rows, so only the two edges of a tile are looked up.
On lines each row has an anchor, and the columns run along the line through it.

A member's sums are, in this order: Gauss's rule along each leading axis; the fine rule that checks it, along each; one
sum for all idle axes; and the grids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import bits, random
from .._base.arrays import take
from .._engine.bound.lines import anchor_points
from .._engine.integrand import Integrand, halves
from .._engine.sums.moments import Moments, in_units, largest_log
from .._nets.sobol import host_columns
from .._tracing import evaluate
from .gauss import GaussTable
from .task import real

# Also the number of anchors: enough for an interval, and for vector instructions.
SIDE = 16
# The three grids, in levels from the one that the lines measure.
GRIDS = np.array([-1, 0, 1], np.int32)
# A float32 counts exactly up to here.
_MOST_EDGE = 2**24
# The kinds of sums.
_GAUSS = 0
_FINE = 1
_IDLE = 2
_GRID = 3


class Anchored(NamedTuple):
    """The random points through which the lines run."""

    points: Array  # (dim, SIDE)
    weights: Array  # (SIDE,)


def draw_anchors(integrand: Integrand, key: Array) -> Anchored:
    """Sobol's first points with a random shift, so that no wide gap lies between them."""
    dim, dtype = integrand.dim, integrand.dtype
    first = (bits.host_span(host_columns(dim, SIDE.bit_length() - 1)[..., 0]).T / 2.0**32).astype(dtype)
    shifted = first + random.uniform(key, (1, dim), dtype)
    inside = jnp.clip(shifted - jnp.floor(shifted), jnp.finfo(dtype).eps, 1 - jnp.finfo(dtype).eps)
    points, _, weights = anchor_points(inside, integrand.traits.gaussian)
    return Anchored(points.T, weights)


class Tiling:
    """How the sums of a member are cut into tiles, given the level of each of its ``leading`` axes."""

    def __init__(self, table: GaussTable, leading: int, centre: float) -> None:
        self.table, self.leading, self.centre = table, leading, centre
        self.kinds = np.repeat(np.int32([_GAUSS, _FINE, _IDLE, _GRID]), [leading, leading, 1, len(GRIDS)])
        self.is_grid = self.kinds == _GRID
        self.gauss, self.fine, self.idle = slice(leading), slice(leading, 2 * leading), 2 * leading

    def of_grids(self, levels: Array) -> Array:
        """Their levels, (grids, leading). An axis with one node keeps it, or each would double the last grid."""
        return jnp.where(levels[None] > 0, levels[None] + GRIDS[:, None], 0)

    def sizes(self, levels: Array) -> tuple[Array, Array, Array]:
        """For each sum, its points in one row and its tiles. Then for each grid, its axes that go with the columns."""
        table = self.table
        along = jnp.concatenate([real(take(table.sizes, levels)), real(take(table.fine_sizes, levels)), real([1])])
        # Of all places at which the axes can be split, the one that leaves the least padding.
        inner = jnp.cumprod(real(take(table.sizes, self.of_grids(levels))), 1)
        outer = jnp.round(inner[:, -1:] / inner)
        tiles = jnp.where(
            jnp.maximum(inner, outer) <= _MOST_EDGE, jnp.ceil(inner / SIDE) * jnp.ceil(outer / SIDE), np.inf
        )
        points = jnp.concatenate([along, inner[:, -1] / SIDE])
        return points, jnp.concatenate([jnp.ceil(along / SIDE), tiles.min(1)]), tiles.argmin(1).astype(np.int32) + 1

    def layouts(self, levels: Array, splits: Array, active: Array) -> Array:
        """All that `tile` reads of each sum, as one array of shape (sums, 6, leading)."""
        table, own, axes = self.table, np.eye(self.leading, dtype=bool), np.arange(self.leading, dtype=np.int32)
        by_column = jnp.concatenate([own, own, ~active[None], axes[None] < splits[:, None]])
        on_line = jnp.where(own, levels[None], 0)
        each = jnp.concatenate([on_line, on_line, jnp.zeros_like(levels)[None], self.of_grids(levels)])
        sizes, fine = take(table.sizes, each), (self.kinds == _FINE)[:, None]
        starts = jnp.where(fine, take(table.fine_starts, each) // SIDE, take(table.starts, each))
        alike = by_column[:, :, None] == by_column[:, None]
        strides = jnp.where(alike & np.tri(self.leading, k=-1, dtype=bool)[None], sizes[:, None], 1).prod(2)
        edges = jnp.where(alike, sizes[:, None], 1).prod(2)
        kinds = jnp.broadcast_to(self.kinds[:, None], sizes.shape)
        return jnp.stack([part.astype(np.int32) for part in (kinds, by_column, starts, sizes, strides, edges)], 1)

    def tile(self, layout: Array, anchors: Anchored, number: Array) -> tuple[Array, Array]:
        """The points (dim, columns, rows) of one tile of a sum, and their weights."""
        kinds, inner, starts, sizes, strides, edges = layout
        kind, inner, dtype, rest = kinds[0], inner > 0, anchors.points.dtype, len(anchors.points) - self.leading
        # The first axis of a grid goes with the columns. Lines have one row of tiles.
        wide = lax.div(edges[0] + (SIDE - 1), np.int32(SIDE))
        across, down = jnp.where(kind == _GRID, lax.rem(number, wide), number), lax.div(number, wide)
        index = jnp.where(inner, across, jnp.where(kind == _GRID, down, 0))[:, None] * SIDE + _ALONG[None]
        digits = lax.rem(lax.div(index, strides[:, None]), sizes[:, None])
        found = take(self.table.nodes, jnp.where(kind == _FINE, 0, starts[:, None] + digits))
        nodes, factors = found[..., 0], jnp.where(index < edges[:, None], found[..., 1], 0)
        of_columns = jnp.where(inner[:, None], factors, 1).prod(0)
        of_rows = jnp.where(~inner[:, None] & (kind == _GRID), factors, 1).prod(0)
        # A grid whose axes all go with the columns has one row.
        of_rows = jnp.where((kind == _GRID) & inner.all() & (_ALONG > 0), 0, of_rows)
        nodes = jnp.pad(nodes, ((0, rest), (0, 0)), constant_values=self.centre)
        inner = jnp.concatenate([inner, jnp.full(rest, kind == _IDLE)])[:, None]
        # Idle axes: f with them at the centre, less its mean with them at the anchor and at the anchor's mirror image.
        steps, differences = np.zeros((2, SIDE), dtype)
        steps[1:3], differences[:3] = (1, -1), (1, -0.5, -0.5)
        scales = jnp.where(inner, jnp.where(kind == _IDLE, steps, 0)[None], 1)
        offsets = jnp.where(inner, jnp.where(kind == _IDLE, (1 - steps[None]) * self.centre, nodes), 0)
        of_columns = jnp.where(kind == _IDLE, differences, of_columns)
        rows = jnp.where(kind == _GRID, nodes, anchors.points)
        offsets, scales, rows, of_columns, of_rows = lax.optimization_barrier(
            (offsets, scales, rows, of_columns, of_rows)
        )
        # A fine rule has a shift for each anchor.
        start = jnp.where(kind == _FINE, jnp.where(inner[: self.leading, 0], starts, 0).max() + number, 0)
        fine_nodes, fine_weights = take(self.table.fine.reshape(-1, SIDE, 2, SIDE).swapaxes(1, 2), start)
        x = jnp.where(
            (inner & (kind == _FINE))[..., None],
            fine_nodes[None],
            offsets[..., None] + scales[..., None] * rows[:, None],
        )
        return x, jnp.where(kind == _FINE, fine_weights, jnp.outer(of_columns, of_rows))


_ALONG = np.arange(SIDE, dtype=np.int32)


def tile_sums(integrand: Integrand, x: Array, weights: Array, cpu: bool) -> list[Moments]:
    """For each row, the weighted sums of f and of |f|, and the extremes of f itself."""
    leaves: Any = evaluate(integrand.traced, x, cpu)
    summaries = []
    for y, s in zip(*(halves(leaves) if integrand.traits.scaled else (leaves, [None] * len(leaves))), strict=True):
        own, shift = bits.expand(weights, y.ndim), None
        # So far out, a formula may overflow that is sound wherever the measure has mass.
        slight = abs(own) < jnp.finfo(own.dtype).eps
        if s is not None:
            s = jnp.where(slight & ~jnp.isfinite(s), -np.inf, s)
            shift = largest_log(s, -2)
            y, shift = in_units(y, s, shift), shift.squeeze(-2)
        y = jnp.where(slight & ~jnp.isfinite(y), 0, y)
        terms, size = y * own.astype(y.dtype), abs(y) if jnp.iscomplexobj(y) else y
        means = jnp.stack([_halved(lax.add, terms), _halved(lax.add, abs(terms)).astype(y.dtype)])
        summaries.append(Moments(means, jnp.stack([_halved(lax.max, size), -_halved(lax.min, size)]), shift))
    return summaries


def _halved(operation: Callable[[Array, Array], Array], values: Array) -> Array:
    """A reduction over the columns. On a CPU, XLA's own goes to a library that is slow to start."""
    while (count := values.shape[-2] // 2) > 0:
        values = operation(values[..., :count, :], values[..., count:, :])
    return values.squeeze(-2)
