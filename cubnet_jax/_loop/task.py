"""What the loop is asked to do, and what a ladder answers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._engine.bound.error_budget import missable
from .._engine.bound.evidence import Evidence, Terms
from .._engine.bound.known import KnownRegions
from .._engine.bound.verdict import MOST_LOST, Outcome, verdict
from .._engine.edges.jumps import Jumps
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.run import known_heights
from .._engine.sums import blocks
from .._engine.sums.moments import Moments, rescaled
from .._engine.tolerance import Tolerance, excess
from .._tracing import operations

# Differences of up to so many eps times the mean of |f| may be rounding, which no rule removes.
NOISE = 16
# A bound that is not to be trusted seldom falls short by this factor.
_NEGLIGIBLE = 10
# On a CPU a step of so many operations hides what the loop itself costs. Its idle lanes waste no more than that.
_CPU_STEP_OPERATIONS = 2**19
# More points than this would leave the cache.
_CPU_STEP_POINTS = 2**13
# The same for an accelerator,
_ACCELERATOR_STEP_OPERATIONS = 2**27
_ACCELERATOR_STEP_POINTS = 2**21
# which fewer points than this do not fill.
_ACCELERATOR_LEAST_POINTS = 2**17


class Member(NamedTuple):
    """One integral. The leaves of the integrand come first."""

    integrand: Integrand  # under the maps of the rule
    key: Any  # the data of one
    tolerance: Tolerance
    rounding: Any  # as in `Terms`
    unseen: KnownRegions | None  # as in `Rule`
    curvature: Any = None  # as in `PeakShapes`, if those are what is unseen
    jumps: Jumps | None = None  # as in `Evidence`
    rises: list[Any] | None = None  # from `plateaus.all_rises`
    least: Any = 0  # the evaluations before which it may not end
    vouched: Any = False  # whether it is the derivative of a result whose status is OK


class Options(NamedTuple):
    """What is static, and the same for all members."""

    replicates: int
    confidence: float
    budget: int  # evaluations for each member
    terms: Terms  # but for those that go with the member, or with the size of a rung
    scramble: str
    interlacing: int
    learns: bool  # whether it may rotate normal coordinates
    platform: str
    mesh: Mesh | None
    derivative: bool = False  # whether the integral is the derivative of another


class Answer(NamedTuple):
    """A result of one ladder. Arrays with one axis run over the entries of all leaves."""

    fields: list[tuple[Array, ...]]  # the first five of each leaf's `Outcome`
    code: Array  # OK if the bound is to be trusted, whatever its size
    value: Array
    error: Array
    wanted: Array  # the tolerance
    at_limit: Array  # whether each entry has met the tolerance, or is down to rounding
    vague: Array  # whether any has not, and has an error that is no small share of the mean of |f|
    heavy: Array  # whether a tail has widened the bound
    span: Array  # the logarithm of the range of all values that it has met

    @property
    def trusted(self) -> Array:
        return self.code == int(Status.OK)

    @property
    def excess(self) -> Array:
        """The largest error over its tolerance."""
        return excess(self.error, self.wanted, 0)

    @property
    def met(self) -> Array:
        return self.trusted & (self.excess <= 1)


def whole(value: Any) -> Array:
    """A count, in JAX's default integer."""
    return jnp.asarray(value).astype(int)


def real(value: Any) -> Array:
    """A forecast or a tolerance, in JAX's default float."""
    return jnp.asarray(value).astype(float)


def affordable(cost: Array, left: Array) -> Array:
    """Whether a float, which may be infinite, is at most an integer, which a float32 might round up."""
    return (cost <= real(left)) & (whole(cost) <= left)


def flat(leaves: list[Array]) -> Array:
    """All entries, in the widest dtype."""
    dtype = complex if any(map(jnp.iscomplexobj, leaves)) else float
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def judged(
    member: Member, options: Options, evidence: Evidence, points: Array, floors: Any = None, spanned: Any = None
) -> Answer:
    """The library's one `verdict`, for replicates of so many ``points``, held against the tolerance.

    ``floors`` has the least error of each leaf. ``spanned`` are moments with all extremes, if the evidence lacks them.
    """
    integrand, confidence = member.integrand, options.confidence
    total = points.astype(integrand.dtype) * evidence.moments[0].means.shape[-1]
    known = known_heights(member.unseen, integrand, total, confidence)
    terms = options.terms._replace(missable=missable(total, confidence), rounding=member.rounding, known=known)
    terms = terms._replace(log_losses=integrand.log_losses)
    outcomes, code = verdict(integrand.traits, points, False, evidence, False, terms)
    if floors is not None:
        outcomes = [one._replace(error=jnp.maximum(one.error, own)) for one, own in zip(outcomes, floors, strict=True)]
    if known is not None:  # A mass is a rough guess, and no bound if it exceeds all that the points have seen.
        guessed = (flat(known) * real(terms.missable) > 1).any() & (code == int(Status.OK))
        code = jnp.where(guessed, int(Status.UNRESOLVED), code)
    value, error, magnitude, rounding, tail = (
        flat([getattr(one, name) for one in outcomes]) for name in ("value", "error", "magnitude", "rounding", "tail")
    )
    # The error of a grid is all bias, and the tolerance judges its size.
    harmless, heavy = code == int(Status.BIAS_DOMINATES), tail > 0
    if options.derivative:  # One that is zero at as many points as the value took, is taken to be zero.
        harmless |= code == int(Status.ALL_ZERO)
        error = jnp.where(magnitude == 0, 0, error)
        # Nor do the few points that carry an entry spoil the others, if its bound is far below atol.
        resolved = (tail == 0) & (error <= MOST_LOST * magnitude)
        negligible = _NEGLIGIBLE * error <= real(member.tolerance.atol)
        harmless |= (code == int(Status.UNRESOLVED)) & (resolved | negligible).all()
        heavy &= ~negligible
    tolerance = jax.tree.map(real, member.tolerance)._replace(logarithmic=member.tolerance.logarithmic)
    short = ~(error <= tolerance.goal(abs(value), error, magnitude, rounding))
    return Answer(
        fields=list(map(_fields, outcomes)),
        code=jnp.where(harmless, int(Status.OK), code),
        value=value,
        error=error,
        wanted=tolerance.wanted(abs(value), magnitude),
        at_limit=~short.any(),
        vague=(short & (error > MOST_LOST * magnitude)).any(),
        heavy=heavy.any(),
        span=flat(list(map(_log_range, spanned or evidence.moments, integrand.traits.eps))),
    )


def _log_range(moments: Moments, eps: float) -> Array:
    """No less than what rounding leaves of a constant."""
    own = pooled(moments)
    width = jnp.log(own.extremes.sum(0) + NOISE * eps * own.magnitude)
    return width if own.shift is None else width + own.shift


def _fields(outcome: Outcome) -> tuple[Array, ...]:
    return tuple(outcome[:5])


def field_types(integrand: Integrand, replicates: int) -> list[tuple[jax.ShapeDtypeStruct, ...]]:
    """Those of `Answer.fields`."""
    types: list[Any] = []
    for out in integrand.outputs:
        own, size = (jax.ShapeDtypeStruct(out.shape, dtype) for dtype in (out.dtype, jnp.finfo(out.dtype).dtype))
        types.append((own, size, size, own, jax.ShapeDtypeStruct((replicates, *out.shape), out.dtype)))
    return types


def no_answer(integrand: Integrand, replicates: int) -> Answer:
    """That of a ladder which has not run."""
    fields = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), field_types(integrand, replicates))
    value, never = flat([one[0] for one in fields]), jnp.zeros((), bool)
    zeros = jnp.zeros(value.shape, float)
    return Answer(fields, jnp.int32(Status.UNRESOLVED), value, zeros + jnp.inf, zeros, never, never, never, zeros)


def pooled(moments: Moments) -> Moments:
    """Of all that runs along the last axis together, which keeps a length of 1."""
    means, extremes, shift = rescaled(moments, -1)
    shift = None if shift is None else shift[..., None]
    return Moments(means.mean(-1, keepdims=True), extremes.max(-1, keepdims=True), shift)


def lanes_for(integrand: Integrand, options: Options, points: int) -> int:
    """How many blocks of so many points one step of the loop takes, on one device."""
    plan, cost = plan_for(integrand, options), max(operations(integrand.traced), 1)
    if plan.cpu:
        wanted = min(_CPU_STEP_OPERATIONS / cost, _CPU_STEP_POINTS)
    else:
        wanted = min(max(_ACCELERATOR_STEP_OPERATIONS / cost, _ACCELERATOR_LEAST_POINTS), _ACCELERATOR_STEP_POINTS)
    # A function on the host, or with side effects, is called at no point that does not count.
    observed = cost == jnp.inf or integrand.traced.program.jaxpr.effects
    return 1 if observed else max(int(min(wanted, plan.points, options.budget)) // points, 1)


def plan_for(integrand: Integrand, options: Options) -> blocks.Plan:
    """For the blocks of all replicates. A mesh shares out the lanes, and not the replicates."""
    with jax.default_device(options.platform if options.mesh is None else None):
        plan = blocks.plan(integrand, 0, None, options.replicates, None, options.mesh)
    return plan._replace(replicates=options.replicates)
