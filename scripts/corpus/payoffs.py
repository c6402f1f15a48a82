"""Options with a flat or a curved edge, and their derivatives."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

import cubnet_jax as cn

from .family import Args, Family, NormalFamily, Problem, Settings
from .tools import NORMAL_NODES, NORMAL_WEIGHTS, directions, normal_density


class Derivative(Family):
    """The derivative in the first parameter, under a rule that follows the edge. `exact` is that derivative."""

    methods, order = ("tuned",), 1

    def tune(self, member: Problem, key: Array, settings: Settings) -> cn.Rule:
        return cn.tune(member.f, member.dim, settings.m, key=key, edges=True, **member.options)

    def integrate(self, member: Problem, rule: cn.Rule, key: Array, settings: Settings) -> cn.Result:
        return cn.derivative(
            member.f, rule, key=key, order=self.order, replicates=settings.replicates, **member.options
        )


class AsianCall(Family):
    """On the geometric mean of a price over one year, with a strike of 1."""

    name, kind, dims = "asian-call", "kink", (4, 16)

    def draw(self, rng: np.random.Generator) -> Args:
        sigma = rng.uniform(0.15, 0.5)
        return np.exp(sigma * rng.uniform(-0.6, 0.6)), sigma

    def f(self, w: Array, spot: Array, sigma: Array) -> Array:
        return jnp.maximum(spot * jnp.exp(sigma * w.mean()) - 1, 0)

    def deviation(self, sigma: float) -> float:
        """Of the logarithm of the mean."""
        return sigma * np.sqrt((self.dim + 1) * (2 * self.dim + 1) / 6) / self.dim

    def exact(self, spot: float, sigma: float) -> float:
        s = self.deviation(sigma)
        return spot * np.exp(s * s / 2) * ndtr(np.log(spot) / s + s) - ndtr(np.log(spot) / s)

    def measure(self, *args: Any) -> Any:
        return cn.Brownian(np.arange(1, self.dim + 1) / self.dim)


class AsianGamma(Derivative, AsianCall):
    name, order = "asian-gamma", 2

    def exact(self, spot: float, sigma: float) -> float:
        s = self.deviation(sigma)
        return normal_density(np.log(spot) / s) / (s * spot**2)


class Spread(NormalFamily):
    """Options on ``exp(a . z) - exp(b . z) - strike``. Given the second price, the first is lognormal."""

    dims = (2, 8)

    def draw(self, rng: np.random.Generator) -> Args:
        (one, other), angle = directions(rng, 2, self.dim), rng.uniform(0.7, 2)
        a = rng.uniform(0.2, 0.5) * (np.cos(angle) * one + np.sin(angle) * other)
        return rng.uniform(0.02, 0.4), a, rng.uniform(0.1, 0.4) * one

    def spread(self, z: Array, strike: Array, a: Array, b: Array) -> Array:
        return jnp.exp(z @ a) - jnp.exp(z @ b) - strike

    def given_second(self, strike: float, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """At each node: the price to beat, and by how many deviations the first's median does. Then that deviation."""
        length = np.linalg.norm(b)
        along = a @ b / length
        level, s = strike + np.exp(length * NORMAL_NODES), np.linalg.norm(a - along * b / length)
        return level, (along * NORMAL_NODES - np.log(level)) / s, s


class SpreadCall(Spread):
    name, kind = "spread-call", "kink"

    def f(self, z: Array, *args: Array) -> Array:
        return jnp.maximum(self.spread(z, *args), 0)

    def exact(self, *args: Any) -> float:
        level, d, s = self.given_second(*args)
        return level * (np.exp(s * d + s * s / 2) * ndtr(d + s) - ndtr(d)) @ NORMAL_WEIGHTS


class SpreadDigital(Spread):
    name, kind = "spread-digital", "jump"

    def f(self, z: Array, *args: Array) -> Array:
        return jnp.where(self.spread(z, *args) > 0, 1.0, 0.0)

    def exact(self, *args: Any) -> float:
        return ndtr(self.given_second(*args)[1]) @ NORMAL_WEIGHTS


class DigitalSlope(Derivative, SpreadDigital):
    name = "digital-slope"

    def exact(self, *args: Any) -> float:
        level, d, s = self.given_second(*args)
        return -normal_density(d) / (s * level) @ NORMAL_WEIGHTS
