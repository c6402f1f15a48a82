"""A dimension-adaptive sparse grid, after T. Gerstner and M. Griebel, Computing 71 (2003).

The rules in one dimension are Gauss's, of odd sizes so that they share the centre. For each new point they gain about
as much degree as Patterson's, and they exist for both measures.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

SIZES = (1, 3, 5, 7, 11, 17, 25, 37, 55, 83, 125, 187, 281)
Index = tuple[tuple[int, int], ...]  # (coordinate, level) in order, for the levels above 0


@functools.cache
def gauss(size: int, normal: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the standard normal measure, or for the unit interval."""
    nodes, weights = (special.roots_hermitenorm if normal else special.roots_sh_legendre)(size)
    return nodes, weights / weights.sum()


def _changed(index: Index, coordinate: int, step: int) -> Index:
    levels = dict(index)
    levels[coordinate] = levels.get(coordinate, 0) + step
    return tuple(sorted(pair for pair in levels.items() if pair[1]))


def _cost(index: Index) -> int:
    return math.prod(SIZES[level] - 1 for _, level in index)


def estimates(
    g: Callable[[np.ndarray], np.ndarray], dim: int, normal: bool, budget: int
) -> Iterator[tuple[int, float]]:
    """The evaluations so far and the estimate, after each new index. ``g`` takes rows of points."""
    rules = [gauss(size, normal) for size in SIZES]
    middles = [weights[len(weights) // 2] for _, weights in rules]
    outer = [[np.delete(part, len(part) // 2) for part in rule] for rule in rules]
    centre = np.full((1, dim), rules[0][0][0])
    base = float(g(centre)[0])
    sums: dict[Index, float] = {(): 0.0}  # of g - base, over the points that an index adds

    def difference(index: Index) -> float:
        points = np.repeat(centre, _cost(index), 0)
        grids = np.meshgrid(*(outer[level][0] for _, level in index), indexing="ij")
        points[:, [j for j, _ in index]] = np.stack(grids, -1).reshape(len(points), -1)
        sums[index] = (g(points) - base) @ functools.reduce(np.multiply.outer, (outer[k][1] for _, k in index)).ravel()
        # Each rule less the one before: its outer nodes, less the other's, and a change of weight at the centre.
        parts = [[(j, k, 1), (j, 0, middles[k] - middles[k - 1])] + [(j, k - 1, -1)] * (k > 1) for j, k in index]
        return math.fsum(
            math.prod(factor for _, _, factor in choice) * sums[tuple((j, k) for j, k, _ in choice if k)]
            for choice in itertools.product(*parts)
        )

    spent, total, old = 1, 0.0, set()
    active: list[tuple[float, int, Index]] = [(0.0, 1, ())]
    yield spent, base
    while active:
        old.add(index := heapq.heappop(active)[-1])
        for new in (_changed(index, j, 1) for j in range(dim)):
            if all(level < len(SIZES) and _changed(new, j, -1) in old for j, level in new):
                if spent + _cost(new) > budget:
                    return
                change = difference(new)
                spent, total = spent + _cost(new), total + change
                heapq.heappush(active, (-abs(change) / _cost(new), _cost(new), new))
                yield spent, base + total
