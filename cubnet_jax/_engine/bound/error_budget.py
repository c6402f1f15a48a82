"""The error budget. Every bound and every forecast in the library is the total of one, in NumPy or in JAX.

    bound = sampling + bias + rounding + sum over the unseen regions of h min(p, -log(1 - confidence) / n)

The spread of the replicates shows only what their n points have met. So whatever may hide a part of f from them, be it
an edge, a map, a measure or a peak that the search has found, states a `Region` of probability p and height h.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._base.arrays import namespace

# The bias is estimated from a skewed sample, whose mean falls short more often than Student's t allows.
BIAS_MARGIN = 1.25


class Region(NamedTuple):
    """A part of the domain in which f may differ from what the points have shown."""

    height: Any  # h: by how much, for each entry
    probability: Any = 1.0  # p: that one point falls in it, at most. The default says that nothing is known.


class ErrorBudget(NamedTuple):
    """The parts of a bound, each with an entry for every entry of the value."""

    sampling: Any  # the half-width of the interval for all that is random, and so shows in a spread
    bias: Any = 0.0  # what all replicates share: that of nodes, or of a discretisation
    rounding: Any = 0.0  # what floats lose, and more points cannot remove
    regions: Sequence[Region] = ()
    missable: Any = 0.0  # from `missable`

    @property
    def unseen(self) -> Any:
        """The mass that the regions may hide. A larger region is met by points, but for a part of this size."""
        return sum(self._mass(region) for region in self.regions)

    @property
    def total(self) -> Any:
        """The bound."""
        return self.sampling + self.bias + self.rounding + self.unseen

    def _mass(self, region: Region) -> Any:
        xp = namespace(region, self.missable)
        height = xp.asarray(region.height)
        return height * xp.asarray(xp.minimum(region.probability, self.missable), height.dtype)


def missable(points: Any, confidence: float) -> Any:
    """The probability of the largest region that so many points may all miss: about 3 / n at 95%."""
    return -math.log1p(-confidence) / points
