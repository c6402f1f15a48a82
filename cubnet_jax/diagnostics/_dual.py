"""The Walsh dual: the k with C_1^T k_1 + ... + C_d^T k_d = 0. Bit a - 1 of k_j goes with digit a."""

import math
from collections.abc import Sequence

import numpy as np

from .._base import checks, gf2
from .._nets.net import DigitalNet, check_net
from ._rows import MAX_ENTRIES, check_p, packed_rows, within_reach

# A search by table is refused beyond so many updates of an entry, as it would take too long.
_MAX_TABLE_WORK = 2**34
# Likewise a search by elimination, beyond so many choices of rows.
_MAX_MATRICES = 2**21
# Stands for an infinite weight in a table of int16, with room to add the position of a digit.
_UNREACHED = 2**14


def retained_dual(net: DigitalNet, p: int, coords: Sequence[int] | None = None) -> np.ndarray:
    """A basis of the retained dual: the dual vectors h with every h_j below ``2**p``.

    The shape is (p |u| - rank, |u|) for u = ``coords``, by default all coordinates. Bit 0 of h_j goes with
    the leading digit.

    Examples
    --------
    >>> cn.diagnostics.retained_dual(cn.sobol(2, 1), 1).tolist()
    [[1, 1]]
    """
    p = check_p(p)
    rows = packed_rows(net, p, coords)
    count = rows.shape[1]
    within_reach(rows.size * count, MAX_ENTRIES, "entries in its basis", "Choose fewer coordinates with coords=.")
    basis = np.zeros((rows.size, count), np.int64)
    size = 0
    for size, members in enumerate(gf2.dependencies(rows.T.ravel().tolist()), start=1):
        while members:
            coordinate, digit = divmod(members.bit_length() - 1, p)
            basis[size - 1, coordinate] |= 1 << digit
            members ^= 1 << (members.bit_length() - 1)
    return basis[:size]


def least_dual_weight(
    net: DigitalNet, alpha: float = 1, *, p: int | None = None, coords: Sequence[int] | None = None
) -> float:
    """The least weight mu_alpha(k) of a nonzero dual vector: an integer, or ``inf`` if there is none.

    mu_alpha adds, for each coordinate, the positions of the ``alpha`` last nonzero digits of k_j.

    Parameters
    ----------
    net : DigitalNet
    alpha : int or math.inf
        1 is the NRT weight, 2, 3, ... are Dick's, and ``inf`` counts all digits.
    p : int, optional
        Search the retained dual of ``p`` digits. By default the full dual, in which rows past
        ``net.rows`` are zero.
    coords : sequence of int, optional
        A projection; by default the whole net.

    Examples
    --------
    >>> net = cn.sobol(3, 6)
    >>> cn.diagnostics.least_dual_weight(net), cn.diagnostics.least_dual_weight(net, 2, p=3)
    (6, 7)
    """
    order = None if alpha == math.inf else checks.integer("alpha", alpha, 1, hint="Pass 1, 2, ... or math.inf.")
    rows = packed_rows(net, check_net(net).rows + 1 if p is None else check_p(p), coords)
    if rows.size <= net.m and gf2.rank(rows.ravel().tolist()) == rows.size:
        return math.inf
    return least_nrt_weight(rows, net.m) if order == 1 else _by_table(rows, net.m, order)


def least_nrt_weight(rows: np.ndarray, m: int) -> int:
    """The fewest leading rows, taken from any coordinates, that are dependent. Some must be."""
    digits, count = rows.shape
    for weight in range(1, m + 1):
        matrices = math.comb(weight + count - 1, weight)
        table_work = min(digits, m + 1) * count * 2**m
        table_fits = 2**m <= MAX_ENTRIES // 2 and table_work <= _MAX_TABLE_WORK
        if table_fits and (matrices > _MAX_MATRICES or matrices * weight**2 > table_work):
            return _by_table(rows[: m + 1], m, 1)
        within_reach(matrices, _MAX_MATRICES, f"choices of {weight} rows", "Choose fewer coordinates with coords=.")
        position = np.arange(weight)[:, None]
        for chunk in gf2.combinations(weight + count - 1, weight):
            # Stars and bars: a sorted list of coordinates, in which the r-th repeat stands for row r.
            coordinate = chunk - position
            digit = position - np.maximum.accumulate(position * (np.diff(coordinate, axis=0, prepend=-1) > 0))
            exists = digit.max(0) < digits
            if not gf2.eliminate(rows[digit[:, exists], coordinate[:, exists]]).all():
                return weight
    return m + 1


def _by_table(rows: np.ndarray, m: int, alpha: int | None) -> int:
    """Dynamic programming over the 2**m values of C^T k, one digit at a time from the last.

    ``tables[c][h]`` is the least weight of a k with C^T k = h and c digits in the current coordinate; the
    last table takes all further digits, which are free for a finite alpha.
    """
    alpha = None if alpha is not None and alpha >= len(rows) else alpha
    states = alpha or 1
    fix = "Lower m, or choose fewer coordinates with coords=."
    within_reach((states + 1) * 2**m, MAX_ENTRIES, "table entries", fix)
    within_reach(rows.size * states * 2**m, _MAX_TABLE_WORK, "table updates", fix)
    index = np.arange(2**m)
    reached = np.full(2**m, _UNREACHED, np.int16)
    reached[0] = 0
    best = _UNREACHED
    for coordinate in rows.T:
        tables = [reached] + [np.full_like(reached, _UNREACHED) for _ in range(states)]
        for position in range(min(len(rows), best - 1), 0, -1):
            moved = index ^ int(coordinate[position - 1])
            further = np.minimum(tables[-1], tables[-1].take(moved) + (0 if alpha else position))
            for c in range(states, 0, -1):
                tables[c] = np.minimum(further if c == states else tables[c], tables[c - 1].take(moved) + position)
        best = min(best, *(int(table[0]) for table in tables[1:]))
        reached = np.minimum.reduce(tables)
    return best
