"""One run of a rule: its sizes, and its result."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import ndtri

from .._base import checks
from .._base.arrays import constant, namespace
from .._maps.learnt import Map
from .._tracing import log_magnitudes, may_underflow, operations
from .bound import bias
from .bound.sampling import student
from .bound.terms import Multipliers
from .bound.verdict import Evidence, Outcome, verdict
from .control import ROUGH_REMAINDER
from .edges.heights import jump_cost
from .edges.plateaus import is_level, rises
from .integrand import Integrand, Traits
from .pullback import total_cost
from .result import Result
from .rule import Rule
from .sums import blocks
from .sums.collect import Work, collect

# So few evaluations of a cheap f take less time than compiling the call. From so many operations, they take more.
_FREE_EVALUATIONS, _COSTLY_OPERATIONS = 2**16, 2**17
_PLATEAU_POINTS = 128
# A spline that is fitted to a product errs most in its tails, by up to about this share.
_RIPPLE = 1e-3
# In units of eps: the integral of a surrogate and its values are rounded apart. The integrals of its terms are
# found in float64, and lose the second number for each degree.
_SURROGATE_ROUNDING, _PER_DEGREE = 2, 0.5


class Run(NamedTuple):
    """A result, with the parts of its bound for each leaf."""

    result: Result
    outcomes: list[Outcome]

    @property
    def heavy(self) -> bool:
        """Whether the tail of any entry was heavy enough to widen its bound."""
        return any(np.any(np.asarray(outcome.tail) > 0) for outcome in self.outcomes)


def used_m(m: int, cost: int) -> int:
    """So that a replicate takes at most ``2**m`` evaluations, at ``cost`` for each point."""
    return max(m - (cost - 1).bit_length(), 0)


def takes_gaussian(integrand: Integrand, rule: Rule) -> bool:
    """Whether the rule's points are taken in normal coordinates."""
    return rule.maps[-1].gaussian if rule.maps else integrand.traits.gaussian


def hides_edges(traits: Traits, maps: tuple[Map, ...]) -> bool:
    """Whether the spread of the replicates may be far less than what lies beyond an edge that no point has met."""
    return not traits.smooth and any(one.flattens for one in maps) and not any(one.needs_its_net for one in maps)


def is_costly(integrand: Integrand) -> bool:
    """Whether evaluations of f, and not compilation, are what its user waits for."""
    return operations(integrand.traced) > _COSTLY_OPERATIONS


def count_work(integrand: Integrand, rule: Rule, replicates: int, free: int | None = None) -> Work:
    """Decide what the bound needs beyond the replicates.

    Of a costly f it takes no more evaluations than they do. A cheap one has some ``free``, by default as many as
    take less time than compiling the call.
    """
    cost, traits, costly = total_cost(rule.maps), integrand.traits, is_costly(integrand)
    m, free = used_m(rule.net.m, cost), 0 if costly else _FREE_EVALUATIONS if free is None else free
    points, lines, plain = replicates << m, None, None
    if rule.nodes is not None and replicates > 1:
        # Lines are noisy across kinks and jumps, where the plain net is as accurate as the nodes anyway.
        rough = not (traits.smooth or any(one.follows_edges for one in rule.maps))
        if not (rough and costly):
            shape = (integrand.dim, integrand.width * cost, rule.nodes.p, takes_gaussian(integrand, rule))
            lines = bias.lay_out(*shape, points, free // cost)
        if rough or lines is None:
            plain = max(m - costly, 0)
    added = cost * (lines.evaluations(rule.nodes.p) if lines and rule.nodes else 0)
    added += 0 if plain is None else cost * replicates << plain
    spare = max(cost * points - added if costly else cost * points, free)
    searched = jump_cost(integrand, rule.maps) if traits.may_jump and replicates > 1 else 0
    searched = searched if searched <= spare else 0
    grid = 0 if rule.surrogate is None else rule.surrogate.size
    plateaus = _PLATEAU_POINTS * (any(_kinked(integrand)) and spare - searched >= _PLATEAU_POINTS)
    return Work(m, replicates, lines, plain, searched, plateaus, cost * (points + grid) + added + searched + plateaus)


def _kinked(integrand: Integrand) -> list[bool]:
    """For each value, whether a kink but no jump may lead off a plateau."""
    traits, varies = integrand.traits, integrand.traced.program.varies
    rough = not (traits.smooth or traits.scaled)
    return [rough and own and not jumps for own, jumps in zip(varies, traits.jumping, strict=False)]


def _rises(integrand: Integrand, evidence: Evidence, affordable: bool) -> list[Any] | None:
    """If nothing may be spent on a plateau, what lies beyond it is taken to be 1 or the value, whichever is more."""
    moments = constant(evidence.moments)
    if evidence.rises is not None:
        return evidence.rises
    if affordable or not any(_kinked(integrand)):
        return rises(integrand, moments)
    pairs = zip(moments, _kinked(integrand), strict=False)
    xp = namespace(moments)
    return [xp.where(is_level(one) & flag, xp.maximum(one.magnitude.mean(-1), 1), 0) for one, flag in pairs]


def _coarseness(integrand: Integrand, rule: Rule) -> float:
    """How many times more the rule's own numbers are rounded than f, as after a passage through float32."""
    leaves = jax.tree.leaves((rule.nodes, rule.maps, rule.surrogate))
    dtypes = {getattr(leaf, "dtype", None) for leaf in leaves}
    return max(float(np.finfo(np.float32).eps) / min(integrand.traits.eps), 1) if np.dtype(np.float32) in dtypes else 1


def run(
    integrand: Integrand,
    rule: Rule,
    key: Array,
    work: Work,
    confidence: float,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    folded: tuple[Map, ...] = (),
) -> Run:
    """`integrate` on checked arguments, without warning. ``folded`` are maps that the integrand already holds."""
    plan = blocks.plan(integrand, work.m, rule.nodes, work.replicates, block_size, mesh, total_cost(rule.maps))
    evidence = collect(integrand, rule, key, work, plan, mesh)
    return conclude(integrand, rule._replace(maps=folded + rule.maps), evidence, work, confidence, mesh is None)


def conclude(
    integrand: Integrand,
    rule: Rule,
    evidence: Evidence,
    work: Work,
    confidence: float,
    on_host: bool = True,
    sent: bool = True,
) -> Run:
    """The result. Known numbers are worked up on the host, which spares a compilation, and then ``sent`` back."""
    count = len(integrand.outputs)
    traits = integrand.traits._replace(
        fixed_nodes=rule.nodes is not None and rule.tolerated_bias is None and not takes_gaussian(integrand, rule),
        doubts=len(evidence.moments) > count,
        weighted=integrand.traits.weighted or bool(rule.maps),
    )
    if any(one.follows_edges for one in rule.maps):  # only the jumps that it is seen to miss still count
        traits = traits._replace(jumping=(False,) * count, discrete=(False,) * count)
    if reweighted := any(one.reweights for one in rule.maps):  # a step of 1 is then as high as the weight there
        traits = traits._replace(discrete=(False,) * count)
    # A weight is typically a product of dim rounded factors, the same at every point.
    weighted = traits.weighted or rule.weighted or rule.surrogate is not None
    rounding = 2 + weighted * math.sqrt(integrand.dim) / 2
    if rule.surrogate is not None:
        per_degree = _PER_DEGREE * np.finfo(float).eps / min(traits.eps)
        rounding += _SURROGATE_ROUNDING + per_degree * len(rule.surrogate.knots)
        if rule.surrogate.envelope is not None:  # its factors are often alike, and then round the same way
            rounding += math.sqrt(integrand.dim) + integrand.dim / 4
    factors = Multipliers(
        replicates=student(work.replicates, confidence, reweighted),
        anchors=student(work.lines.anchors if work.lines else 0, confidence),
        unseen=-math.log1p(-confidence) / work.replicates * 2.0**-work.m,
        unplaced=2 / (work.lines.anchors * work.lines.fine) if work.lines else 0.0,
        least_step=ROUGH_REMAINDER * hides_edges(traits, rule.maps),
        ripple=_RIPPLE * any(one.flattens for one in rule.maps),
        rounding=(rounding + sum(one.magnification() for one in rule.maps)) * _coarseness(integrand, rule),
        tolerated=0.0 if rule.tolerated_bias is None else rule.tolerated_bias,
    )
    if on_host and not checks.is_traced((evidence, factors)):
        evidence, factors = jax.device_get(evidence), Multipliers(*map(float, factors))
        evidence = evidence._replace(rises=_rises(integrand, evidence, work.plateaus > 0))
        empty = [one.magnitude.max(-1) == 0 for one in evidence.moments[:count]]
        underflows = any(map(np.any, empty)) and bool(_underflows(integrand, empty))
        with np.errstate(all="ignore"):
            outcomes, code = verdict(traits, 2.0**work.m, evidence, underflows, factors)
        fields = [outcome[:5] for outcome in outcomes]
        fields, code = _sent((fields, code)) if sent else (fields, code)
    else:
        outcomes, code = _verdict(traits, 2.0**work.m, work.plateaus > 0, integrand, evidence, factors)
        fields = [outcome[:5] for outcome in outcomes]
    evidences = fields.pop()[:2] if traits.posterior else (None, None)
    trees = (jax.tree.unflatten(traits.tree, leaves) for leaves in zip(*fields, strict=True))
    result = Result._build(
        **dict(zip(Result._leaves, (*trees, code, None, *evidences), strict=True)),
        evaluations=work.evaluations,
        confidence=confidence,
    )
    return Run(result, outcomes)


@jax.jit
def _sent(tree: Any) -> Any:
    """As ``device_put``, which takes six times as long over a few small arrays."""
    return tree


@partial(jax.jit, static_argnums=(0, 1, 2))
def _verdict(
    traits: Traits, points: float, plateaus: bool, integrand: Integrand, evidence: Evidence, factors: Multipliers
) -> tuple[list[Outcome], Array]:
    empty = [lax.stop_gradient(one.magnitude).max(-1) == 0 for one in evidence.moments[: len(traits.eps)]]
    integrand, factors = lax.stop_gradient((integrand, factors))
    evidence = evidence._replace(rises=_rises(integrand, evidence, plateaus))
    return verdict(traits, points, evidence, _underflows(integrand, empty), factors)


@jax.jit
def _underflows(integrand: Integrand, empty: list[Array]) -> Array:
    """Whether an entry that was zero everywhere is the exp of something finite."""
    if integrand.traits.scaled or not any(may_underflow(integrand.traced)):
        return jnp.asarray(False)
    # Off the centre and the diagonal, where a factor is likely to vanish.
    u = (0.3 + 0.618034 * np.arange(1, integrand.dim + 1)) % 1 * 0.8 + 0.1
    logs = log_magnitudes(integrand.traced, (ndtri(u) if integrand.traits.gaussian else u).astype(integrand.dtype))
    small = [(log > -jnp.inf) & (log < np.log(jnp.finfo(log.dtype).tiny)) for log in logs]
    return jnp.stack([(a & b).any() for a, b in zip(empty, small, strict=True)]).any()
