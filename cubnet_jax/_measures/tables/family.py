"""Tables of a function of a normal score and of a positive parameter, which may be traced and differentiated.

Both are interpolated by piecewise polynomials, the parameter through its logarithm. Putting in the parameter leaves
an ordinary table, once for all points.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import checks
from ..._base.arrays import take
from ..._base.smooth import smooth
from .pieces import polynomial

REACH = 16  # in z; the probability beyond is 1e-57
# The next three give 13 digits of the gamma quantile for shapes from 0.01, and 9 at its sharpest bend for 1e-5.
_DENSITY = 4  # pieces to a unit of z
_DEGREE = 11  # in z
_PARAMETER_DEGREE = 17  # over a unit of the parameter's logarithm


class Family:
    """``function(parameter, z)`` on the host, for parameters from ``least`` to ``most``."""

    def __init__(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], least: float, most: float) -> None:
        self.function, self.least, self.most = function, least, most
        self._first, self._end = math.floor(math.log(least)), math.floor(math.log(most)) + 1
        self._slab, self._slabs = cache(self._fit), cache(self._fit_all)

    def check(self, name: str, parameter: Any, advice: str) -> None:
        """Refuse a known parameter that is out of range. A traced one gives NaN."""
        if not checks.is_traced(parameter) and not np.all(self._covers(parameter)):
            raise ValueError(f"{name} must lie between {self.least:g} and {self.most:g}, got {parameter}. {advice}")

    def tables(self, parameters: Any) -> Any:
        """For a vector of parameters, what `evaluate` takes: shape (parameters, pieces, coefficients)."""
        if checks.is_traced(parameters):
            parameters = jnp.asarray(parameters, float)
            log = jnp.where(self._covers(parameters), jnp.log(parameters), jnp.nan)
            unit = jnp.clip(jnp.floor(log), self._first, self._end - 1)
            slabs = jnp.asarray(self._slabs())[unit.astype(np.int32) - self._first]
            return polynomial(jnp.unstack(slabs, axis=1), (2 * (log - unit) - 1)[:, None, None])
        distinct, back = np.unique(np.asarray(parameters, np.float64), return_inverse=True)
        self.check("A parameter of the measure", distinct, "Build the measure with its constructor.")
        return np.array([polynomial(self._slab(math.floor(log)), 2 * (log % 1) - 1) for log in np.log(distinct)])[back]

    def _covers(self, parameter: Any) -> Any:
        # The limits themselves must pass after rounding to float32.
        return (parameter >= self.least * (1 - 1e-6)) & (parameter <= self.most * (1 + 1e-6))

    def _fit_all(self) -> np.ndarray:
        return np.array([self._slab(unit) for unit in range(self._first, self._end)])

    def _fit(self, unit: int) -> np.ndarray:
        """The coefficients for logarithms from ``unit`` to ``unit + 1``."""
        s, t = (-np.cos(np.linspace(0, np.pi, degree + 1)) for degree in (_PARAMETER_DEGREE, _DEGREE))
        z = (np.arange(-REACH * _DENSITY, REACH * _DENSITY)[:, None] + (t + 1) / 2) / _DENSITY
        values = self.function(*np.broadcast_arrays(np.exp(unit + (s + 1) / 2)[:, None, None], z))
        # Solving leaves a small residual, however badly the powers are conditioned. An inverse would not.
        in_z = np.linalg.solve(np.vander(t), values.reshape(-1, len(t)).T).T
        return np.linalg.solve(np.vander(s), in_z.reshape(len(s), -1)).reshape(values.shape)


def evaluate(tables: Any, z: Array) -> Array:
    """The function at a vector z, with a table for each entry or one for all. It is constant beyond `REACH`."""
    return _evaluate(tables.astype(z.dtype), z)


@smooth
def _evaluate(tables: Array, z: Array) -> Array:
    count, pieces, entries = tables.shape
    scaled = jnp.where(z < -REACH, -REACH, jnp.where(z > REACH, REACH, z)) * _DENSITY
    cell = lax.clamp(np.int32(-pieces // 2), lax.floor(scaled).astype(np.int32), np.int32(pieces // 2 - 1))
    rows = take(tables.reshape(-1, entries), cell + np.arange(count, dtype=np.int32) * pieces + pieces // 2)
    return polynomial(jnp.unstack(rows, axis=1), 2 * (scaled - cell.astype(z.dtype)) - 1)
