"""Which projections form the full grid of leading digits."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base import checks, gf2
from .._base.display import table_html
from .._nets.net import DigitalNet, check_net
from ._rows import MAX_ENTRIES, MAX_P, check_p, over_pairs, packed_rows, within_reach

Projections = Iterable[Sequence[int]] | None
# The failing projections that a report names, so that it fits on a line.
_MOST_SHOWN = 6


@dataclass(frozen=True, repr=False, eq=False)
class Recovery:
    """The report of `recovery`: ``recovered`` of ``total`` projections have the full grid of ``p`` digits."""

    p: int
    total: int
    _failing: tuple[np.ndarray, ...]

    @property
    def recovered(self) -> int:
        """How many projections are recovered."""
        return self.total - sum(map(len, self._failing))

    @cached_property
    def failing(self) -> list[tuple[int, ...]]:
        """The others, in the order in which they were checked."""
        return list(self._each_failing())

    def _each_failing(self) -> Iterator[tuple[int, ...]]:
        return (tuple(coords) for chunk in self._failing for coords in chunk.tolist())

    def _lines(self) -> tuple[str, str]:
        shown = ", ".join(map(str, itertools.islice(self._each_failing(), _MOST_SHOWN)))
        more = self.total - self.recovered - _MOST_SHOWN
        title = f"{self.recovered:,} of {self.total:,} projections recovered at p={self.p}"
        return title, (shown or "none") + (f" and {more:,} more" if more > 0 else "")

    def __repr__(self) -> str:
        return "{}; failing: {}".format(*self._lines())

    def _repr_html_(self) -> str:
        title, failing = self._lines()
        return table_html(title, [("failing", failing)])


def projection_rank(net: DigitalNet, coords: Sequence[int], p: int) -> int:
    """The rank of A_{p,u}: the first ``p`` rows of the matrices of the coordinates u = ``coords``.

    Examples
    --------
    >>> cn.diagnostics.projection_rank(cn.sobol(50, 8), (0, 1), 4)
    8
    """
    return gf2.rank(packed_rows(net, check_p(p), coords).ravel().tolist())


def is_full_grid(net: DigitalNet, coords: Sequence[int], p: int) -> bool:
    """Whether rank(A_{p,u}) = p |u|, so that with ``2**p`` nodes the rule is product cubature on u."""
    coords = checks.coordinates(coords, check_net(net).dim)
    return projection_rank(net, coords, p) == check_p(p) * len(coords)


def pair_ranks(net: DigitalNet, p: int) -> np.ndarray:
    """The rank of every pair, shape (dim, dim). The diagonal has the ranks of single coordinates."""
    rows = packed_rows(net, check_p(p))
    within_reach(net.dim**2, MAX_ENTRIES, "entries", "Use recovery with projections=, or a net of fewer coordinates.")
    singles = np.count_nonzero(gf2.eliminate(rows.copy()), axis=0)
    return over_pairs(net.dim, lambda pairs: np.count_nonzero(_reduced(rows, pairs), axis=0), singles.tolist())


def recovery(net: DigitalNet, p: int, order: int = 2, *, projections: Projections = None) -> Recovery:
    """Apply `is_full_grid` to all projections of ``order`` coordinates, or to the given ``projections``.

    Examples
    --------
    >>> report = cn.diagnostics.recovery(cn.sobol(50, 12), 4)
    >>> report.recovered, report.total, len(report.failing)
    (1210, 1225, 15)
    """
    rows = packed_rows(net, check_p(p))
    total, failing = 0, []
    for chunk in _chunks(net, order, projections):
        total += chunk.shape[1]
        failing.append(chunk.T[_least_row(rows, chunk, net.m) == 0])
    return Recovery(check_p(p), total, tuple(failing))


def least_m(net: DigitalNet, p: int, order: int = 2, *, projections: Projections = None) -> int | None:
    """The least m for which the first ``2**m`` points recover all the projections; ``None`` if ``net.m`` fails.

    Examples
    --------
    >>> cn.diagnostics.least_m(cn.sobol(50, 20), 3)
    12
    """
    rows = packed_rows(net, check_p(p))
    least = min(int(_least_row(rows, chunk, net.m).min()) for chunk in _chunks(net, order, projections))
    # Each reduced row's highest bit is its pivot column, and the least row has the last one.
    return net.m - least.bit_length() + 1 if least else None


def largest_p(net: DigitalNet, order: int = 2, *, projections: Projections = None) -> int:
    """The largest p at which the net recovers all the projections; 0 if there is none.

    Examples
    --------
    >>> cn.diagnostics.largest_p(cn.sobol(50, 14))
    4
    """
    p = min(check_net(net).m, MAX_P)
    rows = packed_rows(net, p)
    for chunk in _chunks(net, order, projections):
        while p and not _least_row(rows[:p], chunk, net.m).all():
            p -= 1
    return p


def _chunks(net: DigitalNet, order: int, projections: Projections) -> Iterator[np.ndarray]:
    """Projections in arrays of shape (order, batch)."""
    if projections is None:
        order = checks.integer("order", order, 1, net.dim, "It counts the coordinates of a projection.")
        what = f"projections of order {order}"
        within_reach(math.comb(net.dim, order), MAX_ENTRIES // order, what, "Lower order, or pass projections=.")
        yield from gf2.combinations(net.dim, order)
        return
    if not isinstance(projections, Iterable):
        raise TypeError(f"projections must be a list such as [(0, 1), (2, 3)], got {projections!r}.")
    checked = [checks.coordinates(coords, net.dim, "projections[i]") for coords in projections]
    if not checked:
        raise ValueError("projections is empty. Give one or more, such as [(0, 1)].")
    for _, group in itertools.groupby(checked, len):
        alike = np.array(list(group), np.int32).T
        yield from (alike[:, start : start + gf2.CHUNK] for start in range(0, alike.shape[1], gf2.CHUNK))


def _reduced(rows: np.ndarray, chunk: np.ndarray) -> np.ndarray:
    return gf2.eliminate(rows.take(chunk, axis=1).reshape(-1, chunk.shape[1]))


def _least_row(rows: np.ndarray, chunk: np.ndarray, m: int) -> np.ndarray:
    """For each projection the least reduced row, which is zero exactly if the rank is not full."""
    if len(rows) * len(chunk) > m:
        return np.zeros(chunk.shape[1], rows.dtype)
    return _reduced(rows, chunk).min(0)
