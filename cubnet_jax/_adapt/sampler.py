"""Evaluating an integrand from the host, through one compiled block.

Points are made by small programs that do not hold f, and sums are taken in NumPy. So all sizes, nets, nodes and
loose points share one compilation of f for each kind of map, which is what a first answer waits for.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import bits
from .._base.normal import normal_quantile
from .._engine.integrand import Integrand
from .._engine.pullback import mapped, total_cost
from .._engine.sums import blocks
from .._engine.sums.moments import Moments, merge, summarise
from .._maps.learnt import Map
from .._nets.decode import to_unit, to_words
from .._nets.net import DigitalNet, make_net, with_strings
from .._nets.nodes import AnyNodes
from .._nets.table import NodeTable, node_table
from .._tracing import evaluate

# Tables of nodes are padded to one shape: so many digits, sets and weighted coordinates.
MAX_P, _SETS, _HEAVY = 10, 16, 24
# A block is made of segments of consecutive points, of at most so many nets.
_SEGMENT_BITS, _NETS = 6, 32
# Points in a block. Loose points are padded to it, so it is no larger than hides the cost of a call.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**12, 2**15
_BLOCK_ENTRIES = 2**21


class Sampler:
    """The integrand under some maps. ``spend`` is told of evaluations before they are made."""

    def __init__(self, base: Integrand, maps: tuple[Map, ...], most: int, spend: Callable[[int], None]) -> None:
        self.base, self.maps, self.spend = base, maps, spend
        self.gaussian = maps[-1].gaussian if maps else base.traits.gaussian
        self.cost, self.cpu = total_cost(maps), blocks.platform(None) == "cpu"
        size = min(_CPU_BLOCK if self.cpu else _ACCELERATOR_BLOCK, _BLOCK_ENTRIES // base.width, most) // self.cost
        self.size = 2 ** (max(size, 1).bit_length() - 1)
        self._shape = (base.dim, max(self.size >> _SEGMENT_BITS, 1), min(self.size, 2**_SEGMENT_BITS))
        self._on_device = jax.device_put((base, maps))

    def at(self, x: np.ndarray) -> list[np.ndarray]:
        """The leaves, of shape (..., n), at loose points of shape (dim, n)."""
        count = x.shape[1]
        self.spend(self.cost * (count + -count % self.size))
        parts = []
        for start in range(0, count, self.size):
            block = x[:, start : start + self.size].astype(self.base.dtype)
            block = np.pad(block, ((0, 0), (0, self.size - block.shape[1])), mode="edge")
            parts.append(self._evaluate(block.reshape(self._shape)))
        return [np.concatenate(leaf, -1)[..., :count] for leaf in zip(*jax.device_get(parts), strict=True)]

    def _evaluate(self, x: Any) -> list[Any]:
        values = _values(*self._on_device, x, self.cpu)
        # A callback that uses JAX would wait for ever behind blocks that are queued on the same CPU.
        return list(map(np.asarray, values)) if self.cpu else values

    def moments(self, nets: DigitalNet, nodes: AnyNodes | None) -> list[Moments]:
        """As `drawn_moments`, for a stack of scrambled nets on the host."""
        columns, shift = map(np.asarray, to_words(nets, nodes is not None, self.base.dtype))
        table = None if nodes is None else jax.device_put(_padded(nodes, self.base.dim, self.base.dtype, self.gaussian))
        groups = [
            self._of_group(columns[i : i + _NETS], shift[i : i + _NETS], table) for i in range(0, len(shift), _NETS)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1), *groups)

    def _of_group(self, columns: np.ndarray, shift: np.ndarray, table: NodeTable | None) -> list[Moments]:
        count, points = len(shift), 2 ** columns.shape[-1]
        total, unit = count * points, min(points, self.size)
        self.spend(self.cost * (total + -total % self.size))
        summaries = []
        with np.errstate(all="ignore"):
            for blocks_ in self._batches(columns, shift, table):
                leaves, weight = jax.tree.map(lambda *parts: _in_units(parts, unit), *jax.device_get(blocks_))
                summaries.append(summarise(leaves, self.base.traits.scaled, -1, weight))

            def by_net(*parts: np.ndarray) -> np.ndarray:
                joined = np.concatenate(parts, -1)[..., : total // unit]
                # A view, since NumPy adds pairwise only along the axis that is last in memory.
                return np.moveaxis(joined.reshape(*joined.shape[:-1], count, points // unit), -1, 0)

            return list(map(merge, jax.tree.map(by_net, *summaries)))

    def _batches(self, columns: np.ndarray, shift: np.ndarray, table: NodeTable | None) -> Iterator[list[Any]]:
        """The values and weights of all blocks, a few at a time so that the device need not wait."""
        (count, _, m), entries = columns.shape, sum(out.size for out in self.base.outputs)
        inner = min(m, _SEGMENT_BITS, self.size.bit_length() - 1)
        middle, segments = min(m, self.size.bit_length() - 1), self.size >> inner
        low = np.pad(bits.host_span(columns[..., :inner]), ((0, _NETS - count), (0, 0), (0, 0))).swapaxes(0, 1)
        low, within = jax.device_put(low), bits.host_span(columns[..., inner:middle]).swapaxes(0, 1)
        batch, per_block = [], 2 ** (self.size.bit_length() - 1 - middle)
        for first in range(0, count, per_block):
            nets = np.minimum(np.arange(first, first + per_block, dtype=np.int32), count - 1)
            starts, owners = within[:, nets] ^ shift[nets].T[..., None], np.repeat(nets, segments // per_block)
            for offset in bits.host_span(columns[first, :, middle:]).T:
                high = starts.reshape(-1, segments) ^ offset[:, None]
                x, weight = _points(low, high, owners, table, self._shape, self.gaussian, self.base.dtype)
                batch.append((self._evaluate(x), weight))
                if len(batch) == 32 or len(batch) * self.size * entries >= _BLOCK_ENTRIES:
                    yield batch
                    batch = []
        if batch:
            yield batch


def _in_units(parts: tuple[np.ndarray, ...], unit: int) -> np.ndarray:
    joined = np.concatenate(parts, -1)
    return joined.reshape(*joined.shape[:-1], joined.shape[-1] // unit, unit)


def _padded(nodes: AnyNodes, dim: int, dtype: np.dtype, gaussian: bool) -> NodeTable:
    table = node_table(nodes, dim, dtype, gaussian)

    def grown(rows: np.ndarray) -> np.ndarray:
        return np.pad(np.repeat(rows, 2 ** max(MAX_P - table.p, 0), 1), ((0, -len(rows) % _SETS), (0, 0)))

    heavy = np.concatenate([table.heavy, np.setdiff1d(np.arange(dim, dtype=np.int32), table.heavy)])
    weights = None if table.weights is None else grown(table.weights)
    return NodeTable(grown(table.values), weights, table.rows, heavy[: max(_HEAVY, len(table.heavy))])


@partial(jax.jit, static_argnums=(4, 5, 6))
def _points(
    low: Array, high: Array, owners: Array, table: NodeTable | None, shape: tuple[int, ...], gaussian: bool, dtype: Any
) -> tuple[Array, Array | None]:
    words = (low.at[:, owners].get(mode="promise_in_bounds") ^ high[..., None]).reshape(shape)
    if table is None:
        centred = with_strings(
            make_net(np.zeros((1, 0, 2), np.uint32), 1), shift=bits.mask([bits.RANDOM_DIGITS])[None, None]
        )
        u = to_unit(words, centred, dtype)
        return normal_quantile(u) if gaussian else u, None
    labels = (words >> (32 - table.p)).astype(jnp.int32)
    return table.points(labels), None if table.weights is None else table.factors(labels).prod(0).ravel()


@partial(jax.jit, static_argnums=3)
def _values(base: Integrand, maps: tuple[Map, ...], x: Array, cpu: bool) -> list[Array]:
    return [y.reshape(*y.shape[:-2], x[0].size) for y in evaluate(mapped(base, maps).traced, x, cpu)]
