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

from .._base import bits, checks
from .._base.arrays import take
from .._maps.quantile import block_quantile, normal_quantile
from .._nets.decode import to_labels, to_nodes, to_unit, to_words
from .._nets.net import DigitalNet, strings, with_strings
from .._nets.nodes import AnyNodes
from .._nets.scramble import randomize
from .._nets.table import NodeTable, node_table
from .._tracing import evaluate
from .blocks import Plan
from .integrand import Integrand
from .moments import Moments, merge, summarise

MAX_M = 40
# The shared-label path needs enough replicates to fill vector registers, and a table that stays in cache.
_TABLE_REPLICATES = 8
_TABLE_ENTRIES = 2**20


def check_budget(m: int) -> None:
    """Refuse a sum that would never end."""
    checks.integer("the net's m", m, 0, MAX_M, "A net has 2**m points; build or read it with a smaller m.")


def table_for(integrand: Integrand, nodes: AnyNodes) -> NodeTable:
    """The nodes in the integrand's coordinates."""
    return node_table(nodes, integrand.dim, integrand.dtype, integrand.traits.gaussian, normal_quantile)


def net_moments(integrand: Integrand, nets: DigitalNet, nodes: AnyNodes | None, plan: Plan) -> list[Moments]:
    """Q_{N,p}(f) and the other moments, for each of a stack of nets."""
    nets = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), nets)  # so that words are (dim, nets, points)
    columns, shift = to_words(nets, nodes is not None, integrand.dtype)
    low, table = bits.span(columns[..., : plan.bits]), None if nodes is None else table_for(integrand, nodes)

    def block(offset: Array) -> list[Moments]:
        words, weight = low ^ offset[..., None], None
        if table is None:
            x = to_unit(words, nets, integrand.dtype)
            x = block_quantile(x, plan.cpu) if integrand.traits.gaussian else x
        else:
            labels = to_labels(words, nets, table.p)
            x = to_nodes(labels, table, plan.linear and not integrand.traits.gaussian)
            weight = None if table.weights is None else table.factors(labels).prod(0)
        return summarise(evaluate(integrand.traced, x, plan.cpu), integrand.traits.scaled, -1, weight)

    return _over_blocks(block, columns[..., plan.bits :], shift, plan.loop_bits)


def scrambled_moments(
    integrand: Integrand, net: DigitalNet, nodes: AnyNodes | None, keys: Array, method: str, plan: Plan
) -> list[Moments]:
    """The same for ``scramble(net, key, method)``, for each key."""
    if nodes is None:
        return net_moments(integrand, jax.vmap(lambda key: randomize(net, key, method))(keys), None, plan)
    scrambled = jax.vmap(partial(randomize, method=method, digits=nodes.p), (None, 0))
    count, p = len(keys), nodes.p
    if not plan.cpu or count < _TABLE_REPLICATES or count * net.dim * 2**p > _TABLE_ENTRIES:
        return net_moments(integrand, scrambled(net, keys), nodes, plan)

    # A scramble only permutes the labels of each coordinate. So all replicates share the unscrambled
    # labels, and one lookup fetches a row with the node of every replicate.
    identity = np.stack([bits.mask([digit]) for digit in reversed(range(p))])
    alphabet = with_strings(net, columns=jnp.broadcast_to(identity, (net.dim, p, 2)))._replace(rows=p)
    table = table_for(integrand, nodes)

    def permuted_nodes(permutation: DigitalNet) -> tuple[Array, Array | None]:
        columns, shift = to_words(permutation, True, integrand.dtype)
        labels = to_labels(bits.span(columns) ^ shift[:, None], permutation, p)
        return table.points(labels).ravel(), None if table.weights is None else table.factors(labels)

    values, factors = jax.vmap(permuted_nodes, out_axes=-1)(scrambled(alphabet, keys))
    columns = (strings(net).columns[..., 0] >> (32 - p)).astype(jnp.int32)
    low = bits.span(columns[:, : plan.bits])

    def block(offset: Array) -> list[Moments]:
        rows = lax.optimization_barrier(low ^ offset[:, None])
        weight = None if factors is None else jax.vmap(take)(factors, rows[table.heavy] & (2**p - 1)).prod(0)
        return summarise(evaluate(integrand.traced, take(values, rows), plan.cpu), integrand.traits.scaled, -2, weight)

    first_rows = jnp.asarray(np.arange(net.dim, dtype=np.int32) << p)
    return _over_blocks(block, columns[:, plan.bits :], first_rows, plan.loop_bits)


def _over_blocks(
    block: Callable[[Array], list[Moments]], columns: Array, offset: Array, loop_bits: int
) -> list[Moments]:
    """Merge ``block`` over ``offset`` XOR every combination of ``columns``."""
    count = columns.shape[-1]
    if count == 0:
        return block(lax.optimization_barrier(offset))
    inner = count - count // -(-count // loop_bits)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(index: Array) -> list[Moments]:
        moved = offset ^ bits.combine(columns[..., inner:], index[None])[..., 0]
        return _over_blocks(block, columns[..., :inner], moved, loop_bits)

    return list(map(merge, lax.map(step, jnp.arange(2 ** (count - inner), dtype=jnp.uint32))))
