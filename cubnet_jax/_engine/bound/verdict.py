"""From what a run saw to its values, bounds and status. The same code runs in NumPy and in JAX."""

import math
from functools import partial
from typing import Any, NamedTuple

from ..._base.arrays import by_entries, centred_mean, constant, namespace
from ..integrand import Traits, halves
from ..result import BETWEEN_NODES, UNDERFLOW, Status
from ..sums.moments import Moments, rescaled
from .bias import Bias, node_bias
from .error_budget import BIAS_MARGIN, ErrorBudget, Region
from .evidence import Evidence, Observed, Terms
from .lines import Lines
from .regions import found_step, regions
from .sampling import interval
from .tails import judge_tail

# If this share of the mean of |f| may lie where no point can go, the integral is not resolved.
MOST_LOST = 0.01


class Outcome(NamedTuple):
    """For one leaf: the fields of a `Result`, and what `quad` and the analysis need beside them."""

    value: Any
    error: Any
    stderr: Any
    bias: Any
    estimates: Any
    magnitude: Any  # the mean of |f|
    scatter: Any  # the interval of the replicates and the unseen regions: all that more points would shrink
    bias_error: Any  # the half-width of the interval for ``bias``
    rounding: Any
    tail: Any = 0.0  # the part of ``scatter`` that a heavy tail added


class _Faults(NamedTuple):
    """For one leaf: whether any entry has each."""

    nonfinite: Any
    between_nodes: Any
    biased: Any
    unresolved: Any = False


def verdict(
    traits: Traits, points: Any, untuned_nodes: bool, evidence: Evidence, underflows: Any, terms: Terms
) -> tuple[list[Outcome], Any]:
    """The outcome of each value, and the code of the status, for replicates of so many ``points``.

    ``untuned_nodes`` is as in `judge_tail`.
    """
    xp, moments = namespace(evidence), [rescaled(one, -1) for one in evidence.moments]
    # A smooth f that is zero at every point is zero, unless it has underflowed.
    all_zero = xp.stack([(one.magnitude == 0).all() for one in moments]).all() & (traits.scaled or not traits.smooth)
    leaves, outcomes, faults = [], [], []
    for leaf, eps in enumerate(traits.eps):
        observed, unresolved = _observed(traits, points, untuned_nodes, evidence, moments, leaf, all_zero, terms)
        outcome, own = _outcome(xp.moveaxis(moments[leaf].value, -1, 0), observed, eps, terms)
        leaves.append(observed)
        outcomes.append(outcome)
        faults.append(own._replace(unresolved=unresolved.any()))
    if traits.posterior:
        for leaf, eps in enumerate(traits.eps[:-1]):
            outcomes[leaf] = _ratio(outcomes[leaf], leaves[leaf], outcomes[-1], leaves[-1], eps, terms)
    if traits.scaled:
        outcomes = _restored(outcomes, evidence.moments, moments, traits)

    code: Any = xp.asarray(int(Status.OK))
    for status, found in (  # the last that is found counts
        (Status.BIAS_DOMINATES, xp.stack([one.biased for one in faults]).any()),
        (BETWEEN_NODES, xp.stack([one.between_nodes for one in faults]).any()),
        (Status.UNRESOLVED, xp.stack([one.unresolved for one in faults]).any()),
        (Status.ALL_ZERO, all_zero),
        (UNDERFLOW, underflows),
        (Status.NONFINITE, xp.stack([one.nonfinite for one in faults]).any() | _negative(traits, moments)),
    ):
        code = xp.where(found, int(status), code)
    return outcomes, code.astype("int32")


def _bounded(observed: Observed, eps: float, terms: Terms) -> tuple[Outcome, Bias]:
    """One mean, with the total of its error budget."""
    xp, magnitude = namespace(observed), observed.magnitude
    stderr, width = by_entries(partial(interval, t=terms.t), magnitude.shape, observed.estimates, magnitude)
    # Differences below the least normal number are flushed to zero.
    flushed = xp.where(magnitude > 0, xp.finfo(stderr.dtype).tiny, xp.zeros_like(stderr))
    rounding = xp.asarray(terms.rounding * eps, stderr.dtype) * magnitude + flushed + observed.truncation
    budget = ErrorBudget(width + observed.tail, 0.0, rounding, observed.regions, terms.missable)
    scatter = budget.sampling + budget.unseen
    bias = node_bias(observed, scatter, eps, terms)
    # The replicates and the estimate of the bias are independent samples.
    budget = budget._replace(
        sampling=xp.hypot(budget.sampling, bias.error), bias=BIAS_MARGIN * abs(bias.value) + bias.shortfall
    )
    outcome = Outcome(
        value=centred_mean(observed.estimates),
        error=budget.total,
        stderr=stderr,
        bias=bias.value,
        estimates=observed.estimates,
        magnitude=magnitude,
        scatter=scatter,
        bias_error=bias.error,
        rounding=rounding,
        tail=observed.tail,
    )
    return outcome, bias


def _observed(
    traits: Traits,
    points: Any,
    untuned_nodes: bool,
    evidence: Evidence,
    moments: list[Moments],
    leaf: int,
    all_zero: Any,
    terms: Terms,
) -> tuple[Observed, Any]:
    """One leaf, as a constant to JAX; and which of its entries a few points carry, or floats cannot resolve."""
    xp, own = namespace(evidence), constant(moments[leaf])
    estimates, extremes = xp.moveaxis(own.value, -1, 0), xp.moveaxis(own.extremes, -1, 1)
    magnitude, step = own.magnitude.mean(-1), found_step(traits, evidence, leaf, own, all_zero)
    truncation = constant(halves(moments)[1][leaf].magnitude).mean(-1) if traits.truncated else xp.zeros_like(magnitude)
    judge = partial(judge_tail, points=points, eps=traits.eps[leaf], untuned_nodes=untuned_nodes, misfit=terms.misfit)
    tail = by_entries(judge, magnitude.shape, estimates, extremes, magnitude, step, truncation)
    plain = None
    if evidence.plain is not None:
        plain = evidence.plain[leaf].value
        if own.shift is not None:
            plain = plain * xp.exp(evidence.plain[leaf].shift - own.shift[..., None]).astype(plain.dtype)
        plain = xp.moveaxis(plain, -1, 0)
    lines = None if evidence.lines is None else evidence.lines[leaf]
    unseen = regions(traits, evidence, leaf, own, step, terms)
    lost = truncation
    if terms.log_losses is not None:
        lost = lost + xp.exp(terms.log_losses[leaf] - (0 if own.shift is None else own.shift))
    observed = Observed(estimates, magnitude, tail.error, lost, unseen, lines, plain)
    return observed, tail.unresolved | (truncation > MOST_LOST * magnitude)


def _outcome(estimates: Any, observed: Observed, eps: float, terms: Terms) -> tuple[Outcome, _Faults]:
    """``estimates`` are the observed ones, with their derivatives."""
    xp, (outcome, bias) = namespace(observed), _bounded(observed, eps, terms)
    sound = xp.isfinite(outcome.value) & xp.isfinite(bias.value) & xp.isfinite(observed.magnitude)
    # A bias is a fault if it is clearly more than its own noise, than all other errors, and than the rule accepts.
    tolerated = xp.asarray(terms.tolerated_bias, outcome.stderr.dtype) * observed.magnitude
    biased = abs(bias.value) > xp.maximum(xp.maximum(2 * bias.error, outcome.scatter + outcome.rounding), tolerated)
    error = xp.where(sound, outcome.error, math.inf)
    outcome = outcome._replace(value=centred_mean(estimates), error=error, estimates=estimates)
    return outcome, _Faults(~sound.all(), bias.unresolved.any(), biased.any())


def _ratio(top: Outcome, above: Observed, bottom: Outcome, below: Observed, eps: float, terms: Terms) -> Outcome:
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
    both = zip(above.regions, below.regions, strict=True)
    observed = Observed(
        estimates=residual(above.estimates, below.estimates),
        magnitude=added(above.magnitude, below.magnitude),
        tail=added(above.tail, below.tail),
        truncation=added(above.truncation, below.truncation),
        regions=[Region(added(a.height, b.height), a.probability) for a, b in both],
        lines=lines,
        plain=None if above.plain is None else residual(above.plain, below.plain),
    )
    linear, total = _bounded(observed, eps, terms)[0], constant(bottom.value)
    least = xp.maximum(abs(total) - bottom.error, 0).astype(size.dtype)
    return Outcome(
        value=ratio,
        error=xp.where((least > 0) & xp.isfinite(top.error), linear.error / least, math.inf),
        stderr=linear.stderr / abs(total).astype(size.dtype),
        bias=linear.bias / total.astype(r.dtype),
        estimates=ratio[None] + residual(top.estimates, bottom.estimates, ratio) / bottom.value.astype(r.dtype),
        magnitude=above.magnitude / abs(total).astype(size.dtype),
        scatter=linear.scatter / least,
        bias_error=linear.bias_error / least,
        rounding=linear.rounding / abs(total).astype(size.dtype),
        tail=linear.tail / abs(total).astype(size.dtype),
    )


def _restored(outcomes: list[Outcome], own: list[Moments], shared: list[Moments], traits: Traits) -> list[Outcome]:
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
    return restored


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
        scatter=outcome.scatter / size,
        bias_error=outcome.bias_error / size,
        rounding=outcome.rounding / size + rounding,
    )


def _negative(traits: Traits, moments: list[Moments]) -> Any:
    """Whether a logarithm is wanted of a negative integral, as reversed limits give."""
    values = moments[: len(traits.eps)]
    logged = values if traits.log else values[-1:] if traits.posterior else []
    return namespace(moments).asarray([(constant(one.value).mean(-1) < 0).any() for one in logged], bool).any()
