"""The pilot run: candidates are made, given a first look, and raced."""

import dataclasses
import itertools
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._engine.report import Trial, Tuning
from .._engine.rule import Rule
from .candidates import Proposer
from .frames import LOOK_REPLICATES, NODE_POINTS, Frame, Survey
from .node_choice import Choice
from .race import BIAS_SHARE, Entrant, Race
from .recipes import Recipe, Workshop, tolerating

# Share of the batches that may go to first looks at candidates; the rest tells the best apart.
_FIRST_LOOKS = 0.7
# Nodes are first chosen for an error this far below the best so far; the first normal nodes, for the second.
_HOPE = {False: 2, True: 30}
_SHORTLIST = 3
# A frame is given up if, after so many recipes, its best is this many times behind the leader.
_FAIR_LOOKS, _LAG = 2, 4


class Found(NamedTuple):
    """A tuned rule, the pilot's RMSE of one replicate for each entry, and the recipes worth trying at another size."""

    rule: Rule
    rmse: np.ndarray
    shortlist: list[Recipe]


class Pilot:
    """One race at ``2**m`` points, within ``budget`` evaluations. Less bias than ``enough`` is not sought."""

    def __init__(
        self, workshop: Workshop, survey: Survey, m: int, budget: int, enough: np.ndarray | float = 0.0
    ) -> None:
        self.workshop, self.bench, self.survey, self.m, self.enough = workshop, workshop.bench, survey, m, enough
        self.started, self.spent_before = time.perf_counter(), self.bench.evaluations
        self.end = self.bench.evaluations + min(budget, self.bench.left)
        self.batch = 4 if budget >> m >= 96 else 2
        self._reference = self.bench.replicates(survey.frames[0].moments)[0] if survey.frames[0].resolved else None
        self._hopes: dict[Entrant, np.ndarray] = {}  # the error that its nodes were chosen for
        self._tried: dict[tuple[object, ...], Entrant] = {}

    def search(self) -> Found:
        """Among all candidates."""
        race = Race(self.bench, self._make_sobol(), self.batch, self.end, self._reference)
        proposer = Proposer(self.workshop, self.m, self._scales(race), lambda recipe: self._score(race, recipe))
        if not np.isfinite(race.rmse(race.baseline)).all():
            reason = "f gave NaN or infinity, so nothing could be compared"
        elif race.at_rounding(race.baseline):
            reason = "its replicates already agree to rounding"
        else:
            with self.bench.within(_FIRST_LOOKS * (self.end - self.bench.evaluations)):
                for recipe in self._recipes(race, proposer):
                    self._enter(race, recipe)
            reason = self._finish(race) + "".join(f", with {note}" for note in proposer.notes)
            if len(race.entrants) == 1:
                reason = "neither derivatives nor differences of f gave coordinate weights within the budget"
        return self._report(race, reason, proposer.weights)

    def carry_over(self, earlier: Found, expected: np.ndarray) -> Found:
        """Among the shortlist of a smaller size, for an RMSE near ``expected``. Stops at a rule that is good enough."""
        # More digits have room for more weighted nodes.
        leader, *rest = earlier.shortlist
        more = 1 + (self.m - earlier.rule.net.m) // 3
        heavier = [] if leader.heavy is None or leader.model is None else [leader._replace(heavy=leader.heavy + more)]
        self.batch, recipes = 4, iter([leader, *heavier, *rest])
        made = (self._make(recipe, np.maximum(BIAS_SHARE * expected / 4, self.enough)) for recipe in recipes)
        first = next(filter(None, made), None) or self._make_sobol()
        assert earlier.rule.tuning is not None
        if self.end - self.bench.evaluations < self.batch << self.m:
            reason = f"Chose {first.name}: it led at m={earlier.rule.net.m}."
            tuning = dataclasses.replace(earlier.rule.tuning, choice=first.name, reason=self.survey.told + reason)
            return Found(first.rule._replace(tuning=tuning), expected, earlier.shortlist)
        race = Race(self.bench, first, self.batch, self.end, self._reference)
        with self.bench.within(self.end - self.bench.evaluations):
            if race.biased(race.baseline):
                self._enter(race, race.baseline.recipe, race.rmse(race.baseline))
            for recipe in recipes:
                if race.batches_left() < 2 or np.all(BIAS_SHARE * race.least_error() <= self.enough):
                    break
                self._enter(race, recipe)
            for entrant in race.ranking()[:2] * (len(race.entrants) > 1):
                race.add_batch(entrant)
        winner, *others = race.ranking()
        reason = f"Chose {winner.name}: it was the best of those that led at m={earlier.rule.net.m}."
        tuning = self._tuning(race, winner, reason, earlier.rule.tuning.weights, winner)
        shortlist = _distinct([winner.recipe, *(entrant.recipe for entrant in others), *earlier.shortlist])
        return _found(race, winner, tuning, shortlist)

    def _sobol(self, frame: Frame) -> Recipe:
        name = "Sobol'" + "".join(f" on {one.describe()}" for one in frame.maps[-1:])
        return Recipe(name, frame.maps, missed=self.survey.unseen(frame, LOOK_REPLICATES << self.m))

    def _make_sobol(self) -> Entrant:
        recipe = self._sobol(self.survey.baseline(LOOK_REPLICATES << self.m))
        return Entrant(*self.workshop.make(recipe, self.m, None), recipe)

    def _recipes(self, race: Race, proposer: Proposer) -> Iterator[Recipe]:
        """Sobol' under the best frames, then the recipes of the best frame, the plain one and the cuts in turn."""
        first, *others = self.survey.frames
        baseline = self.survey.baseline(LOOK_REPLICATES << self.m)
        yield from (self._sobol(frame) for frame in self.survey.frames[:3] if frame.resolved and frame is not baseline)
        frames = [first, *(frame for frame in others if not frame.maps or any(one.follows_edges for one in frame.maps))]

        def lags(frame: Frame) -> bool:
            ratios = {entrant: race.ratio(entrant) for entrant in race.entrants}
            own = (ratio for entrant, ratio in ratios.items() if self.survey.frame_of(entrant.recipe.maps) is frame)
            return min(own, default=np.inf) > _LAG * min(ratios.values())

        def of_frame(frame: Frame) -> Iterator[Recipe]:
            missed = self.survey.unseen(frame, LOOK_REPLICATES << self.m)
            nodes_are_safe = self._reference is not None and not np.any(self.survey.unseen(frame, NODE_POINTS))
            suffix = "".join(f", on {one.describe()}" for one in frame.maps[-1:])
            if frame is first or not np.any(missed):
                for count, recipe in enumerate(proposer.recipes(frame)):
                    if count >= _FAIR_LOOKS and lags(frame):
                        return
                    if recipe.heavy is None or nodes_are_safe:
                        yield recipe._replace(name=recipe.name + suffix, missed=missed)

        yield from filter(None, itertools.chain.from_iterable(itertools.zip_longest(*map(of_frame, frames))))

    def _enter(self, race: Race, recipe: Recipe, hoped: np.ndarray | None = None) -> None:
        """Give a recipe a first look. More nodes have less bias and more variance, so look again nearer the balance."""
        if hoped is None:
            gaussian = self.bench.sampler(recipe.maps).gaussian
            hoped = race.least_error() / _HOPE[gaussian and len(race.entrants) < 3]
            # Another model for the same normal axes starts from the balance that was best for them.
            alike = [
                e for e in self._hopes if gaussian and e.recipe.maps == recipe.maps and e.recipe.heavy == recipe.heavy
            ]
            hoped = self._hopes[min(alike, key=race.ratio)] if alike else hoped
        for _ in range(3):
            allowed = np.maximum(np.maximum(BIAS_SHARE * hoped, 2 * race.rounding()), self.enough)
            entrant = self._make(recipe, allowed, np.maximum(race.least_error(), allowed / BIAS_SHARE))
            if entrant is None or race.batches_left() < 1:
                return
            race.enter(entrant)
            self._hopes[entrant] = hoped
            rmse, bias = race.rmse(entrant), race.weighed_bias(entrant)
            if race.biased(entrant) and np.any(rmse < race.least_error()):
                hoped = np.minimum(np.maximum(rmse, bias / 30), bias / 2)
            elif np.all(rmse > 2 * hoped) and np.all(hoped < race.least_error() / 1.5):
                hoped = np.minimum(rmse, race.least_error()) / 1.5
            else:
                return

    def _make(self, recipe: Recipe, allowed: np.ndarray, to_beat: np.ndarray | float = np.inf) -> Entrant | None:
        """``None`` if the recipe has no nodes to offer, has been tried with them, or loses by their bias alone."""
        choice: Choice | None = None
        if recipe.heavy is not None:
            choice = self.workshop.choose_nodes(recipe, self.m, allowed, (self.end - self.spent_before) / 16)
            if choice is None or np.all(choice.bias > BIAS_SHARE * to_beat):
                return None
        nodes = () if choice is None else (one.values[:2].tobytes() for one in choice.nodes)
        name = (*_identity(recipe._replace(heavy=None)), *nodes)
        if name in self._tried:
            return None
        self._tried[name] = Entrant(*self.workshop.make(recipe, self.m, choice), recipe)
        return self._tried[name]

    def _score(self, race: Race, recipe: Recipe) -> float:
        own = (e for e in race.entrants if _identity(e.recipe)[1:] == _identity(recipe)[1:])
        return min(map(race.ratio, own), default=np.inf)

    def _finish(self, race: Race) -> str:
        with self.bench.within(self.end - self.bench.evaluations):
            race.finish()
        if race.winner() is race.baseline:
            return "no other candidate was clearly better on the pilot run"
        gain = 1 / race.ratio(race.winner())
        return f"on the pilot run its error was {gain:.3g} times below that of {race.baseline.name}"

    def _scales(self, race: Race) -> np.ndarray:
        """Sobol's error in each entry, so that the weights serve all outputs, whatever their units."""
        tiny = self.bench.for_each_entry(tuple(np.finfo(out.dtype).tiny for out in self.bench.integrand.outputs))
        return np.where(race.rmse(race.baseline) > tiny, race.rmse(race.baseline), 1)

    def _report(self, race: Race, reason: str, weights: np.ndarray | None) -> Found:
        winner = race.winner()
        tuning = self._tuning(race, winner, f"Chose {winner.name}: {reason}.", weights, race.baseline)
        close = (e.recipe for e in race.ranking() if race.ratio(e) < min(1, 10 * race.ratio(winner)))
        shortlist = _distinct([winner.recipe, *close])
        return _found(race, winner, tuning, shortlist)

    def _tuning(self, race: Race, winner: Entrant, reason: str, weights: np.ndarray | None, unit: Entrant) -> Tuning:
        def trial(entrant: Entrant) -> Trial:
            note = "chosen" if entrant is winner else "limited by bias" * race.biased(entrant)
            return Trial(entrant.name, len(entrant.estimates), race.ratio(unit) / race.ratio(entrant), note)

        return Tuning(
            choice=winner.name,
            reason=self.survey.told + reason,
            trials=tuple(map(trial, race.entrants)),
            weights=weights,
            evaluations=self.bench.evaluations - self.spent_before,
            seconds=time.perf_counter() - self.started,
        )


def _found(race: Race, winner: Entrant, tuning: Tuning, shortlist: list[Recipe]) -> Found:
    rule = tolerating(winner.rule, winner.bias, race.magnitude)._replace(tuning=tuning)
    return Found(rule, race.error(winner), shortlist[:_SHORTLIST])


def _identity(recipe: Recipe) -> tuple[object, ...]:
    """Its name, unless it has a model; then all else that tells it apart."""
    model = recipe.model
    parts = (
        () if model is None else (model.gamma.tobytes(), model.curvature is None, model.antithetic, id(model.shapes))
    )
    return (model is None and recipe.name, tuple(map(id, recipe.maps)), recipe.heavy, *parts)


def _distinct(recipes: Iterable[Recipe]) -> list[Recipe]:
    return list({_identity(recipe): recipe for recipe in recipes}.values())
