"""Choosing the best candidate from few replicates, without falling behind scrambled Sobol' by bad luck."""

import math

import numpy as np
from scipy.special import chdtri, fdtri

from .._engine.bound.error_budget import ErrorBudget
from .._engine.report import Trial
from .._engine.tolerance import MOST_EXCESS
from .candidate import Candidate, is_rounding, ratio
from .coordinates import Coordinates
from .sizes import REPLICATES, TRIAL_REPLICATES
from .target import Target

# Sobol' gives way only to a rule that looks this much better, and that is no worse with the target's confidence.
_MARGIN = 1.25
# At a jump much of any rule's variance comes from a few replicates in a hundred, which a trial may miss.
_JUMP_MARGIN = 3
# Where the tails have failed, the spread of the replicates is taken to be so many times too small.
_DISTRUST = 16
# Candidates are ranked by the ratio that they are no worse than with this confidence,
_CAUTIOUS = 0.75
# and stay in the race for as long as they have this chance of being better than the leader.
_OPTIMISTIC = 0.1


class Race:
    """The candidates so far, compared by their forecasts for the ``target``. Trials have ``2**m`` evaluations."""

    target: Target
    m: int

    def __init__(self, baseline: Candidate) -> None:
        self.baseline = baseline
        self.candidates: list[Candidate] = []

    def enter(self, candidate: Candidate) -> None:
        """With a trial, unless it is new and brings its own."""
        if not candidate.tried or candidate in self.candidates:
            candidate.try_out(self.m, TRIAL_REPLICATES)
        if candidate not in self.candidates:
            self.candidates.append(candidate)

    def forecast(self, candidate: Candidate, target: Target | None = None) -> ErrorBudget:
        forecast = candidate.forecast(target or self.target)
        if not candidate.coordinates.tails.failed:
            return forecast
        if candidate.tests_tails:
            return forecast._replace(sampling=_DISTRUST * forecast.sampling)
        return forecast._replace(sampling=np.full_like(forecast.sampling, np.inf))

    def ratios(self) -> dict[Candidate, float]:
        """Each one's bound over the baseline's. Where that is not finite, the others are still ranked."""
        forecasts = {one: self.forecast(one) for one in (self.baseline, *self.candidates)}
        totals = np.array([forecast.total for forecast in forecasts.values()])
        with np.errstate(over="ignore"):
            hopeless = MOST_EXCESS * np.max(totals, 0, where=np.isfinite(totals), initial=np.finfo(float).tiny)
        for one, forecast in forecasts.items():
            forecasts[one] = forecast._replace(sampling=np.fmin(forecast.sampling, hopeless))
        return {one: ratio(forecasts[one], forecasts[self.baseline]) for one in self.candidates}

    def retry_sobol(self) -> None:
        """Rates differ between coordinates, so each is tried again as trials grow: the less often, the more it lags."""
        ratios = self.ratios()
        for one, own in ratios.items():
            lag = math.log2(own / min(ratios.values()))
            if one.is_sobol and self.m - one.sample.m > max(lag / 2, 1):
                self.enter(one)

    def finish(self) -> None:
        """Give further trials to those that may still be the best, until the budget stops it or one has won."""
        while len(self.candidates) > 1:
            ratios, trials = self.ratios(), {one: one.replicates_at(self.m) for one in self._field()}
            chosen = leader = min(trials, key=lambda one: self._limit(one, ratios, _CAUTIOUS))
            # The best of many first trials is flattered. And under a shift one dual vector may dominate, so that
            # replicates take two values and a few agree by chance. So a leader gets a second trial.
            if trials[leader] >= 2 * TRIAL_REPLICATES:
                hopes = {one: self._limit(one, ratios, _OPTIMISTIC) for one in trials}
                rivals = [one for one in trials if hopes[one] < self._limit(leader, ratios, _CAUTIOUS)]
                chosen = min(rivals, key=lambda one: (trials[one], hopes[one]))
                if len(rivals) == 1 or trials[chosen] >= REPLICATES or self.at_rounding(leader):
                    return
            self.enter(chosen)

    def winner(self) -> Candidate:
        ratios, field = self.ratios(), self._field()

        def beats_baseline(one: Candidate) -> bool:
            luck = fdtri(self.baseline.sample.count - 1, one.sample.count - 1, self.target.confidence) ** 0.5
            return ratios[one] * max(_JUMP_MARGIN if one.may_jump else _MARGIN, luck) < 1

        clear = filter(beats_baseline, field) if self.baseline in field else field
        return min(clear, key=lambda one: self._limit(one, ratios, _CAUTIOUS), default=self.baseline)

    def best_if_tails_pass(self) -> Candidate:
        """Tails that have failed may pass in a larger run."""
        baseline = self.baseline.forecast(self.target)
        able = (one for one in self.candidates if one.tests_tails)
        return min(able, key=lambda one: ratio(one.forecast(self.target), baseline))

    def promising(self) -> list[Coordinates]:
        """The best coordinates to build on, and the best that smooth f, since that pays most once it is built on."""
        ranked = [one.coordinates for one in sorted(self._field(), key=self.ratios().__getitem__)]
        ranked = [one for one in ranked if not one.final]
        return list(dict.fromkeys(ranked[:1] + [one for one in ranked if one.removes_edges][:1]))

    def at_rounding(self, candidate: Candidate) -> bool:
        return bool(np.all(is_rounding(self.forecast(candidate))))

    def table(self, winner: Candidate) -> tuple[Trial, ...]:
        def note(one: Candidate) -> str:
            if one is winner:
                return "chosen"
            forecast = self.forecast(one)
            return "limited by bias" if np.any(forecast.bias > forecast.sampling + forecast.rounding) else ""

        return tuple(Trial(one.name, one.sample.count, 1 / own, note(one)) for one, own in self.ratios().items())

    def _field(self) -> list[Candidate]:
        followers = [one for one in self.candidates if one.coordinates.has_edge_map]
        return followers if self.target.edges and followers else self.candidates

    def _limit(self, candidate: Candidate, ratios: dict[Candidate, float], level: float) -> float:
        """A confidence limit for the true ratio. Replicates of a smaller size count as one trial."""
        freedom = (candidate.replicates_at(self.m) or TRIAL_REPLICATES) - 1
        return ratios[candidate] * (freedom / chdtri(freedom, level)) ** 0.5
