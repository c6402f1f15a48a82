"""Smooth expectations under the normal measure."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .family import Args, NormalFamily
from .tools import directions, importances, normal_mean


def _loadings(rng: np.random.Generator, count: int, dim: int, lengths: tuple[float, float]) -> np.ndarray:
    rows = rng.normal(size=(count, dim)) * importances(rng, dim)
    return rows * rng.uniform(*lengths, (count, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)


class Lognormals(NormalFamily):
    name, dims = "gaussian-lognormals", (5, 24, 100)

    def draw(self, rng: np.random.Generator) -> Args:
        return _loadings(rng, 4, self.dim, (0.1, 0.7)), rng.uniform(0.5, 1.5, 4)

    def f(self, z: Array, a: Array, weights: Array) -> Array:
        return weights @ jnp.exp(a @ z)

    def exact(self, a: np.ndarray, weights: np.ndarray) -> float:
        return weights @ np.exp((a**2).sum(1) / 2)


class Network(NormalFamily):
    """One hidden layer of logistic units."""

    name, dims = "gaussian-network", (3, 10, 30)

    def draw(self, rng: np.random.Generator) -> Args:
        return _loadings(rng, 5, self.dim, (0.3, 2)), rng.normal(size=5), rng.uniform(0.5, 1.5, 5)

    def f(self, z: Array, inner: Array, bias: Array, outer: Array) -> Array:
        return outer @ (1 + jnp.tanh((inner @ z + bias) / 2)) / 2

    def exact(self, inner: np.ndarray, bias: np.ndarray, outer: np.ndarray) -> float:
        return outer @ normal_mean(special.expit, bias, np.linalg.norm(inner, axis=1))


class Phase(NormalFamily):
    """The cosine of a linear and a quadratic form."""

    name, dims = "gaussian-phase", (2, 6, 16)

    def draw(self, rng: np.random.Generator) -> Args:
        return _loadings(rng, 1, self.dim, (0.3, 1.5))[0], rng.uniform(-0.15, 0.15, 2), directions(rng, 2, self.dim)

    def f(self, z: Array, a: Array, b: Array, axes: Array) -> Array:
        return jnp.cos(z @ a + (axes @ z) ** 2 @ b)

    def exact(self, a: np.ndarray, b: np.ndarray, axes: np.ndarray) -> float:
        # By Sylvester's identity the determinant is that of a 2 x 2 matrix, whose eigenvalues keep the root's branch.
        roots = np.sqrt(1 - 2j * np.linalg.eigvals(b[:, None] * (axes @ axes.T)))
        precision = np.eye(self.dim) - 2j * (axes.T * b) @ axes
        return (np.exp(-a @ np.linalg.solve(precision, a) / 2) / roots.prod()).real
