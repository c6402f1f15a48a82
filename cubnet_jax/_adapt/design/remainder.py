"""The candidate that runs Sobol' on what a sparse grid leaves of f, and shares its evaluations between the two."""

import math

import numpy as np

from ..._engine.bound.error_budget import ErrorBudget, Region, missable
from ..._engine.bound.regions import ROUGH_SHARE, is_rough
from ..._engine.evaluator.sampler import CHUNK_ENTRIES
from ..._engine.rule import Rule
from ..._engine.work import used_m
from ..._maps.learnt import Map
from ..._maps.surrogate import Surrogate
from ..._tracing import operations
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..estimates import Estimates
from ..sizes import CHECKS, FAST_RATE, FEW_POINTS, LARGEST_REMAINDER, OVERHEAD, REPLICATES, SLOW_RATE
from ..survey.survey import Survey
from ..target import Target
from .nets import sorted_sobol
from .sparse_grid import SparseGrid

# Beyond so many terms, choosing them takes longer than a run.
_MOST_TERMS = 2**15
# Each point of a run evaluates every term. So many such products take seconds,
_WORK = 2**30
# and so many take minutes, which is little beside a costly f.
_COSTLY_WORK = 2**34
# A run of `quad` that is far larger than any grid may take more of them, by this power of its size. Sixteen times the
# budget then buys about twice the accuracy.
_WORK_POWER = 0.7
# A rule that is run again and again may take so many, and two more for each operation of f.
_REUSED_WORK = 2**24
# The decay until more is known.
_DECAY = 0.6
# Between checks the terms grow by this factor.
_STEP = 1.5
# The decay is measured over so many such steps.
_STEPS = 5
# A few random points seldom meet the worst of a remainder, and a run that falls short is lost.
_CAUTION = 1.6
# A plan weighs so many sizes, for the grid and for the run.
_OPTIONS = 24


class OnSparseGrid(Candidate):
    """Sobol' on f less its interpolant. Its sample is the remainder at random points, which serve at every size."""

    rate = FAST_RATE
    polynomial = True
    correction: np.ndarray | float = 1.0  # of its forecasts, by the last run
    decay = 0.0  # the remainder's norm falls like the terms to minus this power
    outgrown = False  # by a grid on a better rotation, so that it is to grow no more
    probed = 0.0  # the largest value on the grid when it last asked for a search for a pole

    def __init__(self, survey: Survey, coordinates: Coordinates, maps: tuple[Map, ...], reused: bool) -> None:
        """A rule that will be ``reused`` serves other arguments, and derivatives in them. An envelope would not."""
        name = "a sparse grid and Sobol', rotated" if maps else "a sparse grid and Sobol'"
        super().__init__(survey, coordinates, name, maps)
        problem = survey.problem
        self.sampler, self.entries = problem.sampler(self.maps), len(problem.eps)
        self.moving = reused and problem.nudged is not None  # whether it also fits the changes under a nudge
        self.cost = 2 * self.sampler.cost if self.moving else self.sampler.cost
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
        for_pole = 0 if self.sampler.gaussian else 2 * multiple
        end = budget.spent + evaluations - for_pole
        if not self.checks:
            if (
                evaluations < self.cost * (FEW_POINTS + self.problem.dim + multiple + 8)
                or self._most(target) < 2 * self.problem.dim + 2
            ):
                return False
            self._check(max(FEW_POINTS, multiple))
        while self.coordinates.takes_nodes and not self.grid.finished:
            room, terms = (end - budget.spent) // self.cost, len(self.grid)
            wanted = max(self._plan(target)[0], min(least, self._most(target))) if self.tried else self._most(target)
            if min(terms / 16, CHECKS) > (checked := sum(len(x) for x, _ in self.checks)) and room > 4 * checked:
                self._check(checked)
                room -= checked
            step = max(int(_STEP * terms), 2 * self.problem.dim + 32, max(terms, self.problem.dim + 1) + multiple)
            self.grid.grow(min(wanted, terms + room - multiple + 1, step), multiple)
            if len(self.grid) <= max(terms, 1):
                break
            self._assess()
            self._look_for_pole()
            target = target.after(self.cost * (len(self.grid) - terms))
        return len(self.grid) > before and self.tried

    def _assess(self) -> None:
        """Try the interpolants at the random points, and measure the decay on the same ones."""
        grid, (norms, samples) = self.grid, zip(*(self._left(*fit) for fit in self.grid.fits), strict=True)
        # An envelope is taken up where it leaves half as much, and kept for as long as it leaves less.
        grid.enveloped = norms[-1] < (norms[0] if grid.enveloped else norms[0] / 2)
        best = -1 if grid.enveloped else 0
        self.sample, self.tried = samples[best], True
        self.history = [*(one for one in self.history[-_STEPS:] if one[0].size < len(grid)), grid.fit]
        earlier = self._left(*self.history[0])[0]
        gained = math.log(earlier / norms[best]) if earlier < np.inf > norms[best] else -np.inf
        decay = (gained + _DECAY / 2) / (math.log(len(grid) / self.history[0][0].size) + 1 / 2)
        self.decay = 0.0 if grid.finished else min(max(decay, 0.0), 4.0)

    def _left(self, surrogate: Surrogate, coefficients: np.ndarray) -> tuple[float, Estimates]:
        """What it leaves at the random points, and the norm of that."""
        (x, values), scales = map(np.concatenate, zip(*self.checks, strict=True)), self.scales[: self.entries]
        with np.errstate(all="ignore"):
            fitted = surrogate.variation(coefficients[:, : self.entries], x.T.astype(float)).T
            left = values - np.where(scales < np.inf, scales, 0) * fitted
            sample = Estimates(0, left, np.nan_to_num(abs(values).mean(0)), shared_error=self._shared_rounding)
            return float(np.linalg.norm(sample.rmse / scales)) + 1e-300, sample

    def _look_for_pole(self) -> None:
        """A grid takes in all of a pole but its tip, which a run then never meets. Its largest value shows the way."""
        sizes = abs(self.grid.values[:, : self.entries])
        term, entry = np.unravel_index(np.argmax(sizes), sizes.shape)
        if not (self.maps or self.sampler.gaussian) and sizes.max() > 2 * self.probed:
            with self.problem.budget.until_exhausted():  # if the turn ends first, the next one asks again
                self.survey.look_for_pole_near(self.grid.knots[self.grid.degrees[term]], int(entry))
                self.probed = sizes.max()

    def _work(self, target: Target) -> float:
        """The most products of a term and a point."""
        if target.reused and not self.problem.costly:
            return _REUSED_WORK + 2 * operations(self.problem.integrand.traced) * target.evaluations
        growth = 1 if target.reused else max(target.evaluations / (4 * _MOST_TERMS), 1) ** _WORK_POWER
        return growth * (_COSTLY_WORK if self.problem.costly else _WORK)

    def most_evaluations(self, target: Target) -> float:
        return self.sampler.cost * self._work(target) / len(self.grid)

    def planned_evaluations(self, target: Target) -> float:
        terms, points = self._plan(target)
        return self.sampler.cost * (terms - len(self.grid) + points)

    def _most(self, target: Target) -> int:
        """Terms."""
        if self.outgrown:
            return len(self.grid)
        most = min(_MOST_TERMS, CHUNK_ENTRIES // max(self.problem.dim, self.entries))
        points = target.evaluations / self.sampler.cost
        return int(min(most, OVERHEAD * points, self._work(target) / points) if target.reused else most)

    def _expected(self, terms: np.ndarray, points: np.ndarray, replicates: int) -> tuple[np.ndarray, np.ndarray]:
        """The standard error and the unseen step of each entry, along a new last axis, for these sizes."""
        gain = np.maximum(terms / len(self.grid), 1)[..., None] ** self.decay
        rmse = np.maximum(self.correction * self.sample.rmse / gain, self.coordinates.overlooked(self.sample))
        edge = ROUGH_SHARE * self.coordinates.span if is_rough(self.problem.traits, self.maps) else 0
        return rmse / replicates**0.5 / (points[..., None] / replicates) ** SLOW_RATE, LARGEST_REMAINDER * rmse + edge

    def _plan(self, target: Target) -> tuple[int, float]:
        """The terms and the points for a run: the fewest that meet the goal, or else those with the least error."""
        known, spare = len(self.grid), target.evaluations / self.sampler.cost
        if target.reused:
            return self._most(target), spare
        least = min(FEW_POINTS * target.replicates, max(spare, 1))
        terms = np.geomspace(known, max(min(self._most(target), known + spare - least), known), _OPTIONS).round()
        most = np.maximum(np.minimum(known + spare - terms, self._work(target) / terms), least)
        terms, points = np.broadcast_arrays(terms, np.geomspace(least, most, _OPTIONS))
        stderr, step = self._expected(terms, points, target.replicates)
        unseen = missable(points[..., None], target.confidence)
        errors = ErrorBudget(target.t * stderr, regions=[Region(step)], missable=unseen).total
        enough = np.all(_CAUTION * errors < target.goal, -1) & (points * self.sampler.cost >= target.least)
        with np.errstate(all="ignore"):
            norms = np.linalg.norm(np.nan_to_num(errors / self.scales[: self.entries]), axis=-1) - 1e-300 * points
        costs = np.where(enough, terms + points, np.inf) if enough.any() else norms
        return int(terms.flat[np.argmin(costs)]), float(points.flat[np.argmin(costs)])

    def _extrapolated(self, target: Target) -> tuple[np.ndarray, np.ndarray, float]:
        terms, points = self._plan(target._replace(goal=0.0))
        stderr, step = self._expected(np.asarray(terms), np.asarray(points), target.replicates)
        return stderr, step * self.sampler.cost, points * self.sampler.cost

    def replicates_at(self, m: int) -> int:
        return self.sample.count

    def try_out(self, m: int, count: int) -> None:
        if self.sample.count < REPLICATES:
            self._check(max(REPLICATES - self.sample.count, self.sampler.multiple))
            self._assess()

    def record(self, new: Estimates) -> None:
        """A run shows how far off the forecasts are: its points are many, and go where the remainder is."""
        self.survey.pool(self.coordinates, new)
        with np.errstate(all="ignore"):
            ratio = new.rmse * 2 ** (SLOW_RATE * used_m(new.m, self.sampler.cost)) / self.sample.rmse
        self.correction = np.clip(np.nan_to_num(ratio, nan=1), 1 / 4, 16)

    def prepare(self, target: Target) -> tuple[Rule, int]:
        budget, before = self.problem.budget, self.problem.budget.spent
        least_run = 0 if target.reused else 2 * self.sampler.cost * (target.replicates + self.sampler.multiple)
        self.grow(target, min(budget.left, target.evaluations) - least_run)
        if not target.reused:
            target = target.after(budget.spent - before)
            terms, points = self._plan(target)
            enough = self.sampler.cost * points if terms == len(self.grid) else self.most_evaluations(target)
            target = target._replace(evaluations=min(target.evaluations, math.ceil(enough)))
            return self.rule(target.size()), target.evaluations
        return super().prepare(target)

    def size(self, target: Target) -> int:
        return super().size(target._replace(evaluations=int(min(target.evaluations, self.most_evaluations(target)))))

    def rule(self, m: int) -> Rule:
        surrogate = self.grid.surrogate()
        return Rule(sorted_sobol(surrogate.spread, m))._replace(maps=self.maps, surrogate=surrogate)

    def on_grid(self) -> list[np.ndarray]:
        return [np.concatenate(parts, -1)[..., self.grid.sources] for parts in zip(*self.leaves, strict=True)]
