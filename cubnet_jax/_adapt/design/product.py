"""The candidate that sums a product rule: Gauss's nodes or a law's atoms on some axes, and a net on any others."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._engine.bound.error_budget import ErrorBudget, Region, missable
from ..._engine.bound.gaps import GRID_NOISE
from ..._engine.bound.known import KnownRegions
from ..._engine.bound.lines import LEAST_ANCHORS
from ..._engine.budget import OutOfBudgetError
from ..._engine.product import LINES_SHARE
from ..._engine.rule import Rule
from ..._engine.work import count_work
from ..._maps.learnt import Map
from ..._nets.product import MOST_ORDER, MOST_POINTS, AxisRule, ProductGrid, finer_order, gauss_rule
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..estimates import Estimates
from ..sizes import FAST_RATE, FEW_POINTS, LARGEST_REMAINDER, OVERHEAD, REPLICATES, SLOW_RATE
from ..survey.survey import Survey
from ..target import Target
from .orders import ORDERS, AxisErrors

# A net that takes some of the axes gets this share of a run, at two evaluations for each point. One that only checks
# the grid gets as much as the lines.
_NET_SHARE = 1 / 4


class _GridSizes(NamedTuple):
    """Grids on the same axes, by rising size."""

    axes: list[int]
    levels: np.ndarray  # (grids, axes): places among the `ORDERS`
    costs: np.ndarray  # points of the three grids and their lines
    deviation: np.ndarray  # of what they leave to the net, for each entry


class _Sizing(NamedTuple):
    """One run."""

    grid: ProductGrid
    m: int
    bias: np.ndarray
    deviation: np.ndarray


class OnProduct(Candidate):
    """Its forecasts come from the errors along lines, so it needs no trial.

    Its bound rests on smaller grids, and is far above its error. So if the goal is out of reach, it competes by that.
    """

    on_nodes = True
    polynomial = True
    tried = True
    rate = FAST_RATE

    def __init__(
        self, survey: Survey, coordinates: Coordinates, maps: tuple[Map, ...], axes: list[int], anchors: int
    ) -> None:
        """Gauss's rules may go to the ``axes``. In the plain coordinates, those that only step get their atoms."""
        super().__init__(survey, coordinates, "a product rule, rotated" if maps else "a product rule", maps)
        problem, self.sampler = self.problem, self.problem.sampler(self.maps)
        self.steps = {} if self.maps else coordinates.steps or {}
        self.lines = AxisErrors(problem, self.maps, axes, anchors)
        self._beyond = self._deviation_beyond([*axes, *self.steps])
        self._sizings: dict[tuple[int, ...], _Sizing | None] = {}
        self._list_options()

    @property
    def sample(self) -> Estimates:  # type: ignore[override]
        """That of its coordinates, for the size of f."""
        assert self.coordinates.largest is not None
        return self.coordinates.largest

    def try_out(self, m: int, count: int) -> None:
        pass

    def record(self, new: Estimates) -> None:
        pass

    def replicates_at(self, m: int) -> int:
        return REPLICATES

    # Planning

    def _deviation_beyond(self, axes: list[int]) -> np.ndarray:
        """Of what the other axes add to f."""
        problem = self.problem
        if len(axes) == problem.dim:
            return np.zeros(len(problem.eps))
        x = problem.draw(FEW_POINTS, self.maps)
        centred = np.where(np.isin(np.arange(problem.dim), axes), x, 0 if self.sampler.gaussian else 0.5)
        with np.errstate(all="ignore"):
            changes = problem.values(x, self.maps) - problem.values(centred, self.maps)
            return np.nan_to_num(np.mean(abs(changes) ** 2, 0) ** 0.5, nan=np.inf)

    def _relative(self, errors: np.ndarray) -> np.ndarray:
        """The largest over the entries, each as a share of its mean size."""
        with np.errstate(all="ignore"):
            return np.fmax.reduce(errors / self.problem.rounding_of(self.sample.magnitude), -1, initial=0)

    def _peaks_between(self, axis: int, order: int) -> np.ndarray:
        """Which of the survey's peaks may fall between Gauss's nodes, in the plain coordinates."""
        assert self.survey.peaks is not None
        nodes = gauss_rule(order, self.sampler.gaussian).nodes
        return self.survey.peaks.between(axis, nodes if self.sampler.gaussian else ndtri(nodes))

    def _mass_between(self, axis: int) -> np.ndarray | float:
        """That of the peaks which the least of the three grids may miss, at each of the `ORDERS` or a later one."""
        if self.maps or self.survey.peaks is None:
            return 0.0
        between = np.array([self._peaks_between(axis, order) for order in ORDERS[-1].tolist()])
        return np.maximum.accumulate(between[::-1])[::-1] @ self.survey.peaks.regions.masses

    def _list_options(self) -> None:
        """For any number of the axes along which f varies most, the grids that come of always raising the worst one."""
        forecasts, atoms = self.lines.forecasts, [len(breaks) + 1.0 for breaks in self.steps.values()]
        ranked = sorted(forecasts, key=lambda j: -self._relative(forecasts[j].deviation))
        on_lines = ORDERS[0] + [finer_order(n, self.sampler.gaussian) for n in ORDERS[0].tolist()]
        # An axis rises from a level because of its bound there, which later levels do not exceed.
        bounds = (forecasts[j].bounds + self._mass_between(j) for j in ranked)
        needs = np.array([self._relative(one[:-1]) for one in bounds]).reshape(len(ranked), len(on_lines) - 1)
        self._options = []
        for count in range(0 if atoms else 1, len(ranked) + 1):
            order = np.argsort(-needs[:count], None, kind="stable")[: np.count_nonzero(needs[:count])]
            risen = (order // needs.shape[1])[:, None] == np.arange(count)
            levels = np.vstack([np.zeros((1, count), int), risen.cumsum(0)])
            sizes = math.prod(atoms) * ORDERS[:, levels].prod(-1, dtype=float)
            lines = np.maximum(LEAST_ANCHORS * (on_lines[levels].sum(1) + 3 * sum(atoms)), LINES_SHARE * sizes[0])
            costs = np.where(sizes[0] <= MOST_POINTS, sizes.sum(0) + lines, np.inf)
            with np.errstate(over="ignore"):
                deviation = sum((forecasts[j].deviation ** 2 for j in ranked[count:]), self._beyond**2) ** 0.5
            self._options.append(_GridSizes(ranked[:count], levels, costs, deviation))
        self._sizings.clear()

    def _sizing(self, target: Target) -> _Sizing | None:
        """The best run within the target's evaluations."""
        least = min(
            target.least, FEW_POINTS * max(target.replicates, REPLICATES), int(OVERHEAD * self.problem.budget.left)
        )
        if (name := (target.evaluations, target.replicates, least, target.out_of_reach)) not in self._sizings:
            found = filter(None, (self._largest(options, target, least) for options in self._options))
            self._sizings[name] = min(
                found, key=lambda one: self._relative(self._budget(one, target).total), default=None
            )
        return self._sizings[name]

    def _largest(self, options: _GridSizes, target: Target, least: int) -> _Sizing | None:
        points, full = target.evaluations / self.sampler.cost, len(options.axes) + len(self.steps) == self.problem.dim
        share = _NET_SHARE if self._relative(options.deviation) > GRID_NOISE else LINES_SHARE
        m = max(int(share * points) // target.replicates, 1).bit_length() - 1
        m = max(m, (math.ceil(least / self.sampler.cost / target.replicates) - 1).bit_length())
        fitting = np.count_nonzero(options.costs <= points - (target.replicates << m) * (1 if full else 2))
        if not fitting:
            return None
        gaussian, levels = self.sampler.gaussian, dict(zip(options.axes, options.levels[fitting - 1], strict=True))
        rules: dict[int, AxisRule] = {j: int(ORDERS[0, level]) for j, level in levels.items()}
        rules |= {j: tuple((breaks if gaussian else ndtr(breaks)).tolist()) for j, breaks in self.steps.items()}
        grid = ProductGrid(tuple(rules.get(j, 0) for j in range(self.problem.dim)), gaussian)
        bias = np.zeros(len(self.problem.eps))
        for j, level in levels.items():
            along = self.lines.forecasts[j]
            bias = np.hypot(bias, along.errors[level]) if target.out_of_reach else bias + along.bounds[level]
        return _Sizing(grid, m, bias, options.deviation)

    def refine(self, target: Target) -> None:
        """Measure the orders that the target's run would take, where the lines have not yet gone so high."""
        spare = min(OVERHEAD * target.evaluations, self.problem.budget.left)
        while (sizing := self._sufficient(target)) is not None:
            lines = self.lines
            wanted = {j: order for j in lines.forecasts if isinstance(order := sizing.grid.axes[j], int)}
            axes = [j for j, order in wanted.items() if order > lines.finest(j) < MOST_ORDER]
            spare -= self.sampler.cost * (
                len(lines.anchors) * sum(2 * lines.finest(j) for j in axes) + self.sampler.multiple
            )
            if not axes or spare < 0:
                return
            lines.refine(axes)
            self._list_options()

    def _sufficient(self, target: Target) -> _Sizing | None:
        """About the least run that should meet the goal, or else the largest."""
        sizing = self._sizing(target)
        while (smaller := self._sizing(target := target._replace(evaluations=target.evaluations // 4))) is not None:
            if not np.all(self._budget(smaller, target)._replace(rounding=0.0).total < target.goal):
                break
            sizing = smaller
        return sizing

    # Forecasting

    def _budget(self, sizing: _Sizing, target: Target) -> ErrorBudget:
        m, deviation = sizing.m, sizing.deviation
        return ErrorBudget(
            sampling=target.t * deviation * 2 ** (-SLOW_RATE * m) / target.replicates**0.5,
            bias=sizing.bias,
            rounding=(self._rounding + GRID_NOISE) * self.problem.eps * self.sample.magnitude,
            regions=[Region(LARGEST_REMAINDER * deviation)],
            missable=missable(target.replicates << m, target.confidence),
        )

    def forecast(self, target: Target) -> ErrorBudget:
        if (sizing := self._sizing(target)) is None or not self.coordinates.takes_nodes:
            return ErrorBudget(np.full(len(self.problem.eps), np.inf))
        budget, points = self._budget(sizing, target), target.replicates << sizing.m
        known = [one.region(points, target.confidence) for one in self._hidden_from(sizing.grid)]
        return budget._replace(
            sampling=np.fmax(budget.sampling, self._shortfall(target)), regions=[*budget.regions, *known]
        )

    def _hidden_from(self, grid: ProductGrid) -> list[KnownRegions]:
        """A full grid goes far into the tails, and sees the peaks that its nodes are close enough for."""
        hidden = self.coordinates.hidden_near() + ([] if grid.is_full else self.coordinates.hidden_far())
        peaks = self.survey.peaks
        orders = [axis for axis in grid.last_three()[0].axes if isinstance(axis, int) and axis]
        if self.maps or peaks is None or len(orders) < self.problem.dim:
            return hidden
        missed = np.any([self._peaks_between(*one) for one in enumerate(orders)], 0)
        left = KnownRegions(*(part[missed] for part in peaks.regions))
        return [left if one is peaks.regions else one for one in hidden]

    def hidden(self, m: int) -> list[KnownRegions]:
        return self._hidden_from(self._prepared.grid)

    # Making rules

    def prepare(self, target: Target) -> tuple[Rule, int]:
        budget, before = self.problem.budget, self.problem.budget.spent
        self.refine(target)
        target = target._replace(evaluations=min(target.evaluations - (budget.spent - before), budget.left))
        while (sizing := self._sizing(target)) is not None:
            self._prepared, self.bias = sizing, sizing.bias
            rule = self.rule(sizing.m + (self.sampler.cost - 1).bit_length())
            # Each of its six sums may end in a padded block.
            needed = count_work(self.problem.integrand, rule, target.replicates).evaluations
            if (over := needed + 6 * self.sampler.cost * (self.sampler.multiple - 1) - budget.left) <= 0:
                return rule, 0
            target = target._replace(evaluations=min(target.evaluations, needed) - over)
        raise OutOfBudgetError

    def rule(self, m: int) -> Rule:
        return self.tolerating(super().rule(m)._replace(grid=self._prepared.grid), self.bias, self.sample.magnitude)
