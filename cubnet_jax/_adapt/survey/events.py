"""An f that is zero but for a rare event: walking to the event, and weighing its regions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._engine.bound.known import KnownRegions
from ..._engine.budget import GRADIENT, power_of_two
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import FEW_POINTS, MANY_POINTS
from . import mixtures
from .clusters import MOST_DIRECTIONS, clusters, covering, defended
from .level import (
    BLOCK,
    IDLE,
    STEPS,
    Level,
    Walk,
    beyond_all_conditions,
    beyond_each_switch,
    has_comparisons,
    has_kinks,
    readings,
    switches_at,
    ways_off_zero,
)
from .particles import Particles

# An event is rare if at most this share of the points meets it.
_RARE = 1 / 64
# The search takes no more evaluations than this, since the fit then gains little.
MOST_SEARCH = 2**16
# Half of the walkers start from hits this many times as far out, in regions that the level may not lead to.
_WIDTH = 3.5
# Rounds of importance sampling, each from a fit to all before.
_ROUNDS = 3


class RareEvent(NamedTuple):
    """The law of the event differs from the measure mostly along the normals of its edge."""

    levels: tuple[Level, ...]  # it is the union of their events
    complete: bool  # whether f has been zero at all points outside those
    particles: Particles  # all in the event
    whole: KnownRegions  # the one region that they fill
    basis: np.ndarray  # (dim, dim): the principal directions of those normals, as columns
    strengths: np.ndarray  # (dim,): the squares of the normals along each
    rank: int  # so many of them matter
    past_kinks: bool  # whether its first level takes in kinks, or else only comparisons


def may_be_rare(problem: Problem, plain: Coordinates, past_kinks: bool) -> bool:
    """Else a whole replicate would hardly be zero, or the mean so small a part of the range."""
    sample, guided = plain.largest, has_kinks(problem) if past_kinks else has_comparisons(problem)
    return guided and sample is not None and bool(np.all(sample.magnitude <= 2 * _RARE * plain.span))


def hits_at(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Where f is finite and not zero."""
    return np.isfinite(problem.log_sizes(z)).any(1)


def find_event(problem: Problem, past_kinks: bool = False) -> RareEvent | None:
    """By way of the comparisons in f, or with ``past_kinks`` of all its switches."""
    random, allowance, shape = problem.random, min(problem.budget.left, MOST_SEARCH), (MANY_POINTS // 2, problem.dim)
    if hits_at(problem, random.normal(size=shape)).mean() > _RARE:
        return None
    walkers = max(power_of_two(allowance / (4 * GRADIENT * STEPS)), BLOCK)
    typical = random.normal(size=(walkers // 2, problem.dim))
    wide = _WIDTH * random.normal(size=shape)
    z, values, hits = _looked_at(problem, np.vstack([typical, wide, beyond_each_switch(problem, typical)]))
    if len(further := beyond_all_conditions(problem, typical, values, hits)):
        z, values, hits = map(np.concatenate, zip((z, values, hits), _looked_at(problem, further), strict=True))
    walks, complete = _walks(problem, z, values, hits, walkers, past_kinks)
    if not walks:
        return None
    levels, ends, normals, design_points = zip(*walks, strict=True)
    # No walk heeds an edge that lies within the event, but f may be far larger beyond it.
    scouts = slice(len(typical) + len(wide), None)
    points, normal = np.concatenate([*ends, z[scouts][hits[scouts]]]), np.concatenate(normals)
    _, strengths, rows = np.linalg.svd(normal.T @ normal)
    rank = max(int(np.sum(strengths > IDLE * strengths[0])), 2)
    rank = min(rank, problem.dim) if rank <= MOST_DIRECTIONS else problem.dim
    # The steps of one walker are far from independent.
    start = clusters(points @ rows[:rank].T, np.zeros(len(points)), np.full(len(points), 1 / len(points)), random, 3)
    # Walkers gather on the edge, where a payoff is zero. Most of a normal tail lies within one over its depth.
    start += [one._replace(widths=one.widths.clip(min=1 / np.hypot.reduce([1, *one.mean]))) for one in start]
    count = max(min(allowance // 12, problem.budget.left // (_ROUNDS + 1)) // BLOCK, 1) * BLOCK
    first: list[mixtures.Part] = [*defended(start)]
    if len(levels) > 1 or np.count_nonzero(levels[0].signs) > 1 or rank > len(start[0].mean):
        # A fit has few components and directions, and may leave out a region of an event that has many.
        shifts = mixtures.Shifts(np.concatenate(design_points) @ rows.T, 1.0)
        first = [one._replace(share=one.share / 2) for one in (*first, shifts)]
    if (particles := _populate(problem, first, rows.T, rank, count)) is None:
        return None
    return RareEvent(levels, complete, particles, particles.whole(problem), rows.T, strengths, rank, past_kinks)


def _looked_at(problem: Problem, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their switches, and the hits among them."""
    if not problem.traits.gaussian:  # f is evaluated no nearer to a face, and its switches must see the same points.
        reach = -ndtri(np.finfo(problem.dtype).epsneg)
        z = z.clip(-reach, reach)
    return z, switches_at(problem, z), hits_at(problem, z)


def _walks(
    problem: Problem, z: np.ndarray, values: np.ndarray, hits: np.ndarray, walkers: int, past_kinks: bool
) -> tuple[list[Walk], bool]:
    """To one level after another, until each hit among z is in the event of one; and whether that came about.

    The first of z are from the measure, and start half of the walkers. The others are far out.
    """
    half = walkers // 2

    def walk_to_first(levels: list[Level], left: np.ndarray) -> Walk | None:
        def is_rare_and_covers(level: Level) -> bool:
            return bool(level.holds(values[left]).all() and not level.holds(values[:half]).any())

        for level in sorted(levels, key=is_rare_and_covers, reverse=True):
            if level.holds(values[:half]).mean() > 0.25 or problem.budget.left < walkers * GRADIENT * STEPS:
                continue
            guides = level.guides(values, hits) & left[:, None]
            chosen = np.append(np.arange(half), half + _in_turn(guides[half:], left[half:])[:half])
            if len((walk := level.walk(z[chosen], guides[chosen])).ends) >= FEW_POINTS / 2:
                return walk
        return None

    ways = [] if past_kinks else readings(problem, values, hits)
    levels, others = ways[:2], ways[2:]
    # A reading may be necessary for the event, or sufficient. If none is either, the kinks have a part in it.
    if not any(one.holds(values[hits]).all() or not one.holds(values[~hits]).any() for one in levels):
        levels = ways_off_zero(problem, values, hits) or levels
    walks, left, levels = [], hits, levels + others
    while (walk := walk_to_first(levels, left)) is not None:
        walks.append(walk)
        left = left & ~walk.level.holds(values)
        kept = left | ~hits
        levels = [one for one in ways_off_zero(problem, values[kept], left[kept]) if one.holds(values[left]).any()]
    return walks, not left.any()


def _in_turn(guides: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """An order of the points: the first hit of each guide, then the second, and so on. So every region gets walkers."""
    kinds = np.unique(guides, axis=0, return_inverse=True)[1].ravel()
    earlier = np.tril((kinds[:, None] == kinds) & hits, -1).sum(1)
    return np.lexsort([guides.sum(1), earlier, ~hits])


def _populate(
    problem: Problem, start: list[mixtures.Part], basis: np.ndarray, rank: int, count: int
) -> Particles | None:
    """Rounds of so many points, which are weighted as draws from the mean of all their densities.

    The fits are in the coordinates of the first ``rank`` columns of ``basis``.
    """
    proposals: list[Sequence[mixtures.Part]] = [start]
    rounds = []
    while True:
        y = mixtures.draw(proposals[-1], problem.random.normal(size=(count, problem.dim)))
        signs, logs = problem.signs_and_logs(y @ basis.T)
        rounds.append([part[np.isfinite(logs).any(1)] for part in (y, signs, logs)])
        y, signs, logs = map(np.concatenate, zip(*rounds, strict=True))
        if len(y) < FEW_POINTS / 2:
            return None
        densities = np.logaddexp.reduce([mixtures.log_density(one, y) for one in proposals])
        found = Particles(y, signs, logs, -densities - np.log(count))
        if len(proposals) == _ROUNDS:
            return replace(found, z=y @ basis.T)
        proposals.append(covering(y[:, :rank], found.log_sizes, found, problem.random))
