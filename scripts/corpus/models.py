"""Models whose inputs all interact: small networks, time steps of an ODE and a PDE, products of sigmoids.

None has a closed form. Each has a reference that shares nothing with the library: a NumPy Gauss product rule where the
inputs act through a few directions, and else no exact value at all.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

import cubnet_jax as cn

from .family import Args, Family, NormalFamily, Problem

_HIDDEN, _BLOCK = 8, 2**14


def gauss_product(f: Callable[[Array], Any], dim: int, order: int, normal: bool = False) -> float:
    """The five lines by hand, in blocks and in float64."""
    nodes, weights = (special.roots_hermitenorm if normal else special.roots_sh_legendre)(order)
    inner = min(dim, max(int(np.log(_BLOCK) / np.log(max(order, 2))), 1))
    rows = np.stack(np.meshgrid(*[nodes] * inner, indexing="ij"), -1).reshape(-1, inner)
    of_rows, of_rest = (reduce(np.kron, [weights / weights.sum()] * k, np.ones(1)) for k in (inner, dim - inner))
    with jax.enable_x64(True):
        block = jax.jit(jax.vmap(lambda row, rest: f(jnp.concatenate([row, rest])), (0, None)))
        rests = (nodes[list(index)] for index in np.ndindex(*[order] * (dim - inner)))
        sums = [np.sum(of_rows * np.asarray(block(rows, rest))) for rest in rests]
    return float(np.sum(of_rest * sums))


class Network(Family):
    """The energy of a tanh network with two hidden layers."""

    name, dims = "model-network", (2, 3, 4)

    def draw(self, rng: np.random.Generator) -> Args:
        first = rng.uniform(0.7, 2) * rng.normal(size=(_HIDDEN, self.dim)) / self.dim**0.5
        return first, rng.normal(size=_HIDDEN) / 2, rng.normal(size=(_HIDDEN, _HIDDEN)) / _HIDDEN**0.5

    def f(self, x: Array, first: Array, offsets: Array, second: Array) -> Array:
        return jnp.exp(-jnp.mean(jnp.tanh(second @ jnp.tanh(first @ (2 * x - 1) + offsets)) ** 2))

    def exact(self, *args: np.ndarray) -> float:
        return gauss_product(lambda x: self.f(x, *args), self.dim, 40 if self.dim > 3 else 100)


class Pendulum(Family):
    """The last angle of a damped pendulum, after steps of Euler's method. Each input sets a harmonic of its forcing."""

    name, dims = "model-pendulum", (2, 3, 4)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.5, 1.5, self.dim), rng.uniform(0.5, 1.5)

    def f(self, x: Array, amplitudes: Array, start: Array) -> Array:
        times, harmonics = np.linspace(0, 4, 24), np.arange(1, self.dim + 1)
        forces = (np.sin(np.outer(times, harmonics)) / harmonics).astype(x.dtype) @ (amplitudes * (2 * x - 1))

        def step(state: tuple[Array, Array], force: Array) -> tuple[tuple[Array, Array], None]:
            speed = state[1] + (force - jnp.sin(state[0]) - 0.2 * state[1]) / 6
            return (state[0] + speed / 6, speed), None

        return 2 + jnp.cos(lax.scan(step, (start + 0 * x[0], 0 * x[0]), forces)[0][0])

    def exact(self, *args: np.ndarray) -> float:
        return gauss_product(lambda x: self.f(x, *args), self.dim, 28)


class Diffusion(NormalFamily):
    """The mean of u in -(a u')' = 1, with u = 0 at both ends, on 32 cells. log a is a random sine series."""

    name, dims = "model-diffusion", (2, 3, 4)

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.3, 0.8) * np.arange(1, self.dim + 1) ** -rng.uniform(1, 1.5),)

    def f(self, z: Array, amplitudes: Array) -> Array:
        t = ((np.arange(32) + 0.5) / 32).astype(z.dtype)
        resistance = jnp.exp(np.sin(np.pi * np.outer(t, np.arange(1, self.dim + 1))).astype(z.dtype) @ (amplitudes * z))
        return jnp.mean(t * t * resistance) - jnp.mean(t * resistance) ** 2 / jnp.mean(resistance)

    def exact(self, amplitudes: np.ndarray) -> float:
        return gauss_product(lambda z: self.f(z, amplitudes), self.dim, 28, True)


class Sigmoids(NormalFamily):
    """The likelihood of ten observations in a logistic regression."""

    name, dims = "model-sigmoids", (2, 3)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.4, 0.8) * rng.normal(size=(10, self.dim)) / self.dim**0.5, rng.normal(1, 0.5, 10)

    def f(self, z: Array, features: Array, offsets: Array) -> Array:
        return jnp.prod(jax.nn.sigmoid(features @ z + offsets))

    def exact(self, *args: np.ndarray) -> float:
        return gauss_product(lambda z: self.f(z, *args), self.dim, 100, True)


def unsolved(family: type[Family], dim: int, rng: np.random.Generator) -> Problem:
    """A member in any dimension, without an exact value."""
    one = family(dim)
    args = one.draw(rng)
    return Problem(one.name, one.kind, dim, one.f, None, cn.Normal() if isinstance(one, NormalFamily) else None, args)


def solved(family: type[Family], dim: int, rng: np.random.Generator) -> Problem:
    """A member in up to 8 dimensions. Its exact value is a product rule's of 2**26 points, and so has an error too."""
    problem = unsolved(family, dim, rng)
    order = min(int(2 ** (26 / dim)), 100)
    return problem._replace(exact=gauss_product(problem.closed().f, dim, order, problem.measure is not None))
