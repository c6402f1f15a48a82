"""Tables of quantiles, as a measure stores them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._base.pytree import Pytree
from .tabulate import Table

_LARGEST_ANCHOR = 2.0**120  # a little below the largest float32


class Lookup(Pytree):
    """The tables of several coordinates, of one kind and padded to one length, a power of two."""

    _leaves = ("starts", "rows", "support")
    _static = ("which", "smooth")

    starts: Any  # (tables, length)
    rows: Any  # (tables, length, entries)
    support: Any  # (tables, 2)
    which: tuple[int, ...]  # the table of each coordinate, or one for all
    smooth: bool

    @classmethod
    def of(cls, tables: Sequence[Table]) -> Self:
        """From the table of each coordinate, in float64 whatever JAX's precision. A repeated one is stored once."""
        distinct = {id(table): table for table in tables}
        starts, rows = [], []
        for table in distinct.values():
            padding = (0, padded_length(table) - len(table.starts))
            starts.append(np.pad(table.starts, padding, constant_values=np.inf))
            rows.append(np.pad(_in_range(table.rows), (padding, (0, 0)), mode="edge"))
        places = {name: i for i, name in enumerate(distinct)}
        return cls._build(
            starts=np.array(starts),
            rows=np.array(rows),
            support=np.array([table.support for table in distinct.values()]),
            which=tuple(places[id(table)] for table in tables),
            smooth=tables[0].smooth,
        )

    def tables(self) -> list[Table]:
        """The distinct tables again, on the host."""
        starts, rows, support = (np.asarray(leaf, np.float64) for leaf in (self.starts, self.rows, self.support))
        return [
            Table(start[start < np.inf], row[start < np.inf], tuple(ends), self.smooth)
            for start, row, ends in zip(starts, rows, support, strict=True)
        ]


def _in_range(rows: np.ndarray) -> np.ndarray:
    """The same pieces with the size of a huge anchor moved into the exponent, so that jit can cast them to float32."""
    if rows.shape[1] == 1:
        return rows
    rows, excess = rows.copy(), np.maximum(np.abs(rows[:, 1]) * rows[:, 2] / _LARGEST_ANCHOR, 1)
    rows[:, 1] /= excess
    rows[:, -1] += np.log(excess)
    return rows


def padded_length(table: Table) -> int:
    """The length of a table in a `Lookup`."""
    return 1 << (len(table.starts) - 1).bit_length()
