"""The ladder of nets: replicates of Sobol's sequence, which double and keep what they have summed.

A rotation may help a net or harm it. So where there is one, the net starts in two *frames*, without it and with it,
and goes on in the better one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import bits, random
from .._engine.bound.evidence import Evidence
from .._engine.bound.tails import LEAST_POINTS
from .._engine.edges.plateaus import rises
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.sums import blocks
from .._engine.sums.draws import ScrambledNets, draw
from .._engine.sums.moments import Moments
from .._engine.sums.stream import drawn_moments, space_of
from .._nets.net import DigitalNet, host_net, interlace, strings, with_strings
from .._nets.sobol import host_columns
from .batch import Each, each, either
from .directions import turned
from .lanes import Totals, add_blocks, no_totals
from .task import Answer, Member, Options, judged, lanes_for, no_answer, plan_for, pooled, real, whole

# Points of the first rung, over all replicates. A feature that covers less than some 3 / this can go unseen.
FIRST_RUNG = 2**10
# A block's number has 32 digits, and the first rung's points are within the block.
_MOST_DOUBLINGS = 31
# The frames race until they have taken about this share of what the better one should need.
_RACE_SHARE = 1 / 16
# The rotation is kept if its bound is so many times smaller.
_ROTATION_GAIN = 1.25
# A heavy tail is believed once so many more rungs have passed its test than have failed.
_CONFIRMED = 2
# A long rung goes in pieces of up to 2**this of `integrate`'s blocks, which share their tables,
_BLOCK_BITS = 2
# and up to 2**this points over all replicates, which fill an accelerator.
_MOST_PIECE_BITS = 24


class NetState(NamedTuple):
    """One member's place on the ladder."""

    totals: list[Totals]  # for each frame
    points: Array  # of one replicate
    racing: Array  # whether all frames are still summed
    frame: Array  # the better one
    votes: Array  # for each frame, the rungs that passed the test of the tails less those that failed
    moments: list[Moments]  # of all replicates of the better frame together
    answer: Answer

    @property
    def confirmed(self) -> Array:
        """Whether the loop may end on its answer."""
        return self.answer.trusted & (~self.answer.heavy | (_in_frame(self.votes, self.frame) >= _CONFIRMED))


def _in_frame(tree: Any, frame: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else jnp.where(frame == 0, *leaf), tree)


def growing_net(dim: int, m: int, interlacing: int) -> DigitalNet:
    """The first ``2**m`` points of the sequence that the ladder sums."""
    net = host_net(host_columns(dim * interlacing, m), max(m, 1))
    return net if interlacing == 1 else interlace(net, interlacing)


def first_rung(replicates: int) -> int:
    """The m of the first rung, if the budget allows it."""
    return (max(-(-FIRST_RUNG // replicates), LEAST_POINTS) - 1).bit_length()


class NetLadder:
    """What all rungs of a batch share. The methods that take a `NetState` are for one member."""

    def __init__(self, integrand: Integrand, options: Options, keys: Any, directions: Any) -> None:
        replicates = options.replicates
        self.integrand, self.options, self.directions = integrand, options, directions
        self.frames, self.first = 1 if directions is None else 2, first_rung(replicates)
        self.last = min((options.budget // replicates).bit_length() - 1, self.first + _MOST_DOUBLINGS)
        self.first = min(self.first, self.last)
        self.plan = plan_for(integrand, options)
        net, space = growing_net(integrand.dim, self.last, options.interlacing), space_of(integrand)

        def scrambled(key: Array) -> Any:
            return draw(space, net, None, random.split(key, replicates), options.scramble, self.plan.cpu)[0]

        self.nets = each(scrambled, keys)
        # Short rungs go in small pieces, several to a step. Long ones go in pieces that are as fast as `integrate`.
        self.lanes = {self.first: lanes_for(integrand, options, replicates << self.first)}
        long = min(self.plan.bits + _BLOCK_BITS, _MOST_PIECE_BITS - (replicates - 1).bit_length())
        if self.first < long < self.last and (self.lanes[self.first] > 1 or self.plan.bits > self.first + _BLOCK_BITS):
            self.lanes[long] = 1

    def start(self) -> NetState:
        totals = no_totals(self.integrand, self.frames, self.options.replicates)
        answer = no_answer(self.integrand, self.options.replicates)
        moments = [jax.tree.map(lambda leaf: leaf[0, ..., :1], one.over(np.ones(1))) for one in totals]
        return NetState(totals, whole(0), jnp.ones((), bool), whole(0), whole(np.zeros(self.frames)), moments, answer)

    def cost(self, state: NetState) -> Array:
        """Evaluations of the next rung; infinite if there is none."""
        points = real(self._added(state).sum()) * self.options.replicates
        return jnp.where(state.points < 2**self.last, points, np.inf)

    def need(self, state: NetState) -> Array:
        """Evaluations at which it should meet the tolerance, if its error falls like one over them."""
        excess = jnp.where(state.confirmed, state.answer.excess, jnp.maximum(state.answer.excess, 2))
        return real(state.points) * self.options.replicates * excess

    def climb(self, members: Member, states: NetState, moving: Array) -> tuple[NetState, Array]:
        """The next rung of the members that are ``moving``, and their evaluations."""
        added = jnp.where(moving[:, None], jax.vmap(self._added)(states), 0)
        totals, left = states.totals, added
        for m in sorted(self.lanes, reverse=True):
            starts = jnp.broadcast_to(states.points[:, None] >> m, added.shape)
            data = (self.nets, self.directions), (starts, jnp.broadcast_to(np.arange(self.frames) == 1, added.shape))
            piece = partial(self._piece, m)
            totals = add_blocks(totals, left >> m, piece, members.integrand, data, self.lanes[m], self.options.mesh)
            left = left & 2**m - 1

        def concluded(member: Member, state: NetState, moves: Array) -> NetState:
            return either(moves, self._judged(member, state), state)

        states = states._replace(totals=totals, points=states.points + added.max(1))
        return each(concluded, members, Each(states), Each(moving)).stack, added.sum(1) * self.options.replicates

    def _added(self, state: NetState) -> Array:
        """For each frame, the points that the next rung adds to one replicate."""
        summed = state.racing | (jnp.arange(self.frames) == state.frame)
        return jnp.where(summed, jnp.maximum(state.points, 2**self.first), 0)

    def _piece(self, m: int, integrand: Integrand, of_member: Any, of_sum: Any, number: Array) -> list[Moments]:
        """Sums over ``2**m`` consecutive points, which are the first ones with another shift."""
        (nets, directions), (start, rotated) = of_member, of_sum
        if directions is not None:
            integrand = turned(integrand, directions.unrotated_unless(rotated))
        columns, shift, _ = strings(nets)
        later = columns[..., m : m + 32, :].swapaxes(-1, -2)
        offset = bits.combine(later, (start.astype(np.uint32) + number.astype(np.uint32))[None])[..., 0]
        piece = with_strings(nets, columns=columns[..., :m, :], shift=shift ^ offset)
        moments = blocks.planned(drawn_moments, self.plan, integrand, ScrambledNets(piece, None))
        return [one._replace(means=one.means * 2**m) for one in moments]

    def _judged(self, member: Member, state: NetState) -> NetState:
        points, before = jnp.maximum(state.points, 1), state.answer
        # The estimate of a heavy tail is noisy, and the loop would end wherever it happens to be low.
        floors = [jnp.where(before.heavy & jnp.isfinite(error), error / 2, 0) for _, error, *_ in before.fields]

        def in_frame(moments: list[Moments]) -> Answer:
            off_plateaus = rises(member.integrand, moments[: len(member.integrand.outputs)], False, member.rises)
            evidence = Evidence(moments, jumps=member.jumps, rises=off_plateaus)
            return judged(member, self.options, evidence, points, floors)

        moments = [one.over(points) for one in state.totals]
        answers = each(in_frame, Each(moments)).stack
        # A heavy tail that passes here may have failed as often before.
        votes = state.votes + jnp.where(answers.trusted, 1, -1)
        outvoted = answers.trusted & answers.heavy & (votes <= 0)
        answers = answers._replace(code=jnp.where(outvoted, int(Status.UNRESOLVED), answers.code))
        frame = state.frame
        if self.frames > 1:
            plain, rotated = jax.vmap(lambda answer: answer.excess)(answers)
            frame = jnp.where(state.racing, whole(_ROTATION_GAIN * rotated < plain), frame)
        moments = list(map(pooled, _in_frame(moments, frame)))
        state = state._replace(frame=frame, votes=votes, moments=moments, answer=_in_frame(answers, frame))
        reach = jnp.minimum(self.need(state), self.options.budget)
        return state._replace(racing=state.racing & (self.cost(state) <= _RACE_SHARE * reach))
