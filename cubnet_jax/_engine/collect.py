"""The compiled program of a run: its replicates, and all else that its bound needs."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._base import random
from .._maps.quantile import normal_quantile
from .._nets.net import DigitalNet, strings, with_strings
from .._nets.nodes import AnyNodes
from .._tracing import evaluate
from . import bias, blocks
from .heights import jump_heights
from .integrand import Integrand
from .mesh import spread
from .moments import Moments
from .pullback import mapped, unscaled
from .rule import Rule
from .stream import scrambled_moments, table_for
from .verdict import Evidence


class Work(NamedTuple):
    """The static sizes of one run."""

    m: int  # the net's first 2**m points are used: fewer than all if a map takes several evaluations for each
    replicates: int
    lines: bias.Layout | None  # which measure the node bias
    plain: bool  # whether the bias is also measured against replicates without nodes
    jumps: int  # evaluations in the search for jumps
    evaluations: int


def used_net(net: DigitalNet, m: int) -> DigitalNet:
    """The first ``2**m`` points."""
    return net if m == net.m else with_strings(net, columns=strings(net).columns[..., :m, :])


@partial(jax.jit, static_argnums=(3, 4, 5))
def collect(base: Integrand, rule: Rule, key: Array, work: Work, plan: blocks.Plan, mesh: Mesh | None) -> Evidence:
    keys, net = random.split(key, work.replicates + 1), used_net(rule.net, work.m)
    integrand = mapped(base, rule.maps)

    def replicate(integrand: Integrand, nodes: AnyNodes | None, method: str) -> list[Moments]:
        def on_device(shared: tuple[Integrand, DigitalNet, AnyNodes | None], keys: Array, plan: blocks.Plan) -> object:
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), scrambled_moments(*shared, keys, method, plan))

        moments = spread(blocks.planned(on_device, plan), (integrand, net, nodes), keys[:-1], mesh)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), moments)

    moments = replicate(integrand, rule.nodes, rule.scramble)
    integrand, nodes = lax.stop_gradient((integrand, rule.nodes))
    evidence = Evidence(moments, replicate(integrand, None, "lms") if work.plain else None)
    shifts = [one.shift.max(-1) for one in moments if one.shift is not None]
    if work.lines and nodes is not None:
        evidence = evidence._replace(lines=_lines(unscaled(integrand, shifts), nodes, keys[-1], work.lines, plan, mesh))
    if work.jumps:
        evidence = evidence._replace(jumps=jump_heights(*lax.stop_gradient((base, rule.maps)), shifts, keys[-1]))
    return evidence


def _lines(
    integrand: Integrand, nodes: AnyNodes, key: Array, layout: bias.Layout, plan: blocks.Plan, mesh: Mesh | None
) -> list[bias.Lines]:
    gaussian = integrand.traits.gaussian
    uniform = random.uniform(key, (layout.anchors, integrand.dim), integrand.dtype)
    anchors = bias.make_anchors(layout, uniform, normal_quantile(uniform) if gaussian else uniform, gaussian)

    def on_device(shared: tuple[Integrand, AnyNodes], anchors: bias.Anchors) -> list[bias.Lines]:
        values = partial(evaluate, shared[0].traced, fused=plan.cpu)
        return bias.line_bias(values, table_for(*shared), anchors, gaussian, plan.line_points)

    return spread(on_device, (integrand, nodes), jax.tree.map(jnp.asarray, anchors), mesh)
