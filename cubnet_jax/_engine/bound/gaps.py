"""What the gaps between three Gauss grids of rising order say of the last one's error, in NumPy or in JAX."""

from typing import Any

from ..._base.arrays import namespace

# Sums of a grid that differ by up to so many eps times the mean of |f| may differ by rounding alone.
GRID_NOISE = 8
# Random points contradict a grid if they differ from it by so many of their bounds.
CONTRADICTION = 3
# If the error falls like a power of the order, the further gaps add up to as much as so many geometric series.
_SERIES = 3
# A gap counts at most so many times. That covers an error which falls like one over the cube root of the order.
_SLOWEST = 32
# Two grids may agree by chance, so this share of the gap before counts too.
EARLIER_SHARE = 1 / 4


def later_gaps(values: Any, noise: Any) -> tuple[Any, Any]:
    """The gap between the last two grids; and what all further gaps add up to, if they fall as these two do."""
    xp, before, gap = namespace(values), abs(values[1] - values[0]), abs(values[2] - values[1])
    slowness = xp.where(gap > noise, gap / xp.maximum((before - gap) / _SERIES, gap / _SLOWEST), 1)
    return gap, xp.maximum(gap * xp.maximum(slowness, 1), EARLIER_SHARE * before)
