"""A way to make a rule of any size, and the error to expect of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._engine.bound.sampling import student
from .._engine.bound.verdict import Evidence
from .._engine.control import ROUGH_REMAINDER
from .._engine.rule import Rule
from .._engine.run import conclude, count_work, hides_edges, used_m
from .._engine.sums.moments import Moments
from .._engine.sums.stream import MAX_M
from .._maps.learnt import Map
from .coordinates import Coordinates
from .problem import Problem
from .sampler import Evaluate

# A run that fell short is not expected to improve until it has grown by this factor, since runs of one size would be
# repeated until one passed by chance.
_RETRY = 1.5
# The replicates of a pilot run, and its largest m: beyond that, the tails show no better.
_PILOT_REPLICATES, _PILOT_M = 32, 10
# A bias of this share of the RMSE of one replicate counts as much as that RMSE: the mean of 32 has 0.18 of it,
# and the bias is an upper estimate.
BIAS_SHARE = 0.25


class Target(NamedTuple):
    """The run that a rule is wanted for."""

    evaluations: int
    replicates: int
    m: int | None = None  # the size of the net, if the caller has fixed it
    goal: np.ndarray | float = 0.0  # for each entry, a standard error that is small enough
    least: int = 0  # evaluations in a run that may stop at the goal


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent estimates, each from ``2**m`` evaluations."""

    m: int
    values: np.ndarray  # (count, entries)
    magnitude: np.ndarray  # the mean of |f|

    @classmethod
    def of(cls, problem: Problem, m: int, moments: list[Moments]) -> "Sample":
        values, sizes = problem.replicates(moments)
        return cls(m, values, np.nan_to_num(sizes.mean(0), posinf=0))

    @cached_property
    def mean(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.values.mean(0)

    @cached_property
    def rmse(self) -> np.ndarray:
        """Of one estimate; infinite if f was not finite."""
        unit = np.maximum(np.nan_to_num(self.magnitude), np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            rmse = unit * np.std((self.values - self.values[0]) / unit, axis=0, ddof=1)
        return np.where(np.isfinite(self.values).all(0), np.nan_to_num(rmse, nan=np.inf), np.inf)

    @cached_property
    def noise(self) -> np.ndarray:
        """What its mean is all but sure to be within."""
        return student(len(self.values), 0.9999) * self.rmse / len(self.values) ** 0.5


class Candidate:
    """Scrambled Sobol' in some coordinates. Other kinds override what differs."""

    rate = 1.0  # binary digits gained for each doubling of the net
    bias: np.ndarray | float = 0.0  # an upper estimate for its latest rule, for each entry
    biased = False
    failed: tuple[int, np.ndarray | float] = (0, 0.0)  # the evaluations and the error of a run that fell short
    usable = 1.0  # the share of a run's evaluations that its bound leaves to the replicates

    def __init__(
        self, problem: Problem, coordinates: Coordinates, name: str = "Sobol'", maps: tuple[Map, ...] = ()
    ) -> None:
        """``maps`` follow those of the coordinates."""
        self.problem, self.coordinates = problem, coordinates
        self.name, self.maps = name + coordinates.describe(), coordinates.maps + maps
        self.samples: list[Sample] = []  # one for each size

    def rule(self, m: int) -> Rule:
        """The rule with ``2**m`` points."""
        return Rule(self.problem.sobol(m))._replace(maps=self.maps)

    def size(self, target: Target) -> int:
        """The largest m that the target allows."""
        points = max(int(self.usable * target.evaluations) // target.replicates, 1)
        return min(points.bit_length() - 1, MAX_M) if target.m is None else target.m

    def prepare(self, target: Target) -> tuple[Rule, int]:
        """The rule for a run, and the evaluations left for it. This may spend some, and change the forecast."""
        return self.rule(self.size(target)), target.evaluations

    def evaluator(self) -> Evaluate | None:
        """What evaluates the points of the prepared rule, if that is not f alone."""
        return None

    @property
    def stands_for_coordinates(self) -> bool:
        """Whether it adds nothing to them."""
        return type(self) is Candidate and self.maps == self.coordinates.maps

    @property
    def may_jump(self) -> bool:
        return self.problem.traits.may_jump and not self.coordinates.follows_edges

    @cached_property
    def magnification(self) -> float:
        return float(sum(one.magnification() for one in self.maps))

    @property
    def sample(self) -> Sample:
        return self.samples[-1]

    def replicates_at(self, m: int) -> int:
        """How many estimates say how it does at this size."""
        return len(self.sample.values) * (self.sample.m >= m)

    def measure(self, m: int, count: int) -> None:
        """Run at least so many more replicates, of ``2**m`` evaluations or else of the size that it has reached."""
        sampler, m = self.problem.sampler(self.maps), max(m, self._least_m)
        self.record(m, self.problem.moments(self.rule(m), max(count, sampler.multiple >> used_m(m, sampler.cost))))

    def pilot(self, evaluations: float) -> tuple[int, list[Moments]]:
        """A run of about this size that tests the tails of the coordinates. Returns what `record` takes."""
        m = max(min(int(evaluations / _PILOT_REPLICATES).bit_length() - 1, _PILOT_M), self._least_m, 2)
        rule, integrand = self.rule(m), self.problem.integrand
        moments = self.problem.moments(rule, _PILOT_REPLICATES)
        work = count_work(integrand, rule, _PILOT_REPLICATES, 0)._replace(plateaus=0)
        run = conclude(integrand, rule, Evidence(moments), work, 0.95, sent=False)
        self.coordinates.note(run.result.success, run.heavy)
        return m, moments

    @property
    def _least_m(self) -> int:
        return max([(self.problem.sampler(self.maps).cost - 1).bit_length() + 1, *(one.m for one in self.samples)])

    def record(self, m: int, moments: list[Moments]) -> None:
        """Take in replicates, unless it has larger ones."""
        new = self._seen(m, moments)
        if self.samples and self.sample.m == m:
            old = self.samples.pop()
            new = Sample(m, np.concatenate([old.values, new.values]), (old.magnitude + new.magnitude) / 2)
        if not self.samples or self.sample.m < m:
            self.samples.append(new)

    def _seen(self, m: int, moments: list[Moments]) -> Sample:
        """The coordinates are told of it."""
        sample = Sample.of(self.problem, m, moments)
        if not self.biased:
            self.coordinates.see(len(sample.values) << m, sample.magnitude, self.problem.spans(moments))
        return sample

    def forecast(self, target: Target) -> np.ndarray:
        """The standard error of each entry in the target's run, bias apart."""
        evaluations, shortfall = self.failed
        shortfall = shortfall * min(_RETRY * evaluations / target.evaluations, 1) ** self.rate
        rounding = self.problem.eps * self.sample.magnitude / 2 / target.replicates**0.5
        return np.hypot(np.fmax(self._extrapolated(target), shortfall), rounding)

    def expected_bias(self, target: Target) -> np.ndarray | float:
        return 0.0

    def _extrapolated(self, target: Target) -> np.ndarray:
        sample, m = self.sample, self.size(target)
        count = max(self.usable * target.evaluations / 2**m * (target.m is None), target.replicates)
        rmse = np.maximum(sample.rmse, self.coordinates.overlooked(sample.magnitude) * 2 ** (-sample.m / 2))
        error = rmse * 2 ** (self.rate * (sample.m - m)) / count**0.5
        height = ROUGH_REMAINDER * hides_edges(self.problem.traits, self.maps) * sample.magnitude
        blind = self.may_jump and self.problem.is_blind(target.evaluations)
        return error + unseen_step(np.fmax(height, self.coordinates.span) if blind else height, count * 2**m)


def unseen_step(height: np.ndarray | float, points: np.ndarray | float) -> np.ndarray | float:
    """What the bound adds for a step that no point has met, as a standard error."""
    return 1.5 * height / points
