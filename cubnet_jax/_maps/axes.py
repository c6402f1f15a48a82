"""A smooth increasing map for each axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import namespace, take
from .faces import Faces  # noqa: F401 (released pickles look for it here)
from .learnt import Map, Spread, Switches, crowding

# Of the knots, in normal scores.
SPACING = 0.25
# The least that a map has. They reach 5.5 deviations, beyond most points of a net.
KNOTS = SPACING * np.arange(-22, 23)


class Axes(Map):
    """In normal coordinates, ``z_j -> S_j(z_j)`` for cubic B-splines S_j that go on straight at both ends.

    A straight end of slope s is a power law on the cube, x ~ u**(s * s), as a singularity at a face needs.
    """

    _leaves = ("levels",)
    reweights = True
    misfit = 1e-3  # a spline that is fitted to a product errs most in its tails

    levels: Any  # (dim, knots), increasing: the spline's coefficients, at `KNOTS` or more on both sides

    def magnification(self) -> Any:
        central = self.levels[:, abs(_knots(self.levels.shape[1])) <= 2]
        slopes = (central[:, 1:] - central[:, :-1]) / SPACING
        return (crowding(central[:, 1:], 1 / slopes).mean(1) ** 2).sum() ** 0.5

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return -stretch(self.levels, unstretched(self.levels, z))[1].sum(1)

    def place(self, point: Array, switches: Switches) -> Spread:
        @jax.jit
        def smooth_lookup(levels: Array, z: Array) -> tuple[Array, Array]:
            return stretch(levels, z)

        s, log_weights = smooth_lookup(jnp.asarray(self.levels, point.dtype), point)
        return Spread(s[None], None, log_weights.sum()[None])

    def is_valid(self, dim: int) -> bool:
        rows, count = self.levels.shape
        return rows == dim and count >= len(KNOTS) and bool(np.all(np.diff(self.levels) > 0))

    def describe(self) -> str:
        return "a smooth stretch of each axis"


def _knots(count: int) -> np.ndarray:
    return SPACING * (np.arange(count) - (count - 1) / 2)


def stretch(levels: Any, z: Any) -> tuple[Any, Any]:
    """S_j(z_j), and the logarithm of its weight, for z of shape (..., dim). In NumPy or in JAX."""
    xp, (dim, count) = namespace(levels, z), levels.shape
    position = (z - float(_knots(count)[0])) / SPACING
    inside = xp.clip(position, 1, count - 2)
    cell = xp.minimum(xp.floor(inside), count - 3)
    t, first = (
        inside - cell,
        cell.astype(np.int32) + np.arange(dim, dtype=np.int32).reshape(-1)[(None,) * (z.ndim - 1)] * count,
    )
    a, b, c, d = (take(levels.ravel(), first + k) for k in (-1, 0, 1, 2))
    left, middle, right = b - a, c - b, d - c
    slope = (left * (1 - t) ** 2 + middle * (1 + 2 * t * (1 - t)) + right * t**2) / 2
    s = b + (middle * (1 + t * (3 + t * (3 - 2 * t))) + right * t**3 - left * (1 - t) ** 3) / 6
    s = s + slope * (position - inside)
    return s, xp.log(slope / SPACING) + (z - s) * (z + s) / 2


def unstretched(levels: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Roughly, the points that `stretch` takes to z, of shape (n, dim). On the host."""
    grid = np.linspace(-40, 40, 641)
    table = stretch(levels, np.repeat(grid[:, None], len(levels), 1))[0]
    return np.column_stack([np.interp(own, column, grid) for own, column in zip(z.T, table.T, strict=True)])
