"""The six families of A. Genz, Testing multidimensional integration routines (1984), on the unit cube."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .family import Args, Family
from .tools import importances, line_integral, log_uniform


class Genz(Family):
    """``a`` sets the difficulty and ``w`` the position."""

    difficulty: float  # the usual sum of a

    def draw(self, rng: np.random.Generator) -> Args:
        shape = importances(rng, self.dim)
        a = self.difficulty * log_uniform(rng, 0.3, 2) * shape / shape.sum()
        return self.arguments(a, rng.uniform(0.1, 0.9, self.dim))

    def arguments(self, a: np.ndarray, w: np.ndarray) -> Args:
        return a, w


class Oscillatory(Genz):
    name, difficulty = "genz-oscillatory", 9.0

    def arguments(self, a: np.ndarray, w: np.ndarray) -> Args:
        return a, 2 * math.pi * float(w[0])

    def f(self, x: Array, a: Array, phase: Array) -> Array:
        return jnp.cos(phase + x @ a)

    def exact(self, a: np.ndarray, phase: float) -> float:
        # The angle is kept in two parts, or its rounding would swamp a cosine near zero.
        angle = math.fsum([phase, *a / 2])
        rest = math.fsum([phase, *a / 2, -angle])
        return (math.cos(angle) - rest * math.sin(angle)) * np.prod(np.sin(a / 2) / (a / 2))


class ProductPeak(Genz):
    name, difficulty = "genz-product-peak", 7.25

    def f(self, x: Array, a: Array, w: Array) -> Array:
        return jnp.prod(1 / (1 + (a * (x - w)) ** 2))

    def exact(self, a: np.ndarray, w: np.ndarray) -> float:
        return np.prod((np.arctan(a * (1 - w)) + np.arctan(a * w)) / a)


class CornerPeak(Genz):
    name, difficulty, dims = "genz-corner-peak", 1.85, (3, 5, 8)

    def arguments(self, a: np.ndarray, w: np.ndarray) -> Args:
        return (a,)

    def f(self, x: Array, a: Array) -> Array:
        return (1 + x @ a) ** -(self.dim + 1)

    def exact(self, a: np.ndarray) -> float:
        transform = line_integral(lambda t: t**self.dim * np.exp(-t) * np.prod(special.exprel(-a * t)), 0, 300)
        return transform / math.factorial(self.dim)


class Gaussian(Genz):
    name, difficulty = "genz-gaussian", 7.03

    def f(self, x: Array, a: Array, w: Array) -> Array:
        return jnp.exp(-jnp.sum((a * (x - w)) ** 2))

    def exact(self, a: np.ndarray, w: np.ndarray) -> float:
        return np.prod((special.erf(a * (1 - w)) + special.erf(a * w)) * math.sqrt(math.pi) / 2 / a)


class Continuous(Genz):
    name, kind, difficulty = "genz-continuous", "kink", 20.4
    awkward = True  # the hardest members fall by e**-20 across the cube

    def f(self, x: Array, a: Array, w: Array) -> Array:
        return jnp.exp(-jnp.abs(x - w) @ a)

    def exact(self, a: np.ndarray, w: np.ndarray) -> float:
        return np.prod(-(np.expm1(-a * w) + np.expm1(-a * (1 - w))) / a)


class Discontinuous(Genz):
    name, kind, difficulty = "genz-discontinuous", "jump", 4.3

    def arguments(self, a: np.ndarray, w: np.ndarray) -> Args:
        return a, np.where(np.arange(self.dim) < 2, w, 1)

    def move(self, rng: np.random.Generator, *args: Any) -> Args:
        return self.arguments(*super().move(rng, *args))

    def f(self, x: Array, a: Array, edge: Array) -> Array:
        return jnp.where((x <= edge).all(), jnp.exp(x @ a), 0)

    def exact(self, a: np.ndarray, edge: np.ndarray) -> float:
        return np.prod(np.expm1(a * edge) / a)
