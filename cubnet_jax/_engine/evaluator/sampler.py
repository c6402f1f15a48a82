"""Evaluating an integrand from the host, through a small and a large compiled block.

Points are made apart from f, and sums are taken in NumPy. So all sizes, nets, nodes and loose points share the
compilations of f for each kind of map, which is what a first answer waits for.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from ..._base import bits
from ..._base.normal import normal_quantile
from ..._maps.learnt import Map, has_edge_map, total_cost
from ..._nets.decode import to_unit, to_words
from ..._nets.net import host_net, with_strings
from ..._nets.scramble import host_scrambles
from ..._nets.table import NodeTable, node_table
from ..._tracing import evaluate, integrand_jit, lean_jit, operations, search_jit
from ..budget import Budget, power_of_two
from ..integrand import Integrand
from ..pullback import mapped
from ..rule import Rule
from ..sums import blocks
from ..sums.listed import Listed, sum_on_host
from ..sums.moments import Moments, merge, summarise
from ..work import used_net
from .batches import in_batches

# Whoever makes loose points on the host holds about so many of their coordinates at once.
CHUNK_ENTRIES = 2**22
# Tables of nodes are padded to one shape, so that they share a compilation: so many digits,
MAX_P = 10
# sets of nodes,
_SETS = 16
# and weighted coordinates.
_HEAVY = 24
# Evaluations in the small block. A block is padded and counted in full, and this one keeps that waste small.
_SMALL = 2**4
# A map with several points takes long to compile, so it has one size for most of its work.
_FANNED = 2**10
# The large block hides the cost of a call, on a CPU and on an accelerator.
_LARGE = 2**12
_ACCELERATOR_LARGE = 2**15
# A large block is compiled once it would replace so many of the smallest at a time.
_CALLS = 256
# For a cheap f the small block is not optimised. It loses as much time as optimising takes within so many operations.
_SLOW_WORK = 2**27
# A map that follows edges takes longer to optimise.
_SLOW_EDGE_WORK = 2**30
# The maps add about so many operations to each evaluation.
_MAP_OPERATIONS = 256
# Of f's widest array, over the points of a block.
_BLOCK_ENTRIES = 2**21
# The points of a grid are made in parts of so many entries, which stay in the cache.
_LISTED_ENTRIES = 2**19
# A block is made of rows of so many points, which fill vector instructions.
_ROW = 2**6
# So many blocks are sent to the device together,
_STACK = 32
# and small ones up to so many entries of f's widest array.
_STACK_ENTRIES = 2**16
# All that `to_unit` reads of a scrambled net.
_CENTRED = with_strings(host_net(np.zeros((1, 0, 2), np.uint32), 1), shift=bits.mask([bits.RANDOM_DIGITS]))

# From points (dim, n), which it may move, to the leaves there.
Evaluate = Callable[[np.ndarray], list[np.ndarray]]


class Sampler:
    """The integrand under some maps."""

    def __init__(self, base: Integrand, maps: tuple[Map, ...], budget: Budget) -> None:
        self.base, self.budget, self.gaussian = base, budget, (maps[-1] if maps else base.traits).gaussian
        self.cost, self.cpu = total_cost(maps), blocks.platform(None) == "cpu"
        small, large = (
            min(_FANNED if self.cost > 1 else _SMALL, budget.total >> 7),
            _LARGE if self.cpu else _ACCELERATOR_LARGE,
        )
        if budget.repeats_are_free:
            small, large = _LARGE, _LARGE << 4
        self.small, self.large = (
            power_of_two(min(n, _BLOCK_ENTRIES // base.width) / self.cost) for n in (small, large)
        )
        # Points in a multiple of this waste nothing.
        self.multiple = 1 if budget.repeats_are_free else self.small
        self._on_device, self._has_large = jax.device_put((base, maps)), False
        self._tables: dict[tuple[Any, ...], Array] = {}
        work = _SLOW_EDGE_WORK if has_edge_map(maps) else _SLOW_WORK
        self._slow_points = work / (operations(base.traced) + _MAP_OPERATIONS) / self.cost
        self._values = _on_cpu if self.cpu else _on_accelerator

    def at(self, x: np.ndarray) -> list[np.ndarray]:
        """The leaves, of shape (..., n), at loose points of shape (dim, n)."""
        return self.at_each(x)[0]

    def at_each(self, x: np.ndarray, *others: Integrand) -> list[list[np.ndarray]]:
        """`at` for the integrand, and for others that differ from it in their inputs alone."""
        count, free = x.shape[1], self.budget.repeats_are_free
        shared = [self._on_device, *((other, self._on_device[1]) for other in others)]
        self._has_large |= count > self.small if free else self._repays_large(count)
        self._slow_points -= count * len(shared)
        whole, rest = divmod(count, self.large) if self._has_large else (0, count)
        if self._has_large and rest > self.small and (free or self._hardly_matters(count, self.large - rest)):
            whole, rest = whole + 1, 0
        sizes = [self.large] * whole + [self.small] * -(-rest // self.small)
        self.budget.spend(len(shared) * self.cost * (count if free else sum(sizes)))
        x = np.pad(x.astype(self.base.dtype), ((0, 0), (0, sum(sizes) - count)), mode="edge")
        large, small = np.split(x, [whole * self.large], 1)
        parts = in_batches(self._values, shared, [(block,) for block in _blocks(large, self.large)])
        if self.cpu and self.small < self.large:
            parts += self._in_one_loop(shared, _blocks(small, self.small))
        else:
            parts += in_batches(self._values, shared, [(block,) for block in _blocks(small, self.small)])
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, -1)[..., :count], *parts)

    def _in_one_loop(self, shared: list[Any], blocks: np.ndarray) -> list[Any]:
        """On a CPU a call takes longer than a small block. A stack has one size; its padding is not evaluated."""
        size = min(power_of_two(_STACK_ENTRIES / (self.small * self.base.width)), _STACK)
        parts = []
        for start in range(0, len(blocks), size):
            stack, count = np.zeros((size, *blocks.shape[1:]), blocks.dtype), min(size, len(blocks) - start)
            stack[:count] = blocks[start : start + count]
            leaves = [_briefly_on_cpu(*one, stack, np.int32(count)) for one in shared]
            parts.append([[np.asarray(y)[..., : count * self.small] for y in own] for own in leaves])
        return parts

    def _repays_large(self, count: int) -> bool:
        if not self.cpu:
            return count > self.small * (_CALLS - 1)
        return count > self._slow_points or (self.cost == 1 and count > self.small * (_CALLS - 1))

    def _hardly_matters(self, count: int, padding: int) -> bool:
        return 64 * self.cost * padding <= min(self.budget.spent, self.budget.left - self.cost * count)

    def _evaluate(self, x: Any) -> list[Any]:
        values = self._values(*self._on_device, x)
        # A callback that uses JAX would wait for ever behind blocks that are queued on the same CPU.
        return list(map(np.asarray, values)) if self.cpu else values

    def summed(self, points: Listed) -> list[Moments]:
        """The means are the weighted sums."""
        return sum_on_host(self.at, self.base.traits.scaled, points, power_of_two(_LISTED_ENTRIES / self.base.width))

    def moments(
        self, rule: Rule, m: int, count: int, key: np.ndarray, through: Evaluate | None = None
    ) -> list[Moments]:
        """Of so many replicates of the rule's first ``2**m`` points, from the data of a key.

        ``through`` stands in for `at`.
        """
        nets, nodes = host_scrambles(used_net(jax.device_get(rule.net), m), key, count, rule.scramble), rule.nodes
        columns, shift = map(np.asarray, to_words(nets, nodes is not None, self.base.dtype))
        points = 2**m
        table = None if nodes is None else node_table(nodes, self.base.dim, self.base.dtype, self.gaussian)
        # On a CPU, blocks of several nets would not repay a program for the points of each size.
        fills = points >= self.large or (not self.cpu and points >= _ROW and count * points % self.large == 0)
        if through or self.budget.repeats_are_free or not (fills and self._repays_large(count * points)):
            unit = min(points, power_of_two(_BLOCK_ENTRIES // self.base.width))
            batches = self._from_host(columns, shift, table, unit, through or self.at)
        else:
            unit = min(points, self.large)
            batches = self._from_device(columns, shift, table, unit)
        with np.errstate(all="ignore"):
            split = (
                jax.tree.map(lambda y: y.reshape(*y.shape[:-1], y.shape[-1] // unit, unit), one) for one in batches
            )
            summaries = [summarise(leaves, self.base.traits.scaled, -1, weight) for leaves, weight in split]

            def by_net(*parts: np.ndarray) -> np.ndarray:
                joined = np.concatenate(parts, -1)
                # A view, since NumPy adds pairwise only along the axis that is last in memory.
                return np.moveaxis(joined.reshape(*joined.shape[:-1], count, points // unit), -1, 0)

            return list(map(merge, jax.tree.map(by_net, *summaries)))

    def _from_host(
        self, columns: np.ndarray, shift: np.ndarray, table: NodeTable | None, unit: int, at: Evaluate
    ) -> Iterator[Any]:
        """The leaves and weights of whole units, each some consecutive points of one net."""
        inner = unit.bit_length() - 1
        offsets = bits.host_span(columns[..., inner:]) ^ shift[..., None]
        each, step = offsets.shape[-1], max(power_of_two(_BLOCK_ENTRIES // self.base.width) // unit, 1)
        for start in range(0, len(shift) * each, step):
            net, part = np.divmod(np.arange(start, min(start + step, len(shift) * each)), each)
            words = bits.host_span(columns[net, :, :inner]) ^ offsets[net, :, part][..., None]
            words = words.swapaxes(0, 1).reshape(self.base.dim, -1)
            if table is None:
                u = to_unit(words, _CENTRED, self.base.dtype).astype(np.float64, copy=False)
                yield at(ndtri(u) if self.gaussian else u), None
            else:
                x, weight = _on_nodes(words, table)
                yield at(x), weight

    def _from_device(self, columns: np.ndarray, shift: np.ndarray, table: NodeTable | None, unit: int) -> Iterator[Any]:
        """The same, several large blocks at a time so that the device need not wait. One array describes them all."""
        self.budget.spend(self.cost * len(shift) << columns.shape[-1])
        self._has_large, table = True, jax.tree.map(self._sent, table and _padded(table))
        inner, middle = (size.bit_length() - 1 for size in (min(_ROW, unit), unit))
        low, within, offsets = map(bits.host_span, np.split(columns, [inner, middle], -1))
        entries, each = sum(out.size for out in self.base.outputs), offsets.shape[-1]
        total, units = len(shift) * each, self.large // unit
        stacked = int(np.clip(_BLOCK_ENTRIES // (self.large * entries + units * _ROW * self.base.dim), 1, _STACK))
        for start in range(0, total, stacked * units):
            net, part = np.divmod(np.arange(start, start + stacked * units).clip(max=total - 1), each)
            words = np.concatenate([low[net], within[net] ^ (offsets[net, :, part] ^ shift[net])[..., None]], -1)
            stack = jax.device_put(words.reshape(stacked, units, *words.shape[1:]))
            index, batch = self._sent(np.zeros((), np.int32)), []
            for _ in range(min(stacked, (total - start) // units)):
                x, weight, index = _points(stack, index, table, 2**inner, self.gaussian, self.base.dtype)
                batch.append((self._evaluate(x), weight))
            yield jax.tree.map(lambda *leaves: np.concatenate(leaves, -1), *jax.device_get(batch))

    def _sent(self, array: np.ndarray) -> Array:
        """On the device, where it may be already."""
        if (name := (array.dtype, array.shape, array.tobytes())) not in self._tables:
            self._tables[name] = jax.device_put(array)
        return self._tables[name]


def _blocks(x: np.ndarray, size: int) -> np.ndarray:
    """Points (dim, n) as blocks of this size, each of shape (dim, rows, row)."""
    row = min(size, _ROW)
    return x.reshape(len(x), x.shape[1] // size, size // row, row).swapaxes(0, 1)


def _padded(table: NodeTable) -> NodeTable:
    def grown(rows: np.ndarray) -> np.ndarray:
        return np.pad(np.repeat(rows, 2 ** max(MAX_P - table.p, 0), 1), ((0, -len(rows) % _SETS), (0, 0)))

    heavy = np.concatenate([table.heavy, np.setdiff1d(np.arange(len(table.rows), dtype=np.int32), table.heavy)])
    weights = None if table.weights is None else grown(table.weights)
    return NodeTable(grown(table.values), weights, table.rows, heavy[: max(_HEAVY, len(table.heavy))])


def _on_nodes(words: Any, table: NodeTable) -> tuple[Any, Any]:
    labels = (words >> (32 - table.p)).astype(np.int32)
    return table.points(labels), None if table.weights is None else table.factors(labels).prod(0).ravel()


@lean_jit(3, 4, 5)
def _points(
    stack: Array, index: Array, table: NodeTable | None, row: int, gaussian: bool, dtype: Any
) -> tuple[Array, Array | None, Array]:
    """A block, its weights and the next index. For each unit the stack has a row, and the offsets of all rows."""
    low, high = jnp.split(lax.dynamic_index_in_dim(stack, index, 0, False).swapaxes(0, 1), [row], -1)
    low, high = lax.optimization_barrier((low, high))
    words = (low[:, :, None] ^ high[..., None]).reshape(len(low), -1, row)
    if table is not None:
        return *_on_nodes(words, table), index + 1
    u = to_unit(words, jax.tree.map(lambda leaf: leaf[None, None], _CENTRED), dtype)
    return normal_quantile(u) if gaussian else u, None, index + 1


def _values(base: Integrand, maps: tuple[Map, ...], x: Array, cpu: bool = True) -> list[Array]:
    return [jnp.reshape(y, (*y.shape[:-2], x[0].size)) for y in evaluate(mapped(base, maps, True).traced, x, cpu)]


@search_jit()
def _briefly_on_cpu(base: Integrand, maps: tuple[Map, ...], stack: Array, count: Array) -> list[Array]:
    """The `_values` of the first ``count`` blocks of a stack, side by side."""
    of_block, size = jax.jit(partial(_values, base, maps)), stack[0, 0].size

    def step(k: Array, leaves: list[Array]) -> list[Array]:
        new = of_block(lax.dynamic_index_in_dim(stack, k, 0, False))
        return [lax.dynamic_update_slice_in_dim(y, part, k * size, -1) for y, part in zip(leaves, new, strict=True)]

    shapes = jax.eval_shape(of_block, stack[0])
    return lax.fori_loop(
        np.int32(0), count, step, [jnp.zeros((*y.shape[:-1], len(stack) * size), y.dtype) for y in shapes]
    )


_on_cpu = lean_jit()(_values)
_on_accelerator = integrand_jit()(partial(_values, cpu=False))
