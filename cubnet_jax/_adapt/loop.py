"""The loop of `quad` and `tune`: finders propose, candidates race, and the winner runs."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from .._engine.report import Tuning
from .._engine.rule import Rule
from .budget import OutOfBudgetError
from .candidate import Candidate, Target
from .finders import FINDERS
from .race import Race
from .runs import Runs

# Each round is for a run this many times as large as the last, and spends the second share of that on learning.
_GROWTH, _LEARNING = 4, 1 / 4
# The winner is run at the size that should meet the tolerance, if that is at most so many times the round's.
# Otherwise an interim run may take the second share.
_REACH, _INTERIM = 2, 1 / 8


class Search:
    """The finders and their race."""

    def __init__(self, race: Race) -> None:
        self.race, self.budget, self.started = race, race.problem.budget, time.perf_counter()
        self.finders = [kind(race) for kind in FINDERS]

    def learn(self, target: Target, m: int, evaluations: int, enough: Callable[[], object]) -> None:
        """One round, with trials of ``2**m`` points. Once the winner is good ``enough``, only audits go on."""
        race, budget, end = self.race, self.budget, self.budget.spent + evaluations
        race.target, race.m, settled = target, m, False
        for finder in self.finders:
            if not finder.audits and (settled := settled or not race.started or bool(enough())):
                continue
            left, before = end - budget.spent, budget.spent
            with budget.within(finder.allowance(left)):
                for candidate in finder.propose():
                    race.enter(candidate)
            end += max(budget.spent - before - int(finder.share * left), 0)  # the others do not pay for more
        if not settled:
            with budget.within(0 if enough() else end - budget.spent):
                race.finish()

    def prepare(self, target: Target) -> tuple[Candidate, Rule, int]:
        """The winner, its rule, and the evaluations left for its run. Making a rule may hand the lead to another."""
        race, end, tried, made = self.race, self.budget.spent + target.evaluations, list[Candidate](), None
        race.target = target
        while made is None or (made[0] is not race.winner() and tried.count(race.winner()) < 2):
            tried.append(winner := race.winner())
            left = target.evaluations if target.m is not None else end - self.budget.spent
            race.target = target._replace(evaluations=max(left, target.replicates))
            try:
                made = winner, *winner.prepare(race.target)
            except OutOfBudgetError:
                race.candidates.remove(winner)
                made = None
        return made[0], made[1]._replace(tuning=self.report(made[0])), made[2]

    def report(self, winner: Candidate) -> Tuning:
        race = self.race
        gain, errors = 1 / race.ratios()[winner], race.errors(race.baseline)
        if winner is not race.baseline:
            side = "below" if gain >= 1 else "above"
            reason = f"its error should be {max(gain, 1 / gain):.3g} times {side} that of Sobol'"
        elif not np.isfinite(errors).all():
            reason = "f gave NaN or infinity, so nothing could be compared"
        elif race.at_rounding(winner):
            reason = "its replicates already agree to rounding"
        else:
            reason = "no other candidate was clearly better"
        found = "".join(f"{finding}. " for finding in dict.fromkeys(race.findings))
        seconds = time.perf_counter() - self.started
        return Tuning(
            winner.name,
            f"{found}Chose {winner.name}: {reason}.",
            race.table(winner),
            race.weights,
            self.budget.spent,
            seconds,
        )


def converge(search: Search, runs: Runs) -> None:
    """Rounds of growing size, until the tolerance is met or the budget is spent."""
    with search.budget.within(math.inf):  # under a map, even the least run may be more than is left
        _rounds(search, runs)
    if runs.best is None:
        baseline = search.race.baseline
        runs.attempt(baseline, *baseline.prepare(Target(search.budget.left, runs.replicates)))


def _rounds(search: Search, runs: Runs) -> None:
    race, budget = search.race, search.budget
    size = max(runs.least, budget.spent)
    # A far smaller run than those before would pass where they have failed, since it sees less.
    while not runs.done and budget.left >= runs.replicates + budget.spent // 8 * bool(runs.best):
        race.is_last_round = last = budget.left < 2 * _GROWTH * size
        size = int(budget.left / (1 + _LEARNING)) if last else size
        # Trials are a few doublings smaller than the run, and more so as there are more candidates to afford.
        m = max(int(0.7 * math.log2(size) - 3), 1)
        target = runs.target(size)
        with budget.within(budget.left - runs.replicates):
            search.learn(target, m, min(int(_LEARNING * size), budget.left), partial(_needed, race, runs, size))
        if not race.started:  # the budget holds one run and no more
            return
        # In the last round, a run that may fall short must leave most of the budget for the next.
        needed = _needed(race, runs, min(_REACH * size, budget.left // (_GROWTH if last else 1)))
        if not needed:
            _interim(search, runs, min(max(int(_INTERIM * size), runs.replicates), budget.left))
        if (needed or last) and not runs.done:
            runs.attempt(*search.prepare(runs.target(needed or budget.left)))
            if not needed:
                return
        size *= _GROWTH


def _interim(search: Search, runs: Runs, evaluations: int) -> None:
    """A run that tests the tails beyond what is known of them. Of a costly f it also keeps a result at hand."""
    race, hopeful = search.race, search.race.hopeful()
    if race.is_last_round:
        useful = evaluations >= runs.least and hopeful.coordinates.credit < 0
    else:
        useful = evaluations >= max(runs.least, hopeful.coordinates.magnitude[0]) or race.problem.costly
    if useful:
        runs.interim(hopeful, search.report(hopeful), evaluations)


def _needed(race: Race, runs: Runs, most: int) -> int | None:
    """The evaluations with which the winner should meet the tolerance, if they are at most so many."""
    winner, target, needed = race.winner(), runs.target(most), None
    if not np.isfinite(race.errors(winner)).all():
        return min(most, runs.least)  # a run will say what is wrong
    size = float(most)
    while size >= target.least and np.all(race.errors(winner, Target(int(size), runs.replicates)) < target.goal):
        needed, size = int(size), size / 2**0.5
    return needed
