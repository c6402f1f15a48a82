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
_LAST_GRID = 4
# The idle axes go to the centre, and to these multiples of the anchor's offset from it: f should be flat out there too.
_IDLE_STEPS = np.pad([0, 1, -1, 2, -2, 3, -3, 4, -4], (0, SIDE - 9))
# The sum is f at the centre less its mean at the others.
_IDLE_WEIGHTS = np.pad([1] + [-1 / 8] * 8, (0, SIDE - 9))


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

    def __init__(self, table: GaussTable, leading: int, gaussian: bool) -> None:
        self.table, self.leading, self.centre = table, leading, 0.0 if gaussian else 0.5
        self.limits = float(table.nodes[:, 0].min()), float(table.nodes[:, 0].max())
        self.kinds = np.array([_GAUSS] * leading + [_FINE] * leading + [_IDLE, _GRID, _GRID, _LAST_GRID], np.int32)
        self.is_grid = self.kinds >= _GRID
        self.gauss, self.fine, self.idle = slice(leading), slice(leading, 2 * leading), 2 * leading

    def of_grids(self, levels: Array, active: Array) -> Array:
        """Their levels, (grids, leading).

        The last two differ on every axis, so that their gap shows all that either misses: an active axis gains a node,
        and an idle one moves from the centre to the anchors.
        """
        return jnp.where(active[None], jnp.maximum(levels[None] + GRIDS[:, None], 0), 0)

    def sizes(self, levels: Array, active: Array) -> tuple[Array, Array, Array]:
        """For each sum, its points in one row and its tiles. Then for each grid, its axes that go with the columns."""
        table = self.table
        along = jnp.concatenate([real(take(table.sizes, levels)), real(take(table.fine_sizes, levels)), real([1])])
        # Of all places at which the axes can be split, the one that leaves the least padding.
        inner = jnp.cumprod(real(take(table.sizes, self.of_grids(levels, active))), 1)
        outer = jnp.round(inner[:, -1:] / inner)
        tiles = jnp.where(
            jnp.maximum(inner, outer) <= _MOST_EDGE, jnp.ceil(inner / SIDE) * jnp.ceil(outer / SIDE), np.inf
        )
        points = jnp.concatenate([along, inner[:, -1] / SIDE])
        return points, jnp.concatenate([jnp.ceil(along / SIDE), tiles.min(1)]), tiles.argmin(1).astype(np.int32) + 1

    def layouts(self, levels: Array, splits: Array, active: Array) -> Array:
        """The `_SumLayout` of each sum, as one array of shape (sums, fields, leading) that a lane fetches at once."""
        table, own, axes = self.table, np.eye(self.leading, dtype=bool), np.arange(self.leading, dtype=np.int32)
        by_column = jnp.concatenate([own, own, ~active[None], (axes[None] < splits[:, None]) & active[None]])
        on_line = jnp.where(own, levels[None], 0)
        each = jnp.concatenate([on_line, on_line, jnp.zeros_like(levels)[None], self.of_grids(levels, active)])
        sizes, fine = take(table.sizes, each), (self.kinds == _FINE)[:, None]
        same_edge, earlier = by_column[:, :, None] == by_column[:, None], np.tri(self.leading, k=-1, dtype=bool)
        layout = _SumLayout(
            kinds=jnp.broadcast_to(self.kinds[:, None], sizes.shape),
            by_column=by_column,
            starts=jnp.where(fine, take(table.fine_starts, each) // SIDE, take(table.starts, each)),
            sizes=sizes,
            strides=jnp.where(same_edge & earlier[None], sizes[:, None], 1).prod(2),
            edges=jnp.where(same_edge, sizes[:, None], 1).prod(2),
        )
        return jnp.stack([field.astype(np.int32) for field in layout], 1)

    def tile(self, fields: Array, anchors: Anchored, number: Array) -> tuple[Array, Array]:
        """The points (dim, columns, rows) of one tile of a sum, and their weights.

        A coordinate is ``offset[column] + scale[column] * coordinate[row]``, for every kind of sum but the fine rules.
        """
        layout = _SumLayout(*fields)
        kind, dtype, rest = layout.kinds[0], anchors.points.dtype, len(anchors.points) - self.leading
        nodes, of_columns, of_rows = self._along_edges(layout, number)
        nodes = jnp.pad(nodes, ((0, rest), (0, 0)), constant_values=self.centre)
        by_column = jnp.concatenate([layout.by_column > 0, jnp.full(rest, kind == _IDLE)])[:, None]
        at_anchors = (kind < _GRID) | (
            (kind == _LAST_GRID) & jnp.pad(layout.sizes == 1, (0, rest), constant_values=True)
        )
        steps = jnp.where(kind == _IDLE, _IDLE_STEPS.astype(dtype), 0)[None]
        edges = (
            jnp.where(by_column, jnp.where(kind == _IDLE, (1 - steps) * self.centre, nodes), 0),
            jnp.where(by_column, steps, 1),
            jnp.where(at_anchors[:, None], anchors.points, nodes),
            jnp.where(kind == _IDLE, _IDLE_WEIGHTS.astype(dtype), of_columns),
            of_rows,
        )
        offsets, scales, rows, of_columns, of_rows = lax.optimization_barrier(edges)
        x, weights = offsets[..., None] + scales[..., None] * rows[:, None], jnp.outer(of_columns, of_rows)
        x = jnp.where(kind == _IDLE, jnp.clip(x, *self.limits), x)
        # A fine rule has another shift in each row, so its tiles are looked up whole.
        place = jnp.where(kind == _FINE, (layout.by_column * layout.starts).max() + number, 0)
        fine_nodes, fine_weights = take(self.table.fine.reshape(-1, SIDE, 2, SIDE).swapaxes(1, 2), place)
        x = jnp.where((by_column & (kind == _FINE))[..., None], fine_nodes[None], x)
        return x, jnp.where(kind == _FINE, fine_weights, weights)

    def _along_edges(self, layout: "_SumLayout", number: Array) -> tuple[Array, Array, Array]:
        """Gauss's nodes for each leading axis along its own edge of a tile, and the weights of columns and of rows."""
        kind, by_column, along = layout.kinds[0], layout.by_column[:, None] > 0, np.arange(SIDE, dtype=np.int32)
        # The first axis of a grid goes with the columns. Lines have one row of tiles.
        wide = lax.div(layout.edges[0] + (SIDE - 1), np.int32(SIDE))
        across, down = jnp.where(kind >= _GRID, lax.rem(number, wide), number), lax.div(number, wide)
        index = jnp.where(by_column, across, down) * SIDE + along[None]
        digits = lax.rem(lax.div(index, layout.strides[:, None]), layout.sizes[:, None])
        found = take(self.table.nodes, jnp.where(kind == _FINE, 0, layout.starts[:, None] + digits))
        factors = jnp.where(index < layout.edges[:, None], found[..., 1], 0)  # What overhangs an edge has no weight.
        of_rows = jnp.where(by_column.all() & (along > 0), 0, jnp.where(by_column, 1, factors).prod(0))
        return found[..., 0], jnp.where(by_column, factors, 1).prod(0), jnp.where(kind >= _GRID, of_rows, 1)


class _SumLayout(NamedTuple):
    """Each field has an integer for every leading axis."""

    kinds: Array  # all the same
    by_column: Array  # whether the axis goes with the columns
    starts: Array  # of its rule in the table; for a fine rule, in tiles
    sizes: Array  # of that rule
    strides: Array  # of its nodes along its edge
    edges: Array  # the length of that edge, over all tiles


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
