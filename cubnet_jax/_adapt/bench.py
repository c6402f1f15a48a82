"""An integrand under study: runs and loose values, within a budget of evaluations."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from .._base import keys, random
from .._base.arrays import flatten
from .._engine.bound import bias
from .._engine.bound.verdict import Evidence
from .._engine.edges.heights import jump_heights
from .._engine.integrand import Integrand, halves
from .._engine.rule import Rule
from .._engine.run import Run, conclude, count_work, used_m
from .._engine.sums.collect import Work, plain_rule, used_net
from .._engine.sums.moments import Moments, in_units, rescaled
from .._maps.learnt import Map
from .._nets.scramble import host_scrambles
from .._nets.table import node_table
from .sampler import Sampler

_LINE_ENTRIES = 2**22
# Arguments are moved by about this share: enough for second derivatives to show above rounding.
_NUDGE = 0.01


class OutOfBudgetError(Exception):
    """Raised before evaluations that would pass the limit."""


class Gauge(NamedTuple):
    """Units for a scaled integrand, in which an entry's error is that of the result: relative, for a logarithm."""

    shifts: list[np.ndarray]  # for each value
    centre: np.ndarray | None  # the posterior means, whose multiples of the last entry are subtracted


class Bench:
    """An *entry* is one number of the integrand's values; arrays of them are in float64, in the gauge."""

    def __init__(self, integrand: Integrand, key: Array, limit: int, largest_block: int) -> None:
        self.integrand, self.limit, self.evaluations = integrand, limit, 0
        self.dim, self.dtype = integrand.dim, integrand.dtype
        self.key_data = np.asarray(jax.random.key_data(key))
        self.random = np.random.default_rng(self.key_data)
        self.gauge = Gauge([], None)
        self.eps = self.for_each_entry(integrand.traits.eps)
        self._largest_block = largest_block

    @property
    def left(self) -> int:
        return self.limit - self.evaluations

    def spend(self, evaluations: int) -> None:
        if evaluations > self.left:
            raise OutOfBudgetError
        self.evaluations += evaluations

    @contextmanager
    def within(self, evaluations: float) -> Iterator[None]:
        """Run a block that is simply left if it would take more than this."""
        limit, self.limit = self.limit, int(min(self.limit, self.evaluations + evaluations))
        try:
            yield
        except OutOfBudgetError:
            pass
        finally:
            self.limit = limit

    @cached_property
    def nudged(self) -> Integrand | None:
        """The integrand with its float arguments slightly moved, if it has any. It needs no new compilation."""
        traced, first = self.integrand.traced, len(self.integrand.traced.inputs) - self.integrand.traits.arguments

        def nudge(value: Any) -> Any:
            array = np.asarray(value)
            size = np.where(array == 0, 1 if not array.any() else abs(array).max(), abs(array))
            moved = (array + _NUDGE * size * self.random.uniform(0.5, 1, array.shape)).astype(array.dtype)
            return float(moved) if type(value) is float else moved

        floats = [
            i
            for i in range(first, len(traced.inputs))
            if jnp.issubdtype(jnp.result_type(traced.inputs[i]), np.floating)
        ]
        inputs = [nudge(value) if i in floats and np.size(value) else value for i, value in enumerate(traced.inputs)]
        return self.integrand._replace(traced=traced._replace(inputs=inputs)) if floats else None

    def sampler(self, maps: tuple[Map, ...] = (), integrand: Integrand | None = None) -> Sampler:
        return Sampler(integrand or self.integrand, maps, self._largest_block, self.spend)

    def fresh_key(self) -> np.ndarray:
        """The data of a key that no run outside this bench uses."""
        return self.random.integers(2**32, size=2, dtype=np.uint32)

    def for_each_entry(self, values: tuple[Any, ...]) -> np.ndarray:
        return np.repeat(values, [out.size for out in self.integrand.outputs])

    def as_leaves(self, entries: np.ndarray) -> list[np.ndarray]:
        outputs = self.integrand.outputs
        parts = np.split(entries, np.cumsum([out.size for out in outputs])[:-1])
        return [part.reshape(out.shape) for part, out in zip(parts, outputs, strict=True)]

    def set_gauge(self, moments: list[Moments]) -> None:
        """Take the units from the best estimates so far."""
        traits = self.integrand.traits
        if traits.scaled:
            with np.errstate(all="ignore"):
                shared = [rescaled(one, -1) for one in moments[: len(traits.eps)]]
                sizes = [np.log(one.magnitude.mean(-1)) + one.shift for one in shared]
            sizes = [np.asarray(np.where(np.isfinite(size), size, 0)) for size in sizes]
            shifts = sizes if traits.log else [np.full_like(size, sizes[-1]) for size in sizes]
            self.gauge = Gauge(shifts, None)
            if not traits.log:
                self.gauge = Gauge(shifts, np.nan_to_num(np.append(self.replicates(moments)[0].mean(0)[:-1], 0)))

    def replicates(self, moments: list[Moments]) -> tuple[np.ndarray, np.ndarray]:
        """The means of f and of |f|, each (replicates, entries)."""
        logs = [one.shift for one in moments]
        values, sizes = (
            self._entries([getattr(one, name) for one in moments], logs) for name in ("value", "magnitude")
        )
        return self.centred(values), sizes

    def values(
        self, x: np.ndarray, maps: tuple[Map, ...] = (), centred: bool = True, integrand: Integrand | None = None
    ) -> np.ndarray:
        """The entries, (n, entries), at points of shape (n, dim)."""
        leaves = self.sampler(maps, integrand).at(x.T)
        entries = self._entries(*halves(leaves)) if self.integrand.traits.scaled else self._entries(leaves, [])
        return self.centred(entries) if centred else entries

    def log_sizes(self, z: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
        """log|f| for each entry, at points in normal coordinates that keep ``gaps`` from the faces of a cube."""
        if not self.integrand.traits.gaussian:
            gaps = np.full((2, 1), np.finfo(self.dtype).epsneg) if gaps is None else gaps
            z = np.clip(ndtr(z), gaps[0], 1 - gaps[1])
        leaves, count = self.sampler().at(z.T), len(self.integrand.outputs)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = [np.log(abs(y).astype(np.float64)) for y in leaves[:count]]
            logs = [a + s for a, s in zip(logs, leaves[count:], strict=True)] if self.integrand.traits.scaled else logs
        return flatten([np.moveaxis(leaf, -1, 0) for leaf in logs], 1)

    def _entries(self, values: list[np.ndarray], logs: list[Any]) -> np.ndarray:
        values = values[: len(self.integrand.outputs)]
        if self.integrand.traits.scaled:
            wide = (y.astype(np.result_type(y, np.float64)) for y in values)
            with np.errstate(all="ignore"):
                terms = zip(wide, logs, self.gauge.shifts, strict=False)
                values = [in_units(y, s.astype(np.float64), shift[..., None]) for y, s, shift in terms]
        return flatten([np.moveaxis(y, -1, 0) for y in values], 1)

    def centred(self, entries: np.ndarray) -> np.ndarray:
        """Under a posterior, the parts of the entries that move their ratios."""
        with np.errstate(all="ignore"):
            return entries if self.gauge.centre is None else entries - self.gauge.centre * entries[:, -1:]

    def moments(self, rule: Rule, key_data: np.ndarray, count: int) -> list[Moments]:
        """Of the replicates that `integrate` would run with this key."""
        sampler = self.sampler(rule.maps)
        net = used_net(jax.device_get(rule.net), used_m(rule.net.m, sampler.cost))
        return sampler.moments(host_scrambles(net, key_data, count, rule.scramble), rule.nodes)

    def most_evaluations(self, rule: Rule, replicates: int) -> int:
        """What `run` may take, with the padding of its blocks."""
        work, sampler = count_work(self.integrand, rule, replicates), self.sampler(rule.maps)
        groups, padding = -(-replicates // 32) * (1 + work.plain), -(min(replicates, 32) << work.m) % sampler.size
        padding = groups * (sampler.size if replicates % 32 and replicates > 32 else padding)
        if work.lines and rule.nodes:
            padding += sampler.size * (
                1 + min(work.lines.axes, 2 * work.lines.evaluations(rule.nodes.p) * self.dim // _LINE_ENTRIES)
            )
        return work.evaluations + sampler.cost * padding

    def run(
        self, rule: Rule, key_data: np.ndarray, work: Work, confidence: float, grid: bool = False
    ) -> tuple[Run, list[Moments]]:
        """As `integrate`. The replicates of a full ``grid`` are all the same points, and so are run once."""
        moments = self.moments(rule, key_data, 1 if grid else work.replicates)
        if grid:
            moments = jax.tree.map(lambda leaf: np.repeat(leaf, work.replicates, -1), moments)
        evidence = Evidence(moments)
        if work.plain:
            evidence = evidence._replace(plain=self.moments(plain_rule(rule), key_data, work.replicates))
        shifts = [one.shift.max(-1) for one in moments if one.shift is not None]
        if work.lines:
            evidence = evidence._replace(lines=self._lines(rule, work.lines, shifts))
        if work.jumps:
            self.spend(work.jumps)
            key = keys.from_data(random.host_child(key_data, 0))
            evidence = evidence._replace(jumps=jump_heights(self.integrand, rule.maps, shifts, key))
        return conclude(self.integrand, rule, evidence, work, confidence), moments

    def _lines(self, rule: Rule, layout: bias.Layout, shifts: list[np.ndarray]) -> list[bias.Lines]:
        sampler, count = self.sampler(rule.maps), len(self.integrand.outputs)

        def evaluate(x: np.ndarray) -> list[np.ndarray]:
            leaves = sampler.at(x.reshape(self.dim, -1))
            if shifts:
                leaves = [in_units(y, s, shift[..., None]) for y, s, shift in zip(*halves(leaves), shifts, strict=True)]
            return [y.reshape(*y.shape[:-1], *x.shape[1:]) for y in leaves[:count]]

        uniform = self.uniform(layout.anchors)
        anchors = bias.make_anchors(layout, uniform, ndtri(uniform) if sampler.gaussian else uniform, sampler.gaussian)
        assert rule.nodes is not None
        table = node_table(rule.nodes, self.dim, self.dtype, sampler.gaussian)
        with np.errstate(all="ignore"):
            return bias.line_bias(evaluate, table, anchors, sampler.gaussian, _LINE_ENTRIES // self.dim)

    def uniform(self, count: int) -> np.ndarray:
        """Points strictly inside the cube."""
        return ((self.random.integers(2**23, size=(count, self.dim)) + 0.5) / 2**23).astype(self.dtype)
