"""Moving a transport map towards a density, on the device.

The steps descend the Kullback-Leibler divergence of the map's law from the density. They follow its path derivative
(Roeder, Wu and Duvenaud 2017), whose noise vanishes with the misfit. And they are natural gradients (Amari 1998), so
that one step size serves densities of any position, width and correlation.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtr

from ...._base.arrays import matmul
from ...._maps.transport import KNOTS, LEADING, MOST_GROWTH, Bend, allowed_terms, monomials
from ...._tracing import Traced, lean_jit

# A point pulls at most so many times as hard as the mean of its batch, lest one on a steep wall decide the step.
_CLIP = 3
# A natural gradient is shortened to this length, in deviations of the map's own law.
_TRUSTED = 2
# The natural gradient in a tail's growth is about this share of the plain one.
_GROWTH_RATE = 0.01


class Pose(NamedTuple):
    """The map ``z -> mean + factor @ bend(z)``."""

    mean: Any
    factor: Any
    bend: Bend


class Density(NamedTuple):
    """The standard normal density, times the sum of ``exp(log - shift)`` over all entries."""

    logs: Traced
    shifts: list[Any]

    def log_at(self, x: Array) -> Array:
        terms = [(log - shift).ravel().astype(x.dtype) for log, shift in zip(self.logs(x), self.shifts, strict=True)]
        return jax.nn.logsumexp(jnp.concatenate(terms)) - jnp.sum(x * x) / 2


def widening(dim: int) -> np.ndarray:
    """Of each axis in a finished map. It costs a sixth of the effective points in any dimension above the leading."""
    return np.where(np.arange(dim) < LEADING, 1.15, 1 + 0.15 / dim**0.5)


@lean_jit()
def descend(density: Density, pose: Pose, points: Array, steps: Array, bends: Array) -> tuple[Pose, Array, Array]:
    """One step of each size, with ``points`` (steps, batch, dim). The bend moves only if it ``bends``.

    Returns the last pose; the logarithm of each point's weight, but for a constant; and the mean outer product of their
    pulls, which shows the directions in which the map fits worst.
    """

    def step(state: tuple[Pose, Array], batch: tuple[Array, Array]) -> tuple[tuple[Pose, Array], Array]:
        (pose, misfit), (z, size) = state, batch
        logs, v, pulls = _pulls(density, pose, z)
        misfit = 0.95 * misfit + matmul(pulls.T, pulls)  # the first steps are forgotten
        return (_moved(pose, z, v, pulls, size, bends), misfit), logs

    (pose, misfit), logs = lax.scan(step, (pose, jnp.zeros_like(pose.factor)), (points, steps))
    return pose, logs, misfit


def _pulls(density: Density, pose: Pose, z: Array) -> tuple[Array, Array, Array]:
    """For each point: the logarithm of its weight, its image v under the bend, and the way that v should move."""

    def log_weight(z: Array) -> Array:
        v, slopes = pose.bend(z)
        return density.log_at(pose.mean + matmul(pose.factor, v)) + jnp.sum(jnp.log(slopes) + z * z / 2)

    logs, gradients = jax.vmap(jax.value_and_grad(log_weight))(z)
    v, pull_back, slopes = jax.vjp(pose.bend.__call__, z, has_aux=True)

    def in_v(gradients: Array) -> Array:
        """From gradients in z. Jacobi's iteration solves a triangular system exactly, a leading coordinate a pass."""
        return lax.fori_loop(0, LEADING, lambda _, r: r + (gradients - pull_back(r)[0]) / slopes, gradients / slopes)

    pulls, scores = jax.vmap(in_v)(jnp.stack([gradients, z]))
    lengths = jnp.linalg.norm(pulls, axis=1, keepdims=True)
    sound = jnp.isfinite(lengths) & jnp.isfinite(logs[:, None])
    pulls, scores, lengths, v = (jnp.where(sound, part, 0) for part in (pulls, scores, lengths, v))
    shares = jnp.where(lengths > _CLIP * lengths.mean(), _CLIP * lengths.mean() / lengths, 1)
    # Fisher's information in each coordinate. It is large across a curved ridge, which a full step would leave.
    information = jnp.maximum(jnp.mean((shares * scores) ** 2, 0, keepdims=True), 1)
    return logs, v, shares * pulls / information


def _moved(pose: Pose, z: Array, v: Array, pulls: Array, size: Array, bends: Array) -> Pose:
    """The mean and the factor move in the coordinates v, in which the map's law is about standard normal."""
    pulls = pulls / len(z)
    of_mean = pulls.sum(0)
    of_factor = matmul(pulls.T, v) / (2 * jnp.maximum(jnp.mean(v * v, 0, keepdims=True), 1))
    (plain,) = jax.vjp(lambda bend: bend(z)[0], pose.bend)[1](pulls)
    of_bend = jax.tree.map(lambda leaf: jnp.where(bends, leaf, 0), _natural(plain))
    squares = jnp.sum(of_mean**2) + jnp.sum(of_factor**2) + sum(map(jnp.vdot, plain, of_bend))
    size = size / jnp.maximum(jnp.sqrt(squares) / _TRUSTED, 1)
    bend = jax.tree.map(lambda leaf, change: leaf + size * change, pose.bend, of_bend)
    return Pose(
        mean=pose.mean + size * matmul(pose.factor, of_mean),
        factor=pose.factor + size * matmul(pose.factor, of_factor),
        bend=bend._replace(growth=jnp.clip(bend.growth, 0, MOST_GROWTH)),
    )


def _natural(gradient: Bend) -> Bend:
    """Each part over its information. That in the logarithm of a scale is 2."""
    dim, dtype = len(gradient.growth), gradient.growth.dtype
    whitening, allowed = _whitening(dim).astype(dtype), allowed_terms(dim)

    def of_polynomials(coefficients: Array) -> Array:
        return matmul(whitening.T, jnp.where(allowed, matmul(whitening, coefficients), 0))

    # A slope far out is met by few points, and so is given longer steps; by less than in full, since they are noisy.
    met = np.diff(ndtr(np.concatenate([[-np.inf], KNOTS, [np.inf]])))
    rates = ((met.max() / met) ** 0.25).astype(dtype)
    return Bend(
        log_slopes=rates[:, None] * gradient.log_slopes,
        growth=_GROWTH_RATE * gradient.growth,
        offsets=of_polynomials(gradient.offsets),
        log_scales=of_polynomials(gradient.log_scales) / 2,
    )


@cache
def _whitening(dim: int) -> np.ndarray:
    """It makes the monomials orthonormal at the points of a fit. Being triangular, it keeps the map so."""
    widths = widening(dim)[:LEADING] ** 2
    terms = monomials(widths * np.random.default_rng(0).normal(size=(2**13, len(widths))))
    return np.tril(np.linalg.inv(np.linalg.cholesky(terms.T @ terms / len(terms))))
