"""The value of a table's pieces, and what follows from it on the host."""

from typing import Any

import numpy as np

from ..._base.arrays import namespace
from .tabulate import POINTS, POWERS, Table

# Of the distance between the quartiles. It is how closely a quantile is made to match its distribution function.
_NOISE = 1e-12
# The last atom of a law with no end starts beyond this.
_ENDLESS = 8.0
# A quantile that underflows sooner belongs to a law that is piled up at zero, where zero is the right value.
_LEAST_UNDERFLOW = 12.0


def value(z: Any, start: Any, scale: Any, anchor: Any, logarithmic: Any, *coefficients: Any) -> Any:
    """x at z, from the entries of the piece that holds it. Beyond the piece it stays at its end."""
    xp, t = namespace(z), scale * (z - start) - 1
    # Unlike a clip, these keep the whole derivative at the very end of a piece.
    y = polynomial(coefficients, xp.where(t < -1, -1, xp.where(t > 1, 1, t)))
    return xp.where(logarithmic > 0, anchor * xp.exp(y * logarithmic), anchor + y)


def slope(z: Any, x: Any, start: Any, scale: Any, anchor: Any, logarithmic: Any, *coefficients: Any) -> Any:
    """The derivative of `value`, which is x."""
    xp, t = namespace(z), scale * (z - start) - 1
    inside, powers = abs(t) <= 1, range(len(coefficients) - 1, 0, -1)
    rise = polynomial([k * one for k, one in zip(powers, coefficients, strict=False)], xp.where(inside, t, 0))
    return xp.where(inside, scale * rise, 0) * xp.where(logarithmic > 0, x, 1)


def polynomial(coefficients: Any, t: Any) -> Any:
    """By Horner's scheme, the highest power first."""
    y = coefficients[0]
    for coefficient in coefficients[1:]:
        y = y * t + coefficient
    return y


def quantile_at(table: Table, z: np.ndarray) -> np.ndarray:
    """x at the normal scores z."""
    index = np.maximum(np.searchsorted(table.starts, z, "right") - 1, 0)
    with np.errstate(all="ignore"):
        return value(z, table.starts[index], *np.moveaxis(table.rows[index], -1, 0))


def thinned(table: Table, width: float) -> Table:
    """The table with one piece for each cell of this width whose many pieces only follow noise.

    Tabulation asks for relative accuracy, which SciPy cannot give where a quantile crosses zero.
    """
    if table.rows.shape[1] == 1 or not table.smooth:
        return table
    cells = np.floor(table.starts / width) * width
    crowded = np.intersect1d(cells[cells != table.starts], table.starts)
    x = quantile_at(table, crowded[:, None] + width * (POINTS[None] + 1) / 2)
    noise = _NOISE * np.ptp(quantile_at(table, np.array([-0.67, 0.67])))
    with np.errstate(all="ignore"):
        fitted = np.linalg.solve(POWERS[::2], x.T[::2])
        plain = (x[:, 0] <= noise) & (x[:, -1] >= -noise) & (table.support[0] < 0 < table.support[1])
        plain &= np.abs(POWERS @ fitted - x.T).max(0) <= noise
    rows = np.column_stack([np.tile([2 / width, 0, 0], (len(x), 1)), fitted.T])
    replaced = table.rows.copy()
    replaced[np.searchsorted(table.starts, crowded[plain])] = rows[plain]
    kept = (cells == table.starts) | ~np.isin(cells, crowded[plain])
    return table._replace(starts=table.starts[kept], rows=replaced[kept])


def reach(table: Table, dtype: Any) -> float:
    """The least |z| at which the table ends, overflows or underflows. Rounding onto a limit cuts nothing off."""
    starts, info = table.starts, np.finfo(dtype)
    if table.rows.shape[1] == 1:
        ends = np.abs(starts[[min(1, len(starts) - 1), -1]])
        return float(ends[ends > _ENDLESS].min(initial=np.inf))
    size = np.abs(quantile_at(table, starts))
    lost = (size >= info.max) | ((size <= info.tiny) & (np.abs(starts) >= _LEAST_UNDERFLOW))
    return float(np.abs(starts[lost]).min(initial=min(-starts[0], starts[-1] + 2 / table.rows[-1, 0])))
