"""The runs of `quad`, and which of them is its answer."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.bound.error_budget import missable
from .._engine.bound.evidence import Evidence
from .._engine.bound.known import KnownRegions
from .._engine.bound.verdict import MOST_LOST
from .._engine.integrate import MAX_REPLICATES
from .._engine.result import Result, Status, underflowed
from .._engine.rule import Rule
from .._engine.run import Run
from .._engine.tolerance import Tolerance, excess
from .._engine.work import Work
from .candidate import Candidate
from .estimates import Estimates
from .runner import Runner
from .sizes import FAST_RATE, FEW_POINTS, OVERHEAD, REPLICATES
from .stage import Stage, judge, looks_zero
from .target import Target

# Runs are sized for this many times less than the tolerance, since falling just short costs another.
SAFETY = 1.4
# A heavy tail is believed once so many runs in its coordinates have passed.
_CONFIRMED = 2


class _Made(NamedTuple):
    """A run, with all that it takes to extend it."""

    candidate: Candidate
    rule: Rule
    evidence: Evidence
    work: Work
    on_grid: list[np.ndarray] | None


class Runs:
    """Makes runs within the problem's budget. ``best`` is the answer so far."""

    def __init__(self, runner: Runner, tolerance: Tolerance, report: Callable[[Stage, int], None]) -> None:
        self.runner, self.tolerance, self.report = runner, tolerance, report
        self.problem, self.budget, self.replicates = runner.problem, runner.problem.budget, runner.replicates
        # A smaller run says too little of the tails to be the answer, unless the budget ends there.
        self.least = FEW_POINTS * max(self.replicates, REPLICATES)
        self.best: Stage | None = None
        self._made: _Made | None = None  # the run behind it
        self.provisional = False  # whether the best is too small or too heavy-tailed to end on
        self._missed: Callable[[], Any] = lambda: 0.0  # its `_share_missed`, by what the survey knows now

    @property
    def done(self) -> bool:
        """Whether more evaluations cannot help: all entries have reached their goal, or never will."""
        if (best := self.best) is None:
            return False
        if best.result.status == Status.NONFINITE or underflowed(best.result):
            return _is_plain(best.rule)
        return best.trusted and not self.provisional and bool(np.all((best.error <= best.goal) | self.zeros(best)))

    @property
    def at_rounding(self) -> bool:
        """Whether rounding, and nothing else, has kept the best run from the tolerance."""
        best = self.best
        return best is not None and self._made is not None and best.trusted and not best.met and best.excess == 1

    @property
    def affords_another(self) -> bool:
        """A far smaller run than those before would pass where they have failed, since it sees less."""
        return self.budget.left >= self.replicates + (OVERHEAD * self.budget.spent if self.best else 0)

    def reopen(self, coarse: list[Candidate]) -> bool:
        """Ask for more than the best run's own rounding, if one of these has made it."""
        assert self.best is not None and self._made is not None
        if self._made.candidate not in coarse:
            return False
        self.best, self._made = self.best._replace(goal=np.fmax(self.best.wanted, self.best.goal / 4)), None
        return True

    def zeros(self, stage: Stage) -> np.ndarray:
        """Entries near zero whose ``rtol`` even a fast rule could not reach within the budget."""
        doublings = math.log2(max(self.budget.left / self.budget.spent, 1))
        return looks_zero(stage, self.tolerance) & (self.tolerance.rtol < 2.0 ** (-FAST_RATE * doublings))

    def target(self, evaluations: int, best: Estimates | None) -> Target:
        """A run is never a tiny share of all that was spent, so that failures cannot go on for long."""
        least, goal = max(self.least, int(OVERHEAD * self.budget.spent)), 0.0 if best is None else self._goal(best)
        return Target(max(evaluations, 1), self.replicates, self.runner.confidence, goal=goal, least=least)

    def _goal(self, sample: Estimates) -> np.ndarray:
        """The bounds that would meet the tolerance, in the problem's units."""
        unit, centre = self._unit(sample), self.problem.units.centre
        with np.errstate(all="ignore"):
            value = abs(sample.mean / unit + (0 if centre is None else centre))
            magnitude = sample.magnitude / unit
            wanted = np.fmax(self.tolerance.wanted(value, magnitude), 16 * self.problem.eps * magnitude)
        return wanted * unit / SAFETY

    def _unit(self, sample: Estimates) -> np.ndarray | float:
        """What the result's errors are relative to."""
        traits = self.problem.traits
        return sample.magnitude if traits.log else sample.magnitude[-1] if traits.posterior else 1.0

    def attempt(self, candidate: Candidate, rule: Rule, evaluations: int) -> None:
        """A run that should meet the tolerance. If it does not, the candidate's forecasts are held to its bound."""
        before = self.budget.spent
        stage = self.run(candidate, rule, evaluations)
        if stage is self.best and 1 < stage.excess < np.inf:
            # More replicates gain more slowly than a larger net, but keep what has been summed.
            growth = SAFETY * stage.excess**2 - 1
            if growth <= 2 * (SAFETY * stage.excess) ** (1 / candidate.rate):
                stage = self.extend(growth) or stage
        if stage.result.status == Status.NONFINITE or (candidate.on_nodes and not stage.trusted):
            bound: np.ndarray | float = np.inf
        else:
            bound = np.where(stage.error > stage.goal, stage.error * self._unit(candidate.sample), 0)
            bound = np.nan_to_num(bound, posinf=0)
        candidate.failed = max(self.budget.spent - before, evaluations), bound

    def run(self, candidate: Candidate, rule: Rule, evaluations: int = 0) -> Stage:
        """A run, with further replicates if the evaluations allow. The candidate and the survey learn from it."""
        on_grid = candidate.on_grid()
        return self._judged(_Made(candidate, rule, *self.runner.gather(rule, evaluations, on_grid), on_grid), True)

    def extension(self, growth: float = math.inf) -> tuple[int, float]:
        """The replicates that the best run can gain, up to ``growth`` times its own; and its `excess` with them."""
        made, best = self._made, self.best
        if made is None or best is None or made.candidate.on_nodes or not best.trusted or self.provisional:
            return 0, math.inf
        sampler, work = self.problem.sampler(made.rule.maps), made.work
        most = made.candidate.most_evaluations(Target(self.budget.total, self.replicates)) - sampler.cost * work.points
        affordable = min(self.budget.left - sampler.cost * sampler.multiple, most) / (sampler.cost << work.m)
        count = int(min(affordable, growth * work.replicates + 1, MAX_REPLICATES - work.replicates))
        return max(count, 0), SAFETY * best.excess / (1 + max(count, 0) / work.replicates) ** 0.5

    def extend(self, growth: float = math.inf) -> Stage | None:
        """Make the `extension`, if there is one."""
        if (made := self._made) is None or not (count := self.extension(growth)[0]):
            return None
        evidence, work = self.runner.extend(made.rule, made.evidence, made.work, count, made.on_grid)
        self.best = None  # The longer run has seen all that it has.
        return self._judged(made._replace(evidence=evidence, work=work), False)

    def _judged(self, made: _Made, fresh: bool) -> Stage:
        """Only a ``fresh`` run has a vote on the tails."""
        candidate, rule, evidence, work, _ = made
        sample, tails = candidate.estimates(rule.net.m, evidence.moments), candidate.coordinates.tails
        unseen_now = partial(candidate.unseen, rule.net.m, sample.evaluations, sample)
        run = self.runner.conclude(rule._replace(unseen=unseen_now()), evidence, work)
        stage, large = judge(run, self.tolerance), sample.evaluations >= self.least
        if fresh and large and stage.result.status != Status.NONFINITE and candidate.tests_tails:
            tails.add(stage.trusted, run.heavy)
        # A heavy tail that passes here may have failed as often in earlier runs. A small run has no vote of its own.
        outvoted = run.heavy and (tails.score <= 0 if large else tails.failed)
        if stage.trusted and (outvoted or self._rests_on_a_guess(stage, work.points)):
            stage = stage.marked(Status.UNRESOLVED)
        if fresh:
            candidate.record(sample)
        provisional = not large or (run.heavy and tails.score < _CONFIRMED)
        self.keep(stage, provisional, lambda: self._share_missed(unseen_now(), work.points))
        self._made = made if self.best is stage else self._made
        return stage

    def _share_missed(self, unseen: KnownRegions | None, points: int) -> np.ndarray | float:
        """What these regions add to the bound of a run, over the mean of |f|."""
        confidence = self.runner.confidence
        return 0.0 if unseen is None else unseen.region(points, confidence).height * missable(points, confidence)

    def _rests_on_a_guess(self, stage: Stage, points: int) -> bool:
        """Whether a bound that falls short is mostly mass that the run has missed, and that is no small part of f."""
        share = self._share_missed(stage.rule.unseen, points)
        most = share * stage.magnitude > stage.error / 2
        return bool(np.any(most & (share > MOST_LOST) & (stage.error > stage.wanted)))

    def keep(self, stage: Stage, provisional: bool = False, missed: Callable[[], Any] = lambda: 0.0) -> None:
        """If it is the best so far."""
        if self._replaces_best(stage, provisional):
            self.best, self.provisional, self._missed = stage, provisional, missed
        self.report(self.best or stage, stage.rule.net.m)

    def _replaces_best(self, stage: Stage, provisional: bool) -> bool:
        """A later run does, unless the two agree and it is the less precise."""
        if (best := self.best) is None:
            return True
        if stage.result.status == Status.NONFINITE:
            # A map may go where f overflows, which the measure itself hardly does.
            return _is_plain(stage.rule)
        if not best.trusted or (self.provisional and stage.trusted and not provisional):
            return True
        if np.any(self._missed() * best.magnitude > 2 * best.error):
            return True  # far more has been found since than its bound allows for
        if not stage.trusted and stage.rule.maps == best.rule.maps and not (stage.rule.surrogate or stage.rule.grid):
            return True  # in the same coordinates, it has seen what the best one did not
        return excess(stage.error, stage.goal) <= excess(best.error, stage.goal) or stage.contradicts(best)

    def resume(self, earlier: Result) -> None:
        """Check an earlier result against a few new replicates of its rule, and take it as the best so far."""
        assert earlier.rule is not None
        check = self.runner.check(earlier.rule)
        values, errors = map(
            jax.tree.leaves, ((earlier.value, earlier.log_evidence), (earlier.error, earlier.log_evidence_error))
        )
        fields = zip(check.outcomes, values, errors, strict=True)
        stage = judge(Run(earlier, [one._replace(value=v, error=e) for one, v, e in fields]), self.tolerance)
        if earlier.status in (Status.BUDGET_EXHAUSTED, Status.ROUNDING_LIMIT):
            stage = stage.marked(Status.OK)
        if stage.trusted and judge(check, self.tolerance).contradicts(stage._replace(error=6 * stage.error)):
            raise ValueError(
                "resume is the result of another integral: its rule now gives another value. Pass the same f, args "
                "and measure, or leave resume out."
            )
        self.keep(stage)


def _is_plain(rule: Rule) -> bool:
    """Whether its points are those of the measure."""
    return not (rule.maps or rule.surrogate or rule.grid)
