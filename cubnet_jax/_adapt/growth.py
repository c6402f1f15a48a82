"""The steps of `quad`: a first run, a survey, a full grid if one is small, and then ever larger tuned rules."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._base import random
from .._engine.bias import LEAST_ANCHORS, Layout, fine_points
from .._engine.bound import student
from .._engine.collect import Work
from .._engine.moments import Moments
from .._engine.pullback import total_cost
from .._engine.report import Tuning
from .._engine.result import Result, Status, underflowed
from .._engine.rule import Rule
from .._engine.run import Run, count_work
from .._engine.stream import MAX_M
from .._nets.net import grid_net, select
from .._nets.sobol import sobol
from .bench import Bench, OutOfBudgetError
from .node_choice import heavy_ladder
from .pilot import Found, Pilot
from .recipes import Workshop, describe_nodes, shared_if_alike, tolerating
from .sampler import MAX_P
from .survey import LOOK_M, Frame, Survey, look, survey, with_edges
from .tolerance import Stage, Tolerance, excess, judge, looks_zero
from .tune import SURVEY_BUDGET

# The pilot that compares all candidates runs at this size, with this many replicates in all.
_PILOT_M, _PILOT_REPLICATES, _LEAST_PILOT_M = 12, 96, 8
# Later sizes try its best few on this many. They are this many doublings apart at most.
_LATER_REPLICATES, _LARGEST_STEP = 24, 4
# Growth aims this far below the tolerance, since falling just short costs a further size.
_SAFETY = 1.5
# A run is made if the pilot puts it within the first of these factors. One that is not trusted counts as the second.
_PROMISING, _UNTRUSTED_EXCESS = 1.2, 16.0
# Binary digits gained for each doubling: by Sobol', which is not tuned if so few doublings will do, and at first
# by a tuned rule.
_SOBOL_RATE, _UNTUNED_STEP, _TUNED_RATE = 1.1, 3, 1.5
# The share of the tolerance that goes to the bias of a tuned rule, and to that of a full grid.
_BIAS_SHARE, _GRID_SHARE = 0.1, 0.25
# A grid with up to this many digits costs less than the pilot and the run that would replace it.
_SMALL_GRID = 20
_GRID = "a full grid"
# A first run with a heavy tail is not believed until one this many doublings larger agrees.
_CONFIRMING_STEP = 2
# A run of more coordinates than this repays its own compilation.
_FUSED_COORDINATES = 2**29

# Runs a rule in one compiled program, with the data of a key.
Fused = Callable[[Rule, np.ndarray, Work], Run]


class _Step(NamedTuple):
    """What the pilot found at one size."""

    m: int
    found: Found
    rate: float  # binary digits gained for each doubling


@dataclasses.dataclass
class Growth:
    """``best`` is the answer so far. Each method is a step, and `grow` takes them in order."""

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
    grid_digits: int = 0  # the largest grid that has been considered

    def grow(self, earlier: Result | None) -> None:
        self.workshop, self.started = Workshop(self.bench, self.replicates), time.perf_counter()
        try:
            self._begin(earlier)
            self._try_grid(_SMALL_GRID)
            self._try_sobol()
            self._try_edges()
            self._try_tuned()
        except OutOfBudgetError:
            return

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
        hopeless = self.tolerance.rtol < 2.0 ** (-_TUNED_RATE * doublings)
        return looks_zero(stage, self.tolerance) & hopeless & (self.m > LOOK_M or stage.rule.nodes is not None)

    def _begin(self, earlier: Result | None) -> None:
        """Scrambled Sobol', where an easy integral ends, and the search for what it may have missed."""
        self.m = min(LOOK_M, self._largest(self.bench.left))
        rule = Rule(sobol(self.bench.dim, self.m))
        run, moments = self._run(rule)
        self.best = judge(run, self.tolerance)
        self.survey = Survey([Frame((), moments or [], self.best.trusted, heavy=run.heavy)], [], [])
        if self.best.result.status != Status.NONFINITE:
            plain = self.survey.frames[0] if moments else look(self.bench, ())
            self.survey = survey(self.bench, plain, min(SURVEY_BUDGET, self.bench.left // 2))
            self.best = self._judged(run)
        self.report(self.best, self.m)
        if earlier is not None:
            self._resume(earlier)
        elif run.heavy and self.best.met and self._cost(self.m + _CONFIRMING_STEP) <= self.bench.left:
            self.m += _CONFIRMING_STEP
            self._attempt(Rule(sobol(self.bench.dim, self.m))._replace(maps=self.survey.frames[0].maps))
        else:
            self._try_best_frame()

    def _try_best_frame(self) -> None:
        """Sobol' once more, if the survey has found better coordinates for it."""
        maps = self.survey.frames[0].maps
        if maps and maps is not self.best.rule.maps and not self.best.met and self.m <= LOOK_M:
            name = f"Sobol' on {maps[-1].describe()}"
            rule = Rule(sobol(self.bench.dim, self.m + (total_cost(maps) > 4)))
            self._attempt(rule._replace(maps=maps, tuning=self._tuning(name, "it did best on a first look")))

    def _try_edges(self) -> None:
        if not self.done:
            self.survey = with_edges(self.bench, self.survey, min(SURVEY_BUDGET, self.bench.left // 4))
            self._try_best_frame()
            self._try_grid(_SMALL_GRID)

    def _resume(self, earlier: Result) -> None:
        """Check an earlier result against a few new replicates of its rule, and take it as the best so far."""
        assert earlier.rule is not None
        grid = _is_grid(earlier.rule)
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

    def _try_grid(self, most_digits: int) -> None:
        """The product of Gauss's rules has no sampling error, and so needs one replicate only."""
        frame, share = self.survey.analytic_frame(self.bench.integrand.traits.smooth), _GRID_SHARE
        if frame is None or not self.best.trusted or self.done:
            return
        spare = (self.bench.sampler(frame.maps).cost - 1).bit_length()  # digits of the net that the maps leave unused
        most_digits = min(most_digits, max(self.bench.left // 2, 1).bit_length() - 1) - spare
        if most_digits <= self.grid_digits:
            return
        self.grid_digits, bias = most_digits, self.workshop.axis_bias(frame.maps)
        while not self.done and self.bench.dim <= most_digits and share > _GRID_SHARE / 1000:
            allowed = np.maximum(share * self.best.goal, self.bench.eps * self.best.magnitude)
            choice = bias.choose([heavy_ladder(bias.gaussian, MAX_P)] * self.bench.dim, allowed, most_digits)
            digits = [one.p for one in choice.nodes]
            fits = sum(digits) <= most_digits and 2 ** (sum(digits) + spare + 1) <= self.bench.left
            if not fits or np.any(choice.bias > np.maximum(2 * allowed, self.best.goal / 2)):
                return
            net = select(grid_net([*digits, spare]), np.arange(self.bench.dim))
            tuning = self._tuning(f"{_GRID} of {describe_nodes(choice.nodes)}", "it has no sampling error")
            rule = Rule(net, shared_if_alike(choice.nodes), "shift")._replace(maps=frame.maps, tuning=tuning)
            self._attempt(tolerating(rule, choice.bias, self.best.magnitude))
            share /= 40

    def _try_sobol(self) -> None:
        """More of the same, if a few doublings will do."""
        rule, steps = self.best.rule, math.ceil(math.log2(_SAFETY * self.best.excess) / _SOBOL_RATE)
        if not self.done and self.best.trusted and steps <= _UNTUNED_STEP and self.m <= LOOK_M and rule.nodes is None:
            m = min(self.m + steps, self._largest(self.bench.left))
            if m > self.m:
                self.m = m
                self._attempt(rule._replace(net=sobol(self.bench.dim, m)))

    def _try_tuned(self) -> None:
        """Race all candidates once, at a small size. Then take the best few to the size that should be enough."""
        last = self._largest(self.bench.left)
        if last > _PILOT_M + 2 and self._spare(last) < _PILOT_REPLICATES << _PILOT_M - 1:
            last -= 1  # half the points cost less accuracy than no pilot
        if self.done or last <= self.m:
            return
        m = min(_PILOT_M, (self._spare(last) // _PILOT_REPLICATES).bit_length() - 1)
        if m < _LEAST_PILOT_M:
            self.m = last
            self._attempt(Rule(sobol(self.bench.dim, last))._replace(maps=self.survey.frames[0].maps))
            return
        step = _Step(m, self._pilot(m, _PILOT_REPLICATES << m, last).search(), _TUNED_RATE)
        short = self._run_if_promising(step, last, first=True)
        while not self.done and step.m < last:
            m = self._next_size(step, short, last)
            self._try_grid(m + self.replicates.bit_length() - 1)
            if not self.done:
                step = self._carried(step, m, last)
                short = self._run_if_promising(step, last, first=False)

    def _run_if_promising(self, step: _Step, last: int, first: bool) -> float:
        """Skip a run that the pilot shows will fail, unless it is the first or the last. Returns the excess."""
        per_rmse = student(self.replicates, self.confidence) / math.sqrt(self.replicates)
        short = excess(per_rmse * step.found.rmse, self.best.goal)
        wanted = first or short < _PROMISING or not self.best.trusted
        affordable = self.bench.most_evaluations(step.found.rule, self.replicates) <= self._spare(last)
        if step.m == last or (wanted and affordable and step.m > self.m):
            self.m = step.m
            short = self._attempt(step.found.rule).excess
        return short if self.best.trusted else _UNTRUSTED_EXCESS

    def _next_size(self, step: _Step, short: float, last: int) -> int:
        """A size short of the last is tried only if the last could still follow, so that no budget is left unused."""
        doublings = min(math.ceil(math.log2(_SAFETY * short) / step.rate), _LARGEST_STEP)
        m = min(max(step.m + doublings, self.m + 1), last)
        return m if self._cost(m) + (_LATER_REPLICATES << m) + (4 << last) <= self._spare(last) else last

    def _carried(self, step: _Step, m: int, last: int) -> _Step:
        expected = step.found.rmse / 2 ** (step.rate * (m - step.m))
        found = self._pilot(m, min(_LATER_REPLICATES << m, self._spare(last)), last).carry_over(step.found, expected)
        rate = math.log2(excess(step.found.rmse, found.rmse)) / (m - step.m)
        return _Step(m, found, min(max(rate, 0.7), 1.75))

    def _spare(self, last: int) -> int:
        """The evaluations that can be spent before a run of the last size."""
        return max(self.bench.left - self._cost(last), 0)

    def _pilot(self, m: int, budget: int, last: int) -> Pilot:
        self.workshop.run_limit = 0.95 * (self.bench.left - budget - (m < last) * self._cost(last))
        enough = _BIAS_SHARE * self.best.goal if self.best.trusted else 0.0
        return Pilot(self.workshop, self.survey, m, budget, enough)

    def _attempt(self, rule: Rule) -> Stage:
        stage = self._judged(self._run(rule)[0])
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

    def _run(self, rule: Rule) -> tuple[Run, list[Moments] | None]:
        work, grid = count_work(self.bench.integrand, rule, self.replicates), _is_grid(rule)
        key = random.host_child(self.bench.key_data, rule.net.m)
        if grid and rule.nodes is not None:
            fine = fine_points(rule.nodes.p + 1, self.bench.sampler(rule.maps).gaussian)
            work = work._replace(lines=Layout(LEAST_ANCHORS * (1 + (work.m > 10)), self.bench.dim, fine), plain=False)
        if not grid and (self.always_fused or work.evaluations * (self.bench.dim + 16) > _FUSED_COORDINATES):
            self.bench.spend(work.evaluations)
            run, moments = self.fused(rule, key, work), None
        else:
            run, moments = self.bench.run(rule, key, work, self.confidence, grid)
        return run._replace(result=run.result._replace(rule=rule)), moments

    def _judged(self, run: Run) -> Stage:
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

    def _cost(self, m: int) -> int:
        """Of a run without nodes."""
        return self.bench.most_evaluations(Rule(sobol(self.bench.dim, m)), self.replicates)

    def _largest(self, evaluations: int) -> int:
        m = min((evaluations // self.replicates).bit_length() - 1, MAX_M)
        return next((m for m in range(m, -1, -1) if self._cost(m) <= evaluations), -1)

    def _tuning(self, choice: str, reason: str) -> Tuning:
        seconds = time.perf_counter() - self.started
        return Tuning(choice, f"{self.survey.told}Chose {choice}: {reason}.", (), None, self.bench.evaluations, seconds)


def _is_grid(rule: Rule) -> bool:
    return rule.tuning is not None and rule.tuning.choice.startswith(_GRID)
