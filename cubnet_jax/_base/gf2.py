"""Linear algebra over GF(2) on the host, each matrix row packed into one integer."""

import math
from collections.abc import Iterator

import numpy as np

# Matrices eliminated together: few enough for their rows to stay in the cache.
CHUNK = 2**13


def eliminate(rows: np.ndarray) -> np.ndarray:
    """Reduce each row by those before it, in place, for a batch of matrices of shape (rows, batch).

    A row ends as the least member of its coset, so it is zero exactly if it depends on earlier rows.
    XOR with a row lowers a number exactly if that clears the row's highest bit, which spares a pivot search.
    """
    for i in range(len(rows) - 1):
        np.minimum(rows[i + 1 :], rows[i + 1 :] ^ rows[i], out=rows[i + 1 :])
    return rows


def dependencies(rows: list[int]) -> Iterator[int]:
    """A basis of the sets of rows that XOR to zero. Bit i of each set stands for row i."""
    basis: list[tuple[int, int]] = []
    for i, row in enumerate(rows):
        used = 1 << i
        for pivot, members in basis:
            if row ^ pivot < row:
                row, used = row ^ pivot, used ^ members
        if row:
            basis.append((row, used))
        else:
            yield used


def rank(rows: list[int]) -> int:
    """The rank of one matrix."""
    return len(rows) - sum(1 for _ in dependencies(rows))


def combinations(count: int, size: int) -> Iterator[np.ndarray]:
    """``itertools.combinations(range(count), size)`` in arrays of shape (size, at most CHUNK)."""
    total = math.comb(count, size)
    # The combinatorial number system, counted from the end, which gives lexicographic order.
    binomials = [np.array([min(math.comb(n, k), total) for n in range(count)]) for k in range(size, 0, -1)]
    for start in range(0, total, CHUNK):
        rest = total - 1 - np.arange(start, min(start + CHUNK, total))
        chosen = np.empty((size, len(rest)), np.int32)
        for position, table in enumerate(binomials):
            n = np.searchsorted(table, rest, side="right") - 1
            chosen[position] = count - 1 - n
            rest = rest - table[n]
        yield chosen
