"""The order of Gauss's rule that each axis needs, from its errors on a few lines."""

from typing import NamedTuple

import numpy as np

from ..._engine.bound.gaps import EARLIER_SHARE, GRID_NOISE
from ..._maps.learnt import Map
from ..._nets.product import FAR_ORDER, MOST_ORDER, gauss_rule, lower_order
from ..problem import Problem
from ..sizes import FEW_POINTS


def _ladder() -> np.ndarray:
    orders = [MOST_ORDER]
    while orders[-1] > 2:
        orders.append(lower_order(orders[-1]))
    return np.array(orders[::-1])


# The orders that a grid may have; and in two more rows, those of the smaller grids that its bound sums.
ORDERS = np.array([[n, lower_order(n), lower_order(lower_order(n))] for n in _ladder().tolist()]).T


class AxisForecast(NamedTuple):
    """For one axis, with a last axis of entries."""

    errors: np.ndarray  # at each of the `ORDERS`
    bounds: np.ndarray  # its part of the bound there
    deviation: np.ndarray  # of f along it


class AxisErrors:
    """Gauss's rules of doubling order along some ``axes``, through a few anchors. The finest is taken as exact."""

    def __init__(self, problem: Problem, maps: tuple[Map, ...], axes: list[int], anchors: int) -> None:
        """Half of the anchors are drawn in proportion to |f|, since lines elsewhere may see nothing of it."""
        self.problem, self.maps, self.gaussian = problem, maps, problem.sampler(maps).gaussian
        points = problem.draw(2 * FEW_POINTS * anchors, maps)
        sizes = np.nan_to_num(abs(problem.values(points, maps)), posinf=0)
        self._units = np.maximum(sizes.mean(0), np.finfo(float).tiny)
        masses = self._heights(sizes) + np.finfo(float).tiny
        heavy = problem.random.choice(len(points), anchors // 2, p=masses / masses.sum())
        self.anchors = np.vstack([points[heavy], problem.draw(anchors - len(heavy), maps)])
        self._sums: dict[int, list[np.ndarray]] = {j: [] for j in axes}  # each (anchors, entries)
        self.forecasts: dict[int, AxisForecast] = {}
        self._measure([(j, 2**k) for j in axes for k in range(self.first_finest(self.gaussian).bit_length())])

    @staticmethod
    def first_finest(gaussian: bool) -> int:
        """The orders on a line double, at first up to this one. On a normal axis it must reach the tails."""
        return FAR_ORDER if gaussian else FAR_ORDER // 2

    def finest(self, axis: int) -> int:
        return 2 ** (len(self._sums[axis]) - 1)

    def refine(self, axes: list[int]) -> None:
        """Double the finest order on these."""
        self._measure([(j, 2 * self.finest(j)) for j in axes])

    def _measure(self, wanted: list[tuple[int, int]]) -> None:
        rules = [gauss_rule(order, self.gaussian) for _, order in wanted]
        ends = np.cumsum([0, *(len(rule.nodes) for rule in rules)])
        lines = list(zip((axis for axis, _ in wanted), rules, map(slice, ends, ends[1:]), strict=True))
        points = np.repeat(self.anchors[:, None], ends[-1], 1)
        for axis, rule, line in lines:
            points[:, line, axis] = rule.nodes
        values = self.problem.values(points.reshape(-1, self.problem.dim), self.maps).reshape(*points.shape[:2], -1)
        with np.errstate(all="ignore"):
            for k, (axis, rule, line) in enumerate(lines):
                far = (rule.weights < self.problem.eps.min())[:, None] & ~np.isfinite(values[:, line])
                along = np.where(far, 0, values[:, line])
                self._sums[axis].append(mean := rule.weights @ along)
                if k + 1 == len(lines) or lines[k + 1][0] != axis:
                    sizes, squares = rule.weights @ abs(along), rule.weights @ abs(along - mean[:, None]) ** 2
                    shares = 2 / (1 + self._heights(sizes)) / len(sizes)
                    top, middle, low = self._errors(axis, shares, GRID_NOISE * self.problem.rounding_of(shares @ sizes))
                    deviation = np.nan_to_num((shares @ squares) ** 0.5, nan=np.inf)
                    self.forecasts[axis] = AxisForecast(top, top + np.maximum(middle, EARLIER_SHARE * low), deviation)

    def _heights(self, sizes: np.ndarray) -> np.ndarray:
        """For each row, the mean over the entries of |f| over its usual size."""
        return (sizes / self._units).mean(-1)

    def _errors(self, axis: int, shares: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """At the `ORDERS`. They are taken to fall geometrically between the orders that were measured, and beyond."""
        *sums, finest = self._sums[axis]
        errors = np.nan_to_num([shares @ abs(one - finest) for one in sums], nan=np.inf, posinf=np.inf)
        logs = np.log(np.clip(np.maximum.accumulate(errors[::-1])[::-1], noise / 2, 1e300))
        below = np.minimum(np.log2(ORDERS).astype(int), len(logs) - 2)
        way = (ORDERS / 2**below - 1)[..., None]
        expected = np.exp(logs[below] + way * (logs[below + 1] - logs[below]))
        return np.where(np.isinf(errors).any(0), np.inf, np.where(expected > noise, expected, 0))
