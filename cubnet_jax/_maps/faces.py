"""A way into the cube that comes very near its faces."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.display import counted
from .._base.normal import normal_cdf
from .._base.smooth import smooth
from .learnt import Map, Spread, Switches

# Past a face's floor x**-a holds 1 / (1 - a) times what the clipped points count. This covers a up to 0.9.
_CLIPPED = 10
# Points within eps to this power of a face are near it.
NEAR = 0.25


class Faces(Map):
    """From normal coordinates into the cube, up to ``gaps`` from its faces.

    Floats end somewhere short of a singular face. What lies beyond is reported as truncation, and enters the bound:
    a multiple of what the points near the face carry, and more for those that were clipped.
    """

    _leaves = ("gaps", "singular", "losses")

    gaps: Any  # (2, dim): from the lower and the upper faces
    singular: Any  # (2, dim), boolean
    losses: Any = None  # (2, dim): the mass beyond the floats over that near the face

    @property
    def gives_gaussian(self) -> bool:
        return False

    def place(self, point: Array, switches: Switches) -> Spread:
        gaps = jnp.asarray(self.gaps, point.dtype)
        losses = jnp.zeros_like(gaps) if self.losses is None else jnp.asarray(self.losses, point.dtype)
        u, truncation = _approach(gaps, self.singular, losses, point)
        return Spread(u[None], truncation=truncation)

    def is_valid(self, dim: int) -> bool:
        fits = self.gaps.shape == self.singular.shape == (2, dim) and self.singular.dtype == bool
        fits = fits and (self.losses is None or (self.losses.shape == (2, dim) and bool(np.all(self.losses >= 0))))
        return fits and bool(np.all((self.gaps >= 0) & (self.gaps < 1e-6)))

    def describe(self) -> str:
        count = int(np.sum(np.asarray(self.singular)))
        return f"a close approach to {counted(count, 'singular face')}"


@smooth
def _approach(gaps: Array, singular: Array, losses: Array, z: Array) -> tuple[Array, Array]:
    limits, u = jnp.finfo(z.dtype), normal_cdf(z)
    low, high, near = (
        jnp.maximum(gaps[0], limits.tiny),
        1 - jnp.maximum(gaps[1], limits.epsneg),
        float(limits.eps) ** NEAR,
    )
    clipped = ((u <= low) & singular[0]) | ((u >= high) & singular[1])
    lost = jnp.where(u < near, losses[0], 0) + jnp.where(u > 1 - near, losses[1], 0)
    return jnp.clip(u, low, high), _CLIPPED * clipped.any().astype(z.dtype) + lost.sum()
