"""Exact t-values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, gf2
from .._nets.net import DigitalNet, check_net
from ._dual import least_nrt_weight
from ._recovery import projection_rank
from ._rows import check_p, over_pairs, packed_rows, within_reach

# The most pairs, which caps the time, where a row and its tags fit a machine word: about 4,000 coordinates.
_MAX_PAIRS = 2**23
# The most where they need Python's integers, which are far slower: about 250 coordinates.
_MAX_WIDE_PAIRS = 2**15


class Certificate(NamedTuple):
    """The sufficient condition for recovery, beside the exact one."""

    t: int
    certified: bool  # p |u| <= m - t_u
    rank: int
    recovered: bool  # rank(A_{p,u}) = p |u|


def t_value(net: DigitalNet, coords: Sequence[int] | None = None) -> int:
    """The least t for which the projection onto ``coords``, by default the whole net, is a (t, m, s)-net.

    Examples
    --------
    >>> [cn.diagnostics.t_value(cn.sobol(dim, 10)) for dim in (2, 3, 4)]
    [0, 1, 2]
    """
    return check_net(net).m + 1 - least_nrt_weight(packed_rows(net, net.m + 1, coords), net.m)


def pair_t_values(net: DigitalNet) -> np.ndarray:
    """The t-value of every pair, shape (dim, dim). The diagonal has those of single coordinates."""
    m = check_net(net).m
    limit = _MAX_PAIRS if m <= 32 else _MAX_WIDE_PAIRS
    within_reach(net.dim * (net.dim - 1) // 2, limit, "pairs", "Use t_value on the pairs that matter.")
    rows = packed_rows(net, m)
    position = np.arange(1, m + 1)[:, None]
    alone = np.where(gf2.eliminate(rows.copy()) == 0, position, m + 1).min(0, initial=m + 1)
    # Below each row of the first coordinate goes a tag bit for its position. When row k of the second reduces
    # to tags alone, their highest is the least number of rows of the first that it depends on.
    dtype: Any = np.uint64 if m <= 32 else object
    shifted = rows.astype(dtype) << m
    tagged = shifted | np.array([1 << k for k in range(m)], dtype)[:, None]
    powers = np.array([1 << k for k in range(m + 1)], dtype)

    def t_values(pairs: np.ndarray) -> np.ndarray:
        reduced = gf2.eliminate(np.concatenate([tagged.take(pairs[0], axis=1), shifted.take(pairs[1], axis=1)]))
        weights = position + np.searchsorted(powers, reduced[m:], side="right")
        return m + 1 - np.minimum(weights.min(0, initial=m + 1), alone[pairs[0]])

    return over_pairs(net.dim, t_values, (m + 1 - alone).tolist())


def certificate(net: DigitalNet, coords: Sequence[int], p: int) -> Certificate:
    """The t-value's certificate of recovery, which is sufficient but not necessary, and the exact rank.

    Examples
    --------
    >>> cn.diagnostics.certificate(cn.sobol(3, 6), (0, 1, 2), 2)
    Certificate(t=1, certified=False, rank=6, recovered=True)
    """
    coords = checks.coordinates(coords, check_net(net).dim)
    p = check_p(p)
    rank = projection_rank(net, coords, p)
    t = t_value(net, coords)
    return Certificate(t, p * len(coords) <= net.m - t, rank, rank == p * len(coords))
