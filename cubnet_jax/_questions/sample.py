"""Weighted samples from a rule."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base import checks
from .._base.warning import IntegrationWarning
from .._engine.integrand import AnyMeasure
from .._engine.integrate import MAX_REPLICATES
from .._engine.rule import Rule, check_rule
from .._engine.sums.blocks import platform
from .._engine.sums.moments import largest_log
from .._measures.posterior import Posterior
from .._nets.points import MAX_ENTRIES
from .._tracing import integrand_jit
from .cloud import Cloud, cloud, distribution_rule, weighted

# Weights that are worth fewer equal ones than this, and than a tenth of their number, make no usable histogram.
_FEW_POINTS = 100


def sample(
    rule: Rule, *, key: Array, measure: AnyMeasure | None = None, replicates: int = 32, dtype: Any = None
) -> tuple[Any, Array]:
    """Points and weights that represent the whole measure, for histograms and plots. Works under ``jit``.

    The rule's learnt maps place the points. Its nodes, its grids and maps that follow the edges of some f are left
    out. The arguments are those of `integrate`.

    Returns
    -------
    points : shape (replicates, n, ...)
        What ``f`` would receive. n is at most ``2**m``.
    weights : shape (replicates, n)
        ``(weights * f(points)).sum(1)`` has an estimate of the integral from each replicate. So a row adds up to
        about 1, or to the volume of a `Box`. Under `Posterior` the mean of those sums is exactly 1.

    Warns
    -----
    IntegrationWarning
        Outside ``jit``, if a few points have all the weight, or if a weight is not finite.

    Examples
    --------
    >>> posterior = cn.Posterior(lambda t: -(t[0] - 1) ** 2 / 2, cn.Normal())
    >>> x, w = cn.sample(cn.Rule(cn.sobol(1, 8)), key=jax.random.key(0), measure=posterior)
    >>> x.shape, round(float(np.average(x[..., 0] < 0.5, weights=w)), 2)
    ((32, 256, 1), 0.5)
    """
    rule, key = check_rule(rule), checks.prng_key(key)
    replicates = checks.integer("replicates", replicates, 1, MAX_REPLICATES)
    if replicates * rule.net.dim << rule.net.m > MAX_ENTRIES:
        raise ValueError(
            f"rule has 2**{rule.net.m} points of dimension {rule.net.dim}, and {replicates} replicates of them are "
            "more than the limit of 2**30 entries. Take fewer, or let quantile or integrate stream them."
        )
    base = weighted(lambda x: x, rule, checks.float_dtype(dtype), (), measure)
    drawn = cloud(base, distribution_rule(rule), key, replicates)
    points, weights, effective = _held(drawn, isinstance(measure, Posterior), platform(None) == "cpu")
    if not checks.is_traced(effective) and not effective >= min(_FEW_POINTS, weights.size / 10):
        cause = f"are worth {effective:.0f} equal ones" if effective > 0 else "are all zero, or not finite"
        warnings.warn(
            f"The weights of the {weights.size:,} points {cause}. Check the measure, and take the rule from "
            "tune(lambda x: x, dim, m, measure=measure), which finds where it lives.",
            IntegrationWarning,
            stacklevel=2,
        )
    return points, weights


@integrand_jit(1, 2)
def _held(drawn: Cloud, normalised: bool, cpu: bool) -> tuple[Any, Array, Array]:
    """The points, their weights, and Kish's effective sample size."""
    values, signs, logs = drawn.block(0, drawn.m, cpu)
    shift = largest_log(logs.ravel(), 0)[0]
    relative = signs * jnp.exp(logs - shift)
    weights = relative / relative.sum(1).mean() if normalised else signs * jnp.exp(logs) * 2.0**-drawn.m
    points = drawn.integrand.traits.tree.unflatten([jnp.moveaxis(leaf, (-2, -1), (0, 1)) for leaf in values])
    return points, weights, jax.lax.stop_gradient(relative.sum() ** 2 / (relative**2).sum())
