"""How fast an integrand varies along each coordinate, in the terms that `design_net` needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._engine.integrand import Integrand

_POINTS = 64
# Hessian-vector products at each point. Up to this dimension they give the whole Hessian.
_DIRECTIONS = 64
# Even a linear integrand gets weights in the right order.
_LEAST_RATE = 0.05


class Sensitivity(NamedTuple):
    """Rates for each coordinate j. For exp(sum gamma_j x_j) all five are gamma_j.

    Below, |.| is a root mean square over points, g the gradient and H the Hessian.
    """

    slope: np.ndarray  # |g_j| |H| / |g|**2
    row: np.ndarray  # |H_j.| / |g|
    curvature: np.ndarray  # |H_jj| / |g_j|
    coupling: np.ndarray  # |H_jk| / |g_k|, over all k other than j
    mixed: np.ndarray  # |g_j|, scaled so that products fit the mixed derivatives
    source: str


def most_evaluations(dim: int) -> int:
    """The most that `measure` spends."""
    return _POINTS * min(dim, _DIRECTIONS) + _difference_points(dim) * (dim + 1)


def measure(integrand: Integrand, scales: list[np.ndarray], key: Array) -> tuple[Sensitivity | None, int]:
    """The rates of the outputs divided by ``scales``, if any can be found, and the evaluations spent."""
    dim = integrand.dim
    spent = 0
    try:
        derivatives = _derivatives(integrand, scales, key)
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        pass
    else:
        spent = _POINTS * min(dim, _DIRECTIONS)
        gradient, diagonal, rest = map(_mean_square, derivatives)
        if np.isfinite([gradient, diagonal, rest]).all() and gradient.any():
            return _rates(gradient, diagonal, rest), spent

    spent += _difference_points(dim) * (dim + 1)
    values, changes = map(_mean_square, _differences(integrand, scales, key))
    if not (np.isfinite(changes).all() and changes.any() and values > 0):
        return None, spent
    # Redrawing x_j changes a linear function by its slope / sqrt(6), in the root mean square.
    gamma = np.sqrt(6 * changes / max(values, 6 * changes.sum() / 16))
    gamma *= max(1, 0.5 / np.linalg.norm(gamma))
    return Sensitivity(gamma, gamma, gamma, gamma, gamma, "differences"), spent


def _rates(gradient: np.ndarray, diagonal: np.ndarray, rest: np.ndarray) -> Sensitivity:
    """From the mean squares of g_j, of H_jj and of the rest of row j."""
    total = gradient.sum()
    gradient, diagonal, rest = gradient / total, diagonal / total, rest / total
    others = np.maximum(1 - gradient, 1e-12)
    slope = np.sqrt(gradient) * max(np.sqrt(diagonal.sum() + rest.sum()), _LEAST_RATE)
    return Sensitivity(
        slope=slope,
        row=np.sqrt(diagonal + rest),
        curvature=np.sqrt(diagonal / np.maximum(gradient, 1e-30)),
        coupling=np.sqrt(rest / others),
        mixed=np.sqrt(gradient * rest.sum() / (gradient @ others)),
        source="derivatives",
    )


def _mean_square(samples: Array) -> np.ndarray:
    """Over axis 0, leaving out non-finite samples unless they are the majority."""
    values = np.asarray(samples, np.float64)
    usable = np.abs(values) < 1e150
    mean = (np.where(usable, values, 0) ** 2).sum(0) / np.maximum(usable.sum(0), 1)
    return np.where(usable.mean(0) > 0.5, mean, np.nan)


def _signs(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return (random.words(key, shape) & 1).astype(dtype) * 2 - 1


def _projection(integrand: Integrand, scales: list[Array], key: Array, x: Array) -> Array:
    """The outputs added with random signs: in the mean square, derivatives then add over outputs."""
    total = jnp.zeros((), x.dtype)
    for y, scale, leaf_key in zip(integrand(x), scales, random.split(key, len(scales)), strict=True):
        parts = jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y[None]
        total += (parts / scale[None] * _signs(leaf_key, parts.shape, parts.dtype)).sum().astype(x.dtype)
    return total


@jax.jit
def _derivatives(integrand: Integrand, scales: list[Array], key: Array) -> tuple[Array, Array, Array]:
    dim, dtype = integrand.dim, integrand.dtype
    count = min(dim, _DIRECTIONS)
    # Direction k moves the coordinates equal to k modulo count.
    member = jnp.arange(count)[:, None] == jnp.arange(dim)[None] % count

    def at_point(key: Array) -> tuple[Array, Array, Array]:
        keys = random.split(key, 3)
        x, directions = (
            random.uniform(keys[0], (dim,), dtype),
            jnp.where(member, _signs(keys[1], (1, dim), dtype), 0),
        )
        gradient = jax.grad(lambda x: _projection(integrand, scales, keys[2], x))
        g, products = jax.vmap(lambda v: jax.jvp(gradient, (x,), (v,)), out_axes=(None, 0))(directions)
        return g, jnp.where(member, products, 0).sum(0), jnp.sqrt(jnp.where(member, 0, products**2).sum(0))

    return lax.map(at_point, random.split(key, _POINTS))


def _difference_points(dim: int) -> int:
    return min(max(_POINTS * _DIRECTIONS // dim, 4), _POINTS)


@jax.jit
def _differences(integrand: Integrand, scales: list[Array], key: Array) -> tuple[Array, Array]:
    dim = integrand.dim

    def at_point(key: Array) -> tuple[Array, Array]:
        keys = random.split(key, 2)
        x, other = random.uniform(keys[0], (2, dim), integrand.dtype)

        def redrawn(j: Array) -> Array:
            return _projection(integrand, scales, keys[1], jnp.where(jnp.arange(dim) == j, other, x))

        values = lax.map(redrawn, jnp.arange(-1, dim), batch_size=_DIRECTIONS + 1)
        return values[0], values[1:] - values[0]

    return lax.map(at_point, random.split(key, _difference_points(dim)))
