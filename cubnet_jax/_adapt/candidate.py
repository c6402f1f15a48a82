"""A way to make a rule of any size, and the error budget to expect of it."""

import math
from functools import cached_property

import numpy as np

from .._engine.bound.error_budget import BIAS_MARGIN, ErrorBudget, Region, missable
from .._engine.bound.evidence import Evidence
from .._engine.bound.known import KnownRegions
from .._engine.bound.regions import least_step
from .._engine.bound.rounding import rounding_under
from .._engine.bound.sampling import student
from .._engine.rule import Rule
from .._engine.run import conclude
from .._engine.sums.moments import Moments
from .._engine.work import count_work, used_m
from .._maps.learnt import Map, reweights, total_cost
from .coordinates import Coordinates
from .estimates import Estimates
from .sizes import MANY_POINTS, REPLICATES
from .survey.survey import Survey
from .target import Target

# A run that fell short is not expected to improve until it has grown by this factor, since runs of one size would be
# repeated until one passed by chance.
_RETRY = 1.5
# A share of the mean of |f| that float32 can hold, times the points of any run.
_MOST_SHARE = 1e18


class Candidate:
    """Scrambled Sobol' in some coordinates. Other kinds of rule override what differs."""

    rate = 1.0  # binary digits gained for each doubling of the net
    on_nodes = False
    polynomial = False  # whether it counts on f being near one, as nodes and sparse grids do
    bias: np.ndarray | float = 0.0  # of its latest rule: an upper estimate, for each entry
    usable = 1.0  # the share of a run's evaluations that its bound leaves to the replicates
    failed: tuple[int, np.ndarray | float] = (0, 0.0)  # the evaluations and the bound of a run that fell short
    sample: Estimates  # from its largest trials, once it has been ``tried``
    tried = False

    def __init__(
        self, survey: Survey, coordinates: Coordinates, name: str = "Sobol'", maps: tuple[Map, ...] = ()
    ) -> None:
        """``maps`` follow those of the coordinates."""
        self.survey, self.problem, self.coordinates = survey, survey.problem, coordinates
        self.name = name + coordinates.describe()
        self.maps = coordinates.maps + maps

    # Making rules

    def rule(self, m: int) -> Rule:
        """The rule with ``2**m`` points."""
        return Rule(self.problem.sobol(m))._replace(maps=self.maps)

    def size(self, target: Target) -> int:
        """The m of its rule for a run."""
        return target.size(self.usable)

    def prepare(self, target: Target) -> tuple[Rule, int]:
        """The rule for a run, and the evaluations left for it. This may spend some, and change the forecast."""
        return self.rule(self.size(target)), target.evaluations

    def tolerating(self, rule: Rule, bias: np.ndarray | float, magnitude: np.ndarray) -> Rule:
        """Marked as chosen in spite of this bias, or a few times it, which noise or other arguments may give.

        More than a hundredth of f is never accepted in silence.
        """
        with np.errstate(all="ignore"):
            share = np.max(bias / np.where(magnitude > 0, magnitude, np.inf), initial=0)
        return rule._replace(tolerated_bias=np.fmin(np.float64(10 * share), 0.01))

    def most_evaluations(self, target: Target) -> float:
        """Those of a run that takes as long as the target's evaluations are worth."""
        return math.inf

    def planned_evaluations(self, target: Target) -> float:
        """Those that it would use of the target's."""
        return target.evaluations

    def on_grid(self) -> list[np.ndarray] | None:
        """The leaves of f on the sparse grid of the prepared rule, if it has one."""
        return None

    @property
    def is_sobol(self) -> bool:
        """Whether it adds nothing to its coordinates."""
        return type(self) is Candidate and self.maps == self.coordinates.maps

    @property
    def tests_tails(self) -> bool:
        """Whether a heavy tail would show in its runs. Nodes never reach one."""
        return not self.on_nodes

    @property
    def may_jump(self) -> bool:
        return self.problem.traits.may_jump and not self.coordinates.has_edge_map

    # Trying them

    def try_out(self, m: int, count: int) -> None:
        """Run at least so many more replicates, of ``2**m`` evaluations or else of the size that it has reached."""
        sampler, m = self.problem.sampler(self.maps), max(m, self._least_m)
        count = max(count, sampler.multiple >> used_m(m, sampler.cost))
        self.record(self.estimates(m, self.problem.moments(self.rule(m), count)))

    def pilot(self, evaluations: float) -> "Candidate":
        """A trial of about this size, with enough replicates to test the tails of the coordinates."""
        m = max(int(min(evaluations / REPLICATES, MANY_POINTS)).bit_length() - 1, self._least_m, 2)
        rule, integrand = self.rule(m), self.problem.integrand
        moments = self.problem.moments(rule, REPLICATES)
        work = count_work(integrand, rule, REPLICATES, 0)._replace(plateaus=0)
        run = conclude(integrand, rule, Evidence(moments), work, 0.95, sent=False)
        self.coordinates.tails.add(run.result.success, run.heavy)
        self.record(self.estimates(m, moments))
        return self

    def estimates(self, m: int, moments: list[Moments]) -> Estimates:
        """At a jump all replicates may agree, and still be one point off."""
        one_point = 2.0**-m if self.may_jump else 0.0
        return Estimates.of(self.problem, m, moments, self._shared_rounding + one_point)

    def record(self, new: Estimates) -> None:
        """Take in a trial or a run."""
        if self.tried and self.sample.m == new.m:
            new = self.sample.joined(new)
        if not self.tried or self.sample.m <= new.m:
            self.sample, self.tried = new, True
        if self.is_sobol:
            self.coordinates.sobol = self.sample
        if not self.on_nodes:
            self.survey.pool(self.coordinates, new)

    def replicates_at(self, m: int) -> int:
        """How many estimates say how it does at this size."""
        return self.sample.count if self.sample.m >= m else 0

    @property
    def _least_m(self) -> int:
        """Two points of the net, and no fewer than before."""
        return max((total_cost(self.maps) - 1).bit_length() + 1, self.sample.m if self.tried else 0)

    # Forecasting

    def forecast(self, target: Target) -> ErrorBudget:
        """The error budget of the target's run."""
        stderr, step, evaluations = self._extrapolated(target)
        if self.polynomial and not self.coordinates.takes_nodes:  # as has been found since
            stderr = np.full_like(stderr, np.inf)
        known = self._known(self.size(target), evaluations, self.sample)
        t = student(target.replicates, target.confidence, reweights(self.maps))
        return ErrorBudget(
            sampling=np.fmax(t * stderr, self._shortfall(target)),
            bias=BIAS_MARGIN * self._expected_bias(target),
            rounding=self._rounding * self.problem.eps * self.sample.magnitude,
            regions=[Region(step), *(one.region(evaluations, target.confidence) for one in known)],
            missable=missable(evaluations, target.confidence),
        )

    def _shortfall(self, target: Target) -> np.ndarray | float:
        """The least bound to expect, after a run that has fallen short."""
        failed_at, bound = self.failed
        return bound * min(_RETRY * failed_at / target.evaluations, 1) ** self.rate

    def unseen(self, m: int, evaluations: int, run: Estimates | None = None) -> KnownRegions | None:
        """``Rule.unseen`` for a run of so many evaluations, which may have been made."""
        sample = run or self.sample
        known = self._known(m, evaluations, sample)
        if run is not None and not self.on_nodes:
            known.append(self.coordinates.beyond(run))
        if (event := self.survey.event) is not None and not (event.complete or self.coordinates.crosses_all_edges):
            # A part that no walk has led to may hold as much as the rest. Rules are still ranked by what is known.
            known.append(KnownRegions.never_met(event.whole.masses[0]))
        if self._entrance is not None:  # its truncation is counted by the points near a face, and a run may have none
            lost = self._entrance.losses.sum() * sample.magnitude / evaluations
            known.append(KnownRegions(np.array([1 / evaluations]), lost[None]))
        probabilities, masses = KnownRegions.joined(known, len(self.problem.eps)).unresolved_by(2**m)
        with np.errstate(all="ignore"):
            shares = np.fmin(masses / np.where(sample.magnitude > 0, sample.magnitude, 1), _MOST_SHARE)
        return KnownRegions(probabilities * total_cost(self.maps), shares) if len(probabilities) else None

    def hidden(self, m: int) -> list[KnownRegions]:
        """The regions that the survey has found, and the points of its rule seldom reach."""
        return self.coordinates.hidden_near() + self.coordinates.hidden_far()

    def _known(self, m: int, evaluations: float, sample: Estimates) -> list[KnownRegions]:
        """The `hidden` regions, the gap to any sample that has seen more than this one, and the tips of poles."""
        known = self.hidden(m)
        gaps = self.survey.missed_by(sample, self.coordinates, self.bias if self.on_nodes else None)
        if gaps.any():
            known.append(KnownRegions.never_met(gaps))
        if self.coordinates.unbounded:  # the tip of a pole holds about what the nearest point adds
            tip = np.broadcast_to(self.coordinates.span, gaps.shape) / evaluations
            known.append(KnownRegions(np.array([1 / evaluations]), tip[None]))
        if (faces := self.survey.known_faces) is not None and self._entrance is None:
            known.append(KnownRegions.never_met(faces.tips * sample.magnitude))
        return known

    @property
    def _entrance(self) -> Map | None:
        """The map that takes its points near the faces of the cube, if it has one."""
        return next((one for one in self.maps if one.losses is not None), None)

    def _extrapolated(self, target: Target) -> tuple[np.ndarray, np.ndarray, float]:
        """The standard error of the target's run, the step that its bound will allow for, and its evaluations."""
        sample, m, problem = self.sample, self.size(target), self.problem
        count = target.replicates if target.reused else max(self.usable * target.evaluations / 2**m, target.replicates)
        rmse = np.maximum(sample.rmse, self.coordinates.overlooked(sample) * 2 ** (-sample.m / 2))
        step = least_step(problem.traits, self.maps) * sample.magnitude
        if problem.skips_jumps(target.evaluations):
            step = np.fmax(step, self.coordinates.span)
        return rmse * 2 ** (self.rate * (sample.m - m)) / count**0.5, step, count * 2**m

    def _expected_bias(self, target: Target) -> np.ndarray | float:
        return 0.0

    @property
    def _shared_rounding(self) -> float:
        """The share of the mean of |f| within which two rules are all but sure to agree."""
        return (100 + 4 * self._rounding) * self.problem.eps.max()

    @cached_property
    def _rounding(self) -> float:
        return float(rounding_under(self.problem.integrand, self.maps))


def reducible(forecast: ErrorBudget) -> np.ndarray:
    """The part of a bound that a larger or a better rule may remove."""
    return forecast._replace(rounding=0.0).total


def is_rounding(forecast: ErrorBudget) -> np.ndarray:
    """Whether rounding is at least half of the bound, for each entry."""
    return forecast.total <= 2 * forecast.rounding


def ratio(own: ErrorBudget, other: ErrorBudget) -> float:
    """One bound over another. Among many entries, those that gain least count most."""
    # An entry that both get to rounding, such as a constant, says nothing about either.
    telling = ~(is_rounding(own) & is_rounding(other))
    with np.errstate(all="ignore"):
        ratios = np.clip(np.nan_to_num(own.total / other.total, nan=1), 1e-100, 1e100)
    return float(np.sqrt(np.mean(ratios[telling] ** 2))) if telling.any() else 1.0
