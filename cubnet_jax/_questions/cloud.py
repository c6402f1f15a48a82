"""The values of f at the points of a rule, with their weights kept apart, block by block."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._base import bits, random
from .._base.normal import block_quantile
from .._base.pytree import Pytree
from .._engine.edges.heights import watched
from .._engine.integrand import AnyMeasure, Integrand, trace
from .._engine.pullback import in_coordinates
from .._engine.rule import Rule
from .._engine.sums.mesh import spread
from .._engine.work import plain_rule, used_m, used_net
from .._maps.learnt import EdgeMap, Map, reweights, total_cost
from .._measures.posterior import Posterior
from .._nets.decode import to_unit, to_words
from .._nets.net import DigitalNet
from .._nets.scramble import randomize
from .._tracing import evaluate, on_current_mesh


class Block(NamedTuple):
    """The weight of a point is ``signs * exp(logs)``."""

    values: list[Array]  # for each leaf of f: (..., replicates, points)
    signs: Array  # (replicates, points)
    logs: Array


class Cloud(Pytree):
    """Replicates of a rule, as a weighted sample of the whole measure. A map may fan a point out into several."""

    _leaves = ("integrand", "nets")
    _static = ("m", "fan", "reweighted")

    integrand: Integrand  # from a point of the net to f's leaves, a sign and a logarithm, with the fan as last axis
    nets: DigitalNet  # with leading axes (replicates, dim)
    m: int
    fan: int
    reweighted: bool

    @property
    def replicates(self) -> int:
        return len(jax.tree.leaves(self.nets)[0])

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the leaves of f."""
        return [out.shape[:-1] for out in self.integrand.traced.outputs[:-2]]

    def block(self, index: Any, size: int, cpu: bool, mesh: Mesh | None = None) -> Block:
        """The ``2**size`` points of each net from ``index * 2**size`` on."""
        *values, signs, logs = spread(partial(_block, size, cpu, mesh), (self.integrand, index), self.nets, mesh)
        return Block([jnp.moveaxis(leaf, 0, -2) for leaf in values], signs, logs)


def distribution_rule(rule: Rule) -> Rule:
    """What serves a distribution: only some maps, and at most the net.

    Nodes would distort a distribution. Grids, and a designed net, which comes with a plain shift, serve one mean.
    The edges of f are not those of its level sets.
    """
    maps = tuple(one for one in rule.maps if not (isinstance(one, EdgeMap) or one.needs_its_net))
    if rule.nodes is not None or rule.scramble == "shift":
        rule = plain_rule(rule)
    return rule._replace(maps=maps, surrogate=None, grid=None)


def weighted(f: Callable[..., Any], rule: Rule, dtype: Any, args: Any, measure: AnyMeasure | None) -> Integrand:
    """The values of f under a measure, and as a last value the weight alone."""
    # Under a posterior, the engine keeps the weight apart from f and on the log scale.
    posterior = measure if isinstance(measure, Posterior) else Posterior(lambda _: jnp.zeros((), dtype), measure)
    base = watched(trace(f, rule.net.dim, dtype, args, posterior, frame=rule.frame), ())[0]
    if any(jnp.issubdtype(out.dtype, jnp.complexfloating) for out in base.outputs):
        raise TypeError("f returned a complex value, which has no order. Return its real part or its modulus.")
    return base


def cloud(base: Integrand, rule: Rule, key: Array, replicates: int) -> Cloud:
    """From what `weighted` and `distribution_rule` give."""
    integrand, net, maps = base.derived(_apart, ()), rule.net, rule.maps
    for one in maps:
        integrand = _under(in_coordinates(integrand, one.gives_gaussian), one)
    m = used_m(net.m, total_cost(maps))
    return Cloud._build(
        integrand=integrand,
        nets=_scrambled(used_net(net, m), key, replicates, rule.scramble),
        m=m,
        fan=math.prod(integrand.traced.outputs[-1].shape),
        reweighted=reweights(maps),
    )


def _apart(base: Integrand, _: Any, point: Array) -> list[Array]:
    leaves = base(point)
    *values, sign = leaves[: len(base.outputs)]
    return [leaf[..., None] for leaf in (*(y * sign.astype(y.dtype) for y in values), sign, leaves[-1])]


def _under(integrand: Integrand, one: Map) -> Integrand:
    no_switches: Any = None

    def at_point(inner: Integrand, prepared: Map, point: Array) -> list[Array]:
        placed = prepared.place(point, no_switches)
        *values, signs, logs = jax.vmap(inner, out_axes=-1)(placed.points)
        if placed.weights is not None:
            signs, logs = signs * jnp.sign(placed.weights)[None], logs + jnp.log(abs(placed.weights))[None]
        if placed.log_weights is not None:
            logs = logs + placed.log_weights[None]
        return [leaf.reshape(*leaf.shape[:-2], -1) for leaf in (*values, signs, logs)]

    prepared = one.prepare(no_switches, integrand.dim, integrand.dtype)
    return integrand.derived(at_point, prepared, gaussian=one.gaussian)


@partial(jax.jit, static_argnums=(2, 3))
def _scrambled(net: DigitalNet, key: Array, replicates: int, method: str) -> DigitalNet:
    """As `integrate` scrambles them."""
    return jax.vmap(partial(randomize, method=method), (None, 0))(net, random.split(key, replicates))


def _block(size: int, cpu: bool, mesh: Mesh | None, shared: tuple[Integrand, Any], nets: DigitalNet) -> list[Array]:
    """Each leaf with the replicates first, and the fan and the points along one last axis."""
    integrand, index = shared
    nets = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), nets)
    columns, offset = to_words(nets, False, integrand.dtype)
    if columns.shape[-1] > size:
        offset ^= bits.combine(columns[..., size:], jnp.asarray(index).astype(np.uint32)[None])[..., 0]
    low, offset = lax.optimization_barrier((bits.span(columns[..., :size]), offset))
    x = to_unit(low ^ offset[..., None], nets, integrand.dtype)
    x = block_quantile(x, cpu) if integrand.traits.gaussian else x
    leaves = evaluate(integrand.traced if mesh is None else on_current_mesh(integrand.traced), x, cpu)
    return [jnp.moveaxis(leaf, -2, 0).reshape(leaf.shape[-2], *leaf.shape[:-3], -1) for leaf in leaves]
