"""The random part of a run. The same code runs in JAX from keys, and in NumPy from their data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ..._base import bits, random
from ..._base.arrays import namespace
from ..._base.normal import normal_quantile
from ..._nets.decode import to_labels, to_words
from ..._nets.net import DigitalNet, strings, with_strings
from ..._nets.nodes import AnyNodes
from ..._nets.scramble import host_randomize, randomize
from ..._nets.table import NodeTable, node_table
from ..bound.lines import LineSizes, Probes, make_anchors, place_lines

# Shared labels need enough replicates to fill vector registers, and a table that stays in cache.
_TABLE_REPLICATES = 8
_TABLE_ENTRIES = 2**20


class Space(NamedTuple):
    """Where an integrand takes its points."""

    dim: int
    dtype: np.dtype
    gaussian: bool

    def table(self, nodes: AnyNodes) -> NodeTable:
        return node_table(nodes, self.dim, self.dtype, self.gaussian, normal_quantile)


class ScrambledNets(NamedTuple):
    """A scrambled net for each replicate."""

    stack: DigitalNet  # with leading axes (dim, replicates)
    table: NodeTable | None

    @property
    def replicates(self) -> int:
        return strings(self.stack).shift.shape[1]

    def replicate(self, k: Any) -> "ScrambledNets":
        return self._replace(stack=jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, 1), self.stack))


class SharedLabels(NamedTuple):
    """A scramble only permutes the labels of each coordinate. So all replicates share the unscrambled labels,
    and one lookup fetches a row with the node of every replicate.
    """

    columns: Any  # (dim, m), of the labels
    values: Any  # (dim * 2**p, replicates)
    factors: Any  # (heavy, 2**p, replicates), or None
    heavy: Any

    @property
    def replicates(self) -> int:
        return self.values.shape[-1]

    def replicate(self, k: Any) -> "SharedLabels":
        values, factors = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, k, -1), (self.values, self.factors))
        return self._replace(values=values, factors=factors)


def draw(
    space: Space, net: DigitalNet, nodes: AnyNodes | None, keys: Any, method: str, cpu: bool
) -> ScrambledNets | SharedLabels:
    """``scramble(net, key, method)`` for each key."""
    if nodes is None:
        return ScrambledNets(_scrambled(net, keys, method, bits.RANDOM_DIGITS), None)
    count, p, table = len(keys), nodes.p, space.table(nodes)
    if not cpu or count < _TABLE_REPLICATES or count * net.dim * 2**p > _TABLE_ENTRIES:
        return ScrambledNets(_scrambled(net, keys, method, p), table)
    identity = np.stack([bits.mask([digit]) for digit in reversed(range(p))])
    alphabet = with_strings(net, columns=namespace(keys).broadcast_to(identity, (net.dim, p, 2)))._replace(rows=p)
    permutations = _scrambled(alphabet, keys, method, p)
    columns, shift = to_words(permutations, True, space.dtype)
    words = (bits.host_span if namespace(keys) is np else bits.span)(columns) ^ shift[..., None]
    labels = to_labels(words, permutations, p).swapaxes(1, 2)
    return SharedLabels(
        columns=(strings(net).columns[..., 0] >> (32 - p)).astype(np.int32),
        values=table.points(labels).reshape(-1, count),
        factors=None if table.weights is None else table.factors(labels),
        heavy=table.heavy,
    )


def _scrambled(net: DigitalNet, keys: Any, method: str, digits: int) -> DigitalNet:
    if namespace(keys) is np:
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), host_randomize(net, keys, method, digits))
    return jax.vmap(partial(randomize, method=method, digits=digits), (None, 0), 1)(net, keys)


def draw_lines(space: Space, nodes: AnyNodes, key: Any, sizes: LineSizes) -> Probes:
    """The lines that measure the bias."""
    uniform = random.uniform(key, (sizes.anchors, space.dim), space.dtype)
    return place_lines(space.table(nodes), make_anchors(sizes, uniform, space.gaussian))
