"""What is kept of the values of f, and how parts of it are merged. The same code runs in NumPy and in JAX."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ..._base.arrays import centred_mean, constant, namespace
from ..._base.smooth import smooth
from ..integrand import halves


class Moments(NamedTuple):
    """For one leaf. Pairs share an array, which halves the kernels that carry them."""

    means: Any  # (2, ...): of f and of |f|
    extremes: Any  # (2, ...): the largest f and the largest -f; for complex f, of |f|
    shift: Any  # (...): the others are in units of exp(shift); None for an integrand that is not scaled

    @property
    def value(self) -> Any:
        return self.means[0]

    @property
    def magnitude(self) -> Any:
        return self.means[1].real


def in_units(y: Any, s: Any, shift: Any) -> Any:
    """``y * exp(s - shift)``. Where s is -inf, or far below the shift, that is 0 whatever y is."""
    xp = namespace(y, s)
    return _unless_negligible(xp.where(s == -xp.inf, 0, y), s - shift) * xp.exp(s - shift).astype(y.dtype)


def _unless_negligible(y: Any, log_weight: Any) -> Any:
    """Zero where even the largest float would underflow under its weight, so that an overflow there makes no NaN."""
    xp = namespace(y, log_weight)
    least = 2 * math.log(xp.finfo(log_weight.dtype).tiny)

    def kept(y: Any, log_weight: Any) -> Any:
        return xp.where(xp.broadcast_to(log_weight < least, y.shape), 0, y)

    return kept(y, log_weight) if xp is np else smooth(kept)(y, log_weight)


def largest_log(s: Any, axis: int) -> Any:
    """A finite shift that keeps ``exp(s - shift)`` at most 1. It keeps the axis."""
    xp = namespace(s)
    return xp.maximum(constant(s).max(axis, keepdims=True), xp.finfo(s.dtype).min)


def summarise(leaves: list[Any], scaled: bool, axis: int, weight: Any = None, cpu: bool = True) -> list[Moments]:
    """The moments along a negative ``axis`` of an integrand's leaves, times a weight for each point."""
    xp = namespace(leaves)
    values, logs = halves(leaves) if scaled else (leaves, [None] * len(leaves))
    summaries = []
    for y, s in zip(values, logs, strict=True):
        shift = None
        if s is not None:
            shift = largest_log(s, axis)
            y, shift = in_units(y, s, shift), shift.squeeze(axis)
        if weight is not None:
            y = y * weight.reshape((1,) * (y.ndim - weight.ndim) + weight.shape).astype(y.dtype)
        size = abs(constant(y))
        real = size if xp.iscomplexobj(y) else constant(y)
        mean_size, top, bottom = (
            (size.mean(axis), real.max(axis), real.min(axis)) if cpu else _at_once(size, real, axis)
        )
        means = xp.stack([centred_mean(y, axis), mean_size.astype(y.dtype)])
        summaries.append(Moments(means, xp.stack([top, -bottom]), shift))
    return summaries


def _at_once(size: Any, real: Any, axis: int) -> tuple[Any, Any, Any]:
    """The mean of ``size`` and the extremes of ``real`` in one launch. A CPU's library has no such kernel."""
    total, top, bottom = lax.reduce(
        (size, real, real),
        tuple(np.array(start, real.dtype) for start in (0, -np.inf, np.inf)),
        lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]), lax.min(a[2], b[2])),
        (axis % real.ndim,),
    )
    return total / size.shape[axis], top, bottom


def rescaled(parts: Moments, axis: int) -> Moments:
    """In units that all parts along a negative ``axis``, or axis 0 of a stack, share."""
    if parts.shift is None:
        return parts
    shift = largest_log(parts.shift, axis)
    gap = (parts.shift - shift)[:, None] if axis == 0 else (parts.shift - shift)[None]
    means, extremes, factor = *(_unless_negligible(part, gap) for part in parts[:2]), namespace(parts).exp(gap)
    return Moments(means * factor.astype(means.dtype), extremes * factor, shift.squeeze(axis))


def in_units_of(moments: Moments, shift: Any) -> Moments:
    """With another shift, which broadcasts against theirs."""
    if shift is None:
        return moments
    factor = namespace(moments, shift).exp(moments.shift - shift)[None]
    return Moments(moments.means * factor.astype(moments.means.dtype), moments.extremes * factor, shift)


def merge(stack: Moments) -> Moments:
    """The moments of equal parts, from theirs stacked along a new leading axis."""
    stack = rescaled(stack, 0)
    return Moments(centred_mean(stack.means), stack.extremes.max(0), stack.shift)
