"""The node bias of one leaf, from lines or from plain points. The same code runs in NumPy and in JAX."""

from typing import Any, NamedTuple

from ..._base.arrays import centred_mean, namespace
from .evidence import Observed, Terms
from .lines import Lines
from .sampling import interval

# The bound allows for this many more lines that are worse than any drawn.
_WORSE_LINES = 3
# In a sample of normal sizes, the largest is at most about so many times the one that it is compared with.
_USUAL_RATIO = 2.0
# Sizes that fall off faster than this are on the foot of a peak, whose top is worse by far more.
_STEEP = 10
# A line with this share of the bias of all may be on the foot of a peak of any height.
_ALONE = 0.75
# Anchors that saw less than this share of the mean of |f| have missed where the integral comes from.
_BLIND_SHARE = 0.01


class Bias(NamedTuple):
    """An estimate of the node bias, and the half-width of its own confidence interval."""

    value: Any
    error: Any
    unresolved: Any  # whether the lines behind it missed where the integral, or the bias, comes from
    shortfall: Any = 0.0  # what lines that were not drawn may add


def node_bias(observed: Observed, other_errors: Any, eps: float, terms: Terms) -> Bias:
    """From the lines where they are the sharper and the plain replicates do not contradict them, else from those."""
    xp, value = namespace(observed), centred_mean(observed.estimates)
    never = xp.zeros_like(other_errors, bool)
    lines = None if observed.lines is None else _from_lines(observed.lines, observed, other_errors, eps, terms)
    if observed.plain is None:
        return lines or Bias(xp.zeros_like(value), xp.zeros_like(other_errors), never)
    spread = interval(observed.plain, observed.magnitude, terms.t)[1]
    plain = Bias(value - centred_mean(observed.plain), spread + terms.missable * observed.regions[0].height, never)
    if lines is None:
        return plain
    agree = abs(lines.value - plain.value) <= plain.error + other_errors
    chosen = (agree & (lines.error + lines.shortfall < plain.error)) | ~xp.isfinite(lines.value)
    return Bias(*(xp.where(chosen, a, b) for a, b in zip(lines._replace(unresolved=never), plain, strict=True)))


def _from_lines(lines: Lines, observed: Observed, other_errors: Any, eps: float, terms: Terms) -> Bias:
    """If the anchors saw less of |f| than the replicates, they saw less of the bias too."""
    xp, magnitude = namespace(observed), observed.magnitude
    share = lines.magnitude.mean(0) / xp.where(magnitude > 0, magnitude, 1)
    blind = (share < _BLIND_SHARE) & (magnitude > 0)
    gain = 1 / xp.clip(share, _BLIND_SHARE, 1)
    bias = centred_mean(lines.bias)
    error = gain * interval(lines.bias, magnitude, terms.t_anchors)[1] + (gain - 1) * abs(bias)
    error = xp.where(blind, xp.maximum(error, magnitude), error)
    sizes, undrawn = abs(lines.bias), shortfall(lines.bias, lines.central, eps * magnitude, magnitude)
    lopsided = sizes.max(0) > max(0.2, 4 / len(sizes)) * sizes.sum(0)
    # Where several lines share the bias, they have crossed its source, and the bound's shortfall covers the rest.
    guessed = xp.where(sizes.max(0) > _ALONE * sizes.sum(0), undrawn, 0)
    large = abs(bias) + error + guessed > xp.maximum(_BLIND_SHARE * magnitude, other_errors / 2)
    error = error + lines.beyond.mean(0) + terms.resolution * observed.regions[0].height
    return Bias(bias, error, blind | (lopsided & large), undrawn)


def shortfall(biases: Any, central: Any, noise: Any, most: Any) -> Any:
    """What the mean of these biases, one for each anchor along axis 0, may lack.

    Bias that sits in a corner or a peak shows as a few lines far worse than the rest. Lines that were not drawn are
    then taken to be worse again by the same factor, or by more if that is steep, up to a mean of ``most``. Tails are
    drawn on purpose, so only the ``central`` lines count as steep.
    """
    xp, count = namespace(biases, noise), len(biases)
    sizes = xp.sort(abs(biases), axis=0)
    worst, usual = sizes[-1], xp.maximum(sizes[-1 - min(max(count // 4, 3), 7, count - 1)], 4 * noise)
    unit, peak = xp.where(usual > 0, _USUAL_RATIO * usual, 1), abs(central).max(0)
    ratio = xp.minimum(peak / unit, 1e9)
    steep = _WORSE_LINES / count * peak * ratio * xp.maximum(ratio / _STEEP, 1) ** 2
    return xp.maximum(_WORSE_LINES / count * worst * xp.clip(worst / unit, 1, _STEEP), xp.minimum(steep, most))
