"""Owen's nested uniform scrambling, with the tree of random flips drawn from a hash.

Every node of the binary tree of digit prefixes has a flip of its own. This is not the Laine-Karras
approximation, whose flips are tied together by carries. The flips are pseudo-random: a seeded hash of
the prefix stands in for a stored tree.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.random import GOLDEN, chain, mix

# The 31 nodes of a subtree five digits deep take their flips from one 32-bit hash.
_SUBTREE_DEPTH = 5


def nested_flips(words: Array, seeds: Array, rows: int, digits: int) -> Array:
    """The digits to XOR onto ``words``.

    Parameters
    ----------
    words : uint32 or uint64, shape (..., n)
        The highest bit is the leading digit. Only the first ``rows`` digits differ between points.
    seeds : uint32, shape (..., streams, 2)
        Each stream of an interlaced net has its own tree.
    digits : int
        How many leading digits to scramble.
    """
    top = 8 * words.dtype.itemsize - 1
    streams = seeds.shape[-2]
    flips = jnp.zeros_like(words)
    for stream in range(streams):
        # The digits of the stream go down a subtree at a time, and are given by their bit positions.
        positions = top - np.arange(stream, digits, streams)
        subtrees = -(-len(range(stream, min(rows, digits), streams)) // _SUBTREE_DEPTH)
        # A last subtree that is not full is padded with the lowest bit, which lies past all digits.
        padded = np.pad(positions, (0, _SUBTREE_DEPTH))[: subtrees * _SUBTREE_DEPTH]
        walked = padded.reshape(subtrees, _SUBTREE_DEPTH).astype(words.dtype)
        state = jnp.broadcast_to(seeds[..., stream, :1], words.shape)
        salt = seeds[..., stream, 1:]
        state, drawn = chain(partial(_descend, words, salt), (state, jnp.zeros_like(words)), walked)
        # Below the last row a prefix has one descendant, whose remaining flips are one uniform draw.
        tail = mix(state ^ salt).astype(words.dtype)
        if top == 63:
            tail = tail << 32 | mix(state + ~salt).astype(words.dtype)
        flips |= drawn | tail & np.array(sum(1 << int(bit) for bit in positions[walked.size :]), words.dtype)
    return flips & ~np.array(1, words.dtype)


def _descend(words: Array, salt: Array, carry: tuple[Array, Array], bits: Array) -> tuple[Array, Array]:
    """Draw the flips along each word's path through one subtree, and hash the path into the state."""
    state, flips = carry
    subtree = mix(state ^ salt)
    node = jnp.ones(words.shape, jnp.uint32)
    for bit in bits:
        flips |= ((subtree >> node) & 1).astype(words.dtype) << bit
        node = node << 1 | ((words >> bit) & 1).astype(jnp.uint32)
    return mix(state + node * GOLDEN), flips
