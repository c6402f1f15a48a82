"""Digit strings and their XOR combinations.

A *digit string* holds the first 64 binary digits of a number in [0, 1) as a trailing axis of two uint32
words. Digit 0, worth 1/2, is the highest bit of word 0; digit 32 is the highest bit of word 1. Two words
in place of one uint64 make a net the same object whether JAX's 64-bit mode is on or off.
"""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The length of a digit string: two words of 32 bits.
DIGITS = 64
# Randomisation touches 52 digits and sets the 53rd. A point then lies at the centre of a cell of width
# 2**-52, which float64 holds exactly and which is neither 0 nor 1.
RANDOM_DIGITS = 52

# The right shift that brings each digit of a word, leading digit first, to the lowest bit.
_SHIFTS = np.arange(31, -1, -1, dtype=np.uint32)


def split(values: Any) -> np.ndarray:
    """Digit strings from host uint64 values whose highest bit is digit 0."""
    values = np.asarray(values, np.uint64)
    return np.stack([values >> np.uint64(32), values], axis=-1).astype(np.uint32)


def join(strings: Any) -> np.ndarray:
    """The inverse of `split`."""
    words = np.asarray(strings).astype(np.uint64)
    return words[..., 0] << np.uint64(32) | words[..., 1]


def mask(digits: Iterable[int]) -> np.ndarray:
    """The digit string with ones at ``digits``."""
    return split(sum(1 << (DIGITS - 1 - digit) for digit in digits))


def expand(constant: Any, ndim: int) -> Any:
    """Add leading axes up to ``ndim``, since strict rank promotion will not."""
    return constant.reshape((1,) * (ndim - constant.ndim) + constant.shape)


def unpack(strings: Array, count: int) -> Array:
    """The first ``count`` digits, as a trailing axis of zeros and ones."""
    digits = (strings[..., None] >> expand(_SHIFTS, strings.ndim + 1)) & 1
    return digits.reshape(*strings.shape[:-1], DIGITS)[..., :count]


def pack(digits: Array) -> Array:
    """Digit strings from a trailing axis of at most 64 zeros and ones."""
    padding = [(0, 0)] * (digits.ndim - 1) + [(0, DIGITS - digits.shape[-1])]
    words = jnp.pad(digits.astype(jnp.uint32), padding).reshape(*digits.shape[:-1], 2, 32)
    return xor_reduce(words << expand(_SHIFTS, words.ndim), words.ndim - 1)


def xor_reduce(words: Array, axis: int) -> Array:
    """XOR along an axis."""
    return lax.reduce(words, np.zeros((), words.dtype), lax.bitwise_xor, (axis,))


def combine(columns: Array, index: Array) -> Array:
    """The product C n over GF(2): XOR the ``columns`` that the bits of each index select.

    ``columns`` has shape (..., k) with k <= 32, column 0 going with the lowest bit. ``index`` is uint32
    of shape (n,). The result has shape (..., n).
    """
    bit = np.arange(columns.shape[-1], dtype=np.uint32)
    selected = expand((index[:, None] >> bit[None, :]) & 1 == 1, columns.ndim + 1)
    return xor_reduce(jnp.where(selected, columns[..., None, :], 0), columns.ndim)


def span(columns: Array) -> Array:
    """All 2**k XOR combinations of ``columns``, in index order: shape (..., k) gives (..., 2**k)."""
    return combine(columns, jnp.arange(2 ** columns.shape[-1], dtype=jnp.uint32))


def host_span(columns: Any) -> np.ndarray:
    """`span` in NumPy."""
    words = np.zeros((*columns.shape[:-1], 1), columns.dtype)
    for k in range(columns.shape[-1]):
        words = np.concatenate([words, words ^ columns[..., k, None]], -1)
    return words
