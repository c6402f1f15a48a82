"""Means of an integrand over nets, streamed in blocks.

A block is a table of the points with the lowest indices, XORed with one offset for each coordinate.
The offsets come from short nested loops. Nesting makes every sum a tree, so rounding does
not grow with N, for gradients too; no index can overflow; and a reverse pass keeps only
the loop counters.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import bits, checks
from .._base.arrays import centred_mean, take
from .._nets.decode import decode, to_words
from .._nets.net import DigitalNet, strings, with_strings
from .._nets.nodes import Nodes
from .._nets.scramble import randomize
from .._tracing import evaluate
from .blocks import Plan
from .integrand import Integrand

MAX_M = 40
# The shared-label path needs enough replicates to fill vector registers, and a table that stays in cache.
_TABLE_REPLICATES = 8
_TABLE_ENTRIES = 2**20


class Means(NamedTuple):
    """For each output leaf, the means of f and of |f|, with a leading axis over the nets."""

    value: list[Array]
    magnitude: list[Array]


def check_budget(m: int) -> None:
    """Refuse a sum that would never end."""
    checks.integer("the net's m", m, 0, MAX_M, "A net has 2**m points; build or read it with a smaller m.")


def net_means(integrand: Integrand, nets: DigitalNet, nodes: Nodes | None, plan: Plan) -> Means:
    """Q_{N,p}(f) for each of a stack of nets."""
    dtype = integrand.dtype
    nets = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), nets)  # so that words are (dim, nets, points)
    columns, shift = to_words(nets, nodes, dtype)
    low = bits.span(columns[..., : plan.bits])

    def block(offset: Array) -> list[Array]:
        x = decode(low ^ offset[..., None], nets, nodes, dtype, plan.linear)
        return _block_means(evaluate(integrand.traced, x, plan.cpu), -1)

    return _stream(block, columns[..., plan.bits :], shift, plan)


def scrambled_means(
    integrand: Integrand, net: DigitalNet, nodes: Nodes | None, keys: Array, method: str, plan: Plan
) -> Means:
    """Q_{N,p}(f) for ``scramble(net, key, method)``, for each key."""
    if nodes is None:
        return net_means(integrand, jax.vmap(lambda key: randomize(net, key, method))(keys), None, plan)
    scrambled = jax.vmap(partial(randomize, method=method, digits=nodes.p), (None, 0))
    count = len(keys)
    if not plan.cpu or count < _TABLE_REPLICATES or count * net.dim * 2**nodes.p > _TABLE_ENTRIES:
        return net_means(integrand, scrambled(net, keys), nodes, plan)

    # A scramble only permutes the labels of each coordinate. So all replicates share the unscrambled
    # labels, and one lookup fetches a row with the node of every replicate.
    identity = np.stack([bits.mask([digit]) for digit in reversed(range(nodes.p))])
    alphabet = with_strings(net, columns=jnp.broadcast_to(identity, (net.dim, nodes.p, 2)))._replace(rows=nodes.p)

    def permuted_nodes(labels: DigitalNet) -> Array:
        columns, shift = to_words(labels, nodes, integrand.dtype)
        return decode(bits.span(columns) ^ shift[:, None], labels, nodes, integrand.dtype).ravel()

    table = jax.vmap(permuted_nodes, out_axes=1)(scrambled(alphabet, keys))
    columns = (strings(net).columns[..., 0] >> (32 - nodes.p)).astype(jnp.int32)
    low = bits.span(columns[:, : plan.bits])

    def block(offset: Array) -> list[Array]:
        x = take(table, lax.optimization_barrier(low ^ offset[:, None]))
        return _block_means(evaluate(integrand.traced, x, plan.cpu), -2)

    return _stream(block, columns[:, plan.bits :], jnp.asarray(np.arange(net.dim, dtype=np.int32) << nodes.p), plan)


def _block_means(values: list[Array], axis: int) -> list[Array]:
    """The means of f and |f| in one array for each leaf, which halves the kernels that carry them."""
    sizes = [jnp.abs(lax.stop_gradient(y)).mean(axis).astype(y.dtype) for y in values]
    return [jnp.stack([centred_mean(y, axis), size]) for y, size in zip(values, sizes, strict=True)]


def _stream(block: Callable[[Array], list[Array]], columns: Array, offset: Array, plan: Plan) -> Means:
    pairs = [jnp.moveaxis(pair, -1, 1) for pair in _over_blocks(block, columns, offset, plan.loop_bits)]
    return Means([pair[0] for pair in pairs], [pair[1].real for pair in pairs])


def _over_blocks(block: Callable[[Array], list[Array]], columns: Array, offset: Array, loop_bits: int) -> list[Array]:
    """The mean of ``block`` over ``offset`` XOR every combination of ``columns``."""
    count = columns.shape[-1]
    if count == 0:
        return block(lax.optimization_barrier(offset))
    inner = count - count // -(-count // loop_bits)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(index: Array) -> list[Array]:
        moved = offset ^ bits.combine(columns[..., inner:], index[None])[..., 0]
        return _over_blocks(block, columns[..., :inner], moved, loop_bits)

    return list(map(centred_mean, lax.map(step, jnp.arange(2 ** (count - inner), dtype=jnp.uint32))))
