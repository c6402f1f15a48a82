"""Sums by bin whose rounding does not grow with the number of terms.

A scatter adds to a bin one term at a time. Equal terms, as of an atom or a level weight, then all round the same way.
So each term is split into leading digits, which add up exactly, and a small rest (Rump, Ogita and Oishi, 2008).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The terms that one sum may take. Counting them uses half of the digits of a float32, and leaves half to each term.
CAPACITY = 2**12
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Tally(NamedTuple):
    """For one block of any size, or for several that have at most `CAPACITY` points of each replicate in all."""

    parts: Array  # (replicates, copies, bins, 2 * kinds): the sums of the leading digits, and then of the rests

    @classmethod
    def empty(cls, replicates: int, points: int, bins: int, kinds: int, dtype: Any) -> "Tally":
        """For blocks of so many points. A large block is dealt over copies of the bins, a power of two of them."""
        copies = 1 << ((points - 1) // CAPACITY).bit_length()
        return cls(jnp.zeros((replicates, copies, bins, 2 * kinds), dtype))

    @property
    def kinds(self) -> int:
        return self.parts.shape[-1] // 2

    def added(self, bins: Array, terms: Array, largest: Array) -> "Tally":
        """With terms (replicates, points, kinds). ``largest`` (bins, kinds) bounds their sizes, and those before."""
        # No sum reaches this number, so adding it rounds a term to digits that every sum can hold.
        ceiling = (2 * CAPACITY * largest).at[bins].get(**IN_BOUNDS)
        leading = jnp.where(ceiling < np.inf, (ceiling + terms) - ceiling, 0)
        rows, places = (jnp.arange(size, dtype=np.int32) for size in bins.shape)
        split = jnp.concatenate([leading, terms - leading], -1)
        return Tally(self.parts.at[rows[:, None], places[None] // CAPACITY, bins].add(split, **IN_BOUNDS))

    def sums(self) -> Array:
        """Shape (replicates, bins, kinds). The copies are added in pairs."""
        sums = jnp.add(*jnp.split(self.parts, 2, -1))
        while sums.shape[1] > 1:
            sums = jnp.add(*jnp.split(sums, 2, 1))
        return sums[:, 0]


def compensated(total: Array, carry: Array, term: Array) -> tuple[Array, Array]:
    """One step of Kahan's summation: the new total, and what rounding has left out of it."""
    term = term + carry
    new = total + term
    return new, jnp.where(jnp.isfinite(new), term - (new - total), 0)
