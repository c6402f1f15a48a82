"""Coordinates that follow the kinks and jumps of f."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...._base import keys
from ...._engine.edges.heights import follows_all
from ...._maps.cascade import Cascade
from ...._maps.cut import Cut
from ...._maps.learnt import Map
from ...._maps.rotation import Rotation
from ...._maps.split import Split
from ...candidate import Candidate
from ...coordinates import Coordinates, Rare
from ...problem import Problem
from ...race import Idea, Race
from ..base import MapFinder
from . import proposals

# Of a cheap f, so many evaluations take far less time than compiling a cut.
_QUICK = 2**19


class Edges(MapFinder):
    """Walks to the switches as soon as it can afford that, and a pilot run of what it finds.

    Each map takes a long compilation, so none is tried that `quad` is unlikely to need.
    """

    share = 0.9

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.advance = np.inf if self.problem.traits.may_jump else 0

    def propose(self) -> Iterator[Candidate]:
        price = 0 if self.problem.traits.smooth else proposals.most_evaluations(self.problem.integrand.traced)
        if self.done or not 0 < 1.5 * price <= self.budget.left or self._needless():
            return
        self.done = True
        self.budget.spend(price)
        rivalled = any(one.coordinates.aimed and one.coordinates.follows_edges for one in self.race.candidates)
        found, lean = _following(self.problem, self.race.edges, rivalled), None
        each = self.budget.left / (len(found) + 1)
        for maps in found:
            self.race.findings.append("f has kinks or jumps that can be followed")
            if lean and isinstance(maps[-1], Cut) and self.race.target.m is None:
                richer = partial(self._tried, maps, 2 * each)
                self.race.ideas.append(Idea(partial(self._limits, lean), 4 * each, richer))
                continue
            candidate = self._tried(maps, each)
            lean = candidate.coordinates if isinstance(maps[-1], Cut) else None
            yield candidate

    def _limits(self, lean: Coordinates) -> bool:
        """Whether the winner is built on this cut, and falls short."""
        winner = self.race.winner()
        return winner.coordinates is lean and bool(np.any(self.race.errors(winner) > self.race.target.goal))

    def _needless(self) -> bool:
        """Whether f only kinks, and the winner should meet the tolerance before a cut would have compiled."""
        race, problem = self.race, self.problem
        if race.target.m is not None or problem.costly or problem.traits.may_jump:
            return False
        quick = race.target._replace(evaluations=min(_QUICK, (self.budget.total - self.budget.spent) // 4))
        return quick.evaluations > race.target.evaluations and bool(
            np.all(race.errors(race.winner(), quick) < quick.goal)
        )

    def _tried(self, maps: tuple[Map, ...], evaluations: float) -> Candidate:
        rare = self.race.plain.short_of_edges()
        candidate = self.piloted(Coordinates(maps, maps[-1].gaussian, rare), evaluations)
        rare[:] = [one for one in rare if not self._reaches(candidate, one)]
        return candidate

    def _reaches(self, candidate: Candidate, peaks: Rare) -> bool:
        """Whether it agrees with a map onto the peaks to a small part of their mass, as if they lie behind the edge."""
        own, mass = candidate.sample, peaks.masses.sum(0)
        others = (one.samples[0] for one in self.race.candidates if any(each.reweights for each in one.maps))
        return any(np.all((4 * (abs(own.mean - one.mean) + own.noise + one.noise) < mass)[mass > 0]) for one in others)


def _following(problem: Problem, complete: bool, rivalled: bool) -> list[tuple[Map, ...]]:
    """Splits or a cascade, if they follow every edge, which leaves nothing for a cut to gain; else all proposals.

    With ``complete``, only those of them that follow every edge, if any does. If they are ``rivalled`` by rays, only
    those in any case: what the others miss of a rare event, no trial would show.
    """
    integrand = problem.integrand
    found = proposals.propose(integrand, keys.from_data(problem.fresh_key()))
    by_kind: dict[type, list[tuple[Map, ...]]] = {}
    for direction, one in found:
        maps: tuple[Map, ...] = (one,)
        if direction is not None and not np.allclose(direction, np.eye(1, problem.dim), 0, 1e-12):
            maps = (Rotation.onto(direction[:, None]), one)
        by_kind.setdefault(type(one), []).append(maps)

    follows = partial(follows_all, integrand)
    # In one dimension a cut is nearly exact, and under a normal measure it alone has nodes for the rest.
    for kind in (Cascade, Split)[: 1 + (problem.dim > 1 and not integrand.traits.gaussian)]:
        if kind in by_kind and follows(by_kind[kind][0]):
            return by_kind[kind]
    kinds = [by_kind[kind][: 1 + (kind is Cut)] for kind in (Cut, Cascade, Split) if kind in by_kind]
    if rivalled or (complete and len(kinds) > 1):
        kinds = [alike for alike in kinds if follows(alike[0])] or ([] if rivalled else kinds)
    return [maps for alike in kinds for maps in alike]
