"""Smooth expectations under copulas, on simplices and spheres, and over correlated paths."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .family import Args, Family
from .tools import directions, importances, line_integral, log_uniform

_SPREAD, _DF = 0.4, 5.0


def _correlation(loadings: np.ndarray) -> np.ndarray:
    """Of a factor model, which stays valid when its loadings are moved."""
    cov = loadings @ loadings.T + np.eye(len(loadings))
    return cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


@cache
def _marginals(student: bool) -> cn.Marginals:
    return cn.Marginals(stats.t(_DF) if student else stats.lognorm(_SPREAD))


class GaussianCopula(Family):
    """The second moment of a portfolio of lognormal assets."""

    name, kind, dims = "copula-gaussian", "gaussian", (2, 6, 20)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.normal(0.5, 1, (self.dim, 2)), importances(rng, self.dim)

    def measure(self, loadings: np.ndarray, weights: np.ndarray) -> cn.Copula:
        return cn.Copula(_correlation(loadings), _marginals(False))

    def f(self, x: Array, loadings: Array, weights: Array) -> Array:
        return (weights @ x) ** 2

    def exact(self, loadings: np.ndarray, weights: np.ndarray) -> float:
        return weights @ np.exp(_SPREAD**2 * (1 + _correlation(loadings))) @ weights


class StudentCopula(Family):
    """With Student's marginals the law is the multivariate one, under which a linear form is Student's again."""

    name, kind, dims = "copula-student", "gaussian", (3, 7, 21)

    def draw(self, rng: np.random.Generator) -> Args:
        weights = directions(rng, 1, self.dim - 1)[0] * rng.uniform(0.3, 1.5)
        return rng.normal(0.5, 1, (self.dim - 1, 2)), weights, rng.normal()

    def measure(self, loadings: np.ndarray, weights: np.ndarray, bias: float) -> cn.Copula:
        return cn.Copula(_correlation(loadings), _marginals(True), df=_DF)

    def f(self, x: Array, loadings: Array, weights: Array, bias: Array) -> Array:
        return (1 + jnp.tanh((weights @ x + bias) / 2)) / 2

    def exact(self, loadings: np.ndarray, weights: np.ndarray, bias: float) -> float:
        scale, density = np.sqrt(weights @ _correlation(loadings) @ weights), stats.t(_DF).pdf
        return line_integral(lambda t: special.expit([bias + scale * t, bias - scale * t]).sum() * density(t))


class Shares(Family):
    """The power of a linear form that Feynman's parametrisation integrates."""

    name, kind, dims = "dirichlet-power", "gaussian", (2, 5, 12)

    def draw(self, rng: np.random.Generator) -> Args:
        alpha = log_uniform(rng, 0.3, 5, self.dim)
        return alpha, np.exp(rng.normal(size=self.dim) * importances(rng, self.dim) / np.sqrt(alpha.sum()))

    def measure(self, alpha: np.ndarray, slopes: np.ndarray) -> cn.Dirichlet:
        return cn.Dirichlet(alpha)

    def f(self, x: Array, alpha: Array, slopes: Array) -> Array:
        return (slopes @ x) ** -alpha.sum()

    def exact(self, alpha: np.ndarray, slopes: np.ndarray) -> float:
        return np.prod(slopes**-alpha)


class Directions(Family):
    """The normalising constant of a von Mises-Fisher distribution."""

    name, kind, dims = "sphere-exponential", "gaussian", (2, 4, 12)

    @property
    def n(self) -> int:
        return next(n for n in (self.dim + 1, self.dim) if cn.Sphere(n).dim == self.dim)

    def draw(self, rng: np.random.Generator) -> Args:
        return (directions(rng, 1, self.n)[0] * log_uniform(rng, 0.3, 5),)

    def measure(self, a: np.ndarray) -> cn.Sphere:
        return cn.Sphere(self.n)

    def f(self, x: Array, a: Array) -> Array:
        return jnp.exp(a @ x)

    def exact(self, a: np.ndarray) -> float:
        return 1 + np.cumprod([a @ a / (2 * k * (self.n + 2 * k - 2)) for k in range(1, 40)]).sum()


class Drivers(Family):
    """The average over time of the exponential of three correlated paths."""

    name, kind, dims = "brownian-drivers", "gaussian", (6, 24, 96)

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, 1, self.dim // 3 + 1)[1:]

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.normal(0.5, 1, (3, 2)), rng.uniform(-0.5, 0.5, (2, 3))

    def measure(self, loadings: np.ndarray, rates: np.ndarray) -> cn.Brownian:
        return cn.Brownian(self.times, cov=_correlation(loadings))

    def f(self, w: Array, loadings: Array, rates: Array) -> Array:
        return jnp.exp(w @ rates.T).mean()

    def exact(self, loadings: np.ndarray, rates: np.ndarray) -> float:
        return np.exp(np.outer(self.times, np.diag(rates @ _correlation(loadings) @ rates.T)) / 2).mean()
