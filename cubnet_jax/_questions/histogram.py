"""The distribution of one output of f about one of its quantiles, in bins that are filled block by block.

Bins widen in proportion to their distance from a first guess, so they cover the whole line and are fine where the
quantile is. Each keeps its least and largest value. So a poor guess costs precision and never truth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .tally import IN_BOUNDS, Tally, compensated

# A bin is 2**-_DIGITS of its distance from the guess wide.
_DIGITS = 5
# Of that distance, on either side. The last bin holds all that lies further out.
_OCTAVES = 14
_SIDE = _OCTAVES << _DIGITS
BINS = 2 * _SIDE + 1
# The first octave is this share of the uncertainty of the guess.
_FINEST = 1 / 32
# Values this many rounding units apart belong to one atom.
TIE = 8


class Grid(NamedTuple):
    """Where the bins lie. The middle one holds the guess alone, so an atom there is found exactly."""

    guess: Array
    uncertainty: Array  # of the guess; positive
    median: Array

    def bins(self, y: Array) -> Array:
        distance = abs(y - self.guess)
        # The bits of a float are a piecewise linear logarithm, and cost far less than one.
        word = lax.bitcast_convert_type((1 + distance / (_FINEST * self.uncertainty)).astype(np.float32), np.int32)
        step = jnp.clip((word >> (23 - _DIGITS)) - (127 << _DIGITS), 0, _SIDE - 1) + 1
        apart = distance > TIE * jnp.finfo(y.dtype).eps * abs(self.guess)
        return _SIDE + jnp.where(apart, jnp.where(y < self.guess, -step, step), 0)


def first_guess(y: Array, w: Array, q: Array) -> Grid:
    """From a sample that is small enough to sort."""
    w = jnp.where(w.max() > 0, w, 1)
    finite = jnp.isfinite(y) & (w > 0)
    size = w.sum() ** 2 / (w**2).sum()
    width = (2 * jnp.sqrt(q * (1 - q) * size) + 3) / size
    least, most = (jnp.where(finite.any(), end(y, where=finite, initial=start), 0) for end, start in _ENDS)
    y, w = lax.sort((jnp.clip(y, least, most), w), num_keys=1, is_stable=False)
    levels = jnp.stack([q - width, q, q + width, 0.5]) * w.sum()
    low, guess, high, median = y[jnp.minimum((jnp.cumsum(w)[None] < levels[:, None]).sum(1), len(y) - 1)]
    widths = jnp.stack([jnp.maximum(guess - low, high - guess), (most - least) / len(y), abs(guess), 1])
    return Grid(guess, widths[jnp.argmax(widths > 0)], median)


_ENDS = ((jnp.min, np.inf), (jnp.max, -np.inf))


def _columns(*arrays: Array) -> Array:
    """As a stack along a last axis, which XLA would store before a scatter. It fuses a selection into one."""
    shape = (*arrays[0].shape, len(arrays))
    which = lax.broadcasted_iota(np.int32, shape, len(shape) - 1)
    return lax.select_n(which, *(jnp.broadcast_to(one[..., None], shape) for one in arrays))


class Filling(NamedTuple):
    """A `Histogram` of as many blocks as a `Tally` takes."""

    tally: Tally
    ends: Array
    peaks: Array

    @classmethod
    def empty(cls, replicates: int, points: int, shortfall: bool, dtype: Any) -> "Filling":
        """For blocks with so many points of each replicate."""
        tally = Tally.empty(replicates, points, BINS, 3 if shortfall else 2, dtype)
        return cls(tally, jnp.full((BINS, 3), -np.inf, dtype), jnp.zeros(replicates, dtype))

    def filled(self, grid: Grid, y: Array, w: Array) -> "Filling":
        """With values and weights of shape (replicates, points)."""
        y = jnp.where(w > 0, y, grid.guess)
        bins, terms, peaks = grid.bins(y), [w, w * w], self.peaks
        if self.tally.kinds > len(terms):
            terms.append(w * (y - grid.guess))
            peaks = jnp.maximum(peaks, jnp.where(y >= grid.guess - grid.uncertainty, w * (y - grid.median), 0).max(1))
        ends = self.ends.at[bins].max(jnp.where((w > 0)[..., None], _columns(y, -y, w), -np.inf), **IN_BOUNDS)
        heaviest, furthest = jnp.maximum(ends[:, 2], 0), jnp.maximum(ends[:, 0] - grid.guess, ends[:, 1] + grid.guess)
        largest = jnp.stack([heaviest, heaviest**2, heaviest * furthest][: len(terms)], -1)
        return Filling(self.tally.added(bins, _columns(*terms), largest), ends, peaks)


class Histogram(NamedTuple):
    """With w the weights, in units that all bins share."""

    sums: Array  # (replicates, BINS, 2 or 3): of w, of w**2 and, for a shortfall, of w (y - guess)
    carries: Array  # what rounding has left out of them
    ends: Array  # (BINS, 3): the largest y, -y and w
    peaks: Array  # (replicates,): for a shortfall, the largest w (y - median) from about the guess up

    @classmethod
    def of(cls, filling: Filling) -> "Histogram":
        sums = filling.tally.sums()
        return cls(sums, jnp.zeros_like(sums), filling.ends, filling.peaks)

    def merged(self, filling: Filling) -> "Histogram":
        sums, carries = compensated(self.sums, self.carries, filling.tally.sums())
        return Histogram(sums, carries, jnp.maximum(self.ends, filling.ends), jnp.maximum(self.peaks, filling.peaks))
