"""Choosing the best rule from few replicates, without falling behind scrambled Sobol' by bad luck."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri, fdtri

from .._engine.rule import Rule
from .bench import Bench
from .recipes import Recipe

# The variance of a linear scramble comes from rare large errors, which a short pilot does not meet.
_LMS_HANDICAP = 1.5
# Sobol' gives way only to a rule that looks this much better, and that is no worse with this confidence.
_MARGIN, _CONFIDENCE = 1.25, 0.95
# At a jump much of any rule's variance comes from a few replicates in a hundred, which the pilot may miss.
_JUMP_MARGIN = 3
# Under a shift one dual vector may dominate, so that replicates take two values and a few agree by chance.
# The best of many first looks is also flattered. So a winner needs a second batch, and this many replicates
# before the race ends with budget to spare.
_CONFIRMING_REPLICATES = 16
# The race ends once every rival is, even at best, this many times worse than Sobol'.
_HOPELESS = 2
# A bias of this share of the RMSE of one replicate counts as much as that RMSE: the mean of 32 has 0.18 of it,
# and the bias is an upper estimate.
BIAS_SHARE = 0.25


@dataclass(eq=False)
class Entrant:
    """A rule and what is known of it."""

    name: str
    rule: Rule
    bias: np.ndarray | float  # an upper estimate, for each entry
    recipe: Recipe
    estimates: list[np.ndarray] = field(default_factory=list)


class Race:
    """Entrants compared with the first, in batches of replicates, until the bench has spent ``end``."""

    def __init__(self, bench: Bench, baseline: Entrant, batch: int, end: int, reference: np.ndarray | None) -> None:
        self.reference = reference  # replicates of an unbiased rule that is trusted
        self.bench, self.baseline, self.batch, self.end = bench, baseline, batch, end
        self.entrants: list[Entrant] = []
        self._rmse: dict[Entrant, np.ndarray] = {}
        self.magnitude = np.zeros(())
        self.enter(baseline)

    def batches_left(self) -> int:
        return (self.end - self.bench.evaluations) // (self.batch << self.baseline.rule.net.m)

    def enter(self, entrant: Entrant) -> None:
        self.add_batch(entrant)
        self.entrants.append(entrant)

    def add_batch(self, entrant: Entrant) -> None:
        values, sizes = self.bench.replicates(self.bench.moments(entrant.rule, self.bench.fresh_key(), self.batch))
        entrant.estimates.extend(values)
        self.magnitude = np.maximum(self.magnitude, np.nan_to_num(sizes.mean(0), posinf=0))
        estimates, unit = np.array(entrant.estimates), self.rounding()
        self._rmse[entrant] = np.full(estimates.shape[1], np.inf)
        if np.isfinite(estimates).all():
            with np.errstate(over="ignore"):
                self._rmse[entrant] = unit * np.hypot(np.std((estimates - estimates[0]) / unit, axis=0, ddof=1), 1)
                if self.reference is not None and entrant.rule.nodes is not None:
                    # Nodes may step over what the lines miss too.
                    gap = abs(estimates.mean(0) - self.reference.mean(0))
                    noise = 2 * self.reference.std(0) + 4 * self._rmse[entrant] + 8 * unit
                    entrant.bias = np.maximum(entrant.bias, np.where(gap > noise, gap, 0))

    def rounding(self) -> np.ndarray:
        """For each entry, the RMSE below which rules cannot be told apart."""
        return np.maximum(self.bench.eps * self.magnitude / 2, np.finfo(np.float64).tiny)

    def rmse(self, entrant: Entrant) -> np.ndarray:
        """Of one replicate, for each entry; infinite if f was not finite."""
        return self._rmse[entrant]

    def error(self, entrant: Entrant) -> np.ndarray:
        """The RMSE and the bias together, in the units of the RMSE."""
        return np.hypot(self.rmse(entrant), self.weighed_bias(entrant))

    def weighed_bias(self, entrant: Entrant) -> np.ndarray:
        bias = np.fmin(entrant.bias, 1e300)
        return np.where(bias <= 2 * self.rounding(), 0, bias / BIAS_SHARE)

    def least_error(self) -> np.ndarray:
        return np.min([self.error(entrant) for entrant in self.entrants], axis=0)

    def ratio(self, entrant: Entrant) -> float:
        """The error over the baseline's. Among many outputs those that gain least count most."""
        own, baseline = self.error(entrant), self.error(self.baseline)
        # An output that both get to rounding, such as a constant, says nothing about either.
        telling = np.maximum(own, baseline) > 2 * self.rounding()
        with np.errstate(over="ignore", invalid="ignore"):  # either may have met an infinity by now
            ratios = np.fmin(own / baseline, 1e100)[telling]
        return max(float(np.sqrt(np.mean(ratios**2))), 1e-100) if telling.any() else 1.0

    def at_rounding(self, entrant: Entrant) -> bool:
        return bool(np.all(self.error(entrant) <= 2 * self.rounding()))

    def biased(self, entrant: Entrant) -> bool:
        return bool(np.any(self.weighed_bias(entrant) > self.rmse(entrant)))

    def ranking(self) -> list[Entrant]:
        """All entrants, the most promising first."""
        return sorted(self.entrants, key=self._cautious)

    def finish(self) -> None:
        """Spend what is left on the entrants that may still be the best."""
        while self.batches_left() > 0 and (entrant := self._worth_a_batch()):
            self.add_batch(entrant)

    def winner(self) -> Entrant:
        return min(filter(self._beats_baseline, self._rivals()), key=self._cautious, default=self.baseline)

    def _worth_a_batch(self) -> Entrant | None:
        """The entrant whose next batch would tell most, or ``None`` if the race is over."""
        rivals = sorted(self._rivals(), key=self._hopeful)
        if not rivals or self._hopeful(rivals[0]) > _HOPELESS:
            return None
        leader = min(rivals, key=self._cautious)
        if self._has_won(leader, rivals):
            return leader if len(leader.estimates) < _CONFIRMING_REPLICATES else None
        if len(leader.estimates) == self.batch:
            return leader
        contest = rivals[:2] if rivals[0] is leader else rivals[:1]
        if not self._beats_baseline(leader):
            contest.insert(0, self.baseline)
        return min(contest, key=lambda entrant: len(entrant.estimates))

    def _rivals(self) -> list[Entrant]:
        return [entrant for entrant in self.entrants[1:] if not self.biased(entrant) or self.ratio(entrant) < 1]

    def _has_won(self, leader: Entrant, rivals: list[Entrant]) -> bool:
        alone = all(self._hopeful(rival) > self._cautious(leader) for rival in rivals if rival is not leader)
        return self._beats_baseline(leader) and (alone or self.at_rounding(leader))

    def _hopeful(self, entrant: Entrant) -> float:
        return self._quantile(entrant, 0.1)

    def _cautious(self, entrant: Entrant) -> float:
        return self._quantile(entrant, 0.75)

    def _quantile(self, entrant: Entrant, level: float) -> float:
        """A confidence limit for the entrant's true ratio."""
        freedom = len(entrant.estimates) - 1
        handicap = _LMS_HANDICAP if entrant.rule.scramble == "lms" else 1
        return handicap * self.ratio(entrant) * (freedom / chdtri(freedom, level)) ** 0.5

    def _beats_baseline(self, entrant: Entrant) -> bool:
        if len(entrant.estimates) == self.batch:
            return False
        luck = fdtri(len(self.baseline.estimates) - 1, len(entrant.estimates) - 1, _CONFIDENCE) ** 0.5
        margin = _JUMP_MARGIN if self.bench.integrand.traits.may_jump else _MARGIN
        return self.ratio(entrant) * max(margin, luck) < 1
