"""Skewed peaks on half lines, and heavy tails. Every integral is finite, though many a variance is not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .family import Args, Family, NormalFamily
from .tools import directions, log_uniform


class Unbounded(Family):
    kind, dims, awkward = "peak", (1, 2, 3), True


class GammaPeak(Unbounded):
    """Of height 1, at ``k`` scales from the limit."""

    name = "half-line-gamma"

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(-3, 3, self.dim), log_uniform(rng, 0.5, 20, self.dim), log_uniform(rng, 0.03, 5, self.dim)

    def f(self, x: Array, lower: Array, k: Array, scale: Array) -> Array:
        y = (x - lower) / (k * scale)
        return jnp.exp(k @ (jnp.log(y) + 1 - y))

    def exact(self, lower: np.ndarray, k: np.ndarray, scale: np.ndarray) -> float:
        return np.prod(scale * k * special.gamma(k) * np.exp(k) * k**-k)

    def measure(self, lower: np.ndarray, *shape: Any) -> Any:
        return cn.Box(lower, np.inf)


class FrechetPeak(Unbounded):
    """A wall on one side and a power on the other."""

    name = "half-line-frechet"

    def draw(self, rng: np.random.Generator) -> Args:
        return log_uniform(rng, 0.7, 12, self.dim), log_uniform(rng, 0.1, 20, self.dim)

    def f(self, x: Array, a: Array, scale: Array) -> Array:
        log = jnp.log(scale) - jnp.log(x)
        return jnp.exp(jnp.sum((a + 1) * log - jnp.exp(a * log)))

    def exact(self, a: np.ndarray, scale: np.ndarray) -> float:
        return np.prod(scale / a)

    def measure(self, *args: Any) -> Any:
        return cn.Box(0, np.inf)


class PowerTails(Unbounded):
    name, dims = "tail-power", (1, 2)

    def draw(self, rng: np.random.Generator) -> Args:
        return log_uniform(rng, 0.65, 2, self.dim), rng.uniform(-3, 3, self.dim), log_uniform(rng, 0.3, 5, self.dim)

    def f(self, x: Array, p: Array, centre: Array, scale: Array) -> Array:
        return jnp.prod((1 + ((x - centre) / scale) ** 2) ** -p)

    def exact(self, p: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> float:
        return np.prod(scale * special.beta(0.5, p - 0.5))

    def measure(self, *args: Any) -> Any:
        return cn.Box(-np.inf, np.inf)


class ParetoMoment(Unbounded):
    """Moments of orders up to 0.8 of the first that is infinite."""

    name, index = "tail-pareto", 2.5

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.marginals = cn.Marginals(stats.pareto(self.index))

    def draw(self, rng: np.random.Generator) -> Args:
        return (self.index * rng.uniform(0.1, 0.8, self.dim),)

    def f(self, x: Array, p: Array) -> Array:
        return jnp.sum(x**p)

    def exact(self, p: np.ndarray) -> float:
        return np.sum(self.index / (self.index - p))

    def measure(self, *args: Any) -> Any:
        return self.marginals


class WideLognormal(NormalFamily):
    name, kind, dims, awkward = "tail-lognormal", "peak", (1, 5), True

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(1.2, 3.5) * directions(rng, 1, self.dim)[0],)

    def f(self, z: Array, a: Array) -> Array:
        return jnp.exp(z @ a)

    def exact(self, a: np.ndarray) -> float:
        return np.exp(a @ a / 2)
