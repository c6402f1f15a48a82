"""Searching chords of the cube for jumps, from the values of f alone."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import random
from ..._base.normal import normal_quantile
from ..._tracing import Traced, evaluate

# Enough for some to come near each face, at the price of a small run.
_CHORDS = 16
# Each round cuts a chord into so many parts, and so gains three binary digits.
_PARTS = 8


def _rounds(dtype: np.dtype) -> int:
    """Zoom until the points are a few rounding units apart."""
    return np.finfo(dtype).nmant // 3 - 1


def chord_evaluations(dtype: np.dtype) -> int:
    """What `chord_jumps` costs."""
    return _CHORDS * (_PARTS + 1) * _rounds(dtype)


def chord_jumps(traced: Traced, gaussian: bool, key: Array) -> list[Array]:
    """The largest jump of each output found on chords of the cube.

    Each round cuts a chord into parts, and keeps the part over which f departs most from its trend.
    """
    anchors = random.uniform(key, (_CHORDS, traced.dim), traced.dtype)
    # In each coordinate a chord runs from near one face to near the other, to cross jumps near the faces.
    side = 2 * anchors.T - 1
    inset = jnp.maximum(side**4 / 2, 2 * jnp.finfo(anchors.dtype).eps)
    first = jnp.where(side < 0, inset, 1 - inset)
    # Under a normal measure it is straight in normal coordinates, lest the steep tails of the quantile pass for jumps.
    first, last = (normal_quantile(first), -normal_quantile(first)) if gaussian else (first, 1 - first)
    grid = jnp.arange(_PARTS + 1, dtype=anchors.dtype)[None] / _PARTS

    def zoom(_: Array, state: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        start, length, _heights = state
        t = start[:, None] + length * grid
        x = first[..., None] + (last - first)[..., None] * t[None]
        departures = []
        for y in evaluate(traced, x, False):
            step = jnp.diff(y, axis=-1)
            departure = jnp.abs(step - step.mean(-1, keepdims=True)) * (_PARTS / (_PARTS - 1))
            # The search runs into poles that no sample would meet; they are no fault of f.
            departures.append(jnp.where(jnp.isfinite(departure), departure, 0))
        score = sum(_share(departure).astype(anchors.dtype) for departure in departures)
        part = jnp.argmax(score, axis=-1).astype(anchors.dtype)
        length = length / _PARTS
        return start + part * length, length, [departure.max((-2, -1)) for departure in departures]

    zeros = [jnp.zeros(out.shape, out.dtype).real for out in traced.outputs]
    state = (jnp.zeros(_CHORDS, anchors.dtype), jnp.ones((), anchors.dtype), zeros)
    return lax.fori_loop(0, _rounds(traced.dtype), zoom, state)[2]


def _share(departure: Array) -> Array:
    """Scores of shape (_CHORDS, parts) in which every output counts alike, whatever its units."""
    largest = departure.max((-2, -1), keepdims=True)
    return (departure / jnp.where(largest > 0, largest, 1)).reshape(-1, _CHORDS, _PARTS).sum(0)
