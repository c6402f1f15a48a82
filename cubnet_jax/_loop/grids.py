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
from .._engine.bound.gaps import CONTRADICTION, later_gaps
from .._engine.bound.lines import Lines
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.sums.moments import Moments
from .._engine.tolerance import excess
from .batch import Each, each, either
from .directions import LEADING, NewAxes, turned
from .gauss import gauss_table
from .lanes import Totals, add_blocks, no_totals, stack_in_units
from .nets import NetState
from .task import NOISE, Answer, Member, Options, affordable, flat, judged, lanes_for, no_answer, plan_for, real
from .tiles import SIDE, Anchored, Tiling, draw_anchors, tile_sums

# The lines may take this share of the tolerance. The rest is for the gap.
_LINES_SHARE = 1 / 4
# An axis with this share of the steepest slope is likely to need
_STEEP = 0.01
# at least so many nodes in the last grid.
_USUAL_ORDER = 3
# A rung raises an order at most so many times,
_MOST_GROWTH = 3
# or to this.
_LEAST_CAP = 4
# If the budget does not allow the rise that is due, these shares of it are tried.
_SHARES_OF_RISE = np.array([1, 1 / 2, 1 / 4])
# Grids that fall short rise by so many levels.
_RISE = 2
# Where a few points carry the net's sum, a grid whose bound is not so many times smaller has not resolved them either.
_RESOLVING = 32
# The nodes of the first grid are at most so many widths of a known peak apart.
_PEAK_SPACING = 2


class Rung(NamedTuple):
    """What is to be summed next."""

    levels: Array  # for each leading axis
    points: Array  # for each sum, those of one row
    tiles: Array  # for each sum. Lines that have been summed at this level have none.
    splits: Array  # as in `Tiling.sizes`

    @property
    def cost(self) -> Array:
        """Evaluations that it takes to an answer."""
        return self.tiles.sum() * SIDE**2


class GridState(NamedTuple):
    """One member's place on the ladder."""

    totals: list[Totals]  # for each sum of the `Tiling`
    summed: Array  # for each sum, the `Rung.points` that its total holds; 0 if it holds none
    rung: Rung
    earlier: Array  # (2, leading): the last order of each axis before the present one, and its relative error
    active: Array  # for each leading axis, whether it is on the grid. All other axes are *idle*, and at the centre.
    settled: Array  # whether the lines are done, so that the grids come next
    guess: Array  # of the size of the grid, before any lines are spent on it
    expected: Array  # the bound of the lines over the tolerance
    open: Array  # whether a further rung can help
    at_rounding: Array  # whether it has ended for that reason
    answer: Answer
    orders: Array  # of the grid that gave the answer


def borne_out(grid: Answer, net: Answer) -> Array:
    """Whether the net's random points leave a grid's answer to be believed.

    They must agree with it, and have met no more of f than it has.
    """
    agree = abs(grid.value - net.value) <= CONTRADICTION * (grid.error + net.error)
    resolved = net.trusted | (_RESOLVING * grid.error <= net.error)
    return grid.trusted & (agree & resolved & (net.span <= grid.span + np.log(2))).all()


class GridLadder:
    """What all rungs of a batch share. The methods that take a `GridState` are for one member."""

    def __init__(self, integrand: Integrand, options: Options, keys: Any, directions: Any) -> None:
        traits = integrand.traits
        self.integrand, self.options, self.directions = integrand, options, directions
        self.leading, self.anchors = min(integrand.dim, LEADING), each(partial(draw_anchors, integrand), keys)
        table = gauss_table(traits.gaussian, integrand.dtype, SIDE, traits.reach)
        self.tiling, self.orders = Tiling(table, self.leading, traits.gaussian), table.orders
        self.lanes, self.cpu = lanes_for(integrand, options, SIDE**2), plan_for(integrand, options).cpu

    def start(self, directions: NewAxes, curvature: Array | None) -> GridState:
        """At one node on each axis, or at orders that cannot step over a peak of this curvature."""
        least = jnp.zeros(self.integrand.dim) if curvature is None else real(directions.along_axes(curvature))
        # Hermite's nodes are pi / sqrt(n) apart, and Legendre's at most pi / (2 n).
        least = (np.pi / _PEAK_SPACING) ** 2 * least
        least = least if self.integrand.traits.gaussian else jnp.sqrt(least) / 2
        most = np.where(np.arange(len(least)) < self.leading, float(self.orders[-2]), 1)
        levels, summed = self._level_of(least[: self.leading]), real(np.zeros(len(self.tiling.kinds)))
        known = directions.slopes is not None
        slopes = real(directions.slopes if known else np.ones(self.leading))
        active = (slopes > 0) | (np.arange(self.leading) == 0) | (levels > 0)
        return GridState(
            totals=no_totals(self.integrand, len(summed), SIDE),
            summed=summed,
            rung=self._rung(levels, active, summed),
            earlier=real(np.repeat([[0], [1]], self.leading, 1)),
            active=active,
            settled=jnp.zeros((), bool),
            guess=jnp.where(known & (slopes > _STEEP), _USUAL_ORDER, real(1)).prod(),
            expected=real(0),
            open=(least <= most).all(),
            at_rounding=jnp.zeros((), bool),
            answer=no_answer(self.integrand, self.options.replicates),
            orders=jnp.zeros_like(levels),
        )

    def climb(
        self, members: Member, nets: NetState, left: Array, states: GridState, moving: Array
    ) -> tuple[GridState, Array]:
        """The lines or the grids of the members that are ``moving``, and their evaluations out of those ``left``."""

        def prepared(state: GridState, moves: Array) -> tuple[GridState, Array, Array]:
            rung = state.rung
            counts = jnp.where(moves & (self.tiling.is_grid == state.settled), rung.tiles, 0).astype(left.dtype)
            totals = jax.vmap(either)(counts > 0, no_totals(self.integrand, len(counts), SIDE), state.totals)
            state = state._replace(totals=totals, summed=jnp.where(counts > 0, rung.points, state.summed))
            return state, counts, self.tiling.layouts(rung.levels, rung.splits, state.active)

        def of_tile(integrand: Integrand, of_member: Any, layout: Array, number: Array) -> list[Moments]:
            directions, anchors = of_member
            return tile_sums(turned(integrand, directions), *self.tiling.tile(layout, anchors, number), self.cpu)

        def concluded(member: Member, anchors: Anchored, own: tuple[GridState, NetState, Array, Array]) -> GridState:
            state, net, left, moves = own
            return either(moves, self._judged(member, anchors, state, net, left), state)

        states, counts, layouts = each(prepared, Each(states), Each(moving)).stack
        data, spent = ((self.directions, self.anchors), layouts), counts.sum(1) * SIDE**2
        totals = add_blocks(states.totals, counts, of_tile, members.integrand, data, self.lanes, self.options.mesh)
        own = Each((states._replace(totals=totals), nets, left - spent, moving))
        return each(concluded, members, self.anchors, own).stack, spent

    # The bound

    def _judged(self, member: Member, anchors: Anchored, state: GridState, net: NetState, left: Array) -> GridState:
        """The answer if the grids were summed, and the next rung."""
        moments, lines, errors, gaps = [], [], [], []
        for leaf, (totals, of_net) in enumerate(zip(state.totals, net.moments, strict=True)):
            sums, of_grid = _moments(totals, state.summed, of_net)
            moments.append(of_grid)
            if leaf < len(self.integrand.outputs):  # The others are truncations.
                magnitude = of_grid.magnitude[..., 0]
                noise = NOISE * self.integrand.traits.eps[leaf] * magnitude
                gap, widened = later_gaps(sums.means[-3:, 0].mean(-1), noise)
                own, sizes = self._lines(sums, anchors, state.active, jnp.where(state.settled, widened, 0))
                lines.append(own)
                errors.append(jnp.where(sizes > noise[None], sizes / jnp.where(noise > 0, magnitude, 1)[None], 0))
                gaps.append(gap > noise)
        count = self.options.replicates
        # The first grid has resolved the peaks that have a curvature. Only the net can meet other unseen regions.
        member = member if member.curvature is None else member._replace(unseen=None)
        evidence = Evidence(list(map(_without_spread, moments)), lines=lines)
        answer = judged(member, self.options, evidence, jnp.maximum(net.points, 1) * count / 2, spanned=moments)
        fields = [(*one[:4], jnp.broadcast_to(one[0], (count, *one[0].shape))) for one in answer.fields]
        return self._next(state, answer._replace(fields=fields), net, jax.vmap(flat)(errors), flat(gaps).any(), left)

    def _lines(self, sums: Moments, anchors: Anchored, active: Array, gap: Array) -> tuple[Lines, Array]:
        """In the form of the lines that `integrate` draws for nodes, with the gap as what lies beyond them.

        Then the mean size of the error along each leading axis, and last of that of the idle axes.
        """
        tiling, dtype = self.tiling, sums.means.dtype
        values, sizes = (sums.means * expand(anchors.weights, sums.means.ndim).astype(dtype)).swapaxes(0, 1)
        errors = jnp.concatenate([values[tiling.gauss] - values[tiling.fine], values[tiling.idle][None]])
        bias, seen = errors.sum(0), sizes[tiling.fine].real.sum(0) / active.sum().astype(gap.dtype)
        central = jnp.where(expand(anchors.weights >= 1, bias.ndim), bias, 0)
        lines = Lines(bias, seen, jnp.broadcast_to(gap[..., None], seen.shape), central)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lines), abs(errors).mean(-1)

    # The next rung

    def _next(
        self, state: GridState, answer: Answer, net: NetState, errors: Array, has_gap: Array, left: Array
    ) -> GridState:
        """``errors`` are those of the lines over the mean of |f|, shape (leading + 1, entries)."""
        levels, after_grids, believed = state.rung.levels, state.settled, borne_out(answer, net.answer)
        now = jnp.stack([real(take(self.orders, levels)), errors[:-1].max(1, initial=0)])
        rise, worst, idle_matter = self._rise(state, answer, errors, now)
        # The gradients may have missed what an axis does far out. Then all leading axes get their lines.
        woken = idle_matter & ~state.active.all()
        active = state.active | woken
        # If the grids fall short the lines have missed something, and cannot tell along which axis.
        everywhere = jnp.where(state.active, _RISE, 0).astype(rise.dtype)
        rise = jnp.minimum(jnp.where(after_grids, everywhere, rise), len(self.orders) - 2 - levels)
        # What the budget allows of it; or else one level on the worst axis; or else nothing.
        shares = jnp.ceil(_SHARES_OF_RISE[:, None] * real(rise)[None]).astype(rise.dtype)
        rises = jnp.concatenate([shares, jnp.where(worst, jnp.minimum(rise, 1), 0)[None], 0 * rise[None]])
        rungs = jax.vmap(lambda rise: self._rung(levels + rise, active, state.summed))(rises)
        fits = jnp.append(affordable(jax.vmap(lambda rung: rung.cost)(rungs)[:-1], left), True)
        rung: Rung = jax.tree.map(lambda leaf: take(leaf, fits.argmax()), rungs)
        risen = rung.levels > levels
        at_rounding = believed & ~(has_gap | errors.any())
        done = after_grids & (~risen.any() | at_rounding | (believed & answer.at_limit))
        return state._replace(
            rung=rung,
            earlier=jnp.where(risen[None], now, state.earlier),
            active=active,
            settled=~(after_grids | risen.any() | woken),
            expected=answer.excess,
            open=~done & (answer.code != int(Status.NONFINITE)),
            at_rounding=jnp.where(after_grids, at_rounding, state.at_rounding),
            answer=either(after_grids, answer, state.answer),
            orders=jnp.where(
                after_grids, take(self.orders, self.tiling.of_grids(levels, state.active)[-1]), state.orders
            ),
        )

    def _rise(self, state: GridState, answer: Answer, errors: Array, now: Array) -> tuple[Array, Array, Array]:
        """The levels that each axis should gain, if its error goes on falling geometrically.

        Then which axis is the worst, and whether the idle axes take too much of the tolerance.
        """
        shares = errors / jnp.maximum(errors.sum(0), jnp.finfo(errors.dtype).tiny)[None]
        excesses = (shares * jax.vmap(partial(excess, least=0))(answer.error, answer.wanted)[None]).max(1, initial=0)
        # No order helps the idle axes, so the others need not be better than they are.
        factors = excesses[:-1] * real(state.active.sum()) / jnp.maximum(_LINES_SHARE, excesses[-1])
        (order, error), (order_before, error_before) = now, state.earlier
        rate = jnp.log(error_before / error) / (order - order_before)
        wanted = jnp.fmax(jnp.where(rate > 0, order + jnp.log(factors) / rate, np.inf), order + 1)
        rise = self._level_of(jnp.minimum(wanted, jnp.maximum(_MOST_GROWTH * order, _LEAST_CAP))) - state.rung.levels
        rise = jnp.where((factors > 1) & (answer.excess > 2 * _LINES_SHARE), rise, 0)
        return rise, factors == factors.max(), excesses[-1] > _LINES_SHARE

    def _level_of(self, orders: Array) -> Array:
        """The least that has these orders, or else the last one with a level above it."""
        return (real(self.orders[:-2])[None] < orders[:, None]).sum(1, dtype=np.int32)

    def _rung(self, levels: Array, active: Array, summed: Array) -> Rung:
        points, tiles, splits = self.tiling.sizes(levels, active)
        has_idle = ~active.all() | (self.integrand.dim > self.leading)
        needed = jnp.concatenate([active, active, has_idle[None], np.ones(len(splits), bool)])
        return Rung(levels, points, jnp.where(needed & ((points != summed) | self.tiling.is_grid), tiles, 0), splits)


def _moments(totals: Totals, summed: Array, of_net: Moments) -> tuple[Moments, Moments]:
    """Those of all sums in one unit; and those of the last grid, with the extremes of all, as one replicate.

    Until there is a grid, the net tells the size of the integral.
    """
    sums, of_net = totals.over(jnp.where(summed > 0, summed, 1)), jax.tree.map(lambda leaf: leaf[None], of_net)
    shift = None if totals.shift is None else jnp.maximum(totals.shift.max((0, -1), keepdims=True), of_net.shift)
    sums, of_net = stack_in_units(sums, shift), stack_in_units(of_net, shift)
    means = jnp.where(summed[-1] > 0, sums.means[-1].mean(-1, keepdims=True), of_net.means[0])
    return sums, Moments(means, sums.extremes.max((0, -1))[..., None], None if shift is None else shift[0])


def _without_spread(moments: Moments) -> Moments:
    """A grid as two equal replicates, which have no tail."""
    size = abs(moments.value) if jnp.iscomplexobj(moments.value) else moments.value
    moments = moments._replace(extremes=jnp.stack([size, -size]))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], 2)), moments)
