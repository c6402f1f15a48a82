"""The confidence interval for a mean of replicates, in NumPy or in JAX."""

import math
from functools import cache
from typing import Any

from scipy.special import stdtrit

from ..._base.arrays import centred_mean, namespace

# Importance weights leave rare large errors in the replicates, of which Student's interval misses too many.
_IMPORTANCE_MARGIN = 1.2


@cache
def student(count: int, confidence: float, reweighted: bool = False) -> float:
    """The t of a two-sided interval for the mean of ``count`` samples, which a map may have ``reweighted``."""
    t = float(stdtrit(max(count - 1, 1), (1 + confidence) / 2))
    return _IMPORTANCE_MARGIN * t if reweighted else t


def interval(samples: Any, magnitude: Any, t: float) -> tuple[Any, Any]:
    """The standard error of the mean over axis 0, and the half-width of its interval.

    That is Student's, widened by the first Edgeworth term: the mean of a skewed sample, such as a
    singularity gives, misses more often than ``t`` allows.
    """
    xp, count = namespace(samples, magnitude), len(samples)
    if count == 1:
        return xp.full_like(magnitude, math.inf), xp.full_like(magnitude, math.inf)
    # Powers are taken in units of the mean of |f|, lest small values underflow.
    unit = xp.where(magnitude > 0, magnitude, 1)
    deviation = (samples - centred_mean(samples)[None]) / unit[None].astype(samples.dtype)
    squares = abs(deviation) ** 2
    second, third = squares.sum(0), abs((deviation * squares.astype(samples.dtype)).sum(0))
    stderr = unit * xp.sqrt(second / (count * (count - 1)))
    return stderr, t * stderr + unit * third / xp.where(second > 0, second, 1) * (2 * t**2 + 1) / (6 * count)
