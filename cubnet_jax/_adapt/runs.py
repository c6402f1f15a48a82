"""The runs of `quad`, and which of them is its answer."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from .._engine.bound.sampling import student
from .._engine.report import Tuning
from .._engine.result import Result, Status, underflowed
from .._engine.rule import Rule
from .._engine.run import Run
from .candidate import Candidate, Sample, Target
from .race import Race
from .runner import Runner
from .tolerance import Stage, Tolerance, excess, judge, looks_zero, widened

# A smaller run says too little of the tails to be the answer, unless the budget ends there.
_LEAST_RUN, _LEAST_POINTS = 512, 16
# Runs are sized for this many times less than the tolerance, since falling just short costs another.
_SAFETY = 1.4
# Binary digits that a tuned rule may be hoped to gain for each doubling.
_BEST_RATE = 1.5
# A heavy tail is believed once its coordinates have this credit.
_CONFIRMED = 2


@dataclasses.dataclass
class Runs:
    """Makes runs within the problem's budget. ``best`` is the answer so far."""

    race: Race
    runner: Runner
    tolerance: Tolerance
    report: Callable[[Stage, int], None]
    best: Stage | None = None
    provisional: bool = False  # whether the best is too small or too heavy-tailed to end on

    def __post_init__(self) -> None:
        self.problem, self.budget, self.replicates = self.race.problem, self.race.problem.budget, self.runner.replicates
        self.least = max(_LEAST_RUN, _LEAST_POINTS * self.replicates)
        self._per_error = student(self.replicates, self.runner.confidence)

    @property
    def done(self) -> bool:
        """Whether more evaluations cannot help: all entries have reached their goal, or never will."""
        if (best := self.best) is None:
            return False
        if best.result.status == Status.NONFINITE or underflowed(best.result):
            return not (best.rule.maps or best.rule.surrogate)
        return best.trusted and not self.provisional and bool(np.all((best.error <= best.goal) | self.zeros(best)))

    def zeros(self, stage: Stage) -> np.ndarray:
        """Entries near zero whose ``rtol`` even a fast rule could not reach within the budget."""
        doublings = math.log2(max(self.budget.left / self.budget.spent, 1))
        return looks_zero(stage, self.tolerance) & (self.tolerance.rtol < 2.0 ** (-_BEST_RATE * doublings))

    def target(self, evaluations: int) -> Target:
        """A run is never a tiny share of all that was spent, so that failures cannot go on for long."""
        least = max(self.least, self.budget.spent // 8)
        return Target(evaluations, self.replicates, None, self._goal() if self.race.started else 0.0, least)

    def _goal(self) -> np.ndarray:
        """The standard errors that would meet the tolerance, in the problem's units."""
        sample, centre = self.race.winner().sample, self.problem.units.centre
        unit = self._unit(sample)
        with np.errstate(all="ignore"):
            value, magnitude = (
                abs(sample.mean / unit + (0 if centre is None else centre)),
                sample.magnitude / unit,
            )
            wanted = np.fmax(self.tolerance.wanted(value, magnitude), 16 * self.problem.eps * magnitude)
        return wanted * unit / self._per_error / _SAFETY

    def _unit(self, sample: Sample) -> np.ndarray | float:
        """What the result's errors are relative to."""
        traits = self.problem.traits
        return sample.magnitude if traits.log else sample.magnitude[-1] if traits.posterior else 1.0

    def interim(self, candidate: Candidate, tuning: Tuning, evaluations: int) -> None:
        """A run that is not expected to meet the tolerance."""
        rule = candidate.rule(candidate.size(Target(evaluations, self.replicates)))
        self._run(candidate, rule._replace(tuning=tuning), 0)

    def attempt(self, candidate: Candidate, rule: Rule, evaluations: int) -> None:
        """If it falls short, the candidate's forecasts are held to what it showed."""
        before = self.budget.spent
        stage = self._run(candidate, rule, evaluations)
        if candidate.samples:
            error = np.where(stage.error > stage.goal, stage.error * self._unit(candidate.sample) / self._per_error, 0)
            failed = stage.result.status == Status.NONFINITE or (candidate.biased and not stage.trusted)
            candidate.failed = (
                max(self.budget.spent - before, evaluations),
                np.inf if failed else np.nan_to_num(error, posinf=0),
            )

    def _run(self, candidate: Candidate, rule: Rule, evaluations: int) -> Stage:
        run, moments = self.runner.run(rule, evaluations, candidate.evaluator())
        coordinates, points = candidate.coordinates, moments[0].means.shape[-1] << rule.net.m
        stage = judge(run, self.tolerance)
        # Nodes never reach the tails, and where they leave a run unresolved the fault is their own.
        if points >= self.least and stage.result.status != Status.NONFINITE and not candidate.biased:
            coordinates.note(stage.trusted, run.heavy)
        if stage.trusted and run.heavy and coordinates.credit <= -(points < self.least):
            stage = stage.marked(Status.UNRESOLVED)
        if self.race.started:
            sample = Sample.of(self.problem, rule.net.m, moments)
            missed = np.maximum(coordinates.unseen(points), self.race.missed(candidate, sample))
            if not candidate.biased:
                missed = np.maximum(missed, coordinates.outside(self.problem.spans(moments)))
            with np.errstate(all="ignore"):
                stage = widened(stage, np.where(missed > 0, missed / self._unit(sample), 0))
            candidate.record(rule.net.m, moments)
        self._keep(stage, points < self.least or (run.heavy and coordinates.credit < _CONFIRMED))
        return stage

    def _keep(self, stage: Stage, provisional: bool) -> None:
        """A later run replaces the best, unless the two agree and it is the less precise."""
        best, replaces = self.best, True
        if best is not None and stage.result.status == Status.NONFINITE:
            # A map may go where f overflows, which the measure itself hardly does.
            replaces = not (stage.rule.maps or stage.rule.surrogate)
        elif best is not None and best.trusted and not (self.provisional and stage.trusted and not provisional):
            worse = excess(stage.error, stage.goal) > excess(best.error, stage.goal)
            # A larger run that is unresolved has seen what the best one, in the same coordinates, did not.
            worse &= stage.trusted or stage.rule.maps != best.rule.maps or stage.rule.surrogate is not None
            replaces = not worse or stage.contradicts(best)
        if replaces:
            self.best, self.provisional = stage, provisional
        self.report(self.best or stage, stage.rule.net.m)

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
        self._keep(stage, False)
