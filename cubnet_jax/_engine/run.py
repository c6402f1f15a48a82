"""One run of a rule, and its result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import ndtri

from .._base import checks
from .._base.arrays import constant, namespace
from .._maps.learnt import Map, has_edge_map, reweights
from .._tracing import integrand_jit, log_magnitudes, may_underflow
from .bound.error_budget import missable
from .bound.evidence import Evidence, Terms
from .bound.known import KnownRegions
from .bound.regions import least_step
from .bound.rounding import rounding_of
from .bound.sampling import student
from .bound.verdict import Outcome, verdict
from .edges.plateaus import rises
from .evaluator.fused import fused_evidence
from .integrand import Integrand, Traits
from .product import anchor_count
from .result import Result
from .rule import Rule
from .work import Work, takes_gaussian


class Run(NamedTuple):
    """A result, with the parts of its bound for each leaf."""

    result: Result
    outcomes: list[Outcome]

    @property
    def heavy(self) -> bool:
        """Whether the tail of any entry was heavy enough to widen its bound."""
        return any(np.any(np.asarray(outcome.tail) > 0) for outcome in self.outcomes)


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
    evidence = fused_evidence(integrand, rule, key, work, mesh, block_size)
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
    traits = traits_under(integrand, rule.maps, evidence.jumps is not None)
    traits = traits._replace(truncated=len(evidence.moments) > len(integrand.outputs))
    terms = _terms(integrand, rule, work, confidence)
    if rule.grid is not None:  # Its replicates are level whatever f is, and its evidence allows for edges itself.
        none = (False,) * len(traits.eps)
        traits = traits._replace(jumping=none, discrete=none)
        integrand = integrand._replace(traits=integrand.traits._replace(smooth=True))
    untuned_nodes = rule.nodes is not None and rule.tolerated_bias is None and not takes_gaussian(integrand, rule)
    static = (traits, 2.0**work.m, untuned_nodes, work.plateaus > 0)
    if on_host and not checks.is_traced((evidence, terms)):
        evidence, terms = jax.device_get((evidence, terms))
        terms = terms._replace(rounding=float(terms.rounding), tolerated_bias=float(terms.tolerated_bias))
        with np.errstate(all="ignore"):
            outcomes, code = _judged(*static, integrand, evidence, terms)
        fields = [outcome[:5] for outcome in outcomes]
        fields, code = _sent((fields, code)) if sent else (fields, code)
    else:
        outcomes, code = _judged_on_device(*static, integrand, evidence, terms)
        fields = [outcome[:5] for outcome in outcomes]
    return Run(result_of(traits, fields, code, work.evaluations, confidence), outcomes)


def result_of(traits: Traits, fields: list[Any], code: Any, evaluations: int | None, confidence: float) -> Result:
    """From the first five fields of each leaf's `Outcome`."""
    fields = list(fields)
    evidences = fields.pop()[:2] if traits.posterior else (None, None)
    trees = (jax.tree.unflatten(traits.tree, leaves) for leaves in zip(*fields, strict=True))
    leaves = (*trees, code, None, *evidences, None)
    return Result._build(
        **dict(zip(Result._leaves, leaves, strict=True)), evaluations=evaluations, confidence=confidence
    )


def traits_under(integrand: Integrand, maps: tuple[Map, ...], searched: bool) -> Traits:
    """Those of f under a rule's maps, in a run that may have ``searched`` for jumps."""
    traits, count = integrand.traits, len(integrand.outputs)
    if has_edge_map(maps) and searched:  # only the jumps that it was seen to miss still count
        traits = traits._replace(jumping=(False,) * count)
    if has_edge_map(maps) or reweights(maps):  # a step of 1 is then as high as the weight there
        traits = traits._replace(discrete=(False,) * count)
    return traits


def _terms(integrand: Integrand, rule: Rule, work: Work, confidence: float) -> Terms:
    anchors = anchor_count(rule.grid, integrand.dtype) if rule.grid else work.lines.anchors if work.lines else 0
    return Terms(
        t=student(work.replicates, confidence, reweights(rule.maps)),
        t_anchors=student(anchors, confidence),
        missable=missable(work.points, confidence),
        resolution=2 / (work.lines.anchors * work.lines.fine) if work.lines else 0.0,
        rounding=rounding_of(integrand, rule),
        least_step=least_step(integrand.traits, rule.maps),
        misfit=misfit_of(integrand, rule.maps),
        tolerated_bias=0.0 if rule.tolerated_bias is None else rule.tolerated_bias,
        known=known_heights(rule.unseen, integrand, work.points, confidence),
        log_losses=integrand.log_losses,
    )


def misfit_of(integrand: Integrand, maps: tuple[Map, ...]) -> float:
    """``Terms.misfit``. The weight of a box falls to 0 at its limits, which looks like a heavy tail and ends there."""
    return max([0.0 if integrand.allowance is None else 1.0, *(one.misfit for one in maps)])


def known_heights(unseen: KnownRegions | None, integrand: Integrand, points: Any, confidence: float) -> Any:
    """``Terms.known``. If f has other outputs than the one that the rule was made for, all get the largest."""
    if integrand.allowance is not None:  # Between them, the measure's regions hide no more than a fall of f to 0.
        _, probabilities, masses = integrand.allowance
        own = jnp.minimum(KnownRegions(probabilities, masses[:, None]).region(points, confidence).height[0], 1)
        others = known_heights(unseen, integrand._replace(allowance=None), points, confidence)
        heights = others or [jnp.zeros(out.shape) for out in integrand.outputs]
        return [height + own.astype(height.dtype) for height in heights]
    if unseen is None:
        return None
    heights = unseen.region(points, confidence).height
    xp, sizes = namespace(heights), [out.size for out in integrand.outputs]
    if len(heights) != sum(sizes):
        heights = xp.full(sum(sizes), heights.max())
    parts = xp.split(heights, np.cumsum(sizes)[:-1])
    return [part.reshape(out.shape) for part, out in zip(parts, integrand.outputs, strict=True)]


def _judged(
    traits: Traits,
    points: float,
    untuned_nodes: bool,
    plateaus: bool,
    integrand: Integrand,
    evidence: Evidence,
    terms: Terms,
) -> tuple[list[Outcome], Any]:
    """The `verdict`, after a look at what needs f again only if some output was constant."""
    moments = constant(evidence.moments[: len(traits.eps)])
    empty = [one.magnitude.max(-1) == 0 for one in moments]
    if namespace(evidence) is np:
        underflows: Any = any(map(np.any, empty)) and bool(underflows_in(integrand, empty))
    else:
        integrand, terms = lax.stop_gradient((integrand, terms))
        underflows = underflows_in(integrand, empty)
    evidence = evidence._replace(rises=rises(integrand, moments, plateaus))
    return verdict(traits, points, untuned_nodes, evidence, underflows, terms)


_judged_on_device = integrand_jit(0, 1, 2, 3)(_judged)


@jax.jit
def _sent(tree: Any) -> Any:
    """As ``device_put``, which takes six times as long over a few small arrays."""
    return tree


@integrand_jit()
def underflows_in(integrand: Integrand, empty: list[Array]) -> Array:
    """Whether an entry that was zero everywhere is the exp of something finite."""
    if integrand.traits.scaled or not any(may_underflow(integrand.traced)):
        return jnp.asarray(False)
    # Off the centre and the diagonal, where a factor is likely to vanish.
    u = (0.3 + 0.618034 * np.arange(1, integrand.dim + 1)) % 1 * 0.8 + 0.1
    logs = log_magnitudes(integrand.traced, (ndtri(u) if integrand.traits.gaussian else u).astype(integrand.dtype))
    small = [(log > -jnp.inf) & (log < np.log(jnp.finfo(log.dtype).tiny)) for log in logs]
    return jnp.stack([(a & b).any() for a, b in zip(empty, small, strict=True)]).any()
