"""The error bound of one leaf, in NumPy or in JAX. docs/method.md gives the reasoning for each term."""

from typing import Any, NamedTuple

from ..._base.arrays import centred_mean, namespace
from .bias import Lines
from .error_budget import BIAS_MARGIN
from .sampling import interval

# The bound allows for this many more lines that are worse than any drawn. In a sample of normal sizes the largest is
# at most about the second number times the one that it is compared with.
_WORSE_LINES, _USUAL_RATIO = 3, 2.0
# Sizes that fall off faster than this are on the foot of a peak, whose top is worse by far more.
_STEEP = 10
# Anchors that saw less than this share of the mean of |f| have missed where the integral comes from.
_BLIND_SHARE = 0.01


class Multipliers(NamedTuple):
    """For one confidence level and one size of run."""

    replicates: float  # Student's t for the replicates
    anchors: float  # Student's t for the anchors
    unseen: float  # a region that no point met may still have this volume
    unplaced: float  # between them the fine rules place a jump to within this, even if they all agree
    least_step: float  # such a region is at least this share of the mean of |f| high
    ripple: float  # a map that leaves f constant does so to within this share
    rounding: Any  # systematic rounding, in units of eps * mean |f|
    tolerated: Any  # a bias of up to this share of the mean of |f| is no fault


class Sample(NamedTuple):
    """What a run saw of one leaf. Replicates and anchors run along axis 0."""

    estimates: Any
    magnitude: Any  # the mean of |f|
    height: Any  # of the largest jump
    tail: Any  # what a heavy tail adds to the bound
    doubt: Any  # what a map may have lost
    lines: Lines | None
    plain: Any  # replicates of the same net without nodes, or None


class Bias(NamedTuple):
    """An estimate of the node bias, and the half-width of its own confidence interval."""

    value: Any
    error: Any
    blind: Any  # whether the lines behind it missed where the integral comes from
    shortfall: Any = 0.0  # what lines that were not drawn may add


class Terms(NamedTuple):
    """The parts of the bound."""

    stderr: Any
    sampling: Any
    bias: Bias
    rounding: Any

    @property
    def error(self) -> Any:
        """The half-width: independent random parts in quadrature, systematic ones on top."""
        random = namespace(self).hypot(self.sampling, self.bias.error)
        return random + BIAS_MARGIN * abs(self.bias.value) + self.bias.shortfall + self.rounding

    @property
    def bias_dominates(self) -> Any:
        """Whether the bias is clearly more than its own noise, and more than all other errors."""
        return abs(self.bias.value) > namespace(self).maximum(self.sampling + self.rounding, 2 * self.bias.error)


def terms(sample: Sample, eps: float, factors: Multipliers) -> Terms:
    """The bound, term by term."""
    xp, magnitude = namespace(sample), sample.magnitude
    stderr, width = interval(sample.estimates, magnitude, factors.replicates)
    missed = factors.unseen * xp.maximum(sample.height, factors.least_step * magnitude).astype(magnitude.dtype)
    sampling = width + missed + sample.tail
    # Differences below the least normal number are flushed to zero.
    flushed = (magnitude > 0).astype(stderr.dtype) * xp.finfo(stderr.dtype).tiny
    rounding = xp.asarray(factors.rounding * eps, stderr.dtype) * magnitude + flushed
    return Terms(stderr, sampling, _bias(sample, sampling, missed, eps, factors), rounding + sample.doubt)


def _bias(sample: Sample, sampling: Any, missed: Any, eps: float, factors: Multipliers) -> Bias:
    """From the lines where they are the sharper and the plain replicates do not contradict them, else from those."""
    xp, value = namespace(sample), centred_mean(sample.estimates)
    never = xp.zeros_like(sampling, bool)
    lines = None if sample.lines is None else _bias_from_lines(sample.lines, sample, sampling, eps, factors)
    if sample.plain is None:
        return lines or Bias(xp.zeros_like(value), xp.zeros_like(sampling), never)
    spread = interval(sample.plain, sample.magnitude, factors.replicates)[1]
    plain = Bias(value - centred_mean(sample.plain), spread + missed, never)
    if lines is None:
        return plain
    agree = abs(lines.value - plain.value) <= plain.error + sampling
    chosen = (agree & (lines.error + lines.shortfall < plain.error)) | ~xp.isfinite(lines.value)
    return Bias(*(xp.where(chosen, a, b) for a, b in zip(lines._replace(blind=never), plain, strict=True)))


def _bias_from_lines(lines: Lines, sample: Sample, sampling: Any, eps: float, factors: Multipliers) -> Bias:
    """If the anchors saw less of |f| than the replicates, they saw less of the bias too."""
    xp, magnitude = namespace(sample), sample.magnitude
    share = lines.magnitude.mean(0) / xp.where(magnitude > 0, magnitude, 1)
    blind = (share < _BLIND_SHARE) & (magnitude > 0)
    gain = 1 / xp.clip(share, _BLIND_SHARE, 1)
    bias = centred_mean(lines.bias)
    error = gain * interval(lines.bias, magnitude, factors.anchors)[1] + (gain - 1) * abs(bias)
    error = xp.where(blind, xp.maximum(error, magnitude), error)
    sizes, unseen = abs(lines.bias), shortfall(lines.bias, lines.central, eps * magnitude, magnitude)
    lopsided = (sizes.max(0) > max(0.2, 4 / len(sizes)) * sizes.sum(0)) & (
        abs(bias) + error + unseen > xp.maximum(_BLIND_SHARE * magnitude, sampling / 2)
    )
    error = error + lines.beyond.mean(0) + factors.unplaced * sample.height
    return Bias(bias, error, blind | lopsided, unseen)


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
