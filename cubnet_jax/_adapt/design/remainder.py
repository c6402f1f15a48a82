"""The candidate that runs Sobol' on what a sparse grid leaves of f, and shares its evaluations between the two."""

import math

import numpy as np
from scipy.special import ndtri

from ..._engine.bound.terms import interval, student
from ..._engine.control import ROUGH_REMAINDER, evidence_of
from ..._engine.rule import Rule
from ..._engine.run import used_m
from ..._engine.sums.moments import Moments
from ..._maps.learnt import Map
from ..._maps.surrogate import Surrogate
from ..._tracing import operations
from ..candidate import Candidate, Sample, Target, unseen_step
from ..coordinates import Coordinates
from ..problem import Problem
from ..race import MOST_REPLICATES
from ..sampler import Evaluate
from .nets import sorted_sobol
from .sparse_grid import SparseGrid, less_surrogate

# Terms of a grid, and their entries over all axes.
_MOST_TERMS, _MOST_ENTRIES = 2**15, 2**22
# Each point of a run evaluates every term. In all that may take seconds, or minutes beside a costly f, and
# so many more for each evaluation in `quad`, or for each operation of f in a rule that will be run again and again.
_WORK, _COSTLY_WORK, _REUSED_WORK, _PER_EVALUATION, _PER_OPERATION = 2**30, 2**34, 2**24, 64, 2
# A rule of a given size may add this share of its evaluations.
_ADDED = 1 / 8
# The decay until more is known. Between checks the terms grow so much, and it is measured over so many such steps.
_DECAY, _STEP, _STEPS = 0.6, 1.5, 5
# Beyond so many terms, the decay must be faster than the second number for a grid to be kept up while it lags.
YOUNG, _FAST = 512, 1.2
# An envelope is taken up where it leaves so many times less.
_CLEARLY = 2
# From so near a face, f is unbounded if it grows by this factor between a hundredth and a ten-thousandth of the way.
_NEAR_A_FACE, _GROWING = 0.25, 1.3
# A few random points seldom meet the worst of a remainder, and a run that falls short is lost.
_CAUTION = 1.6
# So a run of more points than this is first tried at a share of its size.
_LONG_RUN, _TRIAL_SHARE = 2**14, 1 / 16
# Its largest value in a run, in deviations.
_LARGEST = 6
# The remainder is too rough for a net to gain much over random points.
_RATE = 0.55
_LEAST_POINTS, _LEAST_CHECKS, _MOST_CHECKS = 16, 16, 256
# Sizes that a plan weighs, for the grid and for the run; and the factors by which a run may correct its forecasts.
_OPTIONS, _CORRECTIONS = 24, (1 / 4, 16)


class Remainder(Candidate):
    """Sobol' on f less its interpolant. Its sample is the remainder at random points, which serve at every size."""

    rate, handicap = 1.5, 1.0
    correction: np.ndarray | float = 1.0
    decay = 0.0  # the remainder's norm falls like the terms to minus this power
    probed = 0.0  # the largest value on the grid when it last looked for a pole

    def __init__(self, problem: Problem, coordinates: Coordinates, maps: tuple[Map, ...], reused: bool) -> None:
        """A rule that will be ``reused`` serves derivatives in the arguments too."""
        super().__init__(problem, coordinates, "a sparse grid and Sobol'" + ", rotated" * bool(maps), maps)
        self.sampler, self.reused = problem.sampler(self.maps), reused
        self.cost = self.sampler.cost * (1 + (reused and problem.nudged is not None))
        self.grid = SparseGrid(problem.dim, self.sampler.gaussian, self._evaluate, problem.eps.max())
        self.leaves: list[list[np.ndarray]] = []  # at all points that the grid has asked for
        self.checks: list[tuple[np.ndarray, np.ndarray]] = []  # random points, and the entries there
        self.trials: list[np.ndarray] = []  # the estimates of replicates
        self.history: list[tuple[Surrogate, np.ndarray]] = []  # of the last few steps, with their coefficients

    @property
    def converges(self) -> bool:
        """Whether it gains on the nets as it grows, or is too young to tell."""
        return not self.history or (len(self.grid) < YOUNG and not self.grid.finished) or self.decay > _FAST

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        leaves, values = self.problem.with_changes(x, self.maps, self.reused)
        self.leaves.append(leaves)
        return values / self.scales

    def _check(self, count: int) -> None:
        x = self.problem.uniform(count)
        x = ndtri(x) if self.sampler.gaussian else x
        values = self.problem.with_changes(x, self.maps, self.reused and not self.checks)[1]
        self.checks.append((x, values[:, : len(self.problem.eps)]))
        if len(self.checks) == 1:
            with np.errstate(all="ignore"):
                scales = np.std(values, axis=0) + 1e4 * self.problem.eps.max() * np.resize(
                    abs(values).mean(0)[: len(self.problem.eps)], values.shape[1]
                )
            self.scales = np.where((scales > 0) & (scales < np.inf), scales, np.inf)

    def grow(self, target: Target, evaluations: int, least: int = 0) -> bool:
        """Spend up to so many, in steps, for as long as the target's run gains by it, or to the ``least`` terms.

        Returns whether it grew.
        """
        budget, before = self.problem.budget, len(self.grid)
        multiple = self.sampler.multiple
        end = budget.spent + evaluations - self.cost * max(multiple, 2)  # less the look for a pole
        if not self.checks:
            if (
                evaluations < self.cost * (_LEAST_CHECKS + self.problem.dim + multiple + 8)
                or self._most(target) < 2 * self.problem.dim + 2
            ):
                return False
            self._check(max(_LEAST_CHECKS, multiple))
        while self.coordinates.smooth and not self.grid.finished:
            room, terms = (end - budget.spent) // self.cost, len(self.grid)
            wanted = max(self._plan(target)[0], min(least, self._most(target))) if self.samples else self._most(target)
            if min(terms / 16, _MOST_CHECKS) > (checked := sum(len(x) for x, _ in self.checks)) and room > 4 * checked:
                self._check(checked)
                room -= checked
            step = max(int(_STEP * terms), 2 * self.problem.dim + 32, max(terms, self.problem.dim + 1) + multiple)
            self.grid.grow(min(wanted, terms + room - multiple + 1, step), multiple, self.maps == self.coordinates.maps)
            if len(self.grid) <= max(terms, 1):
                break
            self._assess()
            self._look_for_pole()
            target = target._replace(
                evaluations=target.evaluations - self.cost * (len(self.grid) - terms) * (target.m is None)
            )
        return len(self.grid) > before and bool(self.samples)

    def _assess(self) -> None:
        """Try the grid at the random points, as it is and under the envelope of the last entry."""
        plain, self.order = self.grid.surrogate()
        known = np.concatenate(self.grid.values)[self.order, : len(self.problem.eps)]
        # An envelope suits one value of the arguments alone.
        suits = self.problem.dim > 1 and not (self.reused and self.problem.nudged is not None)
        under = plain.enveloped(plain.along_axes(known[:, -1].real)) if suits else None
        with np.errstate(all="ignore"):
            fits = [(one, one.coefficients(known)) for one in (plain, under) if one is not None]
        norms, samples = zip(*(self._left(*fit) for fit in fits), strict=True)
        best = int(norms[-1] * (_CLEARLY if self.grid.guide is None else 1) < norms[0])
        self.surrogate, self.samples = fits[best][0], [samples[best]]
        self.history = [*(one for one in self.history[-_STEPS:] if one[0].size < plain.size), fits[best]]
        self.grid.guide, earlier = known.shape[1] - 1 if best else None, self._left(*self.history[0])[0]
        gained = math.log(earlier / norms[best]) if earlier < np.inf > norms[best] else -np.inf
        decay = (gained + _DECAY / 2) / (math.log(plain.size / self.history[0][0].size) + 1 / 2)
        self.decay = 0.0 if self.grid.finished else min(max(decay, 0.0), 4.0)

    def _left(self, surrogate: Surrogate, coefficients: np.ndarray) -> tuple[float, Sample]:
        """What it leaves at the random points, and the norm of that."""
        (x, values), scales = map(np.concatenate, zip(*self.checks, strict=True)), self.scales[: len(self.problem.eps)]
        with np.errstate(all="ignore"):
            fitted = np.where(scales < np.inf, scales, 0) * surrogate.variation(coefficients, x.T.astype(float)).T
            sample = Sample(0, values - fitted, np.nan_to_num(abs(values).mean(0)))
            return float(np.linalg.norm(sample.rmse / scales)) + 1e-300, sample

    def _look_for_pole(self) -> None:
        """A grid takes in all of a pole but its tip, which a run then never meets. Its largest value shows the way."""
        sizes = abs(np.concatenate(self.grid.values)).max(1)
        x = self.grid.knots[self.grid.degrees[np.argmax(sizes)]]
        near = np.minimum(x, 1 - x) < _NEAR_A_FACE
        if not self.sampler.gaussian and near.any() and sizes.max() > 2 * self.probed:
            self.probed, face = sizes.max(), x.round()
            closer = np.maximum(np.array([[1e-2], [1e-4]]) * abs(x - face), 4 * np.finfo(self.problem.dtype).eps)
            first, second = abs(self.problem.values(np.where(near, abs(face - closer), x), self.maps))
            if np.any((second > _GROWING * first) & (second > self.sample.magnitude)):
                self.coordinates.smooth, self.coordinates.unbounded = False, True

    def _work(self, target: Target) -> float:
        if self.problem.costly:
            return _COSTLY_WORK
        if target.m is None:
            return _WORK + _PER_EVALUATION * target.evaluations
        return _REUSED_WORK + _PER_OPERATION * operations(self.problem.integrand.traced) * target.evaluations

    def _most(self, target: Target) -> int:
        """Terms."""
        most, points = (
            min(_MOST_TERMS, _MOST_ENTRIES // max(self.problem.dim, len(self.problem.eps))),
            target.evaluations / self.sampler.cost,
        )
        return int(most if target.m is None else min(most, _ADDED * points, self._work(target) / points))

    def _errors(self, terms: np.ndarray, points: np.ndarray, replicates: int) -> np.ndarray:
        """The standard error of each entry, along a new last axis, for a grid and a run of these sizes."""
        # The decay is trusted for a tenfold growth.
        growth, decay, points = np.maximum(terms / len(self.grid), 1)[..., None], self.decay, points[..., None]
        gain = np.minimum(growth, 10) ** decay * np.maximum(growth / 10, 1) ** min(decay, 1)
        rmse = np.maximum(self.correction * self.sample.rmse / gain, self.coordinates.overlooked(self.sample.magnitude))
        error = rmse / replicates**0.5 / (points / replicates) ** _RATE + unseen_step(_LARGEST * rmse, points)
        if self.problem.traits.smooth or self.coordinates.follows_edges:
            return error
        return error + ROUGH_REMAINDER * unseen_step(self.coordinates.span, points)

    def _plan(self, target: Target) -> tuple[int, float]:
        """The terms and the points for a run: the fewest that meet the goal, or else those with the least error."""
        known, spare = len(self.grid), target.evaluations / self.sampler.cost
        if target.m is not None:
            return self._most(target), spare
        least = min(_LEAST_POINTS * target.replicates, max(spare, 1))
        terms = np.geomspace(known, max(min(self._most(target), known + spare - least), known), _OPTIONS).round()
        most = np.maximum(np.minimum(known + spare - terms, self._work(target) / terms), least)
        terms, points = np.broadcast_arrays(terms, np.geomspace(least, most, _OPTIONS))
        errors = self._errors(terms, points, target.replicates)
        costs = np.where(
            np.all(_CAUTION * errors < target.goal, -1) & (points * self.sampler.cost >= target.least),
            terms + points,
            np.inf,
        )
        if not np.isfinite(costs).any():
            with np.errstate(all="ignore"):
                costs = (
                    np.linalg.norm(np.nan_to_num(errors / self.scales[: errors.shape[-1]]), axis=-1) - 1e-300 * points
                )
        return int(terms.flat[np.argmin(costs)]), float(points.flat[np.argmin(costs)])

    def _extrapolated(self, target: Target) -> np.ndarray:
        if not self.coordinates.smooth:  # as has been found since
            return np.full(len(self.problem.eps), np.inf)
        terms, points = self._plan(target._replace(goal=0.0))
        return self._errors(np.asarray(terms), np.asarray(points), target.replicates)

    def replicates_at(self, m: int) -> int:
        return len(self.trials if self.reused else self.sample.values)

    def measure(self, m: int, count: int) -> None:
        """In `quad` its runs correct it, and more random points will do. In `tune` it has trials like any other."""
        if self.reused:
            m = max(m, (self.sampler.cost * self.sampler.multiple - 1).bit_length())
            values, magnitude = self._trial(m, count)
            self.trials.extend(values)
            self._correct(m, np.array(self.trials), magnitude)
        elif len(self.sample.values) < MOST_REPLICATES:
            self._check(max(MOST_REPLICATES - len(self.sample.values), self.sampler.multiple))
            self._assess()

    def _trial(self, m: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        moments = self.problem.moments(self.rule(m), count, through=self.evaluator())
        return self._seen(m, evidence_of(moments, self.problem.traits, self.maps).moments)

    def record(self, m: int, moments: list[Moments]) -> None:
        self._correct(m, *self._seen(m, moments))

    def _correct(self, m: int, values: np.ndarray, magnitude: np.ndarray) -> None:
        """Replicates show how far off the forecasts are: their points are many, and go where the remainder is."""
        t = student(len(values), 0.95)
        with np.errstate(all="ignore"):
            rmse = interval(values, magnitude, t)[1] / t * len(values) ** 0.5
            ratio = rmse * 2 ** (_RATE * used_m(m, self.sampler.cost)) / self.sample.rmse
        self.correction = np.clip(np.nan_to_num(ratio, nan=1), *_CORRECTIONS)

    def prepare(self, target: Target) -> tuple[Rule, int]:
        budget, before = self.problem.budget, self.problem.budget.spent
        kept = (target.m is None) * 2 * self.sampler.cost * (target.replicates + self.sampler.multiple)
        self.grow(target, min(budget.left, target.evaluations) - kept)
        if target.m is None:
            points = min(self._plan(target)[1], budget.left / self.sampler.cost)
            if points > _LONG_RUN:  # its rivals may yet take the lead
                m = int(math.log2(self.sampler.cost * points * _TRIAL_SHARE / _LEAST_CHECKS))
                self._correct(m, *self._trial(m, _LEAST_CHECKS))
            target = target._replace(evaluations=max(target.evaluations - (budget.spent - before), 0))
            terms, points = self._plan(target)
            enough = self.sampler.cost * (points if terms == len(self.grid) else self._work(target) / len(self.grid))
            target = target._replace(evaluations=min(target.evaluations, math.ceil(enough)))
        return super().prepare(target)

    def size(self, target: Target) -> int:
        most = int(self.sampler.cost * self._work(target) / len(self.grid))
        return super().size(target._replace(evaluations=min(target.evaluations, most)))

    def rule(self, m: int) -> Rule:
        return Rule(sorted_sobol(self.surrogate.spread, m))._replace(maps=self.maps, surrogate=self.surrogate)

    def evaluator(self) -> Evaluate:
        terms = np.flatnonzero(self.grid.kept)[self.order]
        leaves = [np.concatenate(parts, -1)[..., terms] for parts in zip(*self.leaves, strict=True)]
        return less_surrogate(self.sampler, self.surrogate, leaves)
