"""Replicates of a rule, and their error bound."""

import math
import numbers
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike
from scipy.special import stdtrit

from .._base import checks, random
from .._base.arrays import centred_mean
from .._maps.chart import MeasureLike
from . import blocks, bound
from .bias import Lines, count_anchors, fine_steps, line_bias, line_points
from .integrand import Integrand, trace
from .jumps import SEGMENTS, jump_evaluations, largest_jumps
from .mesh import check_mesh, spread
from .result import Result, Status, warn_if_failed
from .rule import Rule, check_rule
from .stream import Means, check_budget, scrambled_means

MAX_REPLICATES = 2**20


class Work(NamedTuple):
    """The static sizes of one call."""

    replicates: int
    anchors: int  # of the lines that measure the node bias
    plain: bool  # whether the bias is also measured against replicates without nodes
    jumps: bool  # whether f is searched for jumps
    evaluations: int


class Parts(NamedTuple):
    """For each output leaf: the mean of |f|, and the parts of the bound."""

    magnitude: list[Array]
    sampling: list[Array]
    bias_error: list[Array]
    rounding: list[Array]


def integrate(
    f: Callable[..., Any],
    rule: Rule,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: MeasureLike | None = None,
    replicates: int = 32,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Integrate ``f`` with independent scramblings of a rule, and bound the error.

    A pure function: ``jit``, ``vmap``, ``grad``, ``jvp`` and ``hessian`` apply, through ``args``, the
    measure and whatever ``f`` closes over. Memory does not grow with the number of points.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` at one point of shape (dim,), returning any pytree of arrays.
    rule : Rule
        Its net may have up to ``2**40`` points.
    key : JAX random key
        Typed or legacy. With more replicates the earlier ones stay the same.
    args : tuple
        Further arguments of ``f``. New numbers of the same shape need no new compilation.
    measure : Box, Normal, Brownian or another Measure, optional
        By default the unit cube.
    replicates : int
        With one there is a value but no finite bound.
    confidence : float
        Level of ``Result.error``.
    mesh : jax.sharding.Mesh, optional
        Devices to deal the replicates over. The result is the same to rounding.
    block_size : int, optional
        Points of each replicate held at once, rounded down to a power of two. By default it suits the backend.
    dtype : float32 or float64, optional
        Of the points; by default JAX's.

    Warns
    -----
    IntegrationWarning
        Outside ``jit``, when the status is not `Status.OK`.

    Examples
    --------
    >>> rule = cn.Rule(cn.sobol(3, 12), cn.kuperberg_nodes(4))
    >>> res = cn.integrate(lambda x: jnp.exp(x.sum() / 8), rule, key=jax.random.key(0))
    >>> bool(abs(res.value - (8 * np.expm1(1 / 8)) ** 3) <= res.error < 1e-14)
    True
    """
    rule, key, mesh = check_rule(rule), checks.prng_key(key), check_mesh(mesh)
    check_budget(rule.net.m)
    replicates = checks.integer("replicates", replicates, 1, MAX_REPLICATES)
    confidence = check_confidence(confidence)
    integrand = trace(f, rule.net.dim, checks.float_dtype(dtype), args, measure)
    return warn_if_failed(run(integrand, rule, key, replicates, confidence, mesh, block_size)[0])


def check_confidence(confidence: Any) -> float:
    """Return ``confidence`` if it is a probability."""
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(f"confidence must be a float between 0 and 1, got {confidence!r}. For 95% pass 0.95.")
    return float(confidence)


def count_work(integrand: Integrand, m: int, p: int | None, replicates: int) -> Work:
    """Decide what the bound needs beyond the replicates, for ``2**m`` points and ``2**p`` nodes."""
    main = replicates << m
    anchors, plain, evaluations = 0, False, main
    if p is not None and replicates > 1:
        anchors = count_anchors(integrand, p, main)
        # Lines are noisy across kinks and jumps, where the plain net is as accurate as the nodes anyway.
        plain = anchors == 0 or not integrand.traits.smooth
        evaluations += anchors * integrand.dim * line_points(p) + plain * main
    jumps = integrand.traits.may_jump and replicates > 1
    return Work(replicates, anchors, plain, jumps, evaluations + jumps * jump_evaluations(integrand.dtype))


def run(
    integrand: Integrand,
    rule: Rule,
    key: Array,
    replicates: int,
    confidence: float,
    mesh: Mesh | None = None,
    block_size: int | None = None,
) -> tuple[Result, Parts]:
    """`integrate` on checked arguments, without warning."""
    work = count_work(integrand, rule.net.m, rule.nodes.p if rule.nodes else None, replicates)
    factors = bound.Multipliers(
        replicates=float(stdtrit(max(replicates - 1, 1), (1 + confidence) / 2)),
        anchors=float(stdtrit(max(work.anchors - 1, 1), (1 + confidence) / 2)),
        unseen=-math.log1p(-confidence) / replicates,
        # A measure's weight is typically a product of dim rounded factors, the same at every point.
        rounding=2 + integrand.traits.weighted * math.sqrt(integrand.dim) / 2,
    )
    plan = blocks.plan(integrand, rule.net.m, rule.nodes, replicates, block_size, mesh)
    fields, code = _compiled_run(integrand, rule, key, factors, work, plan, mesh)
    parts = Parts(*map(fields.pop, Parts._fields))
    trees = {name: integrand.unflatten(leaves) for name, leaves in fields.items()}
    return Result._build(**trees, _code=code, rule=None, evaluations=work.evaluations, confidence=confidence), parts


@partial(jax.jit, static_argnums=(4, 5, 6))
def _compiled_run(
    integrand: Integrand,
    rule: Rule,
    key: Array,
    factors: bound.Multipliers,
    work: Work,
    plan: blocks.Plan,
    mesh: Mesh | None,
) -> tuple[dict[str, list[Array]], Array]:
    keys = random.split(key, work.replicates + 1)

    def replicate(integrand: Integrand, rule: Rule) -> Means:
        def means(shared: tuple[Integrand, Rule], keys: Array, plan: blocks.Plan) -> Means:
            return scrambled_means(shared[0], shared[1].net, shared[1].nodes, keys, shared[1].scramble, plan)

        return spread(blocks.planned(means, plan), (integrand, rule), keys[:-1], mesh)

    means = replicate(integrand, rule)
    integrand, rule, fixed = lax.stop_gradient((integrand, rule, means))
    plain = replicate(integrand, Rule(rule.net)).value if work.plain else None
    lines = jumps = None
    if work.anchors or work.jumps:
        anchors = random.uniform(keys[-1], (max(work.anchors, SEGMENTS), integrand.dim), integrand.dtype)
        if rule.nodes and work.anchors:
            lines = line_bias(integrand, [rule.nodes.values], anchors[: work.anchors], plan.cpu, mesh)
        if work.jumps:
            jumps = largest_jumps(integrand, anchors[:SEGMENTS], plan.cpu)

    fields, code = _bounds(integrand, rule, fixed, plain, lines, jumps, factors)
    return fields | {"value": list(map(centred_mean, means.value)), "estimates": means.value}, code


def _bounds(
    integrand: Integrand,
    rule: Rule,
    means: Means,
    plain: list[Array] | None,
    lines: Lines | None,
    jumps: list[Array] | None,
    factors: bound.Multipliers,
) -> tuple[dict[str, list[Array]], Array]:
    """The fields ``error``, ``stderr`` and ``bias``, those of `Parts`, and the status."""
    traits = integrand.traits
    fields: dict[str, list[Array]] = defaultdict(list)
    finite, biased = jnp.array(True), jnp.array(False)
    all_zero = jnp.array([not traits.smooth, *((size == 0).all() for size in means.magnitude)]).all()
    for i, estimates in enumerate(means.value):
        value, magnitude = centred_mean(estimates), means.magnitude[i].mean(0)
        stderr, width = bound.interval(estimates, magnitude, factors.replicates)
        height = jnp.maximum(jumps[i] if jumps else 0, (all_zero | traits.discrete[i]).astype(stderr.dtype))
        missed = factors.unseen * 2.0**-rule.net.m * height
        sampling = width + missed

        bias = bound.Bias(jnp.zeros_like(value), jnp.zeros_like(stderr))
        if lines and rule.nodes:
            bias = bound.bias_from_lines(lines.bias[i][..., 0], lines.magnitude[i], magnitude, factors)
            # Between them the fine rules place a jump to within this, even if they all agree.
            bias = bias._replace(error=bias.error + height / (len(lines.bias[i]) * fine_steps(rule.nodes.p)))
        if plain:
            compared = bound.bias_from_plain(value, plain[i], magnitude, factors)
            compared = compared._replace(error=compared.error + missed)
            bias = bound.tighter(bias, compared, sampling) if lines else compared

        rounding = bound.rounding_error(magnitude, traits.eps[i], factors)
        sound = jnp.isfinite(value) & jnp.isfinite(bias.value) & jnp.isfinite(magnitude)
        error = jnp.where(sound, bound.total_error(sampling, bias, rounding), jnp.inf)
        names = ("error", "stderr", "bias", *Parts._fields)
        for name, leaf in zip(
            names, (error, stderr, bias.value, magnitude, sampling, bias.error, rounding), strict=True
        ):
            fields[name].append(leaf)
        finite &= sound.all()
        biased |= bound.bias_dominates(sampling, bias, rounding).any()
    code = jnp.where(biased, int(Status.BIAS_DOMINATES), jnp.where(all_zero, int(Status.ALL_ZERO), int(Status.OK)))
    return dict(fields), jnp.where(finite, code, int(Status.NONFINITE)).astype(jnp.int32)
