"""One round of the search: who may spend how many evaluations, and in what order. It alone holds the race."""

import bisect
import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._engine.budget import OutOfBudgetError
from .._engine.report import Tuning
from .._engine.rule import Rule
from .._engine.tolerance import excess
from .candidate import Candidate, ratio, reducible
from .problem import Problem
from .proposers import PROPOSERS, Brief, Proposer
from .race import Race
from .sizes import LEAST_SEARCH, OVERHEAD, SAMPLE_SHARE
from .survey.survey import Survey
from .target import Target

# What may show a bound to be false cannot wait for a large round. Each such turn may take its share of so many
# evaluations, if the budget has them.
RESERVE = 2**21
# A costly f has no reserve, unless it is a logarithm or a likelihood, which is nearly always a peak.
_COSTLY_RESERVE = 2**15
# Each step of the survey takes at most this share of what it draws on, as does an advance on the last run.
_STEP_SHARE = 1 / 3
# The best of many small trials may promise a bound that is so many times too small.
_FLATTERY = 8


class Schedule:
    """The survey, the proposers and the race of one call."""

    def __init__(self, problem: Problem, without: type[Proposer] | None = None) -> None:
        self.problem, self.budget, self.survey = problem, problem.budget, Survey(problem)
        self.baseline = Candidate(self.survey, self.survey.plain)
        self._race = Race(self.baseline)
        self._proposers = [kind() for kind in PROPOSERS if kind is not without]
        self._started_at = time.perf_counter()
        self._end = 0  # what will have been spent when the present round ends

    def begin(self, target: Target, m: int, evaluations: int) -> None:
        """The survey and a trial of Sobol', with which every round starts."""
        self._race.target, self._race.m, self._end = target, m, self.budget.spent + evaluations
        self._survey(target)

    def learn(self, target: Target, m: int, evaluations: int, last: bool, enough: Callable[[], bool]) -> None:
        """A round with trials of ``2**m`` evaluations. Once the winner is good ``enough``, only urgent turns follow."""
        race = self._race
        self.begin(target, m, evaluations)
        if not self.started:  # nothing can be compared
            return
        settled = False
        for proposer in self._proposers:
            if not proposer.urgent:
                settled = settled or enough()
                if settled:
                    continue
            with self._turn(proposer.share, proposer.urgent, proposer.advance if last else 0):
                for candidate in proposer.propose(self.survey, self._brief(last)):
                    race.enter(candidate)
        if not (settled or enough()):
            with self._turn(1):
                race.finish()

    def _survey(self, target: Target) -> None:
        """Peaks come first, since they set the units of a logarithm. The other steps read the plain points."""
        survey, race = self.survey, self._race
        with self._turn(_STEP_SHARE, urgent=True):
            survey.look_for_peaks()
        with self._turn(_STEP_SHARE, urgent=True):
            if target.reused and self.budget.left >= LEAST_SEARCH:  # no run will follow to test the tails
                self.baseline.pilot(SAMPLE_SHARE * self.budget.left)
        with self._turn(1):
            if not self.started:
                race.enter(self.baseline)
            race.retry_sobol()
        if self.started:
            for step in survey.look_for_pole, survey.look_for_event, survey.look_far_out:
                with self._turn(_STEP_SHARE, urgent=True):
                    step()

    def _brief(self, last: bool) -> Brief:
        race, leader = self._race, self.winner()
        errors = np.maximum(self.baseline.sample.rmse, leader.sample.rmse)
        tiny = self.problem.for_each_entry(tuple(np.finfo(out.dtype).tiny for out in self.problem.integrand.outputs))
        scales = np.where((errors > tiny) & (errors < np.inf), errors, 1)
        return Brief(race.target, race.m, last, leader, race.promising(), scales)

    @contextmanager
    def _turn(self, share: float, urgent: bool = False, advance: float = 0) -> Iterator[None]:
        """A block that ends once it has spent its share of the round. The arguments are as in `Proposer`."""
        budget, before = self.budget, self.budget.spent
        own = share * (self._end - before)
        allowed = max(own, min(advance, _STEP_SHARE * budget.left))
        if urgent:
            allowed = max(allowed, share * min(self._reserve, budget.left))
        with budget.within(allowed):
            yield
        self._end += max(budget.spent - before - int(own), 0)  # later turns do not pay for what it took beyond

    @property
    def _reserve(self) -> int:
        if not self.problem.costly:
            return RESERVE
        return _COSTLY_RESERVE if self.problem.traits.scaled else 0

    @property
    def started(self) -> bool:
        """Whether the baseline has had a trial."""
        return bool(self._race.candidates)

    def winner(self) -> Candidate:
        return self._race.winner()

    def best_if_tails_pass(self) -> Candidate:
        return self._race.best_if_tails_pass()

    def needed(self, target: Target) -> int | None:
        """The evaluations with which the winner should meet the goal, if the target has so many."""
        winner = self.winner()
        if not np.isfinite(self._race.forecast(winner).total).all():
            return min(target.evaluations, target.least)  # a run will say what is wrong

        def falls_short(size: int) -> bool:
            return not np.all(reducible(self._race.forecast(winner, target._replace(evaluations=size))) < target.goal)

        sizes = (int(target.evaluations / 2 ** (k / 2)) for k in itertools.count())
        falling = list(itertools.takewhile(lambda size: size >= max(target.least, 1), sizes))
        if not falling or falls_short(falling[0]):
            return None
        return falling[bisect.bisect(falling, False, 1, key=falls_short) - 1]

    def excess(self, target: Target) -> float:
        """The winner's bound in the target's run, over the goal."""
        return float(excess(self._race.forecast(self.winner(), target).total, target.goal))

    def thrifty_rival(self, target: Target) -> Candidate | None:
        """One that can use only a small part of the target's evaluations, and may yet do better than the winner."""
        race, winner = self._race, self.winner()
        thrifty = [
            one for one in race.candidates if one.planned_evaluations(target) < 2 * OVERHEAD * target.evaluations
        ]
        leading = race.forecast(winner, target)
        lags = {one: ratio(race.forecast(one, target), leading) for one in thrifty}
        best = min(lags, key=lags.__getitem__, default=winner)
        return best if winner not in lags and lags.get(best, np.inf) < _FLATTERY else None

    def drop_coarse(self, target: Target) -> list[Candidate]:
        """Bar those whose rounding alone is twice Sobol's whole bound in the target's run."""
        race, finest = self._race, self._race.forecast(self.baseline, target).total
        coarse = [one for one in race.candidates if np.all(race.forecast(one, target).rounding >= 2 * finest)]
        for one in coarse:
            one.failed = self.budget.total, np.inf
        return coarse

    def nothing_to_gain(self) -> bool:
        """Whether Sobol' is not finite, or is as good as floats allow on an f that can hide nothing."""
        if not np.isfinite(self._race.forecast(self.baseline).total).all():
            return True
        return self.problem.traits.smooth and self._race.at_rounding(self.baseline)

    def prepare_rival(self, rival: Candidate, target: Target) -> tuple[Candidate, Rule, int]:
        rule, evaluations = rival.prepare(target)
        return rival, rule._replace(tuning=self.report(rival)), evaluations

    def prepare(self, target: Target) -> tuple[Candidate, Rule, int]:
        """The winner, its rule, and the evaluations left for its run. Making a rule may hand the lead to another."""
        race, before, tried, made = self._race, self.budget.spent, list[Candidate](), None
        race.target = target
        while made is None or (made[0] is not race.winner() and tried.count(race.winner()) < 2):
            tried.append(winner := race.winner())
            race.target = target.after(self.budget.spent - before)
            try:
                made = winner, *winner.prepare(race.target)
            except OutOfBudgetError:
                race.candidates.remove(winner)
                made = None
        winner, rule, evaluations = made
        return winner, rule._replace(tuning=self.report(winner)), evaluations

    def report(self, winner: Candidate) -> Tuning:
        race = self._race
        if winner is not self.baseline:
            gain = 1 / race.ratios()[winner]
            side = "below" if gain >= 1 else "above"
            reason = f"its error should be {max(gain, 1 / gain):.3g} times {side} that of Sobol'"
        elif not np.isfinite(race.forecast(winner).total).all():
            reason = "f gave NaN or infinity, so nothing could be compared"
        elif race.at_rounding(winner):
            reason = "its replicates already agree to rounding"
        else:
            reason = "no other candidate was clearly better"
        found = "".join(f"{finding}. " for finding in dict.fromkeys(self.survey.findings))
        return Tuning(
            choice=winner.name,
            reason=f"{found}Chose {winner.name}: {reason}.",
            trials=race.table(winner),
            weights=self.survey.weights,
            evaluations=self.budget.spent,
            seconds=time.perf_counter() - self._started_at,
        )
