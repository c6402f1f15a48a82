"""From digit strings to floating-point coordinates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import namespace
from .._base.bits import RANDOM_DIGITS
from .net import DigitalNet, strings
from .owen import nested_flips
from .table import NodeTable

# The precision of a float32, with its implicit leading bit.
_FLOAT32_DIGITS = 24
# The bits of 1.0. With 52 digits of x in their mantissa they are those of 1 + x.
_BITS_OF_ONE = np.float64(1).view(np.uint64)


class Words(NamedTuple):
    """A net with one machine word for each digit string, the highest bit the leading digit unless `_in_mantissa`."""

    columns: Array  # (..., m)
    shift: Array  # (...)


def to_words(net: DigitalNet, on_nodes: bool, dtype: np.dtype) -> Words:
    """The narrowest words that hold all digits that `to_labels` or `to_unit` reads."""
    columns, shift = strings(net).columns[..., 0], strings(net).shift[..., 0]
    if on_nodes:
        return Words(columns, shift)
    if dtype == np.float64:
        columns, shift = (
            pair[..., 0].astype(np.uint64) << 32 | pair[..., 1].astype(np.uint64) for pair in strings(net)[:2]
        )
        return Words(columns >> 12, shift >> 12 | _BITS_OF_ONE) if _in_mantissa(net) else Words(columns, shift)
    # Rounding would reach 1 and truncation 0. Where the shift goes on past the digits of a float32, as it
    # does after `scramble`, the last digit is held at 1, which is the centre of the cell before it.
    last = np.uint32(1 << (32 - _FLOAT32_DIGITS))
    centre = namespace(shift).where((shift & (last - 1)) | strings(net).shift[..., 1] != 0, last, np.uint32(0))
    return Words(columns & ~centre[..., None], shift | centre)


def to_labels(words: Array, net: DigitalNet, p: int) -> Array:
    """Labels of p digits from XOR combinations of `to_words`, shape (..., n) with the leading axes of the shift."""
    return (_nested(words, net, p) >> (32 - p)).astype(jnp.int32)


def to_nodes(labels: Array, table: NodeTable, linear: bool) -> Array:
    """``linear`` adds up Kuperberg's nodes from their digits, to within a unit or two in the last place."""
    return _sum_of_steps(table.values[0], labels) if linear else table.points(labels)


def to_unit(words: Any, net: DigitalNet, dtype: np.dtype) -> Any:
    """Coordinates in [0, 1) from the same words."""
    if dtype == np.float32:
        words = _nested(words, net, _FLOAT32_DIGITS - 1) >> (32 - _FLOAT32_DIGITS)
        return words.astype(jnp.int32).astype(dtype) * 2.0**-_FLOAT32_DIGITS
    if not _in_mantissa(net):
        words = _nested(words, net, RANDOM_DIGITS)
        if net.rows > RANDOM_DIGITS:
            return (words >> 11).astype(dtype) * 2.0**-53
        words = words >> 12 | _BITS_OF_ONE
    # Most CPUs cannot convert vectors of 64-bit integers. Write 52 digits into the mantissa of 1 + x
    # instead; the 53rd comes from the shift alone, and goes into the constant that is subtracted.
    return words.view(dtype) - (1 - ((strings(net).shift[..., 1:] >> 11) & 1).astype(dtype) * 2.0**-53)


def _in_mantissa(net: DigitalNet) -> bool:
    """Whether XOR can make the bits of a float64 at once, which spares two operations for each coordinate."""
    return net.rows <= RANDOM_DIGITS and strings(net).seeds is None


def _nested(words: Array, net: DigitalNet, digits: int) -> Array:
    return words if strings(net).seeds is None else words ^ nested_flips(words, strings(net).seeds, net.rows, digits)


def _sum_of_steps(values: Array, labels: Array) -> Array:
    x = values[0]
    for bit in range(len(values).bit_length() - 1):
        x = x + jnp.where(labels & (1 << bit) != 0, values[1 << bit] - values[0], 0)
    return x
