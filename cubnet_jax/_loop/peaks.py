"""A look for peaks that no point may hit, by Newton's method on the logarithms of the terms of f.

A narrow peak on a background leaves no trace in the values of f, but the logarithm of its own term has a slope far from
its top. The loop fits no map to a peak. Its net allows for the mass until points meet it, and its grids start at
orders that resolve it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.arrays import matmul
from .._base.normal import normal_quantile
from .._engine.bound.known import KnownRegions
from .._engine.budget import GRADIENT
from .._engine.integrand import Integrand, halves
from .._engine.pullback import logarithmic_part
from .._engine.sums.moments import in_units, largest_log
from .._engine.work import COSTLY_OPERATIONS
from .._tracing import (
    Traced,
    count_terms,
    hides_terms,
    integrand_jit,
    lean_jit,
    log_terms,
    may_underflow,
    operations,
    traces,
)

# Above this dimension Hessians cost more than the loop's first rungs.
_MOST_DIM = 32
# So many random points show which terms are peaked.
_SCREENING = 64
# The logarithm of such a term rises this far above its median among them. A lesser peak is met by the first rung.
_TOWERING = 10
# So many terms are climbed, the most towering first. A rule that resolves the narrowest peaks resolves the others.
_CLIMBED = 4
# A normal peak takes one step, and one that a measure has bent takes several.
_STEPS = 12
# The shares of Newton's step that are tried.
_LENGTHS = np.array([0, 1, 1 / 4, 1 / 16, 1 / 64])
# The background of a peak is read so many widths to either side.
_ASIDE = np.array([0, 4, -4])
# A mass is at most so many times the mean of |f|, which float32 can hold.
_MOST_SHARE = 1e20


class PeakShapes(NamedTuple):
    regions: KnownRegions  # as on a `Rule`
    curvature: Array  # (dim, dim): the sum of the Hessians of their logarithms, made positive
    evaluations: Array


def peak_evaluations(integrand: Integrand) -> int:
    """The most that `find_peaks` takes; 0 if the trace shows that no exponential can hide in a sum."""
    dim = integrand.dim
    if (
        dim > _MOST_DIM
        or dim * operations(integrand.traced) > COSTLY_OPERATIONS
        or integrand.traced.program.jaxpr.effects
    ):
        return 0
    traced, logs = _terms(integrand)
    if not (hides_terms(traced, logs) and (integrand.traits.scaled or any(may_underflow(traced)))):
        return 0
    if not traces(_shape, traced, logs, 0, jax.ShapeDtypeStruct((dim,), integrand.dtype)):
        return 0
    return 2 * _SCREENING + _climbs(integrand) * (len(_ASIDE) + _STEPS * _per_step(dim))


def _terms(integrand: Integrand) -> tuple[Traced, tuple[bool, ...]]:
    traced = logarithmic_part(integrand).traced
    return traced, (integrand.traits.scaled,) * len(traced.outputs)


def _climbs(integrand: Integrand) -> int:
    return min(count_terms(*_terms(integrand)), _CLIMBED)


def _per_step(dim: int) -> int:
    return GRADIENT * dim + len(_LENGTHS)


@integrand_jit(1)
def _shape(traced: Traced, logs: tuple[bool, ...], term: Any, x: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of the logarithm of one term."""
    slope = jax.grad(lambda x: log_terms(traced, x, logs=logs)[term])
    hessian, gradient = jax.jacfwd(lambda x: (slope(x),) * 2, has_aux=True)(x)
    return gradient, hessian


@lean_jit()
def find_peaks(integrand: Integrand, key: Array) -> PeakShapes:
    """The top of each towering term, and Laplace's estimate of the mass there."""
    (traced, logs), gaussian, dtype = _terms(integrand), integrand.traits.gaussian, integrand.dtype
    # In the cube, a peak of this curvature has the volume of the cube. The normal density has a curvature of its own.
    flattest = 1.0 if gaussian else 2 * np.pi

    def inside(x: Array) -> Array:
        return x if gaussian else jnp.clip(x, jnp.finfo(dtype).eps, 1 - jnp.finfo(dtype).eps)

    def heights(points: Array) -> Array:
        found = jax.vmap(lambda x: log_terms(traced, x, logs=logs))(points)
        return jnp.where(jnp.isnan(found), -np.inf, found)

    def step(term: Array, x: Array) -> tuple[Array, Array, Array]:
        gradient, hessian = (jnp.where(jnp.isfinite(part), part, 0) for part in _shape(traced, logs, term, x))
        curvatures, axes = jnp.linalg.eigh(-hessian)
        move = matmul(axes, matmul(gradient - x if gaussian else gradient, axes) / (abs(curvatures) + flattest))
        tried = inside(x[None] + _LENGTHS.astype(dtype)[:, None] * move[None])
        scores = heights(tried)[:, term] - ((tried**2).sum(1) / 2 if gaussian else 0)
        return tried[scores.argmax()], jnp.maximum(curvatures, 0), axes

    u = random.uniform(key, (_SCREENING, integrand.dim), dtype)
    points = normal_quantile(u) if gaussian else u
    screened = heights(points)
    towers = screened.max(0) - jnp.sort(screened, axis=0)[_SCREENING // 2]
    towers, terms = lax.top_k(jnp.where(jnp.isfinite(towers), towers, 0), _climbs(integrand))
    found, starts = towers > _TOWERING, points[screened.argmax(0)[terms]]
    steps, nothing = jnp.where(found.any(), _STEPS, 0), jnp.zeros((len(terms), integrand.dim, integrand.dim), dtype)
    state = (starts, jnp.zeros_like(starts), nothing)
    tops, curvatures, axes = lax.fori_loop(0, steps, lambda _, state: jax.vmap(step)(terms, state[0]), state)

    log_volumes = -jnp.log1p(curvatures / flattest).sum(1) / 2 - ((tops**2).sum(1) / 2 if gaussian else 0)
    across = axes[..., -1] / jnp.sqrt(curvatures[:, -1:] + flattest)
    probes = inside(tops[None] + _ASIDE.astype(dtype)[:, None, None] * across[None])
    volumes = jnp.exp(log_volumes)
    shares = jnp.where(found[:, None], jnp.fmin(volumes[:, None] * _heights(integrand, points, probes), _MOST_SHARE), 0)
    hessians = matmul(axes * jnp.where(found[:, None], curvatures, 0)[:, None], axes.swapaxes(1, 2))
    evaluations = 2 * _SCREENING + len(terms) * (len(_ASIDE) + steps * _per_step(integrand.dim))
    return PeakShapes(KnownRegions(volumes, shares), hessians.sum(0), evaluations)


def _heights(integrand: Integrand, points: Array, probes: Array) -> Array:
    """Of each peak above its background, (peaks, entries), over the mean of |f| at the random ``points``.

    ``probes`` has the tops, and then the points on either side.
    """
    leaves = jax.vmap(integrand)(jnp.concatenate([points, lax.collapse(probes, 0, 2)]))
    if integrand.traits.scaled:
        leaves = [in_units(y, s, largest_log(s, 0)) for y, s in zip(*halves(leaves), strict=True)]
    found = []
    for y in leaves:
        y = jnp.where(jnp.isfinite(y), y, 0).reshape(len(y), -1)
        top, one, other = y[len(points) :].reshape(*probes.shape[:2], y.shape[1])
        # The mean of the sides removes a slope. Towards a face or a tail f may go on rising, and the lower side counts.
        height = jnp.minimum(abs(top - (one + other) / 2), abs(top - jnp.where(abs(one) < abs(other), one, other)))
        usual = jnp.maximum(abs(y[: len(points)]).mean(0, keepdims=True), jnp.finfo(y.dtype).tiny)
        found.append((height / usual).astype(points.dtype))
    return jnp.concatenate(found, 1)
