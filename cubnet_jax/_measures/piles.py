"""Probability that lies closer to a limit of a coordinate than floats can go.

Half of a gamma variable of shape 1e-3 lies below the least float64, and a sixth of a beta(2, 0.05) rounds to 1. All of
such a pile is placed on the nearest float inside the limit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import namespace

# A law is piled up only if its power is below this. From 1 on its density is bounded, and the rest is for noise.
_PILED = 0.95


class Piles(NamedTuple):
    """Within a distance t of its limit, a coordinate has a probability in proportion to ``t**power``."""

    axes: Any  # (piles,), as are the next four
    limits: Any
    spans: Any  # signed, from the limit inwards: a distance that is typical of the law, and within its support
    powers: Any
    probabilities: Any  # within the `gap`
    moved: Callable[[Array, Array, Array], Array]  # from x, an axis and a value, to an x that has that value there


def gap(limits: Any, dtype: Any) -> Any:
    """How close to each limit a point is placed."""
    info = np.finfo(dtype)
    return namespace(limits).maximum(float(info.eps) * abs(limits), float(info.tiny))


def distances(limits: Any, spans: Any, dtype: Any) -> Any:
    """Three from each limit, along a last axis: the gap, and two more in geometric order that are still small."""
    xp, least = namespace(limits, spans), gap(limits, dtype)
    ratio = abs(spans) ** 0.125 / least**0.125
    return xp.stack([least, least * ratio, least * ratio * ratio], -1)


def matters(powers: Any, probabilities: Any, dtype: Any) -> Any:
    """Whether a pile holds more than rounding loses anyway."""
    return (powers < _PILED) & (probabilities > float(np.finfo(dtype).eps))
