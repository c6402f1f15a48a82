"""Moments of an integrand over nets, streamed in blocks.

A block is a table of the points with the lowest indices, XORed with one offset for each coordinate.
The offsets come from short nested loops. Nesting makes every sum a tree, so rounding does
not grow with N, for gradients too; no index can overflow; and a reverse pass keeps only
the loop counters. The last axis of the moments runs over the nets.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import bits, checks
from ..._base.arrays import take
from ..._base.normal import block_quantile
from ..._nets.decode import to_labels, to_nodes, to_unit, to_words
from ..._nets.net import DigitalNet
from ..._nets.table import NodeTable
from ..._tracing import Demand, Traced, evaluate, is_fusible, parted, remade
from ..integrand import Integrand
from .blocks import Plan
from .draws import ScrambledNets, SharedLabels, Space
from .moments import Moments, merge, summarise

MAX_M = 40
# Rows of this many binary digits are long enough for vector instructions.
_CPU_ROW_BITS = 7


def check_budget(m: int) -> None:
    """Refuse a sum that would never end."""
    checks.integer("the net's m", m, 0, MAX_M, "A net has 2**m points; build or read it with a smaller m.")


def space_of(integrand: Integrand) -> Space:
    return Space(integrand.dim, integrand.dtype, integrand.traits.gaussian)


def drawn_moments(integrand: Integrand, drawn: ScrambledNets | SharedLabels, plan: Plan) -> list[Moments]:
    """Q_{N,p}(f) and the other moments, for each replicate."""
    if plan.by_turns:
        alone = plan._replace(replicates=1)
        return by_turns(lambda k: drawn_moments(integrand, drawn.replicate(k), alone), drawn.replicates)
    return _of_nets(integrand, *drawn, plan) if isinstance(drawn, ScrambledNets) else _of_labels(integrand, drawn, plan)


def by_turns(of_replicate: Callable[[Array], list[Moments]], count: int) -> list[Moments]:
    """One replicate at a time, each written into its place."""
    of_one = jax.checkpoint(jax.jit(of_replicate), prevent_cse=False)

    def step(moments: list[Moments], k: Array) -> tuple[list[Moments], None]:
        return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, k, -1), moments, of_one(k)), None

    shapes = jax.eval_shape(of_one, np.int32(0))
    zeros = jax.tree.map(lambda one: jnp.zeros((*one.shape[:-1], count), one.dtype), shapes)
    return lax.scan(step, zeros, jnp.arange(count, dtype=np.int32))[0]


def _of_nets(integrand: Integrand, nets: DigitalNet, table: NodeTable | None, plan: Plan) -> list[Moments]:
    columns, shift = to_words(nets, table is not None, integrand.dtype)
    # A block is the XOR of two tables, each small enough to stay in the cache.
    inner = min(plan.bits, _CPU_ROW_BITS) if plan.cpu else (min(plan.bits, columns.shape[-1]) + 1) // 2
    low, middle = lax.optimization_barrier(
        list(map(bits.span, jnp.split(columns[..., : plan.bits], [min(inner, columns.shape[-1])], -1)))
    )
    nets = jax.tree.map(lambda leaf: leaf[:, :, None], nets)

    def block(offset: Array) -> list[Moments]:
        """Words are (dim, replicates, rows, points)."""
        words = low[:, :, None] ^ lax.optimization_barrier(middle ^ offset[..., None])[..., None]
        weight = None
        if table is None:
            x = to_unit(words, nets, integrand.dtype)
            x = block_quantile(x, plan.cpu) if integrand.traits.gaussian else x
        else:
            labels = to_labels(words, nets, table.p)
            x = to_nodes(labels, table, plan.linear and not integrand.traits.gaussian)
            weight = None if table.weights is None else lax.collapse(table.factors(labels).prod(0), 1)
        leaves = evaluate(integrand.traced, lax.collapse(x, 1, 3), plan.cpu)
        leaves = [y.reshape(*y.shape[:-2], x.shape[1], x.shape[2] * x.shape[3]) for y in leaves]
        return summarise(leaves, integrand.traits.scaled, -1, weight, plan.cpu)

    return _over_blocks(block, columns[..., plan.bits :], shift, plan.loop_bits)


def _of_labels(integrand: Integrand, drawn: SharedLabels, plan: Plan) -> list[Moments]:
    traced, size = integrand.traced, len(drawn.values) // integrand.dim
    # Under vmap each copy would need a table of its own, and a derivative through a lookup is a slow scatter.
    if plan.demand == Demand() and drawn.columns.shape[1] > plan.bits:
        traced, drawn = _into_table(traced, drawn)
    columns, values, factors, heavy = drawn
    low = bits.span(columns[:, : plan.bits])

    def at(rows: Array) -> list[Array]:
        return evaluate(traced, take(values, rows), plan.cpu)

    def block(offset: Array) -> list[Moments]:
        rows = lax.optimization_barrier(low ^ lax.optimization_barrier(offset)[:, None])
        leaves = remade(at)(rows) if plan.demand.differentiated and is_fusible(traced) else at(rows)
        weight = None if factors is None else jax.vmap(take)(factors, take(rows, heavy) & (size - 1)).prod(0)
        return summarise(leaves, integrand.traits.scaled, -2, weight)

    first_rows = jnp.asarray(np.arange(traced.dim, dtype=np.int32) * size)
    return _over_blocks(block, columns[:, plan.bits :], first_rows, plan.loop_bits)


def _into_table(traced: Traced, drawn: SharedLabels) -> tuple[Traced, SharedLabels]:
    """What f does to each coordinate alone, such as the map onto a box, is done to the nodes and not to every point."""
    if (parts := parted(traced)) is None:
        return traced, drawn
    count, added = drawn.values.shape[1], (0, parts.rest.dim - traced.dim)
    (values,) = evaluate(parts.each, drawn.values.reshape(traced.dim, -1, count), True)
    values = jnp.pad(values, (added, (0, 0), (0, 0)), constant_values=parts.unit).reshape(-1, count)
    return parts.rest, drawn._replace(columns=jnp.pad(drawn.columns, (added, (0, 0))), values=values)


def _over_blocks(
    block: Callable[[Array], list[Moments]], columns: Array, offset: Array, loop_bits: int
) -> list[Moments]:
    """Merge ``block`` over ``offset`` XOR every combination of ``columns``."""
    count = columns.shape[-1]
    if count == 0:
        return block(offset)
    inner = count - count // -(-count // loop_bits)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(index: Array) -> list[Moments]:
        moved = offset ^ bits.combine(columns[..., inner:], index[None])[..., 0]
        return _over_blocks(block, columns[..., :inner], moved, loop_bits)

    return list(map(merge, lax.map(step, np.arange(2 ** (count - inner), dtype=np.uint32))))
