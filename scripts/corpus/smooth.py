"""Rational functions on simplices, several outputs at once, and a rule that is used far from where it was tuned."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import cubnet_jax as cn

from .family import Args, Family
from .genz import Gaussian
from .tools import importances, line_integral, log_uniform


def _remainder(x: Array) -> Array:
    return 1 - x.sum()


def simplex(dim: int) -> cn.Iterated:
    return cn.Iterated((0, 1), *[(0, _remainder)] * (dim - 1))


class SimplexRational(Family):
    """Feynman's formula for a product of denominators, and its derivative."""

    name, dims = "simplex-rational", (2, 3, 5)

    def draw(self, rng: np.random.Generator) -> Args:
        c = log_uniform(rng, 0.2, 4, self.dim)
        return rng.uniform(0, 2) * c, c

    def f(self, x: Array, b: Array, c: Array) -> Array:
        return (1 + x @ b) / (1 + x @ c) ** (self.dim + 2)

    def exact(self, b: np.ndarray, c: np.ndarray) -> float:
        return (1 + np.sum((1 + b) / (1 + c))) / math.factorial(self.dim + 1) / np.prod(1 + c)

    def measure(self, *args: Any) -> Any:
        return simplex(self.dim)


class SeveralOutputs(Family):
    """Outputs of unlike size and smoothness, which one rule has to serve."""

    name, dims = "several-outputs", (3, 6)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.5, 3) * importances(rng, self.dim), rng.uniform(0.5, 4, self.dim)

    def f(self, x: Array, a: Array, b: Array) -> dict[str, Array]:
        density = jnp.exp(-x @ a)
        return {"mass": density, "moments": x[:2] * density, "small": 1e-6 * jnp.prod(1 / (1 + b * x))}

    def exact(self, a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
        masses = -np.expm1(-a) / a
        moments = np.array([line_integral(lambda t, rate=rate: t * np.exp(-rate * t), 0, 1) for rate in a[:2]])
        mass = masses.prod()
        return {"mass": mass, "moments": mass * moments / masses[:2], "small": 1e-6 * np.prod(np.log1p(b) / b)}


class GrowingBump(Family):
    """The rule is tuned where f is nearly a polynomial, and used again where it has a bump."""

    name, dims, methods, awkward = "growing-bump", (2, 4), ("tuned",), True

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.2, 0.6) * np.ones(self.dim), rng.uniform(0.3, 0.7, self.dim)

    def move(self, rng: np.random.Generator, a: np.ndarray, w: np.ndarray) -> Args:
        return log_uniform(rng, 3, 30) * a, w

    def f(self, x: Array, a: Array, w: Array) -> Array:
        return 1 + Gaussian(self.dim).f(x, a, w)

    def exact(self, a: np.ndarray, w: np.ndarray) -> float:
        return 1 + Gaussian(self.dim).exact(a, w)
