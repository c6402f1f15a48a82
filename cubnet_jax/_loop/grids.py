"""The ladder of grids: Gauss product rules, with an order for each axis.

The error of a product rule is a sum of one-dimensional errors. So a rung first measures those, on *lines* along each
axis through random anchors, as Gauss's rule less a finer one. That is cheap, and tells which orders the tolerance
needs. Only then does it sum three grids: at those orders, a level below and a level above. The last gives the value.
Its error is at most that of the middle grid, which the lines bound, plus the gap between the two. The gap also shows
what lies off the lines, and counts for more if the gaps fall slowly.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import take
from .._base.bits import expand
from .._engine.bound.evidence import Evidence
from .._engine.bound.lines import Lines
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.sums.moments import Moments
from .._engine.tolerance import excess
from .batch import Each, each, either
from .directions import LEADING, Directions, turned
from .gauss import gauss_table
from .lanes import Totals, add_blocks, in_units_of, no_totals
from .nets import NetState
from .task import Answer, Member, Options, flat, judged, lanes_for, no_answer, plan_for, real, whole
from .tiles import SIDE, Anchored, Tiler, draw_anchors, split_grid, tile_sums

# The three grids, in levels from the one that the lines measure.
_STEPS = np.array([-1, 0, 1])
# The lines may take this share of the tolerance. The rest is for the gap.
_LINES_SHARE = 1 / 4
# A rung raises an order at most so many times,
_MOST_GROWTH = 3
# or to this.
_LEAST_CAP = 4
# If the budget does not allow the rise that is due, these shares of it are tried.
_SHARES_OF_RISE = np.array([1, 1 / 2, 1 / 4])
# If the error falls like a power of the order, the further gaps add up to as much as so many geometric series.
_SERIES = 3
# A gap counts at most so many times. That covers an error which falls like one over the cube root of the order.
_SLOWEST = 32
# Two grids may agree by chance, so this share of the gap before counts too.
_EARLIER_SHARE = 1 / 16
# Differences of up to so many eps times the mean of |f| may be rounding, which no order removes.
_NOISE = 16
# A net contradicts a grid if they differ by so many of their bounds.
_CONTRADICTION = 3
# Where a few points carry the net's sum, a grid whose bound is not so many times smaller has not resolved them either.
_RESOLVING = 32
# The nodes of the first grid are at most so many widths of a known peak apart.
_PEAK_SPACING = 2


class GridState(NamedTuple):
    """One member's place on the ladder."""

    totals: list[Totals]  # for each of the ladder's sums
    summed: Array  # for each sum, the points of a row of the rule that its total holds; 0 if it holds none
    levels: Array  # for each leading axis
    earlier: Array  # (2, leading): the last order of each axis before the present one, and its relative error
    active: Array  # for each leading axis, whether it is on the grid. All other axes are *idle*, and at the centre.
    settled: Array  # whether the lines are done, so that the grids come next
    expected: Array  # the bound of the lines over the tolerance
    open: Array  # whether a further rung can help
    at_rounding: Array  # whether it has ended for that reason
    answer: Answer
    orders: Array  # of the grid that gave the answer


class GridLadder:
    """What all rungs of a batch share. The methods that take a `GridState` are for one member.

    Its sums are Gauss's rule along each leading axis, the fine rule along each, one for the idle axes, and the grids.
    """

    def __init__(self, integrand: Integrand, options: Options, keys: Any, directions: Any) -> None:
        self.integrand, self.options, self.directions = integrand, options, directions
        self.table = gauss_table(integrand.traits.gaussian, integrand.dtype, SIDE, integrand.traits.reach)
        self.anchors = each(partial(draw_anchors, integrand), keys)
        self.lanes, self.cpu = lanes_for(integrand, options, SIDE**2), plan_for(integrand, options).cpu
        self.leading = min(integrand.dim, LEADING)
        self.idle_sum = 2 * self.leading
        self.is_grid = np.arange(self.idle_sum + 1 + len(_STEPS)) > self.idle_sum

    def start(self, directions: Directions, curvature: Array | None) -> GridState:
        """At one node on each axis, or at orders that cannot step over a peak of this curvature."""
        gaussian, orders = self.integrand.traits.gaussian, self.table.orders
        least = jnp.zeros(self.integrand.dim) if curvature is None else real(directions.along_axes(curvature))
        # Legendre's nodes are at most pi / (2 n) apart, and Hermite's pi / sqrt(n).
        least = (np.pi / _PEAK_SPACING) ** 2 * least if gaussian else np.pi / 2 / _PEAK_SPACING * jnp.sqrt(least)
        levels = (real(orders[:-2])[None] < least[: self.leading, None]).sum(1)
        return GridState(
            totals=no_totals(self.integrand, len(self.is_grid), SIDE),
            summed=real(np.zeros(len(self.is_grid))),
            levels=whole(levels),
            earlier=real(np.repeat([[0], [1]], self.leading, 1)),
            active=jnp.asarray(directions.active) | (np.arange(self.leading) == 0) | (levels > 0),
            settled=jnp.zeros((), bool),
            expected=real(0),
            open=(least <= np.where(np.arange(len(least)) < self.leading, float(orders[-2]), 1)).all(),
            at_rounding=jnp.zeros((), bool),
            answer=no_answer(self.integrand, self.options.replicates),
            orders=whole(np.zeros(self.leading)),
        )

    def cost(self, state: GridState) -> Array:
        """Evaluations that it takes to an answer at the present orders."""
        return self._due(state).sum() * SIDE**2

    def believed(self, state: GridState, net: NetState) -> Array:
        """Whether the net's points bear the answer out: it has the same value, and has seen no more of f."""
        own, other = state.answer, net.answer
        agree = abs(own.value - other.value) <= _CONTRADICTION * (own.error + other.error)
        agree &= other.trusted | (_RESOLVING * own.error <= other.error)
        spans, seen = self._in_one_unit(state, net)
        for span, theirs, eps in zip(spans, seen, self.integrand.traits.eps, strict=False):
            width, wider = span.extremes.max((0, -1)).sum(0), theirs.extremes.sum((0, 1, -1))
            agree &= (wider <= 2 * width + _NOISE * eps * theirs.means[0, 1, ..., 0].real).all()
        return own.trusted & agree.all()

    def climb(
        self, members: Member, states: GridState, nets: NetState, left: Array, moving: Array
    ) -> tuple[GridState, Array]:
        """The lines or the grids of the members that are ``moving``, and their evaluations out of those ``left``."""
        states, counts, splits = each(self._prepared, Each(states), Each(moving)).stack
        data = (self.directions, self.anchors, Each((states.levels, states.active, splits)))
        options, spent = self.options, counts.sum(1) * SIDE**2
        totals = add_blocks(states.totals, counts, self._tile_sums, members.integrand, data, self.lanes, options.mesh)

        def concluded(member: Member, anchors: Anchored, own: tuple[GridState, NetState, Array, Array]) -> GridState:
            state, net, left, moves = own
            return either(moves, self._judged(member, anchors, state, net, left), state)

        own = Each((states._replace(totals=totals), nets, left - spent, moving))
        return each(concluded, members, self.anchors, own).stack, spent

    # The sums

    def _grid_levels(self, levels: Array) -> Array:
        """Shape (grids, leading). An axis with one node keeps it, or each would double the last grid."""
        return jnp.where(levels[None] > 0, levels[None] + _STEPS[:, None], 0)

    def _row_sizes(self, levels: Array) -> Array:
        """What ``summed`` is once the sums are made at these levels."""
        table = self.table
        grids = real(take(table.sizes, self._grid_levels(levels))).prod(1) / SIDE
        return jnp.concatenate([real(take(table.sizes, levels)), real(take(table.fine_sizes, levels)), real([1]), grids])

    def _due(self, state: GridState) -> Array:
        """For each sum, the tiles that it needs at the present levels. Lines that have been summed are kept."""
        sizes = self._row_sizes(state.levels)
        has_idle = ~state.active.all() | (self.integrand.dim > self.leading)
        needed = jnp.concatenate([state.active, state.active, has_idle[None]]) & (sizes != state.summed)[~self.is_grid]
        grids = jax.vmap(split_grid)(take(self.table.sizes, self._grid_levels(state.levels)))[0]
        return jnp.concatenate([jnp.where(needed, jnp.ceil(sizes[~self.is_grid] / SIDE), 0), grids])

    def _prepared(self, state: GridState, moves: Array) -> tuple[GridState, Array, Array]:
        """With the sums of this rung emptied; their tiles; and how each grid is split among columns and rows."""
        counts = whole(jnp.where(moves & (self.is_grid == state.settled), self._due(state), 0))
        totals = jax.vmap(either)(counts > 0, no_totals(self.integrand, len(counts), SIDE), state.totals)
        summed = jnp.where(counts > 0, self._row_sizes(state.levels), state.summed)
        splits = jax.vmap(split_grid)(take(self.table.sizes, self._grid_levels(state.levels)))[1]
        return state._replace(totals=totals, summed=summed), counts, splits

    def _tile_sums(self, integrand: Integrand, data: Any, which: Array, number: Array) -> list[Moments]:
        directions, anchors, (levels, active, splits) = data
        tiler = Tiler(self.table, anchors, 0.0 if integrand.traits.gaussian else 0.5)
        axis, grid = which % self.leading, jnp.maximum(which - self.idle_sum - 1, 0)
        idle = jnp.pad(~active, (0, integrand.dim - self.leading), constant_values=True)
        on_lines = tiler.of_lines(axis, take(levels, axis), which >= self.leading, number)
        on_grid = tiler.of_grid(take(self._grid_levels(levels), grid), take(splits, grid), number)
        tile = either(which < self.idle_sum, on_lines, either(which > self.idle_sum, on_grid, tiler.of_idle_axes(idle)))
        return tile_sums(turned(integrand, directions), tile, self.cpu)

    def _in_one_unit(self, state: GridState, net: NetState) -> tuple[list[Moments], list[Moments]]:
        """The moments of all sums, and those of the net as a stack of one."""
        own, seen = [], []
        for totals, other in zip(state.totals, net.moments, strict=True):
            sizes = jnp.where(state.summed > 0, state.summed, 1)
            moments, other = jax.vmap(Totals.over)(totals, sizes), jax.tree.map(lambda leaf: leaf[None], other)
            shift = None if other.shift is None else jnp.maximum(moments.shift.max((0, -1), keepdims=True), other.shift)
            own.append(in_units_of(moments, shift))
            seen.append(in_units_of(other, shift))
        return own, seen

    # The bound

    def _judged(self, member: Member, anchors: Anchored, state: GridState, net: NetState, left: Array) -> GridState:
        """The answer if the grids were summed, and the orders for the next rung."""
        has_grids, eps = state.summed[-1] > 0, self.integrand.traits.eps
        own, seen = self._in_one_unit(state, net)
        # Until there is a grid, the net tells the size of the integral.
        means = [jnp.where(has_grids, a.means[-1].mean(-1), b.means[0, ..., 0]) for a, b in zip(own, seen, strict=True)]
        lines, errors, gaps = [], [], []
        for moments, (_, magnitude), unit in zip(own, means, eps, strict=False):
            noise = _NOISE * unit * magnitude.real
            biases = self._biases(moments, anchors)
            gap, widened = _gap(moments.means[self.is_grid, 0].mean(-1), noise)
            lines.append(self._lines(moments, anchors, state.active, biases, jnp.where(state.settled, widened, 0)))
            sizes = abs(biases).mean(-1)
            errors.append(jnp.where(sizes > noise[None], sizes / jnp.where(noise > 0, magnitude.real, 1)[None], 0))
            gaps.append((gap > noise).any())
        evidence = Evidence([_twice(pair, one.shift) for pair, one in zip(means, seen, strict=True)], lines=lines)
        count = self.options.replicates
        # The first grid has resolved the peaks that have a curvature. Only the net can meet other unseen regions.
        member = member if member.curvature is None else member._replace(unseen=None)
        answer = judged(member, self.options, evidence, jnp.maximum(net.points, 1) * count / 2)
        fields = [(*one[:4], jnp.broadcast_to(one[0], (count, *one[0].shape))) for one in answer.fields]
        answer, errors = answer._replace(fields=fields), jax.vmap(flat)(errors)
        state = state._replace(open=answer.code != int(Status.NONFINITE))
        after_grids = self._after_grids(state._replace(answer=answer), net, errors, jnp.stack(gaps).any())
        return either(state.settled, after_grids, self._after_lines(state, answer, errors, left))

    def _biases(self, moments: Moments, anchors: Anchored) -> Array:
        """What the lines of each leading axis, and last the idle axes, add at each anchor: (leading + 1, ..., SIDE)."""
        values, count = moments.means[:, 0], self.leading
        biases = jnp.concatenate([values[:count] - values[count : 2 * count], values[self.idle_sum][None]])
        return biases * expand(anchors.weights, biases.ndim).astype(biases.dtype)

    def _lines(self, moments: Moments, anchors: Anchored, active: Array, biases: Array, gap: Array) -> Lines:
        """In the form of the lines that `integrate` draws for nodes. The gap is what lies beyond them."""
        seen = moments.means[self.leading : 2 * self.leading, 1].real.sum(0)
        seen = seen * expand(anchors.weights, seen.ndim).astype(seen.dtype) / active.sum().astype(seen.dtype)
        bias = biases.sum(0)
        central = jnp.where(expand(anchors.weights >= 1, bias.ndim), bias, 0)
        lines = Lines(bias, seen, jnp.broadcast_to(gap[..., None], seen.shape), central)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lines)

    # The next rung

    def _after_lines(self, state: GridState, answer: Answer, errors: Array, left: Array) -> GridState:
        """Raise the axes that take too much of the tolerance. ``errors`` are relative, (leading + 1, entries)."""
        shares = errors / jnp.maximum(errors.sum(0), jnp.finfo(errors.dtype).tiny)[None]
        excesses = (shares * jax.vmap(partial(excess, least=0))(answer.error, answer.wanted)[None]).max(1, initial=0)
        # No order helps the idle axes, so the others need not be better than they are.
        allowed = jnp.maximum(_LINES_SHARE, excesses[-1]) / real(state.active.sum())
        now = jnp.stack([real(take(self.table.orders, state.levels)), errors[:-1].max(1, initial=0)])
        rise = self._level_for(now, state.earlier, excesses[:-1] / allowed) - state.levels
        rise = jnp.where((excesses[:-1] > allowed) & (answer.excess > 2 * _LINES_SHARE), rise, 0)
        # What the budget allows of it; or else one level on the worst axis; or else nothing.
        worst = jnp.where(jnp.arange(self.leading) == excesses[:-1].argmax(), jnp.minimum(rise, 1), 0)
        rises = jnp.concatenate([whole(jnp.ceil(_SHARES_OF_RISE[:, None] * real(rise)[None])), worst[None]])
        fits = jax.vmap(lambda rise: self.cost(state._replace(levels=state.levels + rise)) <= real(left))(rises)
        rise = jnp.where(fits.any(), rises[fits.argmax()], 0)
        earlier = jnp.where(rise[None] > 0, now, state.earlier)
        return state._replace(levels=state.levels + rise, earlier=earlier, settled=~rise.any(), expected=answer.excess)

    def _level_for(self, now: Array, earlier: Array, factor: Array) -> Array:
        """At which errors should be smaller by this factor, if they go on falling geometrically with the order."""
        (order, error), orders = now, self.table.orders
        rate = jnp.log(earlier[1] / error) / (order - earlier[0])
        wanted = jnp.where(rate > 0, order + jnp.log(factor) / rate, np.inf)
        wanted = jnp.fmin(jnp.fmax(wanted, order + 1), jnp.maximum(_MOST_GROWTH * order, _LEAST_CAP))
        return whole((real(orders[:-2])[None] < wanted[:, None]).sum(1))

    def _after_grids(self, state: GridState, net: NetState, errors: Array, has_gap: Array) -> GridState:
        """If they fall short the lines have missed something, and cannot tell along which axis."""
        believed, top = self.believed(state, net), len(self.table.orders) - 2
        rising = state.active & ((state.levels > 0) | ~believed)
        levels = jnp.minimum(state.levels + jnp.where(rising, 2, 0), top)
        at_rounding = believed & ~(has_gap | errors.any())
        useful = (levels != state.levels).any() & ~at_rounding & ~(believed & state.answer.at_limit)
        return state._replace(
            orders=whole(take(self.table.orders, self._grid_levels(state.levels)[-1])),
            levels=levels,
            settled=jnp.zeros((), bool),
            expected=real(0),
            open=state.open & useful,
            at_rounding=at_rounding,
        )


def _gap(values: Array, noise: Array) -> tuple[Array, Array]:
    """Between the last two of three grids; and what all further gaps add up to, if they fall as these two do."""
    before, gap = abs(values[1] - values[0]), abs(values[2] - values[1])
    slowness = jnp.where(gap > noise, gap / jnp.maximum((before - gap) / _SERIES, gap / _SLOWEST), 1)
    return gap, jnp.maximum(gap * jnp.maximum(slowness, 1), _EARLIER_SHARE * before)


def _twice(means: Array, shift: Array | None) -> Moments:
    """A grid as two replicates, which have no spread and no tail."""
    size = abs(means[0]) if jnp.iscomplexobj(means) else means[0]
    moments = Moments(means, jnp.stack([size, -size]), None if shift is None else shift[0, ..., 0])
    return jax.tree.map(lambda leaf: jnp.stack([leaf, leaf], -1), moments)
