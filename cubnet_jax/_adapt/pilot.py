"""Pilot runs: a few replicates of many rules, through one compiled program."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._base.arrays import flatten, take
from .._base.bits import RANDOM_DIGITS
from .._engine import bias, blocks
from .._engine.integrand import Integrand, trace
from .._engine.rule import Rule
from .._engine.stream import Means, net_means
from .._nets.net import DigitalNet
from .._nets.nodes import kuperberg_nodes
from .._nets.scramble import affine_scramble, lower_masks

MAX_P = 10


def for_each_entry(integrand: Integrand, values: tuple[float, ...]) -> np.ndarray:
    """One value for each leaf, repeated to match `flatten`."""
    return np.repeat(values, [out.size for out in integrand.outputs])


@dataclass(eq=False)
class Entrant:
    """A rule and what is known of it."""

    name: str
    rule: Rule
    bias: np.ndarray | float = 0.0  # an upper estimate, for each entry
    estimates: list[np.ndarray] = field(default_factory=list)


class Pilot:
    """Runs batches of replicates, and counts the evaluations."""

    def __init__(self, integrand: Integrand, m: int, batch: int, key: Array) -> None:
        self.integrand, self.m, self.batch, self.key = integrand, m, batch, key
        self.evaluations = 0
        self.magnitude = np.zeros(())
        self._batches = 0
        self._plan = blocks.plan(integrand, m, None, batch)
        # Nodes, their number and the kind of scramble all become data, so no candidate needs a compilation.
        table = np.zeros(2**MAX_P, integrand.dtype)
        self._on_nodes = partial(trace, _switchable, integrand.dim, integrand.dtype, measure=None)
        self._plain = self._on_nodes(args=(integrand, table, False))

    def run(self, entrant: Entrant) -> None:
        """Add a batch to the entrant's estimates."""
        net, nodes = entrant.rule.net, entrant.rule.nodes
        integrand = self._plain
        if nodes is not None:
            table = np.repeat(nodes.values, 2 ** (MAX_P - nodes.p)).astype(integrand.dtype)
            traced = integrand.traced
            integrand = integrand._replace(traced=traced._replace(inputs=[*traced.inputs[:-2], table, True]))
        masks = lower_masks(min(2 * self.m, RANDOM_DIGITS), net.interlacing) * (entrant.rule.scramble == "lms")
        self._batches += 1
        uniform_net = net._replace(rows=RANDOM_DIGITS, interlacing=1)
        means = _batch(integrand, uniform_net, masks, self.key, self._batches, self.batch, self._plan)
        entrant.estimates.extend(flatten(means.value, 1))
        seen = flatten(means.magnitude, 1).mean(0)
        self.magnitude = np.maximum(self.magnitude, np.where(np.isfinite(seen), seen, 0))
        self.evaluations += self.batch << self.m

    def node_bias(self, top: int) -> dict[int, np.ndarray]:
        """Upper estimates of the bias of Kuperberg's nodes, for p = 2, ..., ``top``."""
        sets = [kuperberg_nodes(p).values for p in range(2, top + 1)]
        leaves = _lines(self.integrand, sets, self.key, self._plan.cpu)
        samples = flatten([np.moveaxis(np.asarray(leaf), -1, 0) for leaf in leaves], 2)
        self.evaluations += bias_evaluations(self.integrand.dim, top)
        with np.errstate(invalid="ignore", over="ignore"):
            upper = np.abs(samples.mean(1)) + samples.std(1, ddof=1) / bias.LEAST_ANCHORS**0.5
        return dict(enumerate(upper, start=2))


def bias_evaluations(dim: int, top: int) -> int:
    """What `Pilot.node_bias` costs."""
    return bias.LEAST_ANCHORS * dim * (bias.line_points(top) + 2**top - 4)


def _switchable(x: Array, integrand: Integrand, table: Array, use_nodes: Array) -> list[Array]:
    return integrand(jnp.where(use_nodes, take(table, (x * len(table)).astype(jnp.int32)), x))


@partial(jax.jit, static_argnums=(5, 6))
def _batch(
    integrand: Integrand,
    net: DigitalNet,
    masks: Array,
    key: Array,
    number: int,
    count: int,
    plan: blocks.Plan,
) -> Means:
    keys = random.split(random.child(key, number), count)
    return net_means(integrand, jax.vmap(affine_scramble, (None, 0, None))(net, keys, masks), None, plan)


@partial(jax.jit, static_argnums=3)
def _lines(integrand: Integrand, sets: list[Array], key: Array, cpu: bool) -> list[Array]:
    anchors = random.uniform(random.child(key, 0), (bias.LEAST_ANCHORS, integrand.dim), integrand.dtype)
    return bias.line_bias(integrand, sets, anchors, cpu).bias
