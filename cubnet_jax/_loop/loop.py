"""The loop. In each round every member that has not ended climbs one rung of the ladder that looks the cheaper."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.keys import from_data
from .._engine.budget import GRADIENT
from .._engine.result import Status
from .batch import Each, chosen, each, either
from .directions import GRADIENTS, NewAxes, can_turn, find_directions
from .grids import GridLadder, GridState, borne_out
from .nets import NetLadder, NetState, first_rung
from .task import Answer, Member, Options, affordable, real, whole
from .tiles import SIDE

# Members go in groups whose sums have about so many entries: on a CPU to stay in the cache, elsewhere in the memory.
_CPU_GROUP_ENTRIES = 2**17
_ACCELERATOR_GROUP_ENTRIES = 2**26
# A member holds about so many numbers for each entry of f, and for each axis and replicate of its own net.
_PER_ENTRY = 2**11
_PER_COLUMN = 2**5
# A budget for fewer first rungs than this goes to the plain net alone.
_LEAST_RUNGS = 4

# Which ladder a member climbs next.
_ENDED = 0
_NET = 1
_GRID = 2


class Ending(NamedTuple):
    """The result of a member, and the rule that gave it."""

    fields: list[tuple[Array, ...]]  # as in `Answer`
    code: Array
    evaluations: Array
    points: Array  # of one replicate of the net
    rotated: Array
    orders: Array  # of the grid on the leading axes; 0 if the net gave the result
    directions: NewAxes


class _Progress(NamedTuple):
    net: NetState
    grid: GridState | None
    spent: Array
    turn: Array


def run_loop(members: Member, options: Options, size: int) -> Ending:
    """For ``size`` members. Those leaves of ``members`` that differ between them are marked as `Each`."""
    held = _PER_ENTRY * sum(out.size for out in members.integrand.outputs)
    if isinstance(members.key, Each):
        held += _PER_COLUMN * members.integrand.dim * options.replicates
    most = (_CPU_GROUP_ENTRIES if options.platform == "cpu" else _ACCELERATOR_GROUP_ENTRIES) // max(held, 1)
    # The blocks of all members of a group are counted together, and none is smaller than a tile.
    most = max(min(most, np.iinfo(np.int32).max // math.ceil(options.budget / SIDE**2)), 1)
    if not isinstance(size, int) or size <= most:  # An exported program may leave the size open.
        return _Loop(members, options).run(jnp.ones(size, bool))
    groups = math.ceil(size / most)
    numbers = np.arange(groups * math.ceil(size / groups)).reshape(groups, -1)

    def of_group(numbers: Array) -> Ending:
        return _Loop(chosen(members, jnp.minimum(numbers, size - 1)), options).run(numbers < size)

    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], lax.map(of_group, numbers))


class _Loop:
    """For one group of members. The methods that take a `_Progress` are for one member."""

    def __init__(self, members: Member, options: Options) -> None:
        integrand = members.integrand
        self.members, self.options = members, options
        for_nets, for_lines, for_gradients = (each(_child(number), members.key) for number in range(3))
        affords = options.budget >= _LEAST_RUNGS * (options.replicates << first_rung(options.replicates))
        # At a kink or a jump the error of a grid falls slowly and erratically, and lines may never cross it.
        has_grids, rotates = integrand.traits.smooth and affords, options.learns and integrand.traits.gaussian
        turns = affords and (rotates or has_grids) and can_turn(integrand, rotates)
        find = partial(find_directions, rotates=rotates)
        self.directions = each(find, integrand, for_gradients) if turns else NewAxes()
        self.for_gradients = GRADIENT * GRADIENTS if turns else 0
        rest = options._replace(budget=options.budget - self.for_gradients)
        self.nets = NetLadder(integrand, rest, for_nets, self.directions if turns and rotates else None)
        self.grids = GridLadder(integrand, rest, for_lines, self.directions) if has_grids else None

    def run(self, wanted: Array) -> Ending:
        start = each(self._start, self.directions, self.members.curvature, Each(wanted)).stack
        end = lax.while_loop(lambda progress: (progress.turn != _ENDED).any(), self._round, start)
        return each(self._ending, self.directions, Each(end)).stack

    def _start(self, directions: NewAxes, curvature: Array | None, wanted: Array) -> _Progress:
        grid = None if self.grids is None else self.grids.start(directions, curvature)
        return _Progress(self.nets.start(), grid, whole(self.for_gradients), jnp.where(wanted, _NET, _ENDED))

    def _round(self, progress: _Progress) -> _Progress:
        members, (net, grid, spent, turn) = self.members, progress
        net, added = _if_any(turn == _NET, partial(self.nets.climb, members), net)
        spent += added
        if self.grids is not None:
            grid, added = _if_any(
                turn == _GRID, partial(self.grids.climb, members, net, self.options.budget - spent), grid
            )
            spent += added
        progress = _Progress(net, grid, spent, turn)
        return progress._replace(turn=each(self._next_turn, members.least, Each(progress)).stack)

    def _best(self, progress: _Progress) -> tuple[Answer, Array]:
        """The better answer, and whether that is the grid's."""
        net, grid = progress.net, progress.grid
        if grid is None:
            return net.answer, jnp.zeros((), bool)
        better = ~net.confirmed | (grid.answer.excess <= net.answer.excess)
        on_grid = borne_out(grid.answer, net.answer) & better & (net.answer.code != int(Status.NONFINITE))
        return either(on_grid, grid.answer, net.answer), on_grid

    def _next_turn(self, least: Array, progress: _Progress) -> Array:
        net, grid, spent, turn = progress
        (best, on_grid), left = self._best(progress), self.options.budget - spent
        need = self.nets.need(net)
        # The net's sums round less than a grid's, so it may yet meet what the grid cannot.
        hopeless = net.answer.at_limit | (need > real(left))
        finished = jnp.where(on_grid, best.met | (_at_rounding(progress) & hopeless), net.confirmed & best.at_limit)
        ladder = jnp.where(affordable(self.nets.cost(net), left), _NET, _ENDED)
        if grid is not None:
            cost = grid.rung.cost
            # Grids that will fall short are worth their cost if the net, with all that is left, would fall shorter.
            short = jnp.where(grid.settled & (grid.expected > 1), grid.expected * real(left), 0)
            price = jnp.maximum(jnp.maximum(cost, grid.guess), short)
            ladder = jnp.where(grid.open & ~finished & affordable(cost, left) & (price <= need), _GRID, ladder)
        ended = (turn == _ENDED) | (finished & (spent >= least)) | (net.answer.code == int(Status.NONFINITE))
        return jnp.where(ended, _ENDED, ladder)

    def _ending(self, directions: NewAxes, progress: _Progress) -> Ending:
        (best, on_grid), net = self._best(progress), progress.net
        at_rounding = jnp.where(on_grid, _at_rounding(progress), best.at_limit)
        short = jnp.where(at_rounding, int(Status.ROUNDING_LIMIT), int(Status.BUDGET_EXHAUSTED))
        if self.options.derivative:  # Its bound is not shown, so one of hardly two digits is as good as none.
            short = jnp.where(best.vague, int(Status.UNRESOLVED), short)
        code = jnp.where(best.trusted & ~best.met, short, best.code).astype(np.int32)
        orders = 0 if progress.grid is None else jnp.where(on_grid, progress.grid.orders, 0)
        return Ending(
            best.fields, code, progress.spent, net.points, on_grid | (net.frame == 1), whole(orders), directions
        )


def _at_rounding(progress: _Progress) -> Array:
    """Whether the grids have come down to rounding."""
    grid = progress.grid
    return jnp.zeros((), bool) if grid is None else grid.at_rounding | grid.answer.at_limit


def _child(number: int) -> Callable[[Array], Array]:
    return lambda data: random.child(from_data(data), number)


def _if_any(moving: Array, climb: Callable[[Any, Array], tuple[Any, Array]], states: Any) -> tuple[Any, Array]:
    """The states after ``climb``, and the evaluations of each member."""
    return lax.cond(moving.any(), climb, lambda states, moving: (states, jnp.zeros(moving.shape, int)), states, moving)
