"""Failure probabilities from 1e-7 to 1e-3, of the kinds that structural reliability has."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special, stats
from scipy.special import ndtr

import cubnet_jax as cn

from .family import Args, Family
from .payoffs import Derivative
from .tools import NORMAL_NODES, NORMAL_WEIGHTS, directions, line_integral, log_uniform, normal_density


class Rare(Family):
    """The chance that `margin` is negative. Its first parameter is a threshold, which sets that chance."""

    kind, awkward, default = "jump", True, False
    thresholds = (0.0, 12.0)  # wide enough for every probability
    laws: Any = None  # one SciPy distribution for all inputs or a list, unless they are standard normal

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.inputs = cn.Normal() if self.laws is None else cn.Marginals(self.laws)

    def shape(self, rng: np.random.Generator) -> Args:
        """The other parameters."""
        return ()

    def margin(self, x: Array, *args: Any) -> Array:
        raise NotImplementedError

    def probability(self, *args: Any) -> float:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> Args:
        shape, wanted = self.shape(rng), log_uniform(rng, 1e-7, 1e-3)
        return optimize.brentq(lambda t: np.cbrt(self.probability(t, *shape) / wanted) - 1, *self.thresholds), *shape

    def move(self, rng: np.random.Generator, threshold: float, *shape: Any) -> Args:
        return threshold * rng.uniform(0.98, 1.02), *shape

    def f(self, x: Array, *args: Any) -> Array:
        return jnp.where(self.margin(x, *args) < 0, 1.0, 0.0)

    def exact(self, *args: Any) -> float:
        return self.probability(*args)

    def measure(self, *args: Any) -> Any:
        return self.inputs


class Plane(Rare):
    name, dims = "rare-plane", (2, 10, 100)

    def shape(self, rng: np.random.Generator) -> Args:
        return (directions(rng, 1, self.dim)[0],)

    def margin(self, z: Array, t: Array, axis: Array) -> Array:
        return t - z @ axis

    def probability(self, t: float, axis: np.ndarray) -> float:
        return ndtr(-t / np.linalg.norm(axis))


class Rotated(Rare):
    precisions = ("float64",)  # the probability needs axes that are orthonormal to rounding


class Parabola(Rotated):
    """Bent far enough towards the origin, it has two design points."""

    name, dims, thresholds = "rare-parabola", (2, 10), (0.0, 20.0)

    def shape(self, rng: np.random.Generator) -> Args:
        return rng.uniform(-0.3, 1), directions(rng, 2, self.dim)

    def margin(self, z: Array, t: Array, bend: Array, axes: Array) -> Array:
        u, v = axes @ z
        return t + bend * v**2 - u

    def probability(self, t: float, bend: float, axes: np.ndarray) -> float:
        return ndtr(-t - bend * NORMAL_NODES**2) @ NORMAL_WEIGHTS


class ParabolaSlope(Derivative, Parabola):
    name = "rare-parabola-slope"

    def exact(self, t: float, bend: float, axes: np.ndarray) -> float:
        return -normal_density(t + bend * NORMAL_NODES**2) @ NORMAL_WEIGHTS


class Paraboloid(Rare):
    """Curved in every direction."""

    name, dims, thresholds = "rare-paraboloid", (5, 20, 100), (-10.0, 12.0)

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.2, 1) / math.sqrt(self.dim),)

    def margin(self, z: Array, t: Array, bend: Array) -> Array:
        return t + bend * (z[1:] @ z[1:] - (self.dim - 1)) - z[0]

    def probability(self, t: float, bend: float) -> float:
        k = self.dim - 1
        return line_integral(lambda r: np.exp(stats.chi.logpdf(r, k)) * ndtr(-t - bend * (r * r - k)), 0, 20)


class Wave(Rotated):
    name, dims = "rare-wave", (2, 6)

    def shape(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.2, 1), rng.uniform(1, 4), rng.uniform(0, 2 * math.pi), directions(rng, 2, self.dim)

    def margin(self, z: Array, t: Array, height: Array, rate: Array, phase: Array, axes: Array) -> Array:
        u, v = axes @ z
        return t + height * jnp.sin(rate * v + phase) - u

    def probability(self, t: float, height: float, rate: float, phase: float, axes: np.ndarray) -> float:
        return line_integral(lambda v: normal_density(v) * ndtr(-t - height * np.sin(rate * v + phase)), -10, 10)


class Series(Rotated):
    """Four regions, two of them curved: the least of several margins."""

    name, dims = "rare-series", (2, 8)

    def shape(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0, 0.3), rng.uniform(0.9, 1.15, 3), directions(rng, 2, self.dim)

    def margin(self, z: Array, t: Array, bend: Array, ratios: Array, axes: Array) -> Array:
        (u, v), (a, b, c) = axes @ z, t * ratios
        return jnp.stack([t + bend * v**2 - u, a + bend * v**2 + u, b - v, c + v]).min()

    def probability(self, t: float, bend: float, ratios: np.ndarray, axes: np.ndarray) -> float:
        a, b, c = t * ratios
        between = line_integral(lambda v: normal_density(v) * (ndtr(-t - bend * v**2) + ndtr(-a - bend * v**2)), -c, b)
        return ndtr(-b) + ndtr(-c) + between


class Parallel(Rotated):
    """Three members with a common load must all fail: the largest of several margins."""

    name, dims = "rare-parallel", (4, 12)

    def shape(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.3, 1.5, 3), directions(rng, 4, self.dim)

    def margin(self, z: Array, t: Array, loads: Array, axes: Array) -> Array:
        u = axes @ z
        return jnp.max(t - loads * u[0] - u[1:])

    def probability(self, t: float, loads: np.ndarray, axes: np.ndarray) -> float:
        return ndtr(np.outer(loads, NORMAL_NODES) - t).prod(0) @ NORMAL_WEIGHTS


class Island(Rare):
    """Inside a ball whose centre is ``t`` from the origin."""

    name, dims = "rare-island", (2, 3, 5)

    def shape(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.7, 2), directions(rng, 1, self.dim)[0]

    def margin(self, z: Array, t: Array, radius: Array, axis: Array) -> Array:
        return jnp.sum((z - t * axis) ** 2) - radius**2

    def probability(self, t: float, radius: float, axis: np.ndarray) -> float:
        return stats.ncx2.cdf(radius**2, self.dim, t * t * axis @ axis)


class Outside(Rare):
    """Outside a ball about a point near the origin."""

    name, dims = "rare-outside", (2, 5, 10)

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.05, 1) * directions(rng, 1, self.dim)[0],)

    def margin(self, z: Array, t: Array, centre: Array) -> Array:
        return t**2 - jnp.sum((z - centre) ** 2)

    def probability(self, t: float, centre: np.ndarray) -> float:
        return stats.ncx2.sf(t * t, self.dim, centre @ centre)


class Product(Rare):
    """Two normal factors of mean 1, whose product is small if either is."""

    name, dims, thresholds = "rare-product", (2,), (0.0, 1.0)

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.12, 0.17, 2),)

    def margin(self, z: Array, t: Array, spreads: Array) -> Array:
        return jnp.prod(1 + spreads * z) - t

    def probability(self, t: float, spreads: np.ndarray) -> float:
        def given(x: float) -> float:
            return normal_density((x - 1) / spreads[0]) / spreads[0] * ndtr(np.sign(x) * (t / x - 1) / spreads[1])

        return line_integral(given, -1, 0) + line_integral(given, 0, 3)


class Loads(Rare):
    """A lognormal resistance against a Gumbel load and a uniform one."""

    name, dims, thresholds = "rare-loads", (3,), (1.0, 100.0)
    laws = (stats.lognorm(0.15), stats.gumbel_r(), stats.uniform())

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.5, 4),)

    def margin(self, x: Array, t: Array, weight: Array) -> Array:
        return t * x[0] - x[1] - weight * x[2]

    def probability(self, t: float, weight: float) -> float:
        nodes, weights = special.roots_sh_legendre(24)
        room = t * np.exp(0.15 * NORMAL_NODES)[:, None] - weight * nodes
        return NORMAL_WEIGHTS @ -np.expm1(-np.exp(-room)) @ weights


class Uniforms(Rare):
    """A weighted sum of uniform inputs, near the least that it can be."""

    name, dims, thresholds, laws = "rare-uniforms", (2, 3, 4), (0.0, 0.98), stats.uniform()

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(1, 2, self.dim),)

    def margin(self, x: Array, t: Array, a: Array) -> Array:
        return x @ a - t

    def probability(self, t: float, a: np.ndarray) -> float:
        return np.prod(t / a) / math.factorial(self.dim)


class Exponentials(Rare):
    name, dims, laws = "rare-exponentials", (5, 20), stats.expon()

    def margin(self, x: Array, t: Array) -> Array:
        return x.sum() - t

    def probability(self, t: float) -> float:
        return special.gammainc(self.dim, t)


class ExponentialsSlope(Derivative, Exponentials):
    name = "rare-exponentials-slope"

    def exact(self, t: float) -> float:
        return t ** (self.dim - 1) * np.exp(-t) / math.factorial(self.dim - 1)


class StudentPair(Rare):
    """Two correlated t(3) variables both exceed the threshold."""

    name, dims, thresholds = "rare-student-pair", (3,), (1.0, 500.0)
    laws = (stats.norm(), stats.norm(), stats.chi2(3))

    def shape(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0, 0.7),)

    def margin(self, x: Array, t: Array, rho: Array) -> Array:
        return t - jnp.minimum(x[0], rho * x[0] + jnp.sqrt(1 - rho**2) * x[1]) / jnp.sqrt(x[2] / 3)

    def probability(self, t: float, rho: float) -> float:
        # In polar coordinates the radius exceeds r with probability (1 + r**2 / 3)**-1.5.
        return (
            line_integral(lambda a: (1 + (t / np.cos(a)) ** 2 / 3) ** -1.5, np.arccos(rho) / 2, math.pi / 2) / math.pi
        )
