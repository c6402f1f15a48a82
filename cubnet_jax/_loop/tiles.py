"""The points and weights of grids and of their lines, one *tile* of `SIDE` columns by `SIDE` rows at a time.

In a grid some axes go with the columns and the others with the rows, so only the two edges of a tile are looked up.
On lines each row has an anchor, and the columns run along the line through it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.arrays import take
from .._engine.bound.lines import anchor_points
from .._engine.integrand import Integrand, halves
from .._engine.sums.moments import Moments, in_units, largest_log
from .._nets.sobol import host_columns
from .._base import bits
from .._tracing import evaluate
from .gauss import GaussTable
from .task import real, whole

# Also the number of anchors: enough for an interval, and for vector instructions.
SIDE = 16
# A float32 counts exactly up to here.
_MOST_EDGE = 2**24


class Tile(NamedTuple):
    """Coordinate j of the point (column, row) is ``offsets[j, column] + scales[j, column] * rows[j, row]``."""

    offsets: Array
    scales: Array
    rows: Array
    weights: Array  # (columns, rows)
    fine_axis: Array  # but on this axis, if it is not -1,
    fine_nodes: Array  # it is this, (columns, rows)


class Anchored(NamedTuple):
    """The random points through which the lines run."""

    points: Array  # (dim, SIDE)
    weights: Array  # (SIDE,)


def draw_anchors(integrand: Integrand, key: Array) -> Anchored:
    """Sobol's first points with a random shift, so that no wide gap lies between them."""
    dim, dtype = integrand.dim, integrand.dtype
    first = (bits.host_span(host_columns(dim, SIDE.bit_length() - 1)[..., 0]).T / 2.0**32).astype(dtype)
    uniform = (first + random.uniform(key, (1, dim), dtype)) % 1
    inside = jnp.clip(uniform, jnp.finfo(dtype).eps, 1 - jnp.finfo(dtype).eps)
    points, _, weights = anchor_points(inside, integrand.traits.gaussian)
    return Anchored(points.T, weights)


def split_grid(sizes: Array) -> tuple[Array, Array]:
    """For a grid of these sizes, the fewest tiles that cover it, and how many of its axes then go with the columns."""
    leading = np.tri(len(sizes), dtype=bool)
    edges = jnp.stack([jnp.where(part, real(sizes)[None], 1).prod(1) for part in (leading, ~leading)])
    counts = jnp.where(edges.max(0) <= _MOST_EDGE, jnp.ceil(edges / SIDE).prod(0), np.inf)
    return counts.min(), whole(counts.argmin() + 1)


class Tiler(NamedTuple):
    """Makes the tiles of one member."""

    table: GaussTable
    anchors: Anchored
    centre: float  # the one node of order 1

    def of_grid(self, levels: Array, split: Array, number: Array) -> Tile:
        """The product of the rules at ``levels`` on the leading axes. The other axes stay at the centre."""
        dim, count = len(self.anchors.points), len(levels)
        sizes, inner = take(self.table.sizes, levels), jnp.arange(count) < split
        edges = [jnp.where(part, sizes, 1).prod() for part in (inner, ~inner)]
        down, across = jnp.divmod(number, -(-edges[0] // SIDE))
        indices = [start * SIDE + jnp.arange(SIDE) for start in (across, down)]
        earlier = np.tri(count, k=-1, dtype=bool) & (inner[:, None] == inner[None])
        strides = jnp.where(earlier, sizes[None], 1).prod(1)
        index = jnp.where(inner[:, None], indices[0][None], indices[1][None])
        places = take(self.table.starts, levels)[:, None] + lax.rem(lax.div(index, strides[:, None]), sizes[:, None])
        nodes, factors = take(self.table.nodes, places), take(self.table.weights, places)
        of_columns, of_rows = (
            jnp.where(own < edge, jnp.where(part[:, None], factors, 1).prod(0), 0)
            for own, edge, part in zip(indices, edges, (inner, ~inner), strict=True)
        )
        nodes = jnp.pad(nodes, ((0, dim - count), (0, 0)), constant_values=self.centre)
        return self._tile(jnp.arange(dim) < split, nodes, nodes, jnp.outer(of_columns, of_rows))

    def of_lines(self, axis: Array, level: Array, fine: Array, number: Array) -> Tile:
        """Gauss's rule at ``level`` along one axis through each anchor, or else the ``fine`` rule that checks it."""
        table, index = self.table, number * SIDE + jnp.arange(SIDE)
        size = take(table.sizes, level)
        places = take(table.starts, level) + jnp.minimum(index, size - 1)
        weights = jnp.where(index < size, take(table.weights, places), 0)[:, None]
        along = jnp.arange(len(self.anchors.points)) == axis
        start = take(table.fine_starts, level) + number * SIDE
        fine_nodes, fine_weights = (
            lax.dynamic_slice_in_dim(part, start, SIDE) for part in (table.fine_nodes, table.fine_weights)
        )
        weights = jnp.where(fine, fine_weights, weights)
        tile = self._tile(along, take(table.nodes, places)[None], self.anchors.points, weights)
        return tile._replace(fine_axis=jnp.where(fine, whole(axis), -1), fine_nodes=fine_nodes)

    def of_idle_axes(self, idle: Array) -> Tile:
        """f with these axes at the centre, less its mean with them at the anchor and at the anchor's mirror image."""
        dtype = self.anchors.points.dtype
        steps, weights = np.zeros((2, SIDE), dtype)
        steps[1:3], weights[:3] = (1, -1), (1, -0.5, -0.5)
        scales = jnp.where(idle[:, None], steps[None], 1)
        tile = self._tile(idle, self.anchors.points, self.anchors.points, jnp.tile(weights[:, None], SIDE))
        return tile._replace(offsets=(1 - scales) * self.centre, scales=scales)

    def _tile(self, by_column: Array, columns: Array, rows: Array, weights: Array) -> Tile:
        """Each axis has its coordinates from ``columns`` or from ``rows``."""
        offsets = jnp.where(by_column[:, None], columns, jnp.zeros_like(rows))
        scales = jnp.where(by_column[:, None], 0, jnp.ones_like(offsets))
        return Tile(offsets, scales, rows, weights, whole(-1), jnp.zeros_like(weights))


def tile_sums(integrand: Integrand, tile: Tile, cpu: bool) -> list[Moments]:
    """For each row, the weighted sums of f and of |f|, and the extremes of f itself."""
    tile = lax.optimization_barrier(tile)
    x = tile.offsets[:, :, None] + tile.scales[:, :, None] * tile.rows[:, None]
    x = jnp.where(jnp.arange(len(x))[:, None, None] == tile.fine_axis, tile.fine_nodes[None], x)
    leaves: Any = evaluate(integrand.traced, x, cpu)
    summaries = []
    for y, s in zip(*(halves(leaves) if integrand.traits.scaled else (leaves, [None] * len(leaves))), strict=True):
        weights, shift = bits.expand(tile.weights, y.ndim), None
        # So far out, a formula may overflow that is sound wherever the measure has mass.
        slight = abs(weights) < jnp.finfo(weights.dtype).eps
        if s is not None:
            s = jnp.where(slight & ~jnp.isfinite(s), -np.inf, s)
            shift = largest_log(s, -2)
            y, shift = in_units(y, s, shift), shift.squeeze(-2)
        y = jnp.where(slight & ~jnp.isfinite(y), 0, y)
        terms, size = y * weights.astype(y.dtype), abs(y) if jnp.iscomplexobj(y) else y
        means = jnp.stack([terms, abs(terms).astype(y.dtype)]).sum(-2)
        summaries.append(Moments(means, jnp.stack([size, -size]).max(-2), shift))
    return summaries
