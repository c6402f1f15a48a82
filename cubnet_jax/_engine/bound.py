"""The error bound of one output leaf. docs/method.md gives the reasoning for each term."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.arrays import centred_mean

# The bias is estimated from a skewed sample, whose mean falls short more often than Student's t allows.
_BIAS_MARGIN = 1.25
# Anchors that saw less than this share of the mean of |f| have missed where the integral comes from.
_BLIND_SHARE = 0.01


class Multipliers(NamedTuple):
    """For one confidence level."""

    replicates: float  # Student's t for the replicates
    anchors: float  # Student's t for the anchors
    unseen: float  # an event that no replicate met may still have this probability
    rounding: float  # systematic rounding, in units of eps * mean |f|


class Bias(NamedTuple):
    """An estimate of the node bias, and the half-width of its own confidence interval."""

    value: Array
    error: Array


def interval(samples: Array, magnitude: Array, t: float) -> tuple[Array, Array]:
    """The standard error of the mean over axis 0, and the half-width of its interval.

    That is Student's, widened by the first Edgeworth term: the mean of a skewed sample, such as a
    singularity gives, misses more often than ``t`` allows.
    """
    count = len(samples)
    if count == 1:
        return jnp.full_like(magnitude, jnp.inf), jnp.full_like(magnitude, jnp.inf)
    # Powers are taken in units of the mean of |f|, lest small values underflow.
    unit = jnp.where(magnitude > 0, magnitude, 1)
    deviation = (samples - centred_mean(samples)[None]) / unit[None].astype(samples.dtype)
    squares = jnp.abs(deviation) ** 2
    second, third = squares.sum(0), jnp.abs((deviation * squares.astype(samples.dtype)).sum(0))
    stderr = unit * jnp.sqrt(second / (count * (count - 1)))
    return stderr, t * stderr + unit * third / jnp.where(second > 0, second, 1) * (2 * t**2 + 1) / (6 * count)


def bias_from_lines(samples: Array, seen: Array, magnitude: Array, factors: Multipliers) -> Bias:
    """From `line_bias`. If the anchors saw less of |f| than the replicates, they saw less of the bias too."""
    share = seen.mean(0) / jnp.where(magnitude > 0, magnitude, 1)
    blind = (share < _BLIND_SHARE) & (magnitude > 0)
    gain = 1 / jnp.clip(share, _BLIND_SHARE, 1)
    bias = centred_mean(samples)
    error = gain * interval(samples, magnitude, factors.anchors)[1] + (gain - 1) * jnp.abs(bias)
    return Bias(bias, jnp.where(blind, jnp.maximum(error, magnitude), error))


def bias_from_plain(value: Array, plain: Array, magnitude: Array, factors: Multipliers) -> Bias:
    """From replicates of the same net without nodes, which have no bias."""
    return Bias(value - centred_mean(plain), interval(plain, magnitude, factors.replicates)[1])


def tighter(lines: Bias, plain: Bias, sampling: Array) -> Bias:
    """The lines' estimate where it is the sharper one and the plain replicates do not contradict it."""
    agree = jnp.abs(lines.value - plain.value) <= plain.error + sampling
    chosen = (agree & (lines.error < plain.error)) | ~jnp.isfinite(lines.value)
    return Bias(jnp.where(chosen, lines.value, plain.value), jnp.where(chosen, lines.error, plain.error))


def rounding_error(magnitude: Array, eps: float, factors: Multipliers) -> Array:
    """Rounding that does not average out. Differences below the least normal number are flushed to zero."""
    return factors.rounding * eps * magnitude + jnp.where(magnitude > 0, jnp.finfo(magnitude.dtype).tiny, 0)


def total_error(sampling: Array, bias: Bias, rounding: Array) -> Array:
    """The half-width: independent random parts in quadrature, systematic ones on top."""
    return jnp.hypot(sampling, bias.error) + _BIAS_MARGIN * jnp.abs(bias.value) + rounding


def bias_dominates(sampling: Array, bias: Bias, rounding: Array) -> Array:
    """Whether the bias is clearly more than its own noise, and more than all other errors."""
    return jnp.abs(bias.value) > jnp.maximum(sampling + rounding, 2 * bias.error)
