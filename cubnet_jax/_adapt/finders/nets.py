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
# Designs are compared with weighted nodes on so many axes. The best may then get them on up to the second number.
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
        designable = self.race.baseline.size(self.race.target) <= MAX_M
        plain, on_nodes = ([one for one in own if designable or not one.model] for own in self._designs(coordinates))
        yield from (Designed(self.problem, coordinates, one) for one in plain[:1])
        safe = coordinates.smooth and coordinates.credit >= 0 and not np.any(coordinates.unseen(_NODE_POINTS))
        if safe and 2 * self._lines(coordinates.maps).price <= self.budget.left:
            yield from self._on_nodes(coordinates, on_nodes)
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
        """Each design, and then the best with weights on ever more axes, until that has failed to help twice."""
        tried, first = list[OnNodes](), min(_FIRST_HEAVY, self.problem.dim)
        for design in designs:
            yield from self._balanced(coordinates, design, first * (design.model is not None), tried)
        for heavy in range(min(_MOST_HEAVY, self.problem.dim) + 1):
            best = min((one for one in tried if one.design.model), key=self.race.ratios().__getitem__, default=None)
            if best is None or heavy > max(best.heavy, first) + 2:
                return
            yield from self._balanced(coordinates, best.design, heavy, tried)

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
            choice = candidate.choose(race.m, allowed, race.target)
            if choice is None or np.all(choice.bias > np.maximum(factor * race.least_errors(), allowed)):
                return
            if any(one.design is design and one.nodes_at(race.m) == candidate.nodes_at(race.m) for one in tried):
                return
            yield candidate
            tried.append(candidate)
            error, bias = candidate.forecast(race.target), race.weighed_bias(candidate, race.target)
            if not (race.limited_by_bias(candidate) and np.any(error < race.least_errors())):
                return
            hoped = np.clip(error, bias / 30, bias / 2)
