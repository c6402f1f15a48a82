"""How fast an integrand varies along each coordinate, in the terms that `design_net` needs."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._engine.integrand import Integrand
from .._engine.pullback import unscaled
from .._maps.learnt import Map
from .._tracing import for_derivatives
from .bench import Bench

_POINTS = 64
# Hessian-vector products at each point. Up to this dimension they give the whole Hessian.
_DIRECTIONS = 64
# Even a linear integrand gets weights in the right order.
LEAST_RATE = 0.05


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


def measure(bench: Bench, maps: tuple[Map, ...], scales: np.ndarray) -> Sensitivity | None:
    """The rates of the entries divided by ``scales``, if any can be found. Under maps, differences serve."""
    derivatives = None if maps else _by_derivatives(bench, scales)
    if derivatives is not None and np.isfinite(derivatives).all() and derivatives[0].any():
        return _rates(*derivatives)

    values, changes = map(_mean_square, _differences(bench, maps, scales))
    if not (np.isfinite(changes).all() and changes.any() and values > 0):
        return None
    # Redrawing x_j changes a linear function by its slope / sqrt(6), in the root mean square.
    gamma = np.sqrt(6 * changes / max(values, 6 * changes.sum() / 16))
    gamma *= max(1, 0.5 / np.linalg.norm(gamma))
    return Sensitivity(gamma, gamma, gamma, gamma, gamma, "differences")


def differentiable(bench: Bench, scales: np.ndarray) -> tuple[Integrand, list[np.ndarray]]:
    """The first two arguments of `projection`."""
    integrand = unscaled(bench.integrand, bench.gauge.shifts)
    leaves = zip(bench.as_leaves(scales), integrand.outputs, strict=True)
    typed = [part.astype(np.finfo(out.dtype).dtype) for part, out in leaves]
    return integrand._replace(traced=for_derivatives(integrand.traced)), typed


def _by_derivatives(bench: Bench, scales: np.ndarray) -> np.ndarray | None:
    """The arguments of `_rates`."""
    seeds = bench.random.integers(2**32, size=_POINTS, dtype=np.uint32)
    signs = bench.random.choice([-1, 1], (_POINTS, bench.dim)).astype(bench.dtype)
    arguments = (*differentiable(bench, scales), bench.uniform(_POINTS), seeds, signs)
    try:
        _derivatives.lower(*arguments)
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        return None
    bench.spend(_POINTS * min(bench.dim, _DIRECTIONS))
    return np.array(list(map(_mean_square, _derivatives(*arguments))))


def _rates(gradient: np.ndarray, diagonal: np.ndarray, rest: np.ndarray) -> Sensitivity:
    """From the mean squares of g_j, of H_jj and of the rest of row j."""
    total = gradient.sum()
    gradient, diagonal, rest = gradient / total, diagonal / total, rest / total
    others = np.maximum(1 - gradient, 1e-12)
    slope = np.sqrt(gradient) * max(np.sqrt(diagonal.sum() + rest.sum()), LEAST_RATE)
    return Sensitivity(
        slope=slope,
        row=np.sqrt(diagonal + rest),
        curvature=np.sqrt(diagonal / np.maximum(gradient, 1e-30)),
        coupling=np.sqrt(rest / others),
        mixed=np.sqrt(gradient * rest.sum() / (gradient @ others)),
        source="derivatives",
    )


def _mean_square(samples: Any) -> np.ndarray:
    """Over axis 0, leaving out non-finite samples unless they are the majority."""
    values = np.asarray(samples, np.float64)
    usable = np.abs(values) < 1e150
    mean = (np.where(usable, values, 0) ** 2).sum(0) / np.maximum(usable.sum(0), 1)
    return np.where(usable.mean(0) > 0.5, mean, np.nan)


def _signs(seed: Array, shape: tuple[int, ...], dtype: np.dtype, stream: int) -> Array:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return (random.mix(random.mix(seed + np.uint32(stream)) + counter) & 1).astype(dtype) * 2 - 1


def projection(integrand: Integrand, scales: list[Array], seed: Array, x: Array) -> Array:
    """The outputs added with random signs: in the mean square, derivatives then add over outputs."""
    total = jnp.zeros((), x.dtype)
    for stream, (y, scale) in enumerate(zip(integrand(x), scales, strict=True)):
        parts = jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y[None]
        total += (parts / scale[None] * _signs(seed, parts.shape, parts.dtype, stream)).sum().astype(x.dtype)
    return total


@jax.jit
def _derivatives(integrand: Integrand, scales: list[Array], x: Array, seeds: Array, signs: Array) -> tuple[Array, ...]:
    dim = integrand.dim
    count = min(dim, _DIRECTIONS)
    # Direction k moves the coordinates equal to k modulo count.
    member = jnp.arange(count)[:, None] == jnp.arange(dim)[None] % count

    def at_point(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, seed, sign = inputs
        gradient = jax.grad(lambda x: projection(integrand, scales, seed, x))
        directions = jnp.where(member, sign[None], 0)
        g, products = jax.vmap(lambda v: jax.jvp(gradient, (point,), (v,)), out_axes=(None, 0))(directions)
        return g, jnp.where(member, products, 0).sum(0), jnp.sqrt(jnp.where(member, 0, products**2).sum(0))

    return lax.map(at_point, (x, seeds, signs))


def _difference_points(dim: int) -> int:
    return min(max(_POINTS * _DIRECTIONS // (dim + 1), 4), _POINTS)


def _differences(bench: Bench, maps: tuple[Map, ...], scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes of the values at some points, and of their changes when one coordinate is drawn again."""
    dim, count, parts = bench.dim, _difference_points(bench.dim), []
    x, other = bench.uniform(count), bench.uniform(count)
    size = max(2**22 // (count * dim), 1)
    for start in range(-1, dim, size):
        redrawn = np.arange(start, min(start + size, dim))[:, None] == np.arange(dim)
        points = np.where(redrawn[:, None], other, x).reshape(-1, dim)
        parts.append(bench.values(points, maps).reshape(len(redrawn), count, -1))
    with np.errstate(all="ignore"):
        values = np.concatenate(parts) / scales
        return np.linalg.norm(values[0], axis=-1), np.linalg.norm(values[1:] - values[0], axis=-1).T
