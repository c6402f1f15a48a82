"""Measuring the jumps of an integrand.

At a jump along one axis, a replicate's mean takes one of two values a jump / N apart. If one of them is
rare, all replicates agree on the other and their spread hides the error. The bound allows for that, and
needs the size of the jump to do so; a branch that joins continuously must not be charged for one.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._tracing import evaluate
from .integrand import Integrand

SEGMENTS = 16
_PARTS = 8


def _rounds(dtype: np.dtype) -> int:
    """Zoom until the points are a few rounding units apart."""
    return np.finfo(dtype).nmant // 3 - 1


def jump_evaluations(dtype: np.dtype) -> int:
    """What `largest_jumps` costs."""
    return SEGMENTS * (_PARTS + 1) * _rounds(dtype)


def largest_jumps(integrand: Integrand, anchors: Array, cpu: bool) -> list[Array]:
    """The largest jump of each output found on chords of the cube, aimed by ``anchors`` (SEGMENTS, dim).

    Each round cuts a chord into parts, and keeps the part over which f departs most from its trend.
    """
    # In each coordinate a chord runs from near one face to near the other, to cross jumps near the faces.
    side = 2 * anchors.T - 1
    inset = jnp.maximum(side**4 / 2, 2 * jnp.finfo(anchors.dtype).eps)
    first = jnp.where(side < 0, inset, 1 - inset)
    grid = jnp.arange(_PARTS + 1, dtype=anchors.dtype)[None] / _PARTS

    def zoom(_: Array, state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        start, length, _last = state
        t = start[:, None] + length * grid
        x = first[..., None] + (1 - 2 * first)[..., None] * t[None]
        departures = []
        for y in evaluate(integrand.traced, x, cpu):
            step = jnp.diff(y, axis=-1)
            departure = jnp.abs(step - step.mean(-1, keepdims=True)) * (_PARTS / (_PARTS - 1))
            # The search runs into poles that no sample would meet; they are no fault of f.
            departures.append(jnp.where(jnp.isfinite(departure), departure, 0))
        score = sum(_share(departure).astype(anchors.dtype) for departure in departures)
        part = jnp.argmax(score, axis=-1).astype(anchors.dtype)
        length = length / _PARTS
        return start + part * length, length, [departure.max((-2, -1)) for departure in departures]

    zeros = [jnp.zeros(out.shape, out.dtype).real for out in integrand.outputs]
    state = (jnp.zeros(SEGMENTS, anchors.dtype), jnp.ones((), anchors.dtype), zeros)
    return lax.fori_loop(0, _rounds(integrand.dtype), zoom, state)[2]


def _share(departure: Array) -> Array:
    """Scores of shape (SEGMENTS, parts) in which every output counts alike, whatever its units."""
    largest = departure.max((-2, -1), keepdims=True)
    return (departure / jnp.where(largest > 0, largest, 1)).reshape(-1, SEGMENTS, _PARTS).sum(0)
