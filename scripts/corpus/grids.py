"""What a ladder of Gauss rules is apt to take for converged."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import genz
from .family import Args, Family
from .tools import log_uniform


class BumpOnConstant(Family):
    """Small grids miss the bump, and agree with each other."""

    name, dims, methods, awkward = "grid-bump", (1, 2, 3, 4, 6), ("compiled",), True

    def draw(self, rng: np.random.Generator) -> Args:
        deviations = log_uniform(rng, 0.03, 0.2) * rng.uniform(1, 1.4, self.dim)
        return log_uniform(rng, 0.1, 100), 1 / (np.sqrt(2) * deviations), rng.uniform(0.1, 0.9, self.dim)

    def f(self, x: Array, height: Array, a: Array, w: Array) -> Array:
        return 1 + height * genz.Gaussian(self.dim).f(x, a, w)

    def exact(self, height: float, a: np.ndarray, w: np.ndarray) -> float:
        return 1 + height * genz.Gaussian(self.dim).exact(a, w)


class Powers(Family):
    """The error falls like a power of the order, so the gap between two grids is less than the error."""

    name, dims, methods = "grid-powers", (1, 2, 4), ("compiled",)

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.1, 2.5, self.dim),)

    def f(self, x: Array, a: Array) -> Array:
        return jnp.prod(x**a)

    def exact(self, a: np.ndarray) -> float:
        return np.prod(1 / (1 + a))
