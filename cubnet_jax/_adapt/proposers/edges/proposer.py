"""Coordinates that follow the kinks and jumps of f."""

import math
from collections.abc import Iterator

import numpy as np

from ...._base import keys
from ...._engine.edges.heights import crosses_all, follows_all
from ...._maps.learnt import Map, reweights
from ...candidate import Candidate, reducible
from ...coordinates import Coordinates
from ...problem import Problem
from ...sizes import OVERHEAD
from ...survey.survey import Survey
from ..base import Brief, Proposer
from . import walk
from .remote import Planes

# Of a cheap f, so many evaluations take far less time than compiling a cut.
_QUICK = 2**19

Maps = tuple[Map, ...]


class Edges(Proposer):
    """Walks to the switches as soon as it can afford that, and pilots what it finds.

    Each map takes a long compilation, so none is tried that `quad` is unlikely to need.
    """

    advance = math.inf

    def __init__(self) -> None:
        self.done = False
        self.richer: dict[Coordinates, Maps] = {}  # cuts with more points, which wait until the lean one leads
        self.planes: Planes | None = None

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, budget = survey.problem, survey.budget
        if (richer := self.richer.pop(brief.leader.coordinates, None)) is not None:
            yield _piloted(survey, richer, self.planes)
        price = 0 if self.done or problem.traits.smooth else walk.most_evaluations(problem.integrand.traced)
        if not 0 < 1.5 * price <= budget.left or _needless(problem, brief):
            return
        self.done = True
        budget.spend(price)
        rivalled = any(one.rare_event and one.has_edge_map for one in survey.sampled)
        found = walk.edge_maps(problem.integrand, keys.from_data(problem.fresh_key()))
        self.planes = found.planes
        for first, *others in _worth_trying(problem, found, brief.target.edges, rivalled):
            survey.findings.append("f has kinks or jumps that can be followed")
            yield (lean := _piloted(survey, first, self.planes))
            for maps in others:
                if maps[-1].shifts and not brief.last:
                    self.richer[lean.coordinates] = maps
                elif np.any(reducible(lean.forecast(brief.target)) > brief.target.goal):
                    yield _piloted(survey, maps, self.planes)


def _needless(problem: Problem, brief: Brief) -> bool:
    """Whether f only kinks, and the leader should meet the tolerance before a cut would have compiled."""
    target, budget = brief.target, problem.budget
    if target.reused or problem.costly or problem.traits.may_jump:
        return False
    quick = target._replace(evaluations=min(_QUICK, (budget.total - budget.spent) // 4))
    return quick.evaluations > target.evaluations and bool(np.all(reducible(brief.leader.forecast(quick)) < quick.goal))


def _piloted(survey: Survey, maps: Maps, planes: Planes | None) -> Candidate:
    remote = [] if planes is None else planes.remote(survey.problem, maps)
    coordinates = Coordinates(maps, maps[-1].gaussian, parent=survey.plain, far_regions=remote)
    if any(one.masses.any() for one in survey.plain.far_regions):  # else the answer is not worth a compilation
        coordinates.crosses_all_edges = crosses_all(survey.problem.integrand, maps)
    candidate = Candidate(survey, coordinates).pilot(OVERHEAD * survey.budget.left)
    # If it agrees with a map onto the peaks to a small part of their mass, they lie behind its edge.
    own, mass = candidate.sample, sum(one.masses.sum(0) for one in survey.plain.regions)
    others = (one.reference for one in survey.sampled if reweights(one.maps) and one.reference)
    if any(np.all((4 * (abs(own.mean - one.mean) + own.noise + one.noise) < mass) | (mass == 0)) for one in others):
        coordinates.parent = None
        coordinates.far_regions += [] if coordinates.crosses_all_edges else survey.plain.far_regions
    return candidate


def _worth_trying(problem: Problem, found: walk.EdgeMaps, complete: bool, rivalled: bool) -> list[list[Maps]]:
    """A cascade or splits, if they follow every edge, which leaves nothing for a cut to gain; else some of each kind.

    With ``complete``, only the kinds that follow every edge, if any does. If they are ``rivalled`` by rays, only
    those in any case: what the others miss of a rare event, no trial would show.
    """
    integrand, (cuts, cascades, splits, _) = problem.integrand, found
    if cascades and follows_all(integrand, cascades[0]):
        return [cascades]
    # In one dimension a cut is nearly exact, and under a normal measure it alone has nodes for the rest.
    if splits and problem.dim > 1 and not integrand.traits.gaussian and follows_all(integrand, splits[0]):
        return [splits]
    kinds = [alike for alike in (cuts, cascades, splits[:1]) if alike]
    if rivalled or (complete and len(kinds) > 1):
        following = [alike for alike in kinds if follows_all(integrand, alike[0])]
        return following if following or rivalled else kinds
    return kinds
