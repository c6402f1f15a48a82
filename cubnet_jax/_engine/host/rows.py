"""Finding equal points, within a batch and among earlier ones.

A hash of each row proposes a match and the rows themselves confirm it, so a collision costs one evaluation at most.
"""

from functools import lru_cache

import numpy as np


def hashes(points: np.ndarray) -> np.ndarray:
    """64 bits for each row of a contiguous array."""
    words = points.view(f"u{min(points.itemsize, 4)}")
    return np.einsum("ij,j->i", words, _multipliers(words.shape[1]))


@lru_cache(maxsize=16)
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def _equal(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Bit for bit, so that a NaN equals itself."""
    return (a.view(f"u{a.itemsize}") == b.view(f"u{b.itemsize}")).all(1)


def distinct(points: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """Indices such that ``points[first]`` has each row once, and ``points[first][back]`` is ``points``."""
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return slice(None), slice(None)
    _, earliest, group = np.unique(keys, return_index=True, return_inverse=True)
    own = np.arange(len(keys))
    source = np.where(_equal(points, points[earliest[group]]), earliest[group], own)
    return np.flatnonzero(source == own), (np.cumsum(source == own) - 1)[source]


class Memo:
    """Points, and the values of one function there."""

    def __init__(self, points: np.ndarray, values: list[np.ndarray]) -> None:
        """Empty, for rows like these."""
        self._columns = [column[:0].copy() for column in (points, *values)]
        self._keys = np.empty(0, np.uint64)  # sorted
        self._rows = np.empty(0, np.intp)  # of the columns, for each key

    def recall(self, points: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Which points are known, and the values at those."""
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        known = self._keys[place] == keys
        rows = self._rows[place]
        known[known] = _equal(points[known], self._columns[0][rows[known]])
        return known, [column[rows[known]] for column in self._columns[1:]]

    def add(self, points: np.ndarray, keys: np.ndarray, values: list[np.ndarray]) -> None:
        start, end = len(self._keys), len(self._keys) + len(keys)
        if end > len(self._columns[0]):  # Doubling keeps the copying linear in the number of points.
            self._columns = [np.resize(column, (max(end, 2 * start), *column.shape[1:])) for column in self._columns]
        for column, new in zip(self._columns, (points, *values), strict=True):
            column[start:end] = new
        order = np.argsort(keys)
        place = np.searchsorted(self._keys, keys[order])
        self._keys = np.insert(self._keys, place, keys[order])
        self._rows = np.insert(self._rows, place, start + order)
