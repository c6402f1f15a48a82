"""The compiled program of a run: its replicates, and all else that its bound needs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..._base import bits, checks, random
from ..._base.keys import from_data
from ..._nets.net import DigitalNet, strings, with_strings
from ..._nets.nodes import AnyNodes
from ..._nets.sobol import MAX_DIM, sobol
from ..._tracing import evaluate, lean_jit, on_current_mesh
from ..bound import bias
from ..bound.verdict import Evidence
from ..control import controlled, evidence_of
from ..edges.heights import jump_heights
from ..integrand import Integrand
from ..pullback import mapped, unscaled
from ..rule import Rule
from . import blocks
from .draws import Nets, SharedLabels, draw, draw_lines
from .mesh import spread
from .moments import Moments
from .stream import drawn_moments, space_of

# Larger scrambles take longer in NumPy than compiled.
_HOST_ENTRIES = 2**19


class Work(NamedTuple):
    """The static sizes of one run."""

    m: int  # the net's first 2**m points are used: fewer than all if a map takes several evaluations for each
    replicates: int
    lines: bias.Layout | None  # which measure the node bias
    plain: int | None  # the m of replicates without nodes, if the bias is also measured against those
    jumps: int  # evaluations in the search for jumps
    plateaus: int  # the most evaluations further out, for an output that seems constant
    evaluations: int


def used_net(net: DigitalNet, m: int) -> DigitalNet:
    """The first ``2**m`` points."""
    return net if m == net.m else with_strings(net, columns=strings(net).columns[..., :m, :])


def plain_rule(rule: Rule) -> Rule:
    """What a rule with nodes is compared with. A net designed for its nodes has too few digits to do without them."""
    designed = rule.scramble == "shift" and rule.net.dim <= MAX_DIM
    return rule._replace(net=sobol(rule.net.dim, rule.net.m) if designed else rule.net, nodes=None, scramble="lms")


class _Drawn(NamedTuple):
    """The random part of a run, where the host has made it."""

    main: Nets | SharedLabels | None = None
    plain: Nets | SharedLabels | None = None
    probes: bias.Probes | None = None


def collect(base: Integrand, rule: Rule, key: Array, work: Work, plan: blocks.Plan, mesh: Mesh | None) -> Evidence:
    """Where all is known, the search for jumps is a program apart: it compiles sooner, and serves every size."""
    data = jax.random.key_data(key)
    if not work.jumps or mesh is not None or checks.is_traced((base, rule, data)):
        return _drawn_and_collected(base, rule, key, work, plan, mesh)
    evidence = _drawn_and_collected(base, rule, key, work._replace(jumps=0), plan, None)
    shifts = [np.asarray(one.shift).max(-1) for one in evidence.moments if one.shift is not None]
    last = from_data(random.split(np.asarray(data), work.replicates + 1)[-1])
    return evidence._replace(jumps=jump_heights(base, rule.maps, shifts, last))


def _drawn_and_collected(
    base: Integrand, rule: Rule, key: Array, work: Work, plan: blocks.Plan, mesh: Mesh | None
) -> Evidence:
    """A known key is drawn from in NumPy, which spares a first call half of its kernels."""
    rows = min(
        max(rule.net.rows, work.plain or 0),
        bits.RANDOM_DIGITS if work.plain is not None or rule.nodes is None else rule.nodes.p,
    )
    small = work.replicates * rule.net.dim * work.m * rows <= _HOST_ENTRIES
    # Inside jit, even the data of a known key are traced.
    known = (jax.random.key_data(key), rule.net, rule.nodes)
    if mesh is not None or rule.scramble == "owen" or not small or checks.is_traced(known):
        return _collect(base, rule, key, _Drawn(), work, plan, mesh)
    data, net, nodes = jax.tree.map(np.asarray, known)
    keys, net = random.split(data, work.replicates + 1), used_net(net, work.m)
    plain = None if work.plain is None else used_net(jax.device_get(plain_rule(rule).net), work.plain)
    space = space_of(base)._replace(gaussian=(rule.surrogate or (rule.maps[-1] if rule.maps else base.traits)).gaussian)
    drawn = _Drawn(
        draw(space, net, nodes, keys[:-1], rule.scramble, plan.cpu),
        None if plain is None else draw(space, plain, None, keys[:-1], "lms", plan.cpu),
        draw_lines(space, nodes, keys[-1], work.lines) if work.lines else None,
    )
    return _collect(base, rule, key, drawn, work, plan, None)


@lean_jit(4, 5, 6, rough_only=True)
def _collect(
    base: Integrand, rule: Rule, key: Array, drawn: _Drawn, work: Work, plan: blocks.Plan, mesh: Mesh | None
) -> Evidence:
    keys: Any = random.split(key, work.replicates + 1) if drawn.main is None or work.jumps else None
    integrand = mapped(base, rule.maps)
    remainder = integrand if rule.surrogate is None else controlled(integrand, rule.surrogate)
    space = space_of(remainder)

    def replicate(integrand: Integrand, rule: Rule, m: int, known: Any) -> list[Moments]:
        if known is not None:
            return blocks.planned(drawn_moments, plan, integrand, known)

        def on_device(shared: tuple[Integrand, DigitalNet, AnyNodes | None], keys: Array) -> object:
            own = draw(space, *shared[1:], keys, rule.scramble, plan.cpu)
            moments = blocks.planned(drawn_moments, plan, _for_mesh(shared[0], mesh), own)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), moments)

        moments = spread(on_device, (integrand, used_net(rule.net, m), rule.nodes), keys[:-1], mesh)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), moments)

    moments = replicate(remainder, rule, work.m, drawn.main)
    moments = [lax.stop_gradient(one)._replace(means=one.means) for one in moments]
    integrand, nodes = lax.stop_gradient((integrand, rule.nodes))
    plain = None if work.plain is None else replicate(integrand, plain_rule(rule), work.plain, drawn.plain)
    evidence = Evidence(moments, plain) if rule.surrogate is None else evidence_of(moments, base.traits, rule.maps)
    shifts = [one.shift.max(-1) for one in evidence.moments if one.shift is not None]
    if work.lines and nodes is not None:
        probes = drawn.probes or jax.tree.map(jnp.asarray, draw_lines(space, nodes, keys[-1], work.lines))

        def measure(integrand: Integrand, probes: bias.Probes) -> list[bias.Lines]:
            return blocks.planned(partial(_lines, nodes.p), plan, _for_mesh(integrand, mesh), probes)

        evidence = evidence._replace(lines=spread(measure, unscaled(integrand, shifts), probes, mesh))
    if work.jumps:
        evidence = evidence._replace(jumps=jump_heights(*lax.stop_gradient((base, rule.maps)), shifts, keys[-1]))
    return evidence


def _for_mesh(integrand: Integrand, mesh: Mesh | None) -> Integrand:
    return integrand if mesh is None else integrand._replace(traced=on_current_mesh(integrand.traced))


def _lines(p: int, integrand: Integrand, probes: bias.Probes, plan: blocks.Plan) -> list[bias.Lines]:
    values = partial(evaluate, integrand.traced, fused=plan.cpu)
    return bias.probe(values, probes, p, integrand.traits.gaussian, plan.points)
