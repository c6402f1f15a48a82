"""The back end that compiles a whole run into one program. It works under JAX's transformations, and on a mesh."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..._base import bits, checks, random
from ..._base.keys import from_data
from ..._maps.learnt import total_cost
from ..._nets.net import DigitalNet
from ..._nets.nodes import AnyNodes
from ..._tracing import evaluate, lean_jit, on_current_mesh
from ..bound.evidence import Evidence
from ..bound.lines import Lines, Probes, probe
from ..control import controlled
from ..edges.heights import jump_heights
from ..edges.jumps import Jumps
from ..integrand import Integrand
from ..product import beside_grid, has_stray_edges
from ..pullback import in_coordinates, mapped, unscaled
from ..rule import Rule
from ..sums import blocks
from ..sums.draws import ScrambledNets, SharedLabels, draw, draw_lines
from ..sums.listed import Listed, sum_in_trace
from ..sums.mesh import spread
from ..sums.moments import Moments
from ..sums.stream import drawn_moments, space_of
from ..work import Work, plain_rule, takes_gaussian, used_net
from .collect import collect

# Larger scrambles take longer in NumPy than compiled.
_HOST_ENTRIES = 2**19


class _Drawn(NamedTuple):
    """The random part of a run, where the host has made it."""

    main: ScrambledNets | SharedLabels | None = None
    plain: ScrambledNets | SharedLabels | None = None
    probes: Probes | None = None


def fused_evidence(
    base: Integrand, rule: Rule, key: Array, work: Work, mesh: Mesh | None = None, block_size: int | None = None
) -> Evidence:
    """Where all is known, the search for jumps is a program apart: it compiles sooner, and serves every size."""
    plan = blocks.plan(base, work.m, rule.nodes, work.replicates, block_size, mesh, total_cost(rule.maps))
    rule = rule._replace(unseen=None)  # only the bound reads it, so its shape need not cost a compilation
    drawn, data = _drawn_on_host(base, rule, key, work, plan, mesh), jax.random.key_data(key)
    if not work.jumps or mesh is not None or checks.is_traced((base, rule, data)):
        return _program(base, rule, key, drawn, work, plan, mesh)
    evidence = _program(base, rule, key, drawn, work._replace(jumps=0), plan, None)
    last = from_data(random.split(np.asarray(data), work.replicates + 1)[-1])
    return evidence._replace(jumps=jump_heights(base, rule.maps, evidence.shifts, last))


def _drawn_on_host(base: Integrand, rule: Rule, key: Array, work: Work, plan: blocks.Plan, mesh: Mesh | None) -> _Drawn:
    """A known key is drawn from in NumPy, which spares a first call half of its kernels."""
    digits = bits.RANDOM_DIGITS if work.plain is not None or rule.nodes is None else rule.nodes.p
    rows = min(max(rule.net.rows, work.plain or 0), digits)
    small = work.replicates * rule.net.dim * work.m * rows <= _HOST_ENTRIES
    # Inside jit, even the data of a known key are traced.
    known = (jax.random.key_data(key), rule.net, rule.nodes)
    if mesh is not None or rule.scramble == "owen" or not small or checks.is_traced(known):
        return _Drawn()
    data, net, nodes = jax.tree.map(np.asarray, known)
    keys, net = random.split(data, work.replicates + 1), used_net(net, work.m)
    plain = None if work.plain is None else used_net(jax.device_get(plain_rule(rule).net), work.plain)
    space = space_of(base)._replace(gaussian=takes_gaussian(base, rule))
    return _Drawn(
        draw(space, net, nodes, keys[:-1], rule.scramble, plan.cpu),
        None if plain is None else draw(space, plain, None, keys[:-1], "lms", plan.cpu),
        draw_lines(space, nodes, keys[-1], work.lines) if work.lines else None,
    )


@lean_jit(4, 5, 6, rough_only=True)
def _program(
    base: Integrand, rule: Rule, key: Array, drawn: _Drawn, work: Work, plan: blocks.Plan, mesh: Mesh | None
) -> Evidence:
    return collect(_Fused(base, rule, key, drawn, work, plan, mesh))


class _Fused:
    """An `Evaluator` within a trace. Only the means of the replicates carry derivatives."""

    def __init__(
        self, base: Integrand, rule: Rule, key: Array, drawn: _Drawn, work: Work, plan: blocks.Plan, mesh: Mesh | None
    ) -> None:
        self.base, self.rule, self.work = base, rule, work
        self.drawn, self.plan, self.mesh = drawn, plan, mesh
        draws = drawn.main is None or work.jumps or rule.grid
        self.keys: Any = random.split(key, work.replicates + 1) if draws else None
        self.integrand = in_coordinates(mapped(base, rule.maps), takes_gaussian(base, rule))

    @property
    def last_key(self) -> Array:
        return self.keys[-1]

    def replicates(self) -> list[Moments]:
        surrogate, grid = self.rule.surrogate, self.rule.grid
        integrand = self.integrand if surrogate is None else controlled(self.integrand, surrogate)
        integrand = integrand if grid is None else beside_grid(integrand, grid)
        moments = self._moments(integrand, self.rule, self.work.m, self.drawn.main)
        return [lax.stop_gradient(one)._replace(means=one.means) for one in moments]

    def summed(self, points: Listed, differentiable: bool) -> list[Moments]:
        integrand = self.integrand if differentiable else lax.stop_gradient(self.integrand)
        moments = blocks.planned(sum_in_trace, self.plan, integrand, jax.tree.map(jnp.asarray, points))
        return [lax.stop_gradient(one)._replace(means=one.means) for one in moments]

    def stray_edges(self) -> Any:
        assert self.rule.grid is not None
        return has_stray_edges(self.base, self.rule.maps, self.rule.grid)

    def plain_replicates(self, m: int) -> list[Moments]:
        return self._moments(lax.stop_gradient(self.integrand), plain_rule(self.rule), m, self.drawn.plain)

    def lines(self, shifts: list[Any]) -> list[Lines]:
        integrand, nodes = lax.stop_gradient((self.integrand, self.rule.nodes))
        assert nodes is not None and self.work.lines is not None
        probes = self.drawn.probes
        if probes is None:
            probes = jax.tree.map(jnp.asarray, draw_lines(space_of(integrand), nodes, self.last_key, self.work.lines))

        def on_device(integrand: Integrand, probes: Probes) -> list[Lines]:
            return blocks.planned(partial(_lines, nodes.p), self.plan, self._for_mesh(integrand), probes)

        return spread(on_device, unscaled(integrand, shifts), probes, self.mesh)

    def jumps(self, shifts: list[Any]) -> Jumps:
        return jump_heights(*lax.stop_gradient((self.base, self.rule.maps)), shifts, self.last_key)

    def _moments(self, integrand: Integrand, rule: Rule, m: int, drawn: Any) -> list[Moments]:
        if drawn is not None:
            return blocks.planned(drawn_moments, self.plan, integrand, drawn)
        space = space_of(integrand)

        def on_device(shared: tuple[Integrand, DigitalNet, AnyNodes | None], keys: Array) -> object:
            own = draw(space, *shared[1:], keys, rule.scramble, self.plan.cpu)
            moments = blocks.planned(drawn_moments, self.plan, self._for_mesh(shared[0]), own)
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), moments)

        moments = spread(on_device, (integrand, used_net(rule.net, m), rule.nodes), self.keys[:-1], self.mesh)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), moments)

    def _for_mesh(self, integrand: Integrand) -> Integrand:
        return integrand if self.mesh is None else integrand._replace(traced=on_current_mesh(integrand.traced))


def _lines(p: int, integrand: Integrand, probes: Probes, plan: blocks.Plan) -> list[Lines]:
    values = partial(evaluate, integrand.traced, fused=plan.cpu)
    return probe(values, probes, p, integrand.traits.gaussian, plan.points)
