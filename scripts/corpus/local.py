"""Few dimensions with one awkward place: a bump far out, a pole, a closed edge, or a discrete input."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .family import Args, Family
from .payoffs import Derivative
from .smooth import simplex
from .tools import directions, line_integral, log_uniform


class Local(Family):
    kind, dims, awkward, default = "peak", (2,), True, False


class Bump(Local):
    """A Gaussian bump with unequal widths, over all space."""

    name, dims, lower = "local-bump", (1, 2, 3, 4), -np.inf

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0, 3, self.dim), log_uniform(rng, 0.2, 5, self.dim)

    def f(self, x: Array, centre: Array, width: Array) -> Array:
        return jnp.exp(-jnp.sum(((x - centre) / width) ** 2) / 2)

    def exact(self, centre: np.ndarray, width: np.ndarray) -> float:
        return np.prod(math.sqrt(2 * math.pi) * width * special.ndtr((centre - self.lower) / width))

    def measure(self, *args: Any) -> Any:
        return cn.Box(self.lower, np.inf)


class HalfBump(Bump):
    name, lower = "local-half-bump", 0.0


class SimplexPole(Local):
    """Singular along four edges of the simplex: the massless box diagram in six dimensions."""

    name, dims = "local-simplex-pole", (3,)

    def draw(self, rng: np.random.Generator) -> Args:
        return tuple(log_uniform(rng, 0.3, 3, 2))

    def f(self, x: Array, s: Array, t: Array) -> Array:
        return 1 / (s * x[0] * x[2] + t * x[1] * (1 - x.sum()))

    def exact(self, s: float, t: float) -> float:
        return (math.log(s / t) ** 2 + math.pi**2) / (2 * (s + t))

    def measure(self, *args: Any) -> Any:
        return simplex(3)


class SpherePole(Local):
    """A power of the distance from a point of the sphere, in polar coordinates."""

    name = "local-sphere-pole"

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.5, 1.3), rng.uniform([0.3, 0.3], [2.8, 5.9])

    def f(self, x: Array, p: Array, pole: Array) -> Array:
        haversines = jnp.sin((x - pole) / 2) ** 2
        return jnp.sin(x[0]) * (4 * (haversines[0] + jnp.sin(x[0]) * jnp.sin(pole[0]) * haversines[1])) ** (-p / 2)

    def exact(self, p: float, pole: np.ndarray) -> float:
        return 2 * math.pi * 2 ** (2 - p) / (2 - p)

    def measure(self, *args: Any) -> Any:
        return cn.Box(0, [math.pi, 2 * math.pi])


class Disc(Local):
    """The volume of a ball inside the cube."""

    name, kind, dims, awkward = "local-disc", "jump", (2, 3), False

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.2, 0.35), rng.uniform(0.4, 0.6, self.dim)

    def f(self, x: Array, radius: Array, centre: Array) -> Array:
        return jnp.where(jnp.sum((x - centre) ** 2) < radius**2, 1.0, 0.0)

    def exact(self, radius: float, centre: np.ndarray) -> float:
        return (math.sqrt(math.pi) * radius) ** self.dim / math.gamma(self.dim / 2 + 1)


class DiscSlope(Derivative, Disc):
    name = "local-disc-slope"

    def exact(self, radius: float, centre: np.ndarray) -> float:
        return self.dim / radius * super().exact(radius, centre)


class Ball(Disc):
    """The chance of a ball under the normal measure."""

    name, dims = "local-ball", (2, 3, 5)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.8, 1.3) * math.sqrt(self.dim), rng.uniform(0.1, 1.5) * directions(rng, 1, self.dim)[0]

    def exact(self, radius: float, centre: np.ndarray) -> float:
        return stats.ncx2.cdf(radius**2, self.dim, centre @ centre)

    def measure(self, *args: Any) -> Any:
        return cn.Normal()


class BallSlope(Derivative, Ball):
    name = "local-ball-slope"

    def exact(self, radius: float, centre: np.ndarray) -> float:
        return 2 * radius * stats.ncx2.pdf(radius**2, self.dim, centre @ centre)


class Band(Local):
    """The area below a level of ``cos(x0) + cos(x1)``: the filled states of a square lattice."""

    name, kind, awkward = "local-band", "jump", False

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.2, 1.7),)

    def f(self, x: Array, level: Array) -> Array:
        return jnp.where(jnp.cos(x).sum() < level, 1.0, 0.0)

    def density(self, level: float) -> float:
        return 4 * special.ellipkm1(level**2 / 4)

    def exact(self, level: float) -> float:
        return 4 * math.pi**2 - line_integral(self.density, level, 2)

    def measure(self, *args: Any) -> Any:
        return cn.Box(-math.pi, math.pi)


class BandSlope(Derivative, Band):
    name = "local-band-slope"

    def exact(self, level: float) -> float:
        return self.density(level)


class Die(Local):
    """Powers of a die and of a uniform input."""

    name, kind, awkward = "local-die", "jump", False
    laws = (stats.randint(1, 7), stats.uniform(3, 6))

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.inputs = cn.Marginals(self.laws)

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.5, 2.5, 2),)

    def f(self, x: Array, p: Array) -> Array:
        return jnp.prod(x**p)

    def exact(self, p: np.ndarray) -> float:
        return np.mean(np.arange(1, 7) ** p[0]) * (9 ** (p[1] + 1) - 3 ** (p[1] + 1)) / (6 * (p[1] + 1))

    def measure(self, *args: Any) -> Any:
        return self.inputs


class Counts(Die):
    """A count without an upper limit, a coin and a normal input, all coupled."""

    name, dims, laws = "local-counts", (3,), (stats.poisson(3), stats.bernoulli(0.3), stats.norm())

    def f(self, x: Array, p: Array) -> Array:
        return jnp.exp(-(p[0] * x[0] + p[1] * x[1]) * x[2] ** 2 / 20)

    def exact(self, p: np.ndarray) -> float:
        counts = np.arange(50)
        return self.laws[0].pmf(counts) @ (1 + (p[0] * counts[:, None] + [0, p[1]]) / 10) ** -0.5 @ [0.7, 0.3]
