"""The candidate that runs Sobol' on what a sparse grid leaves of f, and shares its evaluations between the two."""

import math

import numpy as np

from ..._engine.control import ROUGH_REMAINDER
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
# An envelope is taken up where it leaves so many times less.
_CLEARLY = 2
# From so near a face, f is unbounded if it grows by this factor between a hundredth and a ten-thousandth of the way.
_NEAR_A_FACE, _GROWING = 0.25, 1.3
# A few random points seldom meet the worst of a remainder, and a run that falls short is lost.
_CAUTION = 1.6
# Its largest value in a run, in deviations.
_LARGEST = 6
# The remainder is too rough for a net to gain much over random points.
_RATE = 0.55
_LEAST_POINTS, _LEAST_CHECKS, _MOST_CHECKS = 16, 16, 256
# Sizes that a plan weighs, for the grid and for the run; and the factors by which a run may correct its forecasts.
_OPTIONS, _CORRECTIONS = 24, (1 / 4, 16)


class Remainder(Candidate):
    """Sobol' on f less its interpolant. Its sample is the remainder at random points, which serve at every size."""

    rate = 1.5
    correction: np.ndarray | float = 1.0
    decay = 0.0  # the remainder's norm falls like the terms to minus this power
    probed = 0.0  # the largest value on the grid when it last looked for a pole

    def __init__(self, problem: Problem, coordinates: Coordinates, maps: tuple[Map, ...], reused: bool) -> None:
        """A rule that will be ``reused`` serves other arguments, and derivatives in them. An envelope would not."""
        super().__init__(problem, coordinates, "a sparse grid and Sobol'" + ", rotated" * bool(maps), maps)
        self.sampler, self.moving = problem.sampler(self.maps), reused and problem.nudged is not None
        self.cost, self.entries = self.sampler.cost * (1 + self.moving), len(problem.eps)
        guide = None if self.moving or problem.dim == 1 else self.entries - 1
        self.grid = SparseGrid(problem.dim, self.sampler.gaussian, self._evaluate, problem.eps.max(), guide)
        self.leaves: list[list[np.ndarray]] = []  # at all points that the grid has asked for
        self.checks: list[tuple[np.ndarray, np.ndarray]] = []  # random points, and the entries there
        self.history: list[tuple[Surrogate, np.ndarray]] = []  # of the last few steps, with their coefficients

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        leaves, values = self.problem.with_changes(x, self.maps, self.moving)
        self.leaves.append(leaves)
        return values / self.scales

    def _check(self, count: int) -> None:
        x = self.problem.draw(count, self.maps)
        values = self.problem.with_changes(x, self.maps, self.moving and not self.checks)[1]
        self.checks.append((x, values[:, : self.entries]))
        if len(self.checks) == 1:
            with np.errstate(all="ignore"):
                sizes = np.resize(abs(values).mean(0)[: self.entries], values.shape[1])
                scales = np.std(values, axis=0) + 1e4 * self.problem.eps.max() * sizes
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
            self.grid.grow(min(wanted, terms + room - multiple + 1, step), multiple)
            if len(self.grid) <= max(terms, 1):
                break
            self._assess()
            self._look_for_pole()
            if target.m is None:
                target = target._replace(evaluations=target.evaluations - self.cost * (len(self.grid) - terms))
        return len(self.grid) > before and bool(self.samples)

    def _assess(self) -> None:
        """Try the interpolants at the random points, and measure the decay on the same ones."""
        grid, (norms, samples) = self.grid, zip(*(self._left(*fit) for fit in self.grid.fits), strict=True)
        best = int(norms[-1] * (1 if grid.enveloped else _CLEARLY) < norms[0])
        grid.enveloped, self.samples = bool(best), [samples[best]]
        self.history = [*(one for one in self.history[-_STEPS:] if one[0].size < len(grid)), grid.fit]
        earlier = self._left(*self.history[0])[0]
        gained = math.log(earlier / norms[best]) if earlier < np.inf > norms[best] else -np.inf
        decay = (gained + _DECAY / 2) / (math.log(len(grid) / self.history[0][0].size) + 1 / 2)
        self.decay = 0.0 if grid.finished else min(max(decay, 0.0), 4.0)

    def _left(self, surrogate: Surrogate, coefficients: np.ndarray) -> tuple[float, Sample]:
        """What it leaves at the random points, and the norm of that."""
        (x, values), scales = map(np.concatenate, zip(*self.checks, strict=True)), self.scales[: self.entries]
        with np.errstate(all="ignore"):
            fitted = surrogate.variation(coefficients[:, : self.entries], x.T.astype(float)).T
            left = values - np.where(scales < np.inf, scales, 0) * fitted
            sample = Sample(0, left, np.nan_to_num(abs(values).mean(0)))
            return float(np.linalg.norm(sample.rmse / scales)) + 1e-300, sample

    def _look_for_pole(self) -> None:
        """A grid takes in all of a pole but its tip, which a run then never meets. Its largest value shows the way."""
        sizes = abs(self.grid.values).max(1)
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
        most = min(_MOST_TERMS, _MOST_ENTRIES // max(self.problem.dim, self.entries))
        points = target.evaluations / self.sampler.cost
        return int(most if target.m is None else min(most, _ADDED * points, self._work(target) / points))

    def _errors(self, terms: np.ndarray, points: np.ndarray, replicates: int) -> np.ndarray:
        """The standard error of each entry, along a new last axis, for a grid and a run of these sizes."""
        gain, points = np.maximum(terms / len(self.grid), 1)[..., None] ** self.decay, points[..., None]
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
        enough = np.all(_CAUTION * errors < target.goal, -1) & (points * self.sampler.cost >= target.least)
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(np.nan_to_num(errors / self.scales[: self.entries]), axis=-1) - 1e-300 * points
        costs = np.where(enough, terms + points, np.inf) if enough.any() else norms
        return int(terms.flat[np.argmin(costs)]), float(points.flat[np.argmin(costs)])

    def _extrapolated(self, target: Target) -> np.ndarray:
        if not self.coordinates.smooth:  # as has been found since
            return np.full(self.entries, np.inf)
        terms, points = self._plan(target._replace(goal=0.0))
        return self._errors(np.asarray(terms), np.asarray(points), target.replicates)

    def replicates_at(self, m: int) -> int:
        return len(self.sample.values)

    def measure(self, m: int, count: int) -> None:
        if len(self.sample.values) < MOST_REPLICATES:
            self._check(max(MOST_REPLICATES - len(self.sample.values), self.sampler.multiple))
            self._assess()

    def record(self, m: int, moments: list[Moments]) -> None:
        """A run shows how far off the forecasts are: its points are many, and go where the remainder is."""
        run = self._seen(m, moments)
        with np.errstate(all="ignore"):
            ratio = run.rmse * 2 ** (_RATE * used_m(m, self.sampler.cost)) / self.sample.rmse
        self.correction = np.clip(np.nan_to_num(ratio, nan=1), *_CORRECTIONS)

    def prepare(self, target: Target) -> tuple[Rule, int]:
        budget, before = self.problem.budget, self.problem.budget.spent
        kept = (target.m is None) * 2 * self.sampler.cost * (target.replicates + self.sampler.multiple)
        self.grow(target, min(budget.left, target.evaluations) - kept)
        if target.m is None:
            target = target._replace(evaluations=max(target.evaluations - (budget.spent - before), 0))
            terms, points = self._plan(target)
            enough = self.sampler.cost * (points if terms == len(self.grid) else self._work(target) / len(self.grid))
            target = target._replace(evaluations=min(target.evaluations, math.ceil(enough)))
        return super().prepare(target)

    def size(self, target: Target) -> int:
        most = int(self.sampler.cost * self._work(target) / len(self.grid))
        return super().size(target._replace(evaluations=min(target.evaluations, most)))

    def rule(self, m: int) -> Rule:
        self.surrogate = self.grid.surrogate()
        return Rule(sorted_sobol(self.surrogate.spread, m))._replace(maps=self.maps, surrogate=self.surrogate)

    def evaluator(self) -> Evaluate:
        leaves = [np.concatenate(parts, -1)[..., self.grid.sources] for parts in zip(*self.leaves, strict=True)]
        return less_surrogate(self.sampler, self.surrogate, leaves)
