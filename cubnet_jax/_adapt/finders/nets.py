"""Rates of change that differ between the axes, for which nets are designed, on nodes or plain digits."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._maps.learnt import Map
from ..._nets.design import MAX_M
from ..candidate import BIAS_SHARE, Candidate
from ..coordinates import Coordinates
from ..design import sensitivity
from ..design.menu import Menu
from ..design.nodes import AxisBias
from ..design.recipes import Designed, OnNodes, Recipe
from ..race import Race
from .base import Finder

# A rule with nodes counts as so many points in finding a peak: the lines that measure its bias must cross it.
_NODE_POINTS = 10**4
# Nodes are first chosen for an error this far below the best so far; the first normal nodes, for the second.
_HOPE, _NORMAL_HOPE = 2, 30
# The menu is gone through anew once trials have this many more digits. Between, the race keeps its leaders current.
_RENEWAL = 2
# It stops after so many recipes, if the best of them is this many times behind the leader.
_FAIR_TRIALS, _HOPELESS = 4, 100


class Nets(Finder):
    """Goes through the menus of the promising coordinates in turn."""

    share = 0.7

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.rates: dict[Coordinates, tuple[int, sensitivity.Sensitivity | None]] = {}
        self.lines: dict[tuple[Map, ...], AxisBias] = {}
        self.searched: dict[Coordinates, int] = {}  # the size of the trials when each was last searched

    def propose(self) -> Iterator[Candidate]:
        # A design gains less than the size of its net, so it cannot catch a leader that is further ahead of Sobol'.
        target, ratios = self.race.target, self.race.ratios()
        hope = min(ratio / 2 ** one.size(target) for one, ratio in ratios.items() if one.stands_for_coordinates)
        if target.m is None and min(ratios.values()) < hope:
            return
        due = [one for one in self.race.promising() if self.race.m >= self.searched.get(one, -_RENEWAL) + _RENEWAL]
        yield from filter(None, itertools.chain.from_iterable(itertools.zip_longest(*map(self._search, due))))

    def _search(self, coordinates: Coordinates) -> Iterator[Candidate]:
        race, tried = self.race, dict[tuple[object, ...], list[Designed]]()

        def score(recipe: Recipe) -> float:
            return min(map(race.ratios().__getitem__, tried.get(recipe.identity, [])), default=np.inf)

        safe = coordinates.smooth and coordinates.credit >= 0 and not np.any(coordinates.unseen(_NODE_POINTS))
        price = self._lines(coordinates, ()).price
        safe = (
            safe
            and 3 * price <= self.budget.left
            and (race.target.m is not None or 4 * price <= race.target.evaluations)
        )
        menu = Menu(self.problem.dim, safe, score, lambda maps: self._lines(coordinates, maps).shapes(race.scales()))
        # Gradients do not show the ripples of a fitted map. A design ignores them, and falls behind only at full size.
        rippled = race.target.m is None and not coordinates.smooth and any(one.reweights for one in coordinates.maps)
        for recipe in self._recipes(coordinates, menu):
            self.searched[coordinates], ours = race.m, list(itertools.chain(*tried.values()))
            ratios = race.ratios()
            if (
                race.target.m is None
                and len(ours) >= _FAIR_TRIALS
                and min(map(ratios.__getitem__, ours)) > _HOPELESS * min(ratios.values())
            ):
                return
            unfit = recipe.model is not None and (rippled or race.baseline.size(race.target) > MAX_M)
            if recipe.identity not in tried and not unfit:
                own = tried[recipe.identity] = []
                for candidate in (
                    self._on_nodes(coordinates, recipe, ours)
                    if recipe.heavy is not None
                    else [Designed(self.problem, coordinates, recipe)]
                ):
                    yield candidate
                    own.append(candidate)

    def _recipes(self, coordinates: Coordinates, menu: Menu) -> Iterator[Recipe]:
        problem, maps = self.problem, coordinates.maps
        if problem.sampler(maps).gaussian:
            if (gradients := coordinates.gradients) is not None:
                self._note(gradients.rates(None)[0], gradients.source)
                widen = not any(one.reweights or one.shifts for one in maps)
                yield from menu.in_normal_coordinates(gradients, widen)
            return
        products = sensitivity.affordable(problem.dim, self.budget.left / 3)
        if products > 2 * self.rates.get(coordinates, (0,))[0]:
            self.rates[coordinates] = products, sensitivity.measure(problem, maps, self.race.scales(), products)
        if (rates := self.rates.get(coordinates, (0, None))[1]) is not None:
            self._note(rates.slope, rates.source)
            yield from menu.on_the_cube(rates, not problem.traits.smooth)

    def _note(self, weights: np.ndarray, source: str) -> None:
        self.race.weights = weights
        self.race.findings.append(f"The weights of the axes are from {source}")

    def _lines(self, coordinates: Coordinates, maps: tuple[Map, ...]) -> AxisBias:
        if (maps := coordinates.maps + maps) not in self.lines:
            self.lines[maps] = AxisBias(self.problem, maps)
        return self.lines[maps]

    def _on_nodes(self, coordinates: Coordinates, recipe: Recipe, earlier: list[Designed]) -> Iterator[OnNodes]:
        """More nodes have less bias and more variance, so a recipe is tried again nearer the balance."""
        race, lines = self.race, self._lines(coordinates, recipe.maps)
        hoped = race.least_errors() / (_NORMAL_HOPE if lines.gaussian and len(earlier) < 2 else _HOPE)
        # Another model for the same normal axes starts from the balance that was best for them.
        alike = [one for one in earlier if (one.recipe.maps, one.recipe.heavy) == (recipe.maps, recipe.heavy)]
        if alike and lines.gaussian:
            hoped = min(alike, key=race.ratios().__getitem__).hoped
        known = {
            one.nodes_at(race.m)
            for one in earlier
            if one.recipe._replace(heavy=None).identity == recipe._replace(heavy=None).identity
        }
        for _ in range(3):
            candidate, least = OnNodes(self.problem, coordinates, recipe, lines), race.least_errors()
            # From standard errors of the target's run to the RMSE of one replicate of a trial.
            factor = race.target.replicates**0.5 * 2 ** (candidate.rate * max(candidate.size(race.target) - race.m, 0))
            allowed, candidate.hoped = np.maximum(BIAS_SHARE * factor * hoped, 2 * race.rounding()), hoped
            choice = candidate.choose(race.m, allowed, race.target)
            if (
                choice is None
                or candidate.nodes_at(race.m) in known
                or np.all(choice.bias > np.maximum(BIAS_SHARE * factor * least, allowed))
            ):
                return
            known.add(candidate.nodes_at(race.m))
            yield candidate
            error, bias = candidate.forecast(race.target), race.weighed_bias(candidate, race.target)
            if race.limited_by_bias(candidate) and np.any(error < race.least_errors()):
                hoped = np.minimum(np.maximum(error, bias / 30), bias / 2)
            elif np.all(error > 2 * hoped) and np.all(hoped < race.least_errors() / 1.5):
                hoped = np.minimum(error, race.least_errors()) / 1.5
            else:
                return
