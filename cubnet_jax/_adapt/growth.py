"""The steps of `quad`: a first run, a survey, a full grid if one is small, and then ever larger tuned rules."""

import math
import time
from typing import NamedTuple

import numpy as np

from .._engine.bound.terms import student
from .._engine.pullback import total_cost
from .._engine.report import Tuning
from .._engine.result import Result, Status
from .._engine.rule import Rule
from .._nets.net import grid_net, select
from .._nets.sobol import sobol
from .bench import OutOfBudgetError
from .edge_frames import with_edges
from .frames import LOOK_M, Frame, Survey, look
from .node_choice import heavy_ladder
from .pilot import Found, Pilot
from .recipes import Workshop, describe_nodes, shared_if_alike, tolerating
from .runs import GRID, TUNED_RATE, Runs
from .sampler import MAX_P
from .survey import survey, with_far_mass
from .tolerance import excess, judge
from .tune import SURVEY_BUDGET

# The pilot that compares all candidates runs at this size, with this many replicates in all.
_PILOT_M, _PILOT_REPLICATES, _LEAST_PILOT_M = 12, 96, 8
# Later sizes try its best few on this many. They are this many doublings apart at most.
_LATER_REPLICATES, _LARGEST_STEP = 24, 4
# Growth aims this far below the tolerance, since falling just short costs a further size.
_SAFETY = 1.5
# A run is made if the pilot puts it within the first of these factors. One that is not trusted counts as the second.
_PROMISING, _UNTRUSTED_EXCESS = 1.2, 16.0
# Binary digits that Sobol' gains for each doubling. It is not tuned if so few doublings will do.
_SOBOL_RATE, _UNTUNED_STEP = 1.1, 3
# The share of the tolerance that goes to the bias of a tuned rule, and to that of a full grid.
_BIAS_SHARE, _GRID_SHARE = 0.1, 0.25
# A grid with up to this many digits costs less than the pilot and the run that would replace it.
_SMALL_GRID = 20
# A first run with a heavy tail is not believed until one this many doublings larger agrees.
_CONFIRMING_STEP = 2


class _Step(NamedTuple):
    """What the pilot found at one size."""

    m: int
    found: Found
    rate: float  # binary digits gained for each doubling


class Growth:
    """Each method is a step, and `grow` takes them in order."""

    def __init__(self, runs: Runs) -> None:
        self.runs, self.bench, self.started = runs, runs.bench, time.perf_counter()
        self.workshop = Workshop(runs.bench, runs.replicates)
        self.grid_digits = 0  # of the largest grid that has been considered

    def grow(self, earlier: Result | None) -> None:
        try:
            self._begin(earlier)
            self._try_grid(_SMALL_GRID)
            self._try_sobol()
            self._try_edges()
            self._try_tuned()
        except OutOfBudgetError:
            return

    def _begin(self, earlier: Result | None) -> None:
        """Scrambled Sobol', where an easy integral ends, and the search for what it may have missed."""
        self.runs.m = min(LOOK_M, self.runs.largest(self.bench.left))
        rule = Rule(sobol(self.bench.dim, self.runs.m))
        run, moments = self.runs.run(rule)
        self.runs.best = judge(run, self.runs.tolerance)
        self.runs.survey = Survey([Frame((), moments or [], self.runs.best.trusted, heavy=run.heavy)], [], [])
        if self.runs.best.result.status != Status.NONFINITE:
            plain = self.runs.survey.frames[0] if moments else look(self.bench, ())
            self.runs.survey = survey(self.bench, plain, min(SURVEY_BUDGET, self.bench.left // 2))
            self.runs.best = self.runs.judged(run)
        self.runs.report(self.runs.best, self.runs.m)
        if earlier is not None:
            self.runs.resume(earlier)
        elif run.heavy and self.runs.best.met and self.runs.cost(self.runs.m + _CONFIRMING_STEP) <= self.bench.left:
            self.runs.m += _CONFIRMING_STEP
            self.runs.attempt(Rule(sobol(self.bench.dim, self.runs.m))._replace(maps=self.runs.survey.frames[0].maps))
        else:
            self._try_best_frame()

    def _try_best_frame(self) -> None:
        """Sobol' once more, if the survey has found better coordinates for it."""
        maps = self.runs.survey.frames[0].maps
        if (
            maps
            and maps is not self.runs.best.rule.maps
            and not self.runs.best.met
            and (self.runs.m <= LOOK_M or not self.runs.best.trusted)
        ):
            name = f"Sobol' on {maps[-1].describe()}"
            rule = Rule(sobol(self.bench.dim, self.runs.m + (total_cost(maps) > 4)))
            self.runs.attempt(rule._replace(maps=maps, tuning=self._tuning(name, "it did best on a first look")))

    def _try_edges(self) -> None:
        if not self.runs.done or self._may_lack_a_tail():
            self.runs.revise(with_edges(self.bench, self.runs.survey, min(SURVEY_BUDGET, self.bench.left // 4)))
            self._try_best_frame()
            self._try_grid(_SMALL_GRID)

    def _may_lack_a_tail(self) -> bool:
        """Whether f has an edge, and more mass beyond the reach of the best run than its bound allows."""
        traits, best = self.bench.integrand.traits, self.runs.best
        if traits.gaussian and not (traits.smooth or traits.scaled or best.rule.maps) and best.met:
            with self.bench.within(self.bench.left // 4):
                plain = with_far_mass(self.bench, next(one for one in self.runs.survey.frames if not one.maps))
                return bool(np.any(plain.out_of_reach(self.runs.replicates << self.runs.m) > best.error))
        return False

    def _try_grid(self, most_digits: int) -> None:
        """The product of Gauss's rules has no sampling error, and so needs one replicate only."""
        frame, share = self.runs.survey.analytic_frame(self.bench.integrand.traits.smooth), _GRID_SHARE
        if frame is None or not self.runs.best.trusted or self.runs.done:
            return
        spare = (self.bench.sampler(frame.maps).cost - 1).bit_length()  # digits of the net that the maps leave unused
        most_digits = min(most_digits, max(self.bench.left // 2, 1).bit_length() - 1) - spare
        if most_digits <= self.grid_digits:
            return
        self.grid_digits, bias = most_digits, self.workshop.axis_bias(frame.maps)
        while not self.runs.done and self.bench.dim <= most_digits and share > _GRID_SHARE / 1000:
            allowed = np.maximum(share * self.runs.best.goal, self.bench.eps * self.runs.best.magnitude)
            choice = bias.choose([heavy_ladder(bias.gaussian, MAX_P)] * self.bench.dim, allowed, most_digits)
            digits = [one.p for one in choice.nodes]
            fits = sum(digits) <= most_digits and 2 ** (sum(digits) + spare + 1) <= self.bench.left
            if not fits or np.any(choice.bias > np.maximum(2 * allowed, self.runs.best.goal / 2)):
                return
            net = select(grid_net([*digits, spare]), np.arange(self.bench.dim))
            tuning = self._tuning(f"{GRID} of {describe_nodes(choice.nodes)}", "it has no sampling error")
            rule = Rule(net, shared_if_alike(choice.nodes), "shift")._replace(maps=frame.maps, tuning=tuning)
            self.runs.attempt(tolerating(rule, choice.bias, self.runs.best.magnitude))
            share /= 40

    def _try_sobol(self) -> None:
        """More of the same, if a few doublings will do."""
        rule, steps = self.runs.best.rule, math.ceil(math.log2(_SAFETY * self.runs.best.excess) / _SOBOL_RATE)
        if (
            not self.runs.done
            and self.runs.best.trusted
            and steps <= _UNTUNED_STEP
            and self.runs.m <= LOOK_M
            and rule.nodes is None
        ):
            m = min(self.runs.m + steps, self.runs.largest(self.bench.left))
            if m > self.runs.m:
                self.runs.m = m
                self.runs.attempt(rule._replace(net=sobol(self.bench.dim, m)))

    def _try_tuned(self) -> None:
        """Race all candidates once, at a small size. Then take the best few to the size that should be enough."""
        last = self.runs.largest(self.bench.left)
        if last > _PILOT_M + 2 and self._spare(last) < _PILOT_REPLICATES << _PILOT_M - 1:
            last -= 1  # half the points cost less accuracy than no pilot
        if self.runs.done or last <= self.runs.m:
            return
        m = min(_PILOT_M, (self._spare(last) // _PILOT_REPLICATES).bit_length() - 1)
        if m < _LEAST_PILOT_M:
            self.runs.m = last
            self.runs.attempt(Rule(sobol(self.bench.dim, last))._replace(maps=self.runs.survey.frames[0].maps))
            return
        step = _Step(m, self._pilot(m, _PILOT_REPLICATES << m, last).search(), TUNED_RATE)
        short = self._run_if_promising(step, last, first=True)
        while not self.runs.done and step.m < last:
            m = self._next_size(step, short, last)
            self._try_grid(m + self.runs.replicates.bit_length() - 1)
            if not self.runs.done:
                step = self._carried(step, m, last)
                short = self._run_if_promising(step, last, first=False)

    def _run_if_promising(self, step: _Step, last: int, first: bool) -> float:
        """Skip a run that the pilot shows will fail, unless it is the first or the last. Returns the excess."""
        per_rmse = student(self.runs.replicates, self.runs.confidence) / math.sqrt(self.runs.replicates)
        short = excess(per_rmse * step.found.rmse, self.runs.best.goal)
        wanted = first or short < _PROMISING or not self.runs.best.trusted
        affordable = self.bench.most_evaluations(step.found.rule, self.runs.replicates) <= self._spare(last)
        if step.m == last or (wanted and affordable and step.m > self.runs.m):
            self.runs.m = step.m
            short = self.runs.attempt(step.found.rule).excess
        return short if self.runs.best.trusted else _UNTRUSTED_EXCESS

    def _next_size(self, step: _Step, short: float, last: int) -> int:
        """A size short of the last is tried only if the last could still follow, so that no budget is left unused."""
        doublings = min(math.ceil(math.log2(_SAFETY * short) / step.rate), _LARGEST_STEP)
        m = min(max(step.m + doublings, self.runs.m + 1), last)
        return m if self.runs.cost(m) + (_LATER_REPLICATES << m) + (4 << last) <= self._spare(last) else last

    def _carried(self, step: _Step, m: int, last: int) -> _Step:
        expected = step.found.rmse / 2 ** (step.rate * (m - step.m))
        found = self._pilot(m, min(_LATER_REPLICATES << m, self._spare(last)), last).carry_over(step.found, expected)
        rate = math.log2(excess(step.found.rmse, found.rmse)) / (m - step.m)
        return _Step(m, found, min(max(rate, 0.7), 1.75))

    def _spare(self, last: int) -> int:
        """The evaluations that can be spent before a run of the last size."""
        return max(self.bench.left - self.runs.cost(last), 0)

    def _pilot(self, m: int, budget: int, last: int) -> Pilot:
        self.workshop.run_limit = 0.95 * (self.bench.left - budget - (m < last) * self.runs.cost(last))
        enough = _BIAS_SHARE * self.runs.best.goal if self.runs.best.trusted else 0.0
        return Pilot(self.workshop, self.runs.survey, m, budget, enough)

    def _tuning(self, choice: str, reason: str) -> Tuning:
        seconds = time.perf_counter() - self.started
        return Tuning(
            choice, f"{self.runs.survey.told}Chose {choice}: {reason}.", (), None, self.bench.evaluations, seconds
        )
