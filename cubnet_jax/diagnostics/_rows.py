"""What the diagnostics share: packed matrix rows, and limits on size."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from .._base import bits, checks, gf2
from .._nets.net import DigitalNet, check_net, strings

# The bound 2**p on a frequency of the retained dual must fit an int64.
MAX_P = 62
# The largest table or result, which takes 512 MiB at eight bytes an entry.
MAX_ENTRIES = 2**26


def check_p(p: Any) -> int:
    """Return the number of retained digits."""
    return checks.integer("p", p, 1, MAX_P, "p counts leading digits; for nodes pass nodes.p.")


def packed_rows(net: DigitalNet, digits: int, coords: Any = None) -> np.ndarray:
    """The first rows of each C_j, shape (digits, coordinates). Column 0 is the highest of m bits."""
    if checks.is_traced(check_net(net)):
        raise TypeError("net is traced, and diagnostics run on the host. Call them outside jit and vmap.")
    columns = bits.join(strings(net).columns)
    if coords is not None:
        columns = columns[list(checks.coordinates(coords, net.dim))]
    place = np.uint64(1) << np.arange(net.m, dtype=np.uint64)[::-1]
    rows = np.zeros((digits, len(columns)), np.uint32 if net.m <= 32 else np.uint64)
    for digit in range(min(digits, net.rows)):
        rows[digit] = (columns >> np.uint64(bits.DIGITS - 1 - digit) & np.uint64(1)) @ place
    return rows


def within_reach(size: int, limit: int, what: str, fix: str) -> None:
    """Refuse a request that is too large."""
    if size > limit:
        shown = f"{size:,}" if size < 10**18 else f"{Decimal(size):.2e}"
        raise ValueError(f"The request has {shown} {what}, and the limit is {limit:,}. {fix}")


def over_pairs(dim: int, function: Callable[[np.ndarray], np.ndarray], diagonal: list[int]) -> np.ndarray:
    """The symmetric (dim, dim) matrix of ``function``, which takes pairs of shape (2, batch)."""
    table = np.diag(np.array(diagonal, np.int16))
    for pairs in gf2.combinations(dim, 2):
        table[pairs[0], pairs[1]] = table[pairs[1], pairs[0]] = function(pairs)
    return table
