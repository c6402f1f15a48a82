"""Functions of the length of a standard normal vector."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .family import Args, NormalFamily
from .tools import log_uniform


class Isotropic(NormalFamily):
    dims, default = (6, 12, 25), False  # in fewer, a product of Gauss rules is cheap and exact

    def profile(self, xp: Any, squared: Any, a: Any) -> Any:
        """Of the squared length, in NumPy or JAX."""
        raise NotImplementedError

    def f(self, z: Array, a: Array) -> Array:
        return self.profile(jnp, z @ z, a)

    def exact(self, a: float) -> float:
        # The trapezoidal rule in s = log(squared / dim), where the density decays on both sides.
        s = np.arange(-2560, 160) / 32
        weights = np.exp(self.dim / 2 * (s - np.expm1(s)))
        return np.sum(weights * self.profile(np, self.dim * np.exp(s), a)) / weights.sum()


class Keister(Isotropic):
    """Keister's own has ``a = 1 / 2``."""

    name = "isotropic-keister"

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.2, 1),)

    def profile(self, xp: Any, squared: Any, a: Any) -> Any:
        return xp.cos(xp.sqrt(a * squared))


class Root(Isotropic):
    name = "isotropic-root"

    def draw(self, rng: np.random.Generator) -> Args:
        return (log_uniform(rng, 0.3, 10) / self.dim,)

    def profile(self, xp: Any, squared: Any, a: Any) -> Any:
        return xp.sqrt(1 + a * squared)
