"""Regions in which a search has found mass, and that few points of a rule reach."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import namespace
from .error_budget import Region, missable

# Unlike a jump, such a region is taken to be smooth: once so many points meet it, their spread shows all its error.
_RESOLVING_HITS = 100
# A mass is itself a rough estimate, from a normal fit or a few weighted points.
_MARGIN = 3
# No run has the points to tell a lesser probability from this one, which float32 can hold.
_LEAST_EXPONENT = -64


class KnownRegions(NamedTuple):
    """In the search, a probability is for one evaluation, and a mass is in the units of the `Problem`.

    On a `Rule`, which may serve another f, they are for one point of the net, and a share of the mean of |f|.
    """

    probabilities: Any  # (regions,)
    masses: Any  # (regions, entries)

    @classmethod
    def never_met(cls, masses: np.ndarray) -> "KnownRegions":
        """One that counts in full, however large the run."""
        return cls(np.zeros(1), masses[None])

    @classmethod
    def of_pieces(cls, probabilities: np.ndarray, masses: np.ndarray) -> "KnownRegions":
        """From weighted points of one region. A piece is met as often as all that are at least as high together."""
        order = np.argsort(-(masses.max(1, initial=0) / np.maximum(probabilities, np.finfo(float).tiny)))
        return cls.joined([cls(np.cumsum(probabilities[order]), masses[order])], masses.shape[1])

    @classmethod
    def joined(cls, parts: Sequence["KnownRegions"], entries: int) -> "KnownRegions":
        """With one region for each power of two that the probabilities round down to."""
        probabilities = np.concatenate([np.zeros(0), *(part.probabilities for part in parts)])
        masses = np.concatenate([np.zeros((0, entries)), *(part.masses for part in parts)])
        kept = masses.any(1)
        exponents = np.floor(np.log2(np.maximum(probabilities[kept], 2.0**_LEAST_EXPONENT)))
        exponents, owners = np.unique(exponents, return_inverse=True)
        sums = np.zeros((len(exponents), entries))
        np.add.at(sums, owners, masses[kept])
        return cls(2**exponents, sums)

    def unresolved_by(self, points: float) -> "KnownRegions":
        """Those that a run of so many points may meet too seldom."""
        kept = self.probabilities * points < _RESOLVING_HITS
        return KnownRegions(self.probabilities[kept], self.masses[kept])

    def region(self, points: Any, confidence: float) -> Region:
        """The one region, of unknown probability, that adds as much to the bound of a run as these do."""
        xp, probabilities = namespace(self, points), self.probabilities[:, None]
        points = xp.asarray(points, probabilities.dtype)
        heights = _MARGIN * self.masses / xp.maximum(probabilities, missable(points, confidence))
        return Region(xp.where(probabilities * points < _RESOLVING_HITS, heights, 0).sum(0))
