"""Finding a moving edge from the values of f alone, whatever primitives make it.

At a fixed point, the difference quotients of a smooth f in its parameters settle as the step shrinks. Where an edge
passes over the point, one step keeps its height however short it is.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import random
from ..._base.normal import normal_quantile
from ..._tracing import Traced, assumes_smoothness, calls_host, layout, search_jit, switches
from .motion import nudged

# The parameters move by up to this share either way. Some 2% of the points then meet an edge of ordinary speed.
_RANGE = 1 / 16
# So many points are followed: those that depart most from a parabola.
_FOLLOWED = 16
# Each round cuts their range into so many parts, and so gains three binary digits.
_PARTS = 8
# From this round on a jump dwarfs the curvature of f.
_SETTLED = 2
# It then exceeds the departures of the other parts by this factor. Noise does not stand out so.
_ISOLATED = 16
# A jump counts from this share of the mean change of f over the range. A solver's tolerance makes smaller ones.
_LEAST = 1e-3
# Entries of f's largest array that are held at once.
_ENTRIES = 2**20


def _rounds(dtype: np.dtype) -> int:
    """Until the parameters are a few rounding units apart."""
    return np.finfo(dtype).nmant // 3 - 2


def sample_size(traced: Traced, evaluations: int, spare: int) -> int:
    """The points for a run of this size, to which they add a quarter at most, unless it is small.

    A host function gets as many as ``spare`` calls pay for, which may be none. None go to a function whose steps
    the user has declared too small to matter.
    """
    if assumes_smoothness(traced):
        return 0
    points = 1 << int(np.clip(evaluations.bit_length() - 5, 8, 12))
    while calls_host(traced) and points and quotient_evaluations(points, traced.dtype) > spare:
        points = points // 2 if points > _FOLLOWED else 0
    return points


def quotient_evaluations(points: int, dtype: np.dtype) -> int:
    """Of f, in `steps_with_inputs`."""
    return 4 * points + _FOLLOWED * (_PARTS + 1) * _rounds(dtype) if points else 0


@search_jit(2, 3, 4, 5, 6)
def steps_with_inputs(
    traced: Traced, key: Array, gaussian: bool, moved: frozenset[int], order: int, points: int, followed: bool
) -> Array:
    """Whether f, or for ``order=2`` its derivative, jumps at an edge that moves with the inputs ``moved``.

    With ``followed`` a map reads the switches of f, and only the edges that are none of those count.
    """
    x = random.uniform(key, (points, traced.dim), traced.dtype)
    x = normal_quantile(x) if gaussian else x
    along = _along(traced, moved, order)
    grid = np.linspace(-_RANGE, _RANGE, 4, dtype=traced.dtype)
    batch = 1 << (int(np.clip(_ENTRIES // (4 * traced.program.width), 1, points)).bit_length() - 1)

    def survey(point: Array) -> tuple[Array, Array]:
        y = along(point, grid)
        return _finite(jnp.abs(y[3] - 3 * y[2] + 3 * y[1] - y[0])), _finite(jnp.abs(y[3] - y[0]))

    departures, changes = lax.map(survey, x, batch_size=batch)
    largest = departures.max(0, keepdims=True)
    shares = departures / jnp.where(largest > 0, largest, 1)
    chosen = lax.top_k(shares.max(1), _FOLLOWED)[1]
    ends, heights = jax.vmap(partial(_zoom, along))(x[chosen], shares[chosen].argmax(1))
    real = (heights > _LEAST * changes.mean(0)[None]).any(1)

    static = layout(traced)
    # A switch that has no slope in the inputs moves only behind a stop_gradient, which f has asked for.
    excused = static.each([followed or moved.isdisjoint(group.inputs) for group in static.groups]).astype(bool)
    if excused.any():
        signs = jax.vmap(lambda p, t: switches(nudged(traced, moved, t), p) > 0)(x[chosen].repeat(2, 0), ends.ravel())
        real &= ~((signs[::2] != signs[1::2]) & excused[None]).any(1)
    # A step in the parameters alone is at one place for all points, and an edge that has yet to enter is on one side.
    t = ends.mean(1)
    real &= (jnp.abs(t[:, None] - t[None]) <= 2 * (ends[0, 1] - ends[0, 0])).sum(1) == 1
    return (real & (t < 0)).any() & (real & (t > 0)).any()


def _along(traced: Traced, moved: frozenset[int], order: int) -> Callable[[Array, Any], Array]:
    """From a point and some nudges to all entries of f and of its lower derivatives, with shape (nudges, entries)."""

    def values(point: Array, t: Array) -> Array:
        leaves = nudged(traced, moved, t)(point)
        parts = [part for y in leaves for part in ((y.real, y.imag) if jnp.iscomplexobj(y) else (y,))]
        return jnp.concatenate([part.astype(traced.dtype).ravel() for part in parts])

    def with_slopes(point: Array, t: Array) -> Array:
        return jnp.concatenate(jax.jvp(partial(values, point), (t,), (jnp.ones_like(t),)))

    if order > 1:
        try:  # Inside a jit, JAX refuses a forward derivative only once it is batched or compiled.
            batched = jax.vmap(with_slopes, (None, 0))
            jax.eval_shape(batched, np.zeros(traced.dim, traced.dtype), np.zeros(1, traced.dtype))
        except TypeError:  # f has only a reverse derivative.
            order = 1
    return jax.vmap(with_slopes if order > 1 else values, (None, 0))


def _zoom(along: Callable[[Array, Any], Array], point: Array, entry: Array) -> tuple[Array, Array]:
    """The ends of the step in which one entry departs most from its trend, and each entry's jump there."""
    dtype = point.dtype
    grid, eps = np.linspace(0, 1, _PARTS + 1, dtype=dtype), float(jnp.finfo(dtype).eps)

    def closer(start: Array, length: Any) -> tuple[Array, Array]:
        y = along(point, start + length * grid)
        steps = jnp.diff(y, axis=0)
        # A jump in one step moves the mean, but not that of the others.
        part = jnp.abs(steps - steps.mean(0, keepdims=True))[:, entry].argmax()
        others = (np.arange(_PARTS, dtype=part.dtype) != part)[:, None]
        trend = jnp.where(others, steps, 0).sum(0) / (_PARTS - 1)
        height = jnp.abs(steps[part] - trend)
        noise = _ISOLATED * jnp.where(others, jnp.abs(steps - trend[None]), 0).max(0) + 64 * eps * jnp.abs(y[part])
        return start + part.astype(dtype) * length / _PARTS, jnp.where(height > noise, height, 0)

    lengths = (2 * _RANGE / float(_PARTS) ** np.arange(_rounds(dtype) + 1)).astype(dtype)
    start, heights = lax.scan(closer, jnp.asarray(-_RANGE, dtype), lengths[:-1])
    least, most = heights[_SETTLED:].min(0), heights[_SETTLED:].max(0)
    # The margin covers the rounding of the parameters.
    ends = start + lengths[-1] * np.array([-2, 3], dtype)
    return ends, jnp.where(least > most / 2, least, 0)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
