"""Nodes of any kind as arrays, ready for lookup by label."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._base import checks
from .._base.arrays import namespace, take
from .._base.bits import expand
from .nodes import AnyNodes, Nodes, NodeSets, scores


class NodeTable(NamedTuple):
    """Each set of nodes is a row, repeated up to the largest p, so that one label of p digits serves all."""

    values: Any  # (sets, 2**p)
    weights: Any  # (sets, 2**p), each row with mean 1; None if all are equal
    rows: Any  # (dim,): the row of each coordinate
    heavy: Any  # the coordinates that have weights

    @property
    def p(self) -> int:
        return self.values.shape[1].bit_length() - 1

    def points(self, labels: Any) -> Any:
        """The nodes for labels of shape (dim, ...)."""
        return take(self.values.ravel(), labels if len(self.values) == 1 else _located(self, labels, self.rows))

    def factors(self, labels: Any) -> Any:
        """The weights, shape (heavy, ...), for labels of shape (dim, ...). Their product is a point's weight."""
        return take(self.weights.ravel(), _located(self, labels[self.heavy], self.rows[self.heavy]))


def node_table(nodes: AnyNodes, dim: int, dtype: Any, gaussian: bool = False, quantile: Any = ndtri) -> NodeTable:
    """The table of values in the cube or, if ``gaussian``, of normal scores. Traced nodes need a ``quantile``."""
    sets, index = (nodes.sets, nodes.index) if isinstance(nodes, NodeSets) else ((nodes,), (0,) * dim)
    rows = np.array(index, np.int32)
    xp = namespace(nodes)

    def positions(one: Nodes) -> Any:
        if scores(one) is not None:
            # The outermost would round onto a face.
            inside = xp.clip(one.values.astype(dtype), np.finfo(dtype).tiny, 1 - np.finfo(dtype).epsneg)
            return scores(one) if gaussian else inside
        if not gaussian:
            return one.values
        to_scores = quantile if checks.is_traced(one) else ndtri
        return to_scores(one.values.astype(dtype))

    def stacked(parts: list[Any]) -> Any:
        return xp.stack([xp.repeat(xp.asarray(part, dtype), 2**nodes.p // len(part)) for part in parts])

    heavy = np.flatnonzero(np.array([one.weights is not None for one in sets])[rows]).astype(np.int32)
    weights = [np.ones(1) if one.weights is None else one.weights * 2**one.p for one in sets]
    return NodeTable(stacked(list(map(positions, sets))), stacked(weights) if len(heavy) else None, rows, heavy)


def _located(table: NodeTable, labels: Any, rows: Any) -> Any:
    return labels + expand(rows << table.p, labels.ndim).T
