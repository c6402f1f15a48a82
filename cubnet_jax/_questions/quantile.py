"""Quantiles, and means beyond them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from .._base import checks, random
from .._engine.bound.error_budget import Region
from .._engine.edges.heights import jump_heights
from .._engine.host import Ledger
from .._engine.integrand import AnyMeasure, Integrand
from .._engine.integrate import MAX_REPLICATES, check_confidence
from .._engine.result import Result, Status, warn_if_failed
from .._engine.rule import Rule, check_rule
from .._engine.sums import blocks
from .._engine.sums.mesh import check_mesh, fit_for
from .._engine.sums.stream import check_budget
from .._engine.work import count_work
from .._maps.learnt import Map
from .._tracing import Demand, integrand_jit
from .cloud import Cloud, cloud, distribution_rule, weighted
from .inversion import Found
from .level_set import moving
from .sweep import Settings, evaluations, sweep

# Blocks are counted in 32 bits.
_MOST_BLOCK_BITS = 30
_ADVICE = {
    Status.UNRESOLVED: (
        "Too few points lie beyond the level q, or a few of them carry the weight or the tail, so the bound is "
        "infinite or not to be trusted. Use more points, or a rule that puts more of them there: one from tune, for "
        "the Posterior or for a function that is large in that tail."
    ),
    Status.NONFINITE: (
        "f gave NaN, the result is infinite, q is not strictly between 0 and 1, or the weights of the measure are "
        "negative, non-finite or all zero. Look for a domain error in f, and check q and the measure."
    ),
}


def quantile(
    f: Callable[..., Any],
    rule: Rule,
    q: ArrayLike,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    replicates: int = 32,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """The least t with ``P(f <= t) >= q``, for each output of ``f``: a value at risk, or an end of a credible interval.

    The measure is normalised, and all replicates are pooled. The rule's nodes, its grids and maps that follow the
    edges of f are left out. It works under ``jit`` and ``vmap``, in about one pass over the points and in memory that
    does not grow with their number. Derivatives reach q, ``args``, the measure and whatever ``f`` closes over. They are
    smoothed over a window that shrinks as points are added, so they have fewer digits than the value, and no bound.
    Arguments not listed are those of `integrate`.

    Parameters
    ----------
    q : float or array
        Levels strictly between 0 and 1. As in NumPy, their axes come before those of each output.
    log : bool
        Makes no difference here, since the quantile of a logarithm is the logarithm of the quantile.

    Returns
    -------
    Result
        If too few points lie beyond a level, its bound is infinite and the status `Status.UNRESOLVED`.

    References
    ----------
    R. S. Woodruff, Confidence intervals for medians and other position measures, JASA 47 (1952).

    Examples
    --------
    >>> rule = cn.Rule(cn.sobol(1, 10))
    >>> res = cn.quantile(lambda z: z[0], rule, [0.5, 0.975], key=jax.random.key(0), measure=cn.Normal(1.0))
    >>> res.value.round(2).tolist()
    [1.0, 2.96]
    """
    options = (key, args, measure, replicates, confidence, mesh, block_size, dtype)
    _check_log(log)
    return warn_if_failed(_answer(False, f, rule, q, *options))


def shortfall(
    f: Callable[..., Any],
    rule: Rule,
    q: ArrayLike,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    replicates: int = 32,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """The mean of ``f`` above its quantile q: the expected shortfall, or conditional value at risk.

    That is the mean of the quantiles from q to 1, so an atom counts with the part of it that lies above q. For the
    lower tail, negate ``f``. The bound allows for the jumps of ``f`` that no point meets, which are searched for as in
    `integrate`. If ``f`` may have a kink or a jump, and no point exceeds its median, a rare loss of any size may have
    been missed, and the status is `Status.UNRESOLVED`. The rest is as in `quantile`, but that ``log=True`` takes a
    second pass.
    """
    options = (key, args, measure, replicates, confidence, mesh, block_size, dtype)
    if not _check_log(log):
        return warn_if_failed(_answer(True, f, rule, q, *options))
    # In units of the highest quantile, the values that matter neither overflow nor underflow.
    first = _answer(False, f, rule, _levels(q, checks.float_dtype(dtype)).max(), *options)
    units = jax.tree.map(lambda top: jnp.where(top > -np.inf, top, 0), lax.stop_gradient(first.value))
    scaled = _answer(True, lambda *own: jax.tree.map(lambda y, s: jnp.exp(y - s), f(*own), units), rule, q, *options)
    logged = scaled._replace(_code=np.int32(0)).apply(
        lambda value: jax.tree.map(lambda y, s: jnp.log(y) + jnp.broadcast_to(s, y.shape), value, units)
    )
    code = jnp.maximum(scaled._code, logged._code)
    return warn_if_failed(logged._replace(_code=code, evaluations=first.evaluations + scaled.evaluations))


def _check_log(log: Any) -> bool:
    if not isinstance(log, bool | np.bool_):
        raise TypeError(f"log must be True or False, got {log!r}. It says whether f returns a logarithm.")
    return bool(log)


def _levels(q: Any, dtype: np.dtype) -> Any:
    traced = checks.is_traced(q)
    levels = jnp.asarray(q) if traced else np.asarray(q)
    if levels.dtype.kind not in "fiu" or not levels.size:
        raise TypeError(f"q must be a level between 0 and 1, or an array of them, got {q!r}.")
    levels = levels.astype(dtype)
    if not traced and not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1 in {dtype}, got {q!r}. For 99% pass 0.99.")
    return levels


def _answer(
    shortfall: bool,
    f: Callable[..., Any],
    rule: Rule,
    q: Any,
    key: Array,
    args: Any,
    measure: AnyMeasure | None,
    replicates: int,
    confidence: float,
    mesh: Mesh | None,
    block_size: int | None,
    dtype: Any,
) -> Result:
    rule, key, mesh, dtype = check_rule(rule), checks.prng_key(key), check_mesh(mesh), checks.float_dtype(dtype)
    check_budget(rule.net.m)
    replicates, confidence = checks.integer("replicates", replicates, 1, MAX_REPLICATES), check_confidence(confidence)
    q = _levels(q, dtype)
    with Ledger() as ledger:
        base, rule = weighted(f, rule, dtype, args, measure), distribution_rule(rule)
        base, rule, key, q = fit_for(mesh, (base, rule, key, q))
        drawn = cloud(base, rule, key, replicates)
    # A quantile needs no search: however high a jump of f is, that of its distribution function is the weight.
    searched = count_work(base, rule, replicates).jumps if shortfall else 0
    search = _JumpSearch(base, rule.maps, key) if searched else None
    plan = blocks.plan(drawn.integrand, drawn.m, None, replicates, block_size, mesh)
    plan = plan._replace(width=max(plan.width, q.size * drawn.fan * sum(map(math.prod, drawn.shapes))))
    bits, derivative_bits = (
        max(min(one.bits, drawn.m), drawn.m - _MOST_BLOCK_BITS)
        for one in (plan, plan._replace(demand=Demand(differentiated=True)))
    )
    with ledger.raising():
        result = _result(Settings(bits, derivative_bits, plan.cpu, mesh, confidence, shortfall), drawn, q, search)
        result = result._replace(evaluations=result.evaluations + searched)
        if ledger.used and not checks.is_traced(result):
            result = jax.block_until_ready(result)._replace(evaluations=ledger.calls)
    return result if checks.is_traced(result._code) else result._replace(_advice=_ADVICE.get(result.status))


class _JumpSearch(NamedTuple):
    """What `jump_heights` takes."""

    base: Integrand
    maps: tuple[Map, ...]
    key: Array  # that of the call


def _jump_regions(search: _JumpSearch, found: Found, q: Array, replicates: int, log_weight: Array) -> list[Region]:
    """For a shortfall, with heights of shape (levels, outputs). ``log_weight`` is that of the mean weight.

    With the normalised weight w, ``w max(f - t, 0)`` jumps by at most the jump of ``w f`` and ``|t|`` times that of w.
    """
    base, maps, key = search
    shifts = [jnp.full(out.shape, log_weight, out.dtype) for out in base.outputs]
    jumps = jump_heights(*lax.stop_gradient((base, maps)), shifts, random.split(key, replicates + 1)[-1])
    dtype, regions = found.quantile.dtype, []
    for *of_values, of_weight in zip(*map(jumps.regions, range(len(shifts))), strict=True):
        heights = jnp.concatenate([one.height.astype(dtype).ravel() for one in of_values])
        height = heights[None] + abs(found.quantile) * of_weight.height.astype(dtype)
        regions.append(Region(height / (1 - q.astype(dtype))[:, None], of_weight.probability))
    return regions


@integrand_jit(0)
def _result(settings: Settings, drawn: Cloud, q: Array, search: _JumpSearch | None) -> Result:
    levels = jnp.where((q > 0) & (q < 1), q, np.nan).ravel()
    found, shift, log_weight = sweep(settings, *lax.stop_gradient((drawn, levels)))
    budget = found.budget
    if search is not None:
        unseen = _jump_regions(search, found, lax.stop_gradient(levels), drawn.replicates, log_weight)
        budget = budget._replace(regions=[*budget.regions, *unseen])
    if (logs := drawn.integrand.log_losses) is not None:  # A loss from the mean may all come from the nearer tail.
        losses = jnp.exp(jnp.concatenate([leaf.astype(shift.dtype).ravel() for leaf in logs[:-1]]) - log_weight)
        tails = lax.stop_gradient(1 - levels if settings.shortfall else jnp.minimum(levels, 1 - levels))
        budget = budget._replace(rounding=budget.rounding + losses[None] / tails.astype(shift.dtype)[:, None])
    found = found._replace(value=jnp.where(jnp.isnan(levels)[:, None], np.nan, found.value))
    value, estimates = moving(settings, drawn, levels, found, shift)
    finite = jnp.isfinite(found.value)
    bounded = finite & ~found.unbounded & ~jnp.isnan(budget.total)
    code = jnp.where(found.unresolved.any(), int(Status.UNRESOLVED), int(Status.OK))
    code = jnp.where(finite.all(), code, int(Status.NONFINITE))

    def shaped(array: Array) -> Any:
        """From (..., levels, outputs) to the structure of f's output."""
        parts = jnp.split(array, np.cumsum([math.prod(shape) for shape in drawn.shapes])[:-1], -1)
        leaves = (part.reshape(array.shape[:-2] + q.shape + own) for part, own in zip(parts, drawn.shapes, strict=True))
        return drawn.integrand.traits.tree.unflatten(leaves)

    return Result._build(
        value=shaped(value),
        error=shaped(jnp.where(bounded, budget.total, np.inf)),
        stderr=shaped(found.stderr),
        bias=shaped(jnp.zeros_like(found.value)),
        estimates=shaped(jnp.moveaxis(estimates, -1, 0)),
        _code=code.astype(np.int32),
        rule=None,
        evaluations=evaluations(drawn, settings.bits),
        confidence=settings.confidence,
    )
