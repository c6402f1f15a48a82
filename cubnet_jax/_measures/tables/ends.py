"""The piles at the ends of a table's support."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..piles import distances, gap, matters
from .pieces import quantile_at
from .tabulate import Table

# The normal scores at which a table is read, from far in one tail to well into the other.
_SCORES = np.arange(-37, 7, 1 / 32)


class PiledEnd(NamedTuple):
    """One entry of `Piles`, for floats of so many bytes."""

    itemsize: int
    limit: float
    span: float
    power: float
    probability: float


def piled_ends(table: Table) -> list[PiledEnd]:
    """Those that matter, in either precision. The table stops at the gap, so its power is read further in."""
    found = []
    for limit, inwards in zip(table.support, (1.0, -1.0), strict=True):
        if not np.isfinite(limit):
            continue
        away = np.fmax.accumulate(np.fmax(inwards * (quantile_at(table, inwards * _SCORES) - limit), 5e-324))
        span = min(float(away[-1]), abs(limit) or 1.0)
        for dtype in map(np.dtype, (np.float32, np.float64)):
            if span <= gap(np.float64(limit), dtype):
                continue
            least, _, further = np.log(distances(np.float64(limit), np.float64(span), dtype))
            step = further - least
            near, far = np.interp([further, further + step], np.log(away), special.log_ndtr(_SCORES))
            power, probability = (far - near) / step, np.exp(2 * near - far)
            if matters(power, probability, dtype):
                found.append(PiledEnd(dtype.itemsize, limit, inwards * span, float(power), float(probability)))
    return found
