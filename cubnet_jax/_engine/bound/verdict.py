"""From what a run saw to its values, bounds and status. The same code runs in NumPy and in JAX."""

import math
from functools import reduce
from typing import Any, NamedTuple

from ..._base.arrays import centred_mean, constant, namespace
from ..edges.jumps import Jumps
from ..edges.plateaus import is_level
from ..integrand import Traits, halves
from ..result import UNDERFLOW, Status
from ..sums.moments import Moments, rescaled
from .bias import Lines
from .tails import Tail, judge_tail
from .terms import Multipliers, Sample, terms

# A map that may have lost this share of the mean of |f| to rounding has met a singularity that floats cannot resolve.
_MOST_DOUBT = 0.01


class Evidence(NamedTuple):
    """What a run saw, for each leaf. All but ``moments`` is in units of the largest of the replicates' shifts."""

    moments: list[Moments]
    plain: list[Moments] | None = None  # of the same net without nodes
    lines: list[Lines] | None = None
    jumps: Jumps | None = None  # without them, a jump may be as high as the range of the values
    rises: list[Any] | None = None  # off a plateau, beyond a kink
    steps: list[Any] | None = None  # what a remainder may be where no point has met it; it then covers jumps too


class Outcome(NamedTuple):
    """For one leaf: the fields of a `Result`, and what `quad` and the analysis need beside them."""

    value: Any
    error: Any
    stderr: Any
    bias: Any
    estimates: Any
    magnitude: Any  # the mean of |f|
    sampling: Any
    bias_error: Any
    rounding: Any
    tail: Any = 0.0  # the part of ``sampling`` that a heavy tail added


class _Flags(NamedTuple):
    """For one leaf: whether any entry has each fault."""

    nonfinite: Any
    unresolved: Any
    biased: Any


def verdict(
    traits: Traits, points: float, evidence: Evidence, underflows: Any, factors: Multipliers
) -> tuple[list[Outcome], Any]:
    """The outcome of each value, and the code of the status, for replicates of so many ``points``."""
    xp, count = namespace(evidence), len(traits.eps)
    moments = [rescaled(one, -1) for one in evidence.moments]
    blank = xp.stack([(one.magnitude == 0).all() for one in moments]).all() & (traits.scaled or not traits.smooth)
    leaves = (_sample(traits, points, evidence, moments, i, blank, factors) for i in range(count))
    samples, tails = zip(*leaves, strict=True)
    live = [xp.moveaxis(one.value, -1, 0) for one in moments[:count]]
    outcomes, flags = zip(
        *(_outcome(*leaf, factors) for leaf in zip(live, samples, tails, traits.eps, strict=True)), strict=True
    )
    if traits.posterior:
        ratios = (
            _ratio(outcomes[i], samples[i], outcomes[-1], samples[-1], traits.eps[i], factors) for i in range(count - 1)
        )
        outcomes = (*ratios, outcomes[-1])
    if traits.scaled:
        outcomes = _restored(outcomes, evidence.moments, moments, traits)

    code: Any = xp.asarray(int(Status.OK))
    for status, found in (
        (Status.BIAS_DOMINATES, xp.stack([leaf.biased for leaf in flags]).any()),
        (Status.UNRESOLVED, xp.stack([leaf.unresolved for leaf in flags]).any()),
        (Status.ALL_ZERO, blank),
        (UNDERFLOW, underflows),
        (Status.NONFINITE, xp.stack([leaf.nonfinite for leaf in flags]).any() | _negative(traits, moments)),
    ):
        code = xp.where(found, int(status), code)
    return list(outcomes), code.astype("int32")


def _sample(
    traits: Traits, points: float, evidence: Evidence, moments: list[Moments], i: int, blank: Any, factors: Multipliers
) -> tuple[Sample, Tail]:
    """Leaf ``i`` with the replicates along axis 0, and as a constant to JAX."""
    xp, one = namespace(evidence), constant(moments[i])
    estimates, extremes = xp.moveaxis(one.value, -1, 0), xp.moveaxis(one.extremes, -1, 1)
    magnitude = one.magnitude.mean(-1)
    # Where no step was seen, its height is taken to be 1 or the value, whichever is more.
    level = is_level(one) & traits.jumping[i]
    guess = xp.where(level, xp.maximum(magnitude, 1), (blank | traits.discrete[i]).astype(magnitude.dtype))
    jumps = evidence.jumps
    height = reduce(xp.maximum, (found[i] for found in (jumps and jumps.left, evidence.rises) if found), guess)
    doubt = constant(halves(moments)[1][i].magnitude).mean(-1) if traits.doubts else xp.zeros_like(magnitude)
    tail = judge_tail(
        estimates, extremes, magnitude, height, doubt, points, traits.eps[i], traits.fixed_nodes, factors.ripple
    )
    if evidence.steps is not None:
        height = xp.maximum(height, evidence.steps[i])
    elif traits.jumping[i] and jumps is None:
        height = xp.maximum(height, one.extremes.max(-1).sum(0))
    plain = None
    if evidence.plain is not None:
        plain = evidence.plain[i].value
        if one.shift is not None:
            plain = plain * xp.exp(evidence.plain[i].shift - one.shift[..., None]).astype(plain.dtype)
        plain = xp.moveaxis(plain, -1, 0)
    lines = None if evidence.lines is None else evidence.lines[i]
    tail = tail._replace(unresolved=tail.unresolved | (doubt > _MOST_DOUBT * magnitude))
    if jumps is not None:  # a wider sliver is met by points, and shows in their spread
        doubt = doubt + xp.minimum(jumps.sliver, factors.unseen).astype(doubt.dtype) * jumps.largest[i]
    return Sample(estimates, magnitude, height, tail.error, doubt, lines, plain), tail


def _outcome(estimates: Any, sample: Sample, tail: Tail, eps: float, factors: Multipliers) -> tuple[Outcome, _Flags]:
    xp, value, parts = namespace(sample), centred_mean(estimates), terms(sample, eps, factors)
    sound = xp.isfinite(constant(value)) & xp.isfinite(parts.bias.value) & xp.isfinite(sample.magnitude)
    outcome = Outcome(
        value=value,
        error=xp.where(sound, parts.error, math.inf),
        stderr=parts.stderr,
        bias=parts.bias.value,
        estimates=estimates,
        magnitude=sample.magnitude,
        sampling=parts.sampling,
        bias_error=parts.bias.error,
        rounding=parts.rounding,
        tail=sample.tail,
    )
    biased = parts.bias_dominates & (
        abs(parts.bias.value) > xp.asarray(factors.tolerated, parts.stderr.dtype) * sample.magnitude
    )
    return outcome, _Flags(~sound.all(), (tail.unresolved | parts.bias.blind).any(), biased.any())


def _ratio(top: Outcome, above: Sample, bottom: Outcome, below: Sample, eps: float, factors: Multipliers) -> Outcome:
    """The ratio r of two integrals A and B. As A - r B is linear, it has a bound; over the least B that bounds r."""
    xp = namespace(above)
    ratio = top.value / bottom.value.astype(top.value.dtype)
    r, size = constant(ratio), abs(constant(ratio))

    def residual(a: Any, b: Any, r: Any = r) -> Any:
        return a - r[None] * b.reshape(-1, *(1,) * r.ndim).astype(a.dtype)

    def added(a: Any, b: Any) -> Any:
        return -residual(-a, b, size) if b.ndim else a + size * b.astype(a.dtype)

    lines = None
    if above.lines and below.lines:
        pairs = zip((residual, added, added, residual), above.lines, below.lines, strict=True)
        lines = Lines(*(joined(a, b) for joined, a, b in pairs))
    plain = None if above.plain is None else residual(above.plain, below.plain)
    magnitude, height, tail, doubt = map(added, above[1:5], below[1:5])
    sample = Sample(residual(above.estimates, below.estimates), magnitude, height, tail, doubt, lines, plain)
    parts, total = terms(sample, eps, factors), constant(bottom.value)
    least = xp.maximum(abs(total) - bottom.error, 0).astype(size.dtype)
    return Outcome(
        value=ratio,
        error=xp.where((least > 0) & xp.isfinite(top.error), parts.error / least, math.inf),
        stderr=parts.stderr / abs(total).astype(size.dtype),
        bias=parts.bias.value / total.astype(r.dtype),
        estimates=ratio[None] + residual(top.estimates, bottom.estimates, ratio) / bottom.value.astype(r.dtype),
        magnitude=above.magnitude / abs(total).astype(size.dtype),
        sampling=parts.sampling / least,
        bias_error=parts.bias.error / least,
        rounding=parts.rounding / abs(total).astype(size.dtype),
    )


def _restored(
    outcomes: tuple[Outcome, ...], own: list[Moments], shared: list[Moments], traits: Traits
) -> tuple[Outcome, ...]:
    """Put the shifts back: take logarithms under ``log=True``, and of a posterior's evidence."""
    xp, restored = namespace(own), []
    for i, outcome in enumerate(outcomes):
        shift, is_ratio = shared[i].shift, traits.posterior and i < len(outcomes) - 1
        if is_ratio and not traits.log:  # the two shifts are one
            restored.append(outcome)
            continue
        # From each replicate's own units, in which it cannot underflow.
        estimates = xp.moveaxis(xp.log(own[i].value) + own[i].shift, -1, 0)
        if is_ratio:
            estimates = estimates - (xp.log(outcomes[-1].value) + shared[-1].shift).astype(shift.dtype)
            shift = shift - shared[-1].shift.astype(shift.dtype)
        restored.append(_logarithm(outcome, shift, abs(shared[i].shift) * traits.eps[i])._replace(estimates=estimates))
    return tuple(restored)


def _logarithm(outcome: Outcome, shift: Any, rounding: Any) -> Outcome:
    """The interval's ends are transformed, and the farther one counts, which allows for the bias of a logarithm."""
    xp, size = namespace(outcome), constant(outcome.value)
    relative = xp.where(size > 0, outcome.error / size, math.inf)
    return outcome._replace(
        value=xp.log(outcome.value) + shift,
        error=xp.where(relative < 1, rounding - xp.log1p(-xp.minimum(relative, 1)), math.inf),
        stderr=outcome.stderr / size,
        bias=outcome.bias / size,
        magnitude=xp.ones_like(size),
        sampling=outcome.sampling / size,
        bias_error=outcome.bias_error / size,
        rounding=outcome.rounding / size + rounding,
    )


def _negative(traits: Traits, moments: list[Moments]) -> Any:
    """Whether a logarithm is wanted of a negative integral, as reversed limits give."""
    logged = moments[: len(traits.eps)] if traits.log else moments[len(traits.eps) - 1 :][: traits.posterior]
    return namespace(moments).asarray([(constant(one.value).mean(-1) < 0).any() for one in logged], bool).any()
