"""The error bound of one output leaf. docs/method.md gives the reasoning for each term."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._stream import centred_mean

# The bias is estimated from a skewed sample, whose mean falls short more often than Student's t allows.
_BIAS_MARGIN = 1.25
# Anchors that saw less than this share of the mean of |f| have missed where the integral comes from.
_BLIND_SHARE = 0.01


class Factors(NamedTuple):
    """Multipliers for one confidence level."""

    replicates: float  # Student's t for the replicates
    anchors: float  # Student's t for the anchors
    unseen: float  # an event that no replicate met may still have this probability
    rounding: float  # systematic rounding, in units of eps * mean |f|


class Bias(NamedTuple):
    """An estimate of the node bias, and the half-width of its own confidence interval."""

    value: Array
    error: Array


def standard_error(samples: Array, magnitude: Array) -> Array:
    """Of the mean over axis 0, in units of the mean of |f| while squared, lest small values underflow."""
    count = len(samples)
    if count == 1:
        return jnp.full_like(magnitude, jnp.inf)
    unit = jnp.where(magnitude > 0, magnitude, 1)
    deviation = jnp.abs(samples - centred_mean(samples)[None]) / unit[None]
    return unit * jnp.sqrt((deviation**2).sum(0) / (count * (count - 1)))


def bias_from_lines(samples: Array, seen: Array, magnitude: Array, factors: Factors) -> Bias:
    """From `line_bias`. If the anchors saw less of |f| than the replicates, they saw less of the bias too."""
    share = seen.mean(0) / jnp.where(magnitude > 0, magnitude, 1)
    blind = (share < _BLIND_SHARE) & (magnitude > 0)
    gain = 1 / jnp.clip(share, _BLIND_SHARE, 1)
    bias = centred_mean(samples)
    error = factors.anchors * gain * standard_error(samples, magnitude) + (gain - 1) * jnp.abs(bias)
    return Bias(bias, jnp.where(blind, jnp.maximum(error, magnitude), error))


def bias_from_plain(value: Array, plain: Array, magnitude: Array, factors: Factors) -> Bias:
    """From replicates of the same net without nodes, which have no bias."""
    return Bias(value - centred_mean(plain), factors.replicates * standard_error(plain, magnitude))


def tighter(lines: Bias, plain: Bias, sampling: Array) -> Bias:
    """The lines' estimate where it is the sharper one and the plain replicates do not contradict it."""
    agree = jnp.abs(lines.value - plain.value) <= plain.error + sampling
    chosen = (agree & (lines.error < plain.error)) | ~jnp.isfinite(lines.value)
    return Bias(jnp.where(chosen, lines.value, plain.value), jnp.where(chosen, lines.error, plain.error))


def rounding_error(magnitude: Array, eps: float, factors: Factors) -> Array:
    """Rounding that does not average out. Differences below the least normal number are flushed to zero."""
    return factors.rounding * eps * magnitude + jnp.where(magnitude > 0, jnp.finfo(magnitude.dtype).tiny, 0)


def total_error(sampling: Array, bias: Bias, rounding: Array) -> Array:
    """The half-width: independent random parts in quadrature, systematic ones on top."""
    return jnp.hypot(sampling, bias.error) + _BIAS_MARGIN * jnp.abs(bias.value) + rounding


def bias_dominates(sampling: Array, bias: Bias, rounding: Array) -> Array:
    """Whether the bias is clearly more than its own noise, and more than all other errors."""
    return jnp.abs(bias.value) > jnp.maximum(sampling + rounding, 2 * bias.error)
