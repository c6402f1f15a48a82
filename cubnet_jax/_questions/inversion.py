"""From a histogram to a quantile or a shortfall, with its bound.

The replicates bound the distribution function F at the quantile, and the ends of that interval are mapped back through
F, after Woodruff (1952). That needs no density, so it holds at atoms and gaps too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine.bound.error_budget import ErrorBudget, Region, missable
from .._engine.bound.sampling import interval, student
from .._engine.bound.tails import judge_tail
from .cloud import Cloud
from .histogram import BINS, TIE, Grid, Histogram

# Derivatives smooth over the levels within a share of the nearer tail. It is this factor times the tail's points to the
# power -1/9, the rate that suits a kernel of order 4.
_WINDOW = 1.2
# The largest such share, which stays clear of the end of the distribution.
_WIDEST_WINDOW = 0.8
# A tie that holds less of that window is put down to rounding.
_LEAST_ATOM = 0.02


class Found(NamedTuple):
    """For one level and one output."""

    value: Array  # the quantile, or the shortfall
    budget: ErrorBudget  # a shortfall's lacks the regions beyond the jumps of f
    stderr: Array
    estimates: Array  # (replicates,), linearised about the value
    unbounded: Array  # whether the points are too few for any bound
    unresolved: Array  # whether they are too few for one that can be trusted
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
    t, points = student(count, confidence, drawn.reweighted), float(count << drawn.m)
    widths = interval(residuals, jnp.stack([tail, tail]), t)[1] if count > 1 else jnp.zeros(2, q.dtype)
    # The share of the total that a typical point of the nearer tail has. F steps by that at the quantile.
    sums = jnp.where(jnp.where(q < 0.5, bins <= k, bins >= k)[:, None], histogram.sums.sum(0), 0).sum(0)
    point = sums[1] / sums[0] / inverse.total
    down, up = ErrorBudget(
        sampling=widths,
        rounding=jnp.finfo(q.dtype).eps * (q + 8 * tail),
        regions=[Region(point * points)],
        missable=missable(points, confidence),
    ).total
    lower, upper = inverse.low[inverse.bin(-down)], inverse.high[inverse.bin(up)]
    half_width = jnp.where(lower == upper, 0, jnp.maximum(value - lower, upper - value))
    few = (down >= q) | (up >= 1 - q)

    window = tail * jnp.minimum(_WINDOW * (point / tail) ** (1 / 9), _WIDEST_WINDOW)
    tied = inverse.high[k] - inverse.low[k] <= 2 * TIE * eps * abs(value)
    atom = tied & (inverse.mass[k] > jnp.maximum(2 * point, _LEAST_ATOM * window))
    bandwidth = jnp.minimum(value - inverse(-window), inverse(window) - value)

    residual = share * residuals[:, 0] + (1 - share) * residuals[:, 1]
    slope = (inverse(up) - inverse(-down)) / (up + down)
    estimates = value - jnp.where(jnp.isfinite(slope), slope, 0) * (residual - residual.mean())
    usable = jnp.isfinite(value) & jnp.isfinite(half_width)
    found = Found(
        value=jnp.where(inverse.total > 0, value, np.nan),
        budget=ErrorBudget(sampling=half_width, rounding=4 * eps * abs(value)),
        stderr=interval(estimates, abs(value), t)[0],
        estimates=estimates,
        unbounded=few | (count == 1),
        unresolved=few,
        quantile=value,
        bandwidth=jnp.where(atom | ~jnp.isfinite(bandwidth), 0, bandwidth),
        grid=Grid(
            jnp.where(usable, value, grid.guess),
            jnp.where(usable & (half_width > 0), half_width, grid.uncertainty),
            grid.median,
        ),
    )
    if histogram.sums.shape[-1] == 2:
        return found
    # The quantile's error is of second order in the shortfall, as is that of placing it within its bin.
    misplaced = half_width * jnp.maximum(up, down) + (inverse.high[k] - inverse.low[k]) * inverse.mass[k]
    return _shortfall(drawn, confidence, histogram, grid, q, found, misplaced / (1 - q))


def _shortfall(
    drawn: Cloud, confidence: float, histogram: Histogram, grid: Grid, q: Array, found: Found, bias: Array
) -> Found:
    """The least value of ``t + E max(f - t, 0) / (1 - q)``, which it takes at the quantile t that was ``found``."""
    inverse, count, traits = _Inverse(histogram, q), drawn.replicates, drawn.integrand.traits
    k, share, t, eps = inverse.bin(0.0), inverse.share(0.0), found.quantile, max(traits.eps)
    weights = histogram.sums[..., 0] * (count / inverse.total)
    beyond = histogram.sums[..., 2] * (count / inverse.total) - weights * (t - grid.guess)
    in_bin = weights[:, k] * share * (inverse.high[k] - t) / 2
    gains = jnp.where((jnp.arange(BINS) > k)[None], beyond, 0).sum(1) + in_bin
    excess = gains.mean() / (1 - q)
    estimates = t + excess + gains / (1 - q) - excess * weights.sum(1)
    stderr, width = interval(estimates, abs(t) + excess, student(count, confidence, drawn.reweighted))

    peaks, size = histogram.peaks / (inverse.total * (1 - q)), excess + abs(t - grid.median)
    each, points = float(drawn.fan << drawn.m), float(count << drawn.m)
    extremes = jnp.stack([peaks, 0 * peaks]) * (count * each)
    heavy = judge_tail(estimates - t, extremes, size, 0 * size, 0 * size, each, eps, False)
    # A region that no point met may hold losses like the largest seen: beyond a jump, or beyond a kink if no point
    # exceeds the quantile. If the median is as high too, nothing tells how large they are.
    tie = 2 * TIE * eps * abs(t)
    flat = (inverse.high.max() - t <= tie) & (not traits.smooth)
    blind = flat & (t - grid.median <= tie)
    budget = ErrorBudget(
        sampling=width + heavy.error,
        bias=bias,
        rounding=8 * eps * (abs(t) + size),
        regions=[Region(jnp.where(flat | traits.may_jump, peaks.max() * points, 0))],
        missable=missable(points, confidence),
    )
    return found._replace(
        value=found.value + excess,
        budget=budget,
        stderr=stderr,
        estimates=estimates,
        unbounded=found.unbounded | blind,
        unresolved=found.unresolved | blind | heavy.unresolved,
    )
