"""Tables of one-dimensional rules, from which a loop can take one of any order.

A *level* counts along the orders, each an eighth or one more than the last. Weights have a mean of 1.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._engine.bound.lines import fine_rules
from .._nets.product import MOST_ORDER, NEGLIGIBLE_POWER, gauss_rule

# The least fine rule. On the cube it has so many more points than the nodes that it checks, for its tapered ends.
_LEAST_FINE = 64
_TAPER = 40
# Hermite's nodes are pi / sqrt(order) apart, and a fine rule of this times that root has its points closer.
_FINE_PER_ROOT = 8


class GaussTable(NamedTuple):
    """All rules end to end."""

    orders: np.ndarray  # for each level, as are the next four
    sizes: np.ndarray  # the nodes that are kept
    starts: np.ndarray
    fine_sizes: np.ndarray
    fine_starts: np.ndarray
    nodes: np.ndarray  # (points, 2): each node and its weight
    fine: np.ndarray  # (points, 2, shifts): the same for the trapezoidal rules of `fine_rules`


@lru_cache(maxsize=8)
def gauss_table(gaussian: bool, dtype: np.dtype, shifts: int, reach: float) -> GaussTable:
    """Gauss-Legendre's rules on [0, 1], or Gauss-Hermite's. Those stop at the ``reach`` of the measure."""
    orders, rules, order = [], list[tuple[np.ndarray, np.ndarray]](), 1
    while order <= MOST_ORDER:
        nodes, weights = _within_reach(order, gaussian, dtype, reach)
        if not rules or len(nodes) > len(rules[-1][0]):  # A rule is known by its size.
            orders.append(order)
            rules.append((nodes, weights))
        order += max(round(order / 8), 1)
    sizes = np.array([len(nodes) for nodes, _ in rules])
    least = [_FINE_PER_ROOT * math.sqrt(order) if gaussian else order + _TAPER for order in orders]
    fine_sizes = np.maximum(2 ** np.ceil(np.log2(least)).astype(int), _LEAST_FINE)
    distinct, which = np.unique(fine_sizes, return_inverse=True)
    fine = [fine_rules(int(size), shifts, gaussian, dtype) for size in distinct]
    return GaussTable(
        orders=np.array(orders, np.int32),
        sizes=sizes.astype(np.int32),
        starts=(np.cumsum(sizes) - sizes).astype(np.int32),
        fine_sizes=fine_sizes.astype(np.int32),
        fine_starts=(np.cumsum(distinct) - distinct)[which].astype(np.int32),
        nodes=np.concatenate([np.stack([x, w * len(w)], 1) for x, w in rules]).astype(dtype),
        fine=np.concatenate([np.stack([x.T, w.T * w.shape[1]], 1) for x, w in fine]),
    )


def _within_reach(order: int, gaussian: bool, dtype: np.dtype, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """What is left out is not made up for, so that the fine rules see it as an error."""
    nodes, weights = gauss_rule(order, gaussian)
    kept = (weights > float(np.finfo(dtype).eps) ** NEGLIGIBLE_POWER) & (abs(nodes) < reach)
    return nodes[kept], weights[kept]
