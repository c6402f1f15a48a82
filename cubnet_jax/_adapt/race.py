"""Choosing the best candidate from few replicates, without falling behind scrambled Sobol' by bad luck."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from .._engine.report import Trial
from .candidate import BIAS_SHARE, Candidate, Sample, Target
from .coordinates import Coordinates
from .problem import Problem

# Sobol' gives way only to a rule that looks this much better, and that is no worse with this confidence.
_MARGIN, _CONFIDENCE = 1.25, 0.95
# At a jump much of any rule's variance comes from a few replicates in a hundred, which a trial may miss.
_JUMP_MARGIN = 3
# Under a shift one dual vector may dominate, so that replicates take two values and a few agree by chance. The best
# of many first trials is also flattered. So a leader is confirmed on the first number; the second ends all doubt.
_CONFIRMING_REPLICATES, MOST_REPLICATES = 8, 32
_TRIAL_REPLICATES = 4
# Missing mass makes a rule look precise, so it counts as this many standard errors. A tail that has failed is a factor.
_UNSEEN, _DISTRUST = 3, 16


class Idea(NamedTuple):
    """A candidate that takes long to make, and so waits until it is wanted."""

    wanted: Callable[[], bool]
    price: float  # evaluations
    make: Callable[[], Candidate]


class Race:
    """The candidates so far, compared by their forecasts for the ``target``. Trials have ``2**m`` points."""

    target: Target
    m: int
    is_last_round = False  # of `quad`: whether the target's run will take most of what is left

    def __init__(self, problem: Problem, edges: bool = False) -> None:
        """With ``edges``, a candidate that follows them wins if there is any."""
        self.problem, self.plain, self.edges = problem, Coordinates(), edges
        self.baseline, self.candidates = Candidate(problem, self.plain), list[Candidate]()
        self.findings: list[str] = []  # what the finders have found, in plain words
        self.ideas: list[Idea] = []
        self.weights: np.ndarray | None = None  # of the coordinates, if a finder has measured them

    @property
    def started(self) -> bool:
        """Whether the baseline has had a trial, without which nothing can be compared."""
        return self.baseline in self.candidates

    def enter(self, candidate: Candidate) -> None:
        """With a trial, unless it brings its own."""
        if not candidate.samples or candidate in self.candidates:
            candidate.measure(self.m, _TRIAL_REPLICATES)
        if candidate not in self.candidates:
            self.candidates.append(candidate)

    def errors(self, candidate: Candidate, target: Target | None = None, distrust: float = _DISTRUST) -> np.ndarray:
        """The forecast with all that counts against it, as a standard error for each entry."""
        target = target or self.target
        missed = np.maximum(candidate.coordinates.unseen(target.evaluations), self.missed(candidate, candidate.sample))
        error = candidate.forecast(target) * (distrust if candidate.coordinates.credit < 0 else 1)
        return np.hypot(error, _UNSEEN * missed + self.weighed_bias(candidate, target))

    def missed(self, candidate: Candidate, sample: Sample) -> np.ndarray:
        """How far a sample is from one that has seen more, where that is beyond chance.

        Points see more than nodes, and lines that cross every edge more than points. Else the larger |f| has.
        """
        missed, rank = np.zeros(len(self.problem.eps)), (not candidate.biased, candidate.coordinates.sees_past_edges)
        for other in self.candidates:
            sure = [one for one in other.samples if one.m and len(one.values) >= MOST_REPLICATES]
            if other.biased or not sure:
                continue
            theirs, own = sure[-1], (True, other.coordinates.sees_past_edges)
            if own > rank or (own == rank and other.coordinates is not candidate.coordinates):
                with np.errstate(invalid="ignore"):
                    gap = abs(sample.mean - theirs.mean)
                    noise = self._noise(candidate, sample) + self._noise(other, theirs) + candidate.bias
                    sees_more = own > rank and other.coordinates.credit >= 0
                    telling = (gap > noise) & (sees_more | (theirs.magnitude > sample.magnitude))
                missed = np.maximum(missed, np.where(telling, gap, 0))
        return missed

    def _noise(self, candidate: Candidate, sample: Sample) -> np.ndarray:
        """At a jump all replicates may agree and still be one point off."""
        rounding = (100 + 4 * candidate.magnification) * self.problem.eps
        jumps = candidate.may_jump and sample.m > 0
        return sample.noise + (rounding + jumps * 2.0**-sample.m) * sample.magnitude

    def weighed_bias(self, candidate: Candidate, target: Target) -> np.ndarray:
        bias = np.fmin(candidate.expected_bias(target), 1e300)
        noise = self.problem.eps * candidate.sample.magnitude
        return np.where(bias <= noise, 0, bias / BIAS_SHARE / target.replicates**0.5)

    def rounding(self) -> np.ndarray:
        """For each entry, the RMSE below which rules cannot be told apart."""
        magnitude = np.max([one.sample.magnitude for one in self.candidates], axis=0)
        return np.maximum(self.problem.eps * magnitude / 2, np.finfo(np.float64).tiny)

    def ratios(self, distrust: float = _DISTRUST) -> dict[Candidate, float]:
        """Each one's error over the baseline's. Among many outputs those that gain least count most."""
        errors = np.array([self.errors(one, None, distrust) for one in self.candidates])
        floor, baseline = self.rounding() / self.target.replicates**0.5, errors[self.candidates.index(self.baseline)]
        with np.errstate(all="ignore"):
            ratios = np.clip(
                np.nan_to_num(np.maximum(errors, floor) / np.maximum(baseline, floor), nan=1), 1e-100, 1e100
            )
        # An output that both get to rounding, such as a constant, says nothing about either.
        telling = np.maximum(errors, baseline) > 2 * floor
        means = np.where(telling.any(1), (telling * ratios**2).sum(1) / np.maximum(telling.sum(1), 1), 1)
        return dict(zip(self.candidates, np.sqrt(means).tolist(), strict=True))

    def at_rounding(self, candidate: Candidate) -> bool:
        return bool(np.all(self.errors(candidate) <= 2 * self.rounding() / self.target.replicates**0.5))

    def scales(self) -> np.ndarray:
        """An error in each entry, by which outputs are compared whatever their units."""
        errors = np.maximum(self.baseline.sample.rmse, self.winner().sample.rmse)
        tiny = self.problem.for_each_entry(tuple(np.finfo(out.dtype).tiny for out in self.problem.integrand.outputs))
        return np.where((errors > tiny) & (errors < np.inf), errors, 1)

    def limited_by_bias(self, candidate: Candidate) -> bool:
        return bool(np.any(self.weighed_bias(candidate, self.target) > candidate.forecast(self.target)))

    def least_errors(self) -> np.ndarray:
        return np.min([self.errors(one) for one in self.candidates], axis=0)

    def promising(self) -> list[Coordinates]:
        """The best coordinates to build on, and the best that smooth f, since that pays most once it is built on."""
        ranked = [one.coordinates for one in sorted(self._field(), key=self.ratios().__getitem__)]
        ranked = [one for one in ranked if not one.final]
        return list(dict.fromkeys(ranked[:1] + [one for one in ranked if one.removes_edges][:1]))

    def finish(self) -> None:
        """Give further trials to those that may still be the best, until the budget stops it or one has won."""
        while len(self.candidates) > 1:
            ratios, trials = self.ratios(), {one: one.replicates_at(self.m) for one in self._field()}
            chosen = leader = min(trials, key=lambda one: self._limit(one, ratios, 0.75))
            if trials[leader] >= _CONFIRMING_REPLICATES:
                hopes = {one: self._limit(one, ratios, 0.1) for one in trials}
                rivals = [one for one in trials if hopes[one] < self._limit(leader, ratios, 0.75)]
                chosen = min(rivals, key=lambda one: (trials[one], hopes[one]))
                if len(rivals) == 1 or trials[chosen] >= MOST_REPLICATES or self.at_rounding(leader):
                    return
            self.enter(chosen)

    def winner(self) -> Candidate:
        ratios, field = self.ratios(), self._field()

        def beats_baseline(one: Candidate) -> bool:
            luck = fdtri(len(self.baseline.sample.values) - 1, len(one.sample.values) - 1, _CONFIDENCE) ** 0.5
            return ratios[one] * max(_JUMP_MARGIN if one.may_jump else _MARGIN, luck) < 1

        clear = filter(beats_baseline, field) if self.baseline in field else field
        return min(clear, key=lambda one: self._limit(one, ratios, 0.75), default=self.baseline)

    def hopeful(self) -> Candidate:
        """The best without nodes if tails that have failed pass after all, as they may in a larger run."""
        ratios = self.ratios(distrust=1)
        return min((one for one in ratios if not one.biased), key=ratios.__getitem__)

    def _field(self) -> list[Candidate]:
        """A rule that is reused should miss nothing that is known, since `integrate` could not allow for that."""
        field = [one for one in self.candidates if self.edges and one.coordinates.follows_edges] or self.candidates
        return [one for one in field if self.target.m is None or not self._falls_short(one)] or field

    def _falls_short(self, candidate: Candidate) -> bool:
        error = candidate.forecast(self.target) + self.weighed_bias(candidate, self.target)
        return bool(np.any(candidate.coordinates.unseen(self.target.evaluations) > _UNSEEN * error))

    def _limit(self, candidate: Candidate, ratios: dict[Candidate, float], level: float) -> float:
        """A confidence limit for the true ratio. Replicates of a smaller size count as one trial."""
        freedom = (candidate.replicates_at(self.m) or _TRIAL_REPLICATES) - 1
        return ratios[candidate] * (freedom / chdtri(freedom, level)) ** 0.5

    def table(self, winner: Candidate) -> tuple[Trial, ...]:
        def note(one: Candidate) -> str:
            return "chosen" if one is winner else "limited by bias" * self.limited_by_bias(one)

        ratios = sorted(self.ratios().items(), key=lambda item: item[0] is not self.baseline)
        return tuple(Trial(one.name, len(one.sample.values), 1 / ratio, note(one)) for one, ratio in ratios)
