"""From a histogram to a quantile or a shortfall, with its bound.

The replicates bound the distribution function F at the quantile, and the ends of that interval are mapped back through
F, after Woodruff (1952). That needs no density, so it holds at atoms and gaps too.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.bound.sampling import interval, student
from .._engine.bound.tails import judge_tail
from .cloud import Cloud
from .histogram import BINS, TIE, Grid, Histogram

# As in the engine: importance weights leave rare large errors, of which Student's interval misses too many.
_IMPORTANCE_MARGIN = 1.2
# Derivatives smooth over the levels within a share of the nearer tail. It is _WINDOW times the tail's points to the
# power -1/9, the rate that suits a kernel of order 4, and stays clear of the end of the distribution.
_WINDOW, _WIDEST = 1.2, 0.8
# A tie that holds less of that window is put down to rounding.
_LEAST_ATOM = 0.02


class Found(NamedTuple):
    """For one level and one output."""

    value: Array  # the quantile, or the shortfall
    error: Array
    stderr: Array
    estimates: Array  # (replicates,), linearised about the value
    unresolved: Array
    quantile: Array
    bandwidth: Array  # for derivatives; zero on an atom
    grid: Grid  # for a larger pass


class _Inverse:
    """The pooled F, as F - q at the upper end of each bin. Each tail is summed from its own end, to keep its digits."""

    def __init__(self, histogram: Histogram, q: Array) -> None:
        mass = histogram.sums[..., 0].sum(0)
        self.total, self.high, self.low = mass.sum(), histogram.ends[:, 0], -histogram.ends[:, 1]
        below, above = jnp.cumsum(jnp.stack([mass, jnp.append(mass[1:], 0)[::-1]]), 1)
        self.mass, self.excess = mass / self.total, ((1 - q) * below - q * above[::-1]) / self.total

    def bin(self, offset: Array | float) -> Array:
        """The one in which F reaches ``q + offset``."""
        reached = (self.excess >= offset) & (self.mass > 0)
        return jnp.where(reached.any(), jnp.argmax(reached), BINS - 1 - jnp.argmax(self.mass[::-1] > 0))

    def share(self, offset: Array | float) -> Array:
        """Of that bin, above the place."""
        k = self.bin(offset)
        return jnp.clip((self.excess[k] - offset) / self.mass[k], 0, 1)

    def __call__(self, offset: Array | float) -> Array:
        k = self.bin(offset)
        width = self.high[k] - self.low[k]
        return self.high[k] - jnp.where(jnp.isfinite(width), width, 0) * self.share(offset)


def invert(drawn: Cloud, confidence: float, histogram: Histogram, grid: Grid, q: Array) -> Found:
    """The quantile at q, or the shortfall if the histogram has the sums for it."""
    inverse, count, eps = _Inverse(histogram, q), drawn.replicates, max(drawn.integrand.traits.eps)
    k, share, value = inverse.bin(0.0), inverse.share(0.0), inverse(0.0)
    bins, tail, weights = jnp.arange(BINS), jnp.minimum(q, 1 - q), histogram.sums[..., 0] * (count / inverse.total)
    # F - q by each replicate, at the two ends of bin k.
    residuals = jnp.stack([(weights * jnp.where(bins < end, 1 - q, -q)[None]).sum(1) for end in (k, k + 1)], 1)
    t = student(count, confidence) * (_IMPORTANCE_MARGIN if drawn.reweighted else 1)
    widths = interval(residuals, jnp.stack([tail, tail]), t)[1] if count > 1 else jnp.zeros(2, q.dtype)
    # The share of the total that a typical point of the nearer tail has. A few such may be missing from all replicates.
    sums = jnp.where(jnp.where(q < 0.5, bins <= k, bins >= k)[:, None], histogram.sums.sum(0), 0).sum(0)
    point = sums[1] / sums[0] / inverse.total
    down, up = widths - math.log1p(-confidence) * point + jnp.finfo(q.dtype).eps * (q + 8 * tail)
    lower, upper = inverse.low[inverse.bin(-down)], inverse.high[inverse.bin(up)]
    doubt = jnp.where(lower == upper, 0, jnp.maximum(value - lower, upper - value))
    few = (down >= q) | (up >= 1 - q)

    window = tail * jnp.minimum(_WINDOW * (point / tail) ** (1 / 9), _WIDEST)
    tied = inverse.high[k] - inverse.low[k] <= 2 * TIE * eps * abs(value)
    atom = tied & (inverse.mass[k] > jnp.maximum(2 * point, _LEAST_ATOM * window))
    bandwidth = jnp.minimum(value - inverse(-window), inverse(window) - value)

    residual = share * residuals[:, 0] + (1 - share) * residuals[:, 1]
    slope = (inverse(up) - inverse(-down)) / (up + down)
    estimates = value - jnp.where(jnp.isfinite(slope), slope, 0) * (residual - residual.mean())
    usable = jnp.isfinite(value) & jnp.isfinite(doubt)
    found = Found(
        value=jnp.where(inverse.total > 0, value, np.nan),
        error=jnp.where(few | (count == 1), np.inf, doubt + 4 * eps * abs(value)),
        stderr=interval(estimates, abs(value), t)[0],
        estimates=estimates,
        unresolved=few,
        quantile=value,
        bandwidth=jnp.where(atom | ~jnp.isfinite(bandwidth), 0, bandwidth),
        grid=Grid(
            jnp.where(usable, value, grid.guess), jnp.where(usable & (doubt > 0), doubt, grid.doubt), grid.median
        ),
    )
    if histogram.sums.shape[-1] == 2:
        return found

    # The shortfall is the least value of t + E max(f - t, 0) / (1 - q), so the quantile's error is of second order.
    beyond = histogram.sums[..., 2] * (count / inverse.total) - weights * (value - grid.guess)
    gains = jnp.where((bins > k)[None], beyond, 0).sum(1) + weights[:, k] * share * (inverse.high[k] - value) / 2
    excess = gains.mean() / (1 - q)
    estimates = value + excess + gains / (1 - q) - excess * weights.sum(1)
    stderr, width = interval(estimates, abs(value) + excess, t)
    peaks, size = histogram.peaks / (inverse.total * (1 - q)), excess + abs(value - grid.median)
    points = float(drawn.fan << drawn.m)
    extremes = jnp.stack([peaks, 0 * peaks]) * (count * points)
    heavy = judge_tail(estimates - value, extremes, size, 0 * size, 0 * size, points, eps, False)
    # If no point exceeds the quantile, a kink may hide mass too. If the median is as high, nothing tells how much.
    traits = drawn.integrand.traits
    flat = (inverse.high.max() - value <= 2 * TIE * eps * abs(value)) & (not traits.smooth)
    unseen = -math.log1p(-confidence) * jnp.where(flat | traits.may_jump, peaks.max(), 0)
    few |= flat & (value - grid.median <= 2 * TIE * eps * abs(value))
    coarse = doubt * jnp.maximum(up, down) + (inverse.high[k] - inverse.low[k]) * inverse.mass[k]
    error = width + heavy.error + unseen + coarse / (1 - q) + 8 * eps * (abs(value) + size)
    return found._replace(
        value=found.value + excess,
        error=jnp.where(few, np.inf, error),
        stderr=stderr,
        estimates=estimates,
        unresolved=few | heavy.unresolved,
    )
