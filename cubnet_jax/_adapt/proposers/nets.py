"""Rates of change that differ between the axes, for which nets are designed, on nodes or plain digits."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._maps.learnt import Map, reweights
from ..._nets.design import MAX_M
from ..candidate import Candidate, ratio, reducible
from ..coordinates import Coordinates
from ..design import models
from ..design.designed import BIAS_SHARE, Designed, OnNodes
from ..design.models import Design, Designs
from ..design.nodes import LINE_POINTS, AxisBias
from ..survey.survey import Survey
from .base import Brief, Proposer

# Weighted nodes are first tried on so many axes.
_FIRST_HEAVY = 2
# On more than so many, no net of a usual size recovers their joint projection.
_MOST_HEAVY = 7


class Nets(Proposer):
    """Tries the designs for the best coordinates, by turns."""

    survey: Survey
    brief: Brief
    least: np.ndarray  # the least forecast of each entry so far, rounding apart

    def __init__(self) -> None:
        self.lines: dict[tuple[Map, ...], AxisBias] = {}

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        self.survey, self.brief = survey, brief
        self.least = reducible(brief.leader.forecast(brief.target))
        for turn in itertools.zip_longest(*map(self._search, brief.bases)):
            for candidate in filter(None, turn):
                yield candidate
                self.least = np.fmin(self.least, reducible(candidate.forecast(brief.target)))

    def _search(self, base: Coordinates) -> Iterator[Candidate]:
        survey, target = self.survey, self.brief.target
        # The weights of a fitted map vary on scales that gradients do not show. A design that ignores this falls
        # behind at sizes that the trials of `quad` do not reach.
        misleading = reweights(base.maps) and not base.takes_nodes and not target.reused
        designable = target.size() <= MAX_M and not misleading
        designs = self._designs(base)
        plain = [one for one in designs.plain if designable or not one.model]
        yield from (Designed(survey, base, one) for one in plain[:1])
        hidden = any(one.unresolved_by(LINE_POINTS).masses.any() for one in base.hidden_near())
        safe = base.takes_nodes and not base.tails.failed and not hidden
        if safe and 2 * self._lines(base.maps).price <= survey.budget.left:
            if designs.paper:
                yield from self._balanced(base, designs.paper, 0, [])
            if designs.on_nodes and designable:
                yield from self._on_nodes(base, designs.on_nodes)
        yield from (Designed(survey, base, one) for one in plain[1:])

    def _designs(self, base: Coordinates) -> Designs:
        slopes = self.survey.slopes(base, self.survey.budget.left / 3, self.brief.scales)
        if slopes is None:
            return Designs([], [])
        if self.survey.problem.sampler(base.maps).gaussian:
            return models.in_normal_coordinates(slopes.rates, base.rotated)
        return models.on_the_cube(slopes.rates)

    def _lines(self, maps: tuple[Map, ...]) -> AxisBias:
        if maps not in self.lines:
            self.lines[maps] = AxisBias(self.survey.problem, maps)
        return self.lines[maps]

    def _on_nodes(self, base: Coordinates, designs: list[Design]) -> Iterator[OnNodes]:
        """The number of weighted axes for the first design; the others with that; and the number for the best."""
        dim, target, tried = self.survey.problem.dim, self.brief.target, list[OnNodes]()
        first, reference = min(_FIRST_HEAVY, dim), self.brief.leader.forecast(target)

        def best() -> tuple[Design, int]:
            one = min(tried, key=lambda one: ratio(one.forecast(target), reference), default=None)
            return (designs[0], first) if one is None else (one.design, one.heavy)

        def counts(design: Design) -> Iterator[OnNodes]:
            for heavy in (first, *range(first), *range(first + 1, min(_MOST_HEAVY, dim) + 1)):
                if heavy <= best()[1] + 2:  # more have not yet failed to help twice
                    yield from self._balanced(base, design, heavy, tried)

        yield from counts(designs[0])
        for design in designs[1:]:
            yield from self._balanced(base, design, best()[1], tried)
        if best()[0] is not designs[0]:
            yield from counts(best()[0])

    def _balanced(self, base: Coordinates, design: Design, heavy: int, tried: list[OnNodes]) -> Iterator[OnNodes]:
        """More nodes have less bias and more variance. They are added while bias alone keeps it from the lead."""
        target, m, lines = self.brief.target, self.brief.m, self._lines(base.maps + design.maps)
        rounding = self.survey.problem.rounding_of(self.brief.leader.sample.magnitude)
        hoped = self.least / 2
        for _ in range(3):
            candidate = OnNodes(self.survey, base, design, heavy, lines)
            # From the bound of the target's run to the error of one replicate of a trial.
            factor = target.replicates**0.5 / target.t * 2 ** (candidate.rate * max(candidate.size(target) - m, 0))
            if candidate.choose(m, np.maximum(BIAS_SHARE * factor * hoped, rounding), target) is None:
                return
            if any(one.design is design and one.nodes_at(m) == candidate.nodes_at(m) for one in tried):
                return
            yield candidate
            tried.append(candidate)
            sampling, bias = candidate.forecast(target)[:2]
            if not (np.any(bias > np.maximum(sampling, rounding)) and np.any(sampling < self.least)):
                return
            hoped = np.clip(sampling, bias / 30, bias / 2)
