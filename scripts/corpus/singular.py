"""Integrable singularities away from 0, where floats are too coarse to come close."""

import itertools
import math
from decimal import Decimal
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import cubnet_jax as cn

from .family import Args, Family
from .tools import importances


class Singular(Family):
    kind, awkward = "peak", True


class UpperFace(Singular):
    name, dims = "singular-face", (1, 3, 6)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.1, 0.85), importances(rng, self.dim - 1)

    def f(self, x: Array, p: Array, a: Array) -> Array:
        return (1 - x[0]) ** -p * jnp.exp(x[1:] @ a)

    def exact(self, p: float, a: np.ndarray) -> float:
        return np.prod(special.exprel(a)) / (1 - p)


class BoxFaces(Singular):
    """Jacobi's weight in each coordinate of a box."""

    name, dims = "singular-box", (1, 2, 3)

    def draw(self, rng: np.random.Generator) -> Args:
        lower = rng.uniform(-2, 2, self.dim)
        return lower, lower + rng.uniform(0.5, 3, self.dim), *rng.uniform(-0.5, 0.7, (2, self.dim))

    def f(self, x: Array, lower: Array, upper: Array, p: Array, q: Array) -> Array:
        return jnp.prod((x - lower) ** -p * (upper - x) ** -q)

    def exact(self, lower: np.ndarray, upper: np.ndarray, p: np.ndarray, q: np.ndarray) -> float:
        return np.prod((upper - lower) ** (1 - p - q) * special.beta(1 - p, 1 - q))

    def measure(self, lower: np.ndarray, upper: np.ndarray, *powers: Any) -> Any:
        return cn.Box(lower, upper)


class Corner(Singular):
    """A pole at the corner (1, ..., 1)."""

    name, dims = "singular-corner", (2, 3)

    def draw(self, rng: np.random.Generator) -> Args:
        return self.dim * rng.uniform(0.1, 0.75), rng.uniform(0.3, 2, self.dim)

    def f(self, x: Array, p: Array, c: Array) -> Array:
        return ((1 - x) @ c) ** -p

    def exact(self, p: float, c: np.ndarray) -> float:
        # The terms cancel where p is near an integer, so they need more digits than a float has.
        power, slopes = Decimal(p), list(map(Decimal, c))
        subsets = (s for size in range(self.dim) for s in itertools.combinations(slopes, size + 1))
        total = sum((-1) ** (self.dim - len(s)) * sum(s) ** (self.dim - power) for s in subsets)
        return float(total / math.prod(slope * (k + 1 - power) for k, slope in enumerate(slopes)))


class Inside(Singular):
    name, dims = "singular-inside", (1, 2)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.9), importances(rng, self.dim - 1)

    def f(self, x: Array, p: Array, at: Array, a: Array) -> Array:
        return jnp.abs(x[0] - at) ** -p * jnp.exp(x[1:] @ a)

    def exact(self, p: float, at: float, a: np.ndarray) -> float:
        return (at ** (1 - p) + (1 - at) ** (1 - p)) / (1 - p) * np.prod(special.exprel(a))
