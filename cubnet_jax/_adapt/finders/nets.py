"""Rates of change that differ between the axes, for which nets are designed, on nodes or plain digits."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._maps.learnt import Map
from ..._nets.design import MAX_M
from ..candidate import BIAS_SHARE, Candidate
from ..coordinates import Coordinates
from ..design import models, sensitivity
from ..design.designed import Designed, OnNodes
from ..design.models import Design, Designs
from ..design.nodes import AxisBias
from ..race import Race
from .base import Finder

# A rule with nodes counts as so many points in finding a peak: the lines that measure its bias must cross it.
_NODE_POINTS = 10**4
# Nodes are first chosen for an error this far below the best so far.
_HOPE = 2
# Weighted nodes are first tried on so many axes, and on up to the second number.
_FIRST_HEAVY, _MOST_HEAVY = 2, 7


class Nets(Finder):
    """Tries the designs for the promising coordinates, by turns."""

    share = 0.7

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.rates: dict[Coordinates, tuple[int, sensitivity.Sensitivity | None]] = {}
        self.lines: dict[tuple[Map, ...], AxisBias] = {}

    def propose(self) -> Iterator[Candidate]:
        searches = map(self._search, self.race.promising())
        yield from filter(None, itertools.chain.from_iterable(itertools.zip_longest(*searches)))

    def _search(self, coordinates: Coordinates) -> Iterator[Candidate]:
        # A design ignores the ripples of a fitted map. It falls behind at sizes that `quad`'s trials do not reach.
        rippled = coordinates.rippled and self.race.target.m is None
        designable = self.race.baseline.size(self.race.target) <= MAX_M and not rippled
        designs = self._designs(coordinates)
        plain = [one for one in designs.plain if designable or not one.model]
        yield from (Designed(self.problem, coordinates, one) for one in plain[:1])
        safe = coordinates.smooth and coordinates.credit >= 0 and not np.any(coordinates.unseen(_NODE_POINTS))
        if safe and 2 * self._lines(coordinates.maps).price <= self.budget.left:
            if designs.paper:
                yield from self._balanced(coordinates, designs.paper, 0, [])
            if designs.on_nodes and designable:
                yield from self._on_nodes(coordinates, designs.on_nodes)
        yield from (Designed(self.problem, coordinates, one) for one in plain[1:])

    def _designs(self, coordinates: Coordinates) -> Designs:
        problem, maps = self.problem, coordinates.maps
        if (gradients := coordinates.gradients) is not None:
            self._note(gradients.rates(None)[0], gradients.source)
            return models.in_normal_coordinates(gradients)
        known, rates = self.rates.get(coordinates, (0, None))
        products = sensitivity.affordable(problem.dim, self.budget.left / 3)
        if products > 2 * known and not problem.sampler(maps).gaussian:
            rates = sensitivity.measure(problem, maps, self.race.scales(), products)
            self.rates[coordinates] = products, rates
        if rates is None:
            return Designs([], [])
        self._note(rates.slope, rates.source)
        return models.on_the_cube(rates)

    def _note(self, weights: np.ndarray, source: str) -> None:
        self.race.weights = weights
        self.race.findings.append(f"The weights of the axes are from {source}")

    def _lines(self, maps: tuple[Map, ...]) -> AxisBias:
        if maps not in self.lines:
            self.lines[maps] = AxisBias(self.problem, maps)
        return self.lines[maps]

    def _on_nodes(self, coordinates: Coordinates, designs: list[Design]) -> Iterator[OnNodes]:
        """The number of weighted axes for the first design; the others with that; and the number for the best."""
        tried, first = list[OnNodes](), min(_FIRST_HEAVY, self.problem.dim)

        def best() -> tuple[Design, int]:
            one = min(tried, key=self.race.ratios().__getitem__, default=None)
            return (designs[0], first) if one is None else (one.design, one.heavy)

        def counts(design: Design) -> Iterator[OnNodes]:
            for heavy in (*range(first, min(_MOST_HEAVY, self.problem.dim) + 1), *range(first)):
                if heavy <= best()[1] + 2:  # more have not yet failed to help twice
                    yield from self._balanced(coordinates, design, heavy, tried)

        yield from counts(designs[0])
        for design in designs[1:]:
            yield from self._balanced(coordinates, design, best()[1], tried)
        if best()[0] is not designs[0]:
            yield from counts(best()[0])

    def _balanced(
        self, coordinates: Coordinates, design: Design, heavy: int, tried: list[OnNodes]
    ) -> Iterator[OnNodes]:
        """More nodes have less bias and more variance. They are added while bias alone keeps it from the lead."""
        race, lines = self.race, self._lines(coordinates.maps + design.maps)
        hoped = race.least_errors() / _HOPE
        for _ in range(3):
            candidate = OnNodes(self.problem, coordinates, design, heavy, lines)
            # From standard errors of the target's run to the bias that suits one replicate of a trial.
            digits = candidate.rate * max(candidate.size(race.target) - race.m, 0)
            factor = BIAS_SHARE * race.target.replicates**0.5 * 2**digits
            allowed = np.maximum(factor * hoped, 2 * race.rounding())
            if candidate.choose(race.m, allowed, race.target) is None:
                return
            if any(one.design is design and one.nodes_at(race.m) == candidate.nodes_at(race.m) for one in tried):
                return
            yield candidate
            tried.append(candidate)
            error, bias = candidate.forecast(race.target), race.weighed_bias(candidate, race.target)
            if not (race.limited_by_bias(candidate) and np.any(error < race.least_errors())):
                return
            hoped = np.clip(error, bias / 30, bias / 2)
