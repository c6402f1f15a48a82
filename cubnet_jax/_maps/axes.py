"""A smooth increasing map for each axis, and a way into the cube that comes very near its faces."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import namespace, take
from .._base.normal import normal_cdf
from .learnt import Map, Spread, Switches, crowding

SPACING = 0.25
KNOTS = SPACING * np.arange(-22, 23)
# Past a face's floor x**-a holds 1 / (1 - a) times what the clipped points count. This covers a up to 0.9.
_CLIPPED = 10


class Axes(Map):
    """In normal coordinates, ``z_j -> S_j(z_j)`` for cubic B-splines S_j that go on straight at both ends.

    A straight end of slope s is a power law on the cube, x ~ u**(s * s), as a singularity at a face needs.
    """

    _leaves = ("levels",)
    reweights = True

    levels: Any  # (dim, knots), increasing: the spline's coefficients

    def magnification(self) -> Any:
        central = self.levels[:, abs(KNOTS) <= 2]
        slopes = (central[:, 1:] - central[:, :-1]) / SPACING
        return (crowding(central[:, 1:], 1 / slopes).mean(1) ** 2).sum() ** 0.5

    def place(self, point: Array, switches: Switches) -> Spread:
        @jax.jit
        def smooth_lookup(levels: Array, z: Array) -> tuple[Array, Array]:
            return stretch(levels, z)

        s, log_weights = smooth_lookup(jnp.asarray(self.levels, point.dtype), point)
        return Spread(s[None], None, log_weights.sum()[None])

    def is_valid(self, dim: int) -> bool:
        return self.levels.shape == (dim, len(KNOTS)) and bool(np.all(np.diff(self.levels) > 0))

    def describe(self) -> str:
        return "a smooth stretch of each axis"


def stretch(levels: Any, z: Any) -> tuple[Any, Any]:
    """S_j(z_j), and the logarithm of its weight, for z of shape (..., dim). In NumPy or in JAX."""
    xp, (dim, count) = namespace(levels, z), levels.shape
    position = (z - float(KNOTS[0])) / SPACING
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


class Faces(Map):
    """From normal coordinates into the cube, up to ``gaps`` from its faces.

    Floats end somewhere short of a singular face. What the points that were clipped there carry is reported as a
    doubt, and enters the bound.
    """

    _leaves = ("gaps", "singular")

    gaps: Any  # (2, dim): from the lower and the upper faces
    singular: Any  # (2, dim), boolean

    @property
    def gives_gaussian(self) -> bool:
        return False

    def place(self, point: Array, switches: Switches) -> Spread:
        @jax.jit
        def smooth_lookup(gaps: Array, singular: Array, z: Array) -> tuple[Array, Array]:
            limits = jnp.finfo(z.dtype)
            low, high = jnp.maximum(gaps[0], limits.tiny), 1 - jnp.maximum(gaps[1], limits.epsneg)
            u = normal_cdf(z)
            clipped = ((u <= low) & singular[0]) | ((u >= high) & singular[1])
            return jnp.clip(u, low, high), _CLIPPED * clipped.any().astype(z.dtype)

        u, doubt = smooth_lookup(jnp.asarray(self.gaps, point.dtype), self.singular, point)
        return Spread(u[None], doubt=doubt)

    def is_valid(self, dim: int) -> bool:
        fits = self.gaps.shape == self.singular.shape == (2, dim) and self.singular.dtype == bool
        return fits and bool(np.all((self.gaps >= 0) & (self.gaps < 1e-6)))

    def describe(self) -> str:
        count = int(np.sum(np.asarray(self.singular)))
        return f"a close approach to {count} singular face{'s' * (count > 1)}"
