"""The runs of `quad`, and which of them is its answer."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np

from .._base import random
from .._engine.bound.bias import LEAST_ANCHORS, MOST_ANCHORS, Layout, fine_points
from .._engine.result import Result, Status, underflowed
from .._engine.rule import Rule
from .._engine.run import Run, count_work
from .._engine.sums.collect import Work
from .._engine.sums.moments import Moments
from .._engine.sums.stream import MAX_M
from .._nets.sobol import sobol
from .bench import Bench
from .frames import LOOK_M, Frame, Survey
from .tolerance import Stage, Tolerance, excess, judge, looks_zero

GRID = "a full grid"
# Binary digits that a tuned rule may be hoped to gain for each doubling.
TUNED_RATE = 1.5
# A run of more coordinates than this repays its own compilation.
_FUSED_COORDINATES = 2**29

# Runs a rule in one compiled program, with the data of a key.
Fused = Callable[[Rule, np.ndarray, Work], Run]


@dataclasses.dataclass
class Runs:
    """Makes runs within the bench's budget. ``best`` is the answer so far."""

    bench: Bench
    tolerance: Tolerance
    replicates: int
    confidence: float
    fused: Fused
    always_fused: bool
    report: Callable[[Stage, int], None]
    best: Stage = dataclasses.field(init=False)
    survey: Survey = dataclasses.field(init=False)
    m: int = 0  # the largest size run
    doubted: list[Frame | None] = dataclasses.field(default_factory=list)  # frames with a run that was unresolved

    @property
    def done(self) -> bool:
        """Whether more evaluations cannot help: all entries have reached their goal, or never will."""
        best = self.best
        if best.result.status == Status.NONFINITE or underflowed(best.result):
            return True
        return best.trusted and bool(np.all((best.error <= best.goal) | self.zeros(best)))

    def zeros(self, stage: Stage) -> np.ndarray:
        """Entries near zero whose ``rtol`` even a fast rule could not reach within the budget."""
        doublings = math.log2(max(self.bench.left / (self.replicates << self.m), 1))
        hopeless = self.tolerance.rtol < 2.0 ** (-TUNED_RATE * doublings)
        return looks_zero(stage, self.tolerance) & hopeless & (self.m > LOOK_M or stage.rule.nodes is not None)

    def attempt(self, rule: Rule) -> Stage:
        stage = self.judged(self.run(rule)[0])
        self._keep(stage)
        return stage

    def _keep(self, stage: Stage) -> None:
        """A later run replaces the best, unless the two agree and it is the less precise."""
        best = self.best
        if stage.result.status == Status.NONFINITE and stage.rule.maps and best.result.status != Status.NONFINITE:
            return  # the map went where f overflows, which the measure itself hardly does
        biased = stage.rule.nodes is not None and best.rule.nodes is None
        if biased and best.trusted and stage.trusted and stage.contradicts(best, 3):
            stage = stage.marked(Status.UNRESOLVED)  # the nodes step over something that plain points saw
        worse = excess(stage.error, stage.goal) > excess(best.error, stage.goal)
        # A larger run that is unresolved has seen what the best one, in the same coordinates, did not.
        worse &= stage.trusted or self.survey.frame_of(stage.rule.maps) is not self.survey.frame_of(best.rule.maps)
        if not (best.trusted and worse and not stage.contradicts(best) and stage.result.status != Status.NONFINITE):
            self.best = stage
        self.report(self.best, stage.rule.net.m)

    def run(self, rule: Rule) -> tuple[Run, list[Moments] | None]:
        work, grid = count_work(self.bench.integrand, rule, self.replicates), is_grid(rule)
        key = random.host_child(self.bench.key_data, rule.net.m)
        if grid and rule.nodes is not None:
            fine = fine_points(rule.nodes.p + 1, self.bench.sampler(rule.maps).gaussian)
            # The bias is a grid's whole error, so a large one spends a share on measuring it.
            affordable = 2**work.m // 8 // Layout(1, self.bench.dim, fine).evaluations(rule.nodes.p)
            anchors = int(np.clip(affordable, LEAST_ANCHORS * (1 + (work.m > 10)), MOST_ANCHORS))
            work = work._replace(lines=Layout(anchors, self.bench.dim, fine), plain=False)
        if not grid and (self.always_fused or work.evaluations * (self.bench.dim + 16) > _FUSED_COORDINATES):
            self.bench.spend(work.evaluations)
            run, moments = self.fused(rule, key, work), None
        else:
            run, moments = self.bench.run(rule, key, work, self.confidence, grid)
        return run._replace(result=run.result._replace(rule=rule)), moments

    def judged(self, run: Run) -> Stage:
        """A tail that is near the limit passes the test now and then. So once it has failed, it must pass clearly."""
        rule = run.result.rule
        assert rule is not None
        frame = self.survey.frame_of(rule.maps)
        unseen = 0.0 if frame is None else self.survey.unseen(frame, self.replicates << rule.net.m)
        stage = judge(run, self.tolerance, unseen)
        if not stage.trusted:
            self.doubted.append(frame)
        failed = any(frame is one for one in self.doubted) or (frame is not None and not frame.resolved)
        return stage.marked(Status.UNRESOLVED) if stage.trusted and failed and run.heavy else stage

    def revise(self, survey: Survey) -> None:
        """Take a later survey, which may show that the best run has missed something."""
        self.survey, frame = survey, survey.frame_of(self.best.rule.maps)
        if frame is not None and self.best.trusted and np.any(frame.missed > self.best.error):
            self.best = self.best.marked(Status.UNRESOLVED)

    def resume(self, earlier: Result) -> None:
        """Check an earlier result against a few new replicates of its rule, and take it as the best so far."""
        assert earlier.rule is not None
        grid = is_grid(earlier.rule)
        count = 2 if grid else 4
        work = count_work(self.bench.integrand, earlier.rule, count)._replace(lines=None, plain=False, jumps=0)
        check = self.bench.run(earlier.rule, self.bench.fresh_key(), work, 0.9999, grid)[0]
        values, errors = map(
            jax.tree.leaves, ((earlier.value, earlier.log_evidence), (earlier.error, earlier.log_evidence_error))
        )
        fields = zip(check.outcomes, values, errors, strict=True)
        stage = judge(Run(earlier, [one._replace(value=v, error=e) for one, v, e in fields]), self.tolerance)
        if earlier.status in (Status.BUDGET_EXHAUSTED, Status.ROUNDING_LIMIT):
            stage = stage.marked(Status.OK)
        new = judge(check, self.tolerance)
        if stage.trusted and new._replace(error=np.zeros(())).contradicts(
            stage, 6 * math.sqrt(len(jax.tree.leaves(earlier.estimates)[0]))
        ):
            raise ValueError(
                "resume is the result of another integral: its rule now gives another value. Pass the same f, args "
                "and measure, or leave resume out."
            )
        self._keep(stage)
        self.m = max(self.m, 0 if grid else earlier.rule.net.m)

    def cost(self, m: int) -> int:
        """Of a run without nodes."""
        return self.bench.most_evaluations(Rule(sobol(self.bench.dim, m)), self.replicates)

    def largest(self, evaluations: int) -> int:
        m = min((evaluations // self.replicates).bit_length() - 1, MAX_M)
        return next((m for m in range(m, -1, -1) if self.cost(m) <= evaluations), -1)


def is_grid(rule: Rule) -> bool:
    return rule.tuning is not None and rule.tuning.choice.startswith(GRID)
