"""Owen's nested uniform scrambling, with the tree of random flips drawn from a hash.

Every node of the binary tree of digit prefixes has a flip of its own. This is not the Laine-Karras
approximation, whose flips are tied together by carries. The flips are pseudo-random: a seeded hash of
the prefix stands in for a stored tree.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ._random import GOLDEN, mix

# The 31 nodes of a subtree five digits deep take their flips from one 32-bit hash.
_DEPTH = 5


def nested_flips(words: Array, seeds: Array, rows: int, digits: int) -> Array:
    """The digits to XOR onto ``words``.

    Parameters
    ----------
    words : uint32 or uint64, shape (dim, n)
        The highest bit is the leading digit. Only the first ``rows`` digits differ between points.
    seeds : uint32, shape (dim, streams, 2)
        Each stream of an interlaced net has its own tree.
    digits : int
        How many leading digits to scramble.
    """
    top = 8 * words.dtype.itemsize - 1
    streams = seeds.shape[1]
    flips = jnp.zeros_like(words)
    for stream in range(streams):
        state, salt = seeds[:, stream, :1], seeds[:, stream, 1:]
        varying = range(stream, min(rows, digits), streams)
        for start in range(0, len(varying), _DEPTH):
            subtree = mix(state ^ salt)
            node = jnp.ones(words.shape, jnp.uint32)
            for digit in varying[start : start + _DEPTH]:
                flips |= ((subtree >> node) & 1).astype(words.dtype) << (top - digit)
                node = node << 1 | ((words >> (top - digit)) & 1).astype(jnp.uint32)
            state = mix(state + node * GOLDEN)
        # Below the last row a prefix has one descendant, whose remaining flips are one uniform draw.
        tail = mix(state ^ salt).astype(words.dtype)
        if top == 63:
            tail = tail << 32 | mix(state + ~salt).astype(words.dtype)
        rest = range(stream, digits, streams)[len(varying) :]
        flips |= tail & np.array(sum(1 << (top - digit) for digit in rest), words.dtype)
    return flips
