"""An integrand under study: its values at loose points and on nets, in common units and within a budget."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtr, ndtri

from .._base.arrays import flatten
from .._engine.budget import Budget
from .._engine.edges.heights import jump_cost
from .._engine.edges.motion import nudged
from .._engine.evaluator.batches import in_batches
from .._engine.evaluator.sampler import Sampler
from .._engine.integrand import Integrand, halves
from .._engine.rule import Rule
from .._engine.sums.moments import Moments, in_units
from .._engine.work import is_costly, used_m
from .._maps.learnt import Map
from .design.nets import sorted_sobol

# Arguments are moved by about this share: enough for second derivatives to show above rounding.
_NUDGE = 0.01


class Units(NamedTuple):
    """For a scaled integrand. In them an entry's error is that of the result: relative, for a logarithm."""

    shifts: list[np.ndarray]  # for each value
    centre: np.ndarray | None  # the posterior means, whose multiples of the last entry are subtracted


class Problem:
    """An *entry* is one number of the integrand's values; arrays of them are in float64, in the `Units`."""

    def __init__(self, integrand: Integrand, key: Array, budget: Budget) -> None:
        self.integrand, self.budget, self.costly = integrand, budget, is_costly(integrand)
        self.dim, self.dtype, self.traits = integrand.dim, integrand.dtype, integrand.traits
        self.random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.eps = self.for_each_entry(self.traits.eps)
        self.units = Units(self._as_shifts(np.zeros(len(self.eps))) if self.traits.scaled else [], None)
        self.sobol = cache(partial(sorted_sobol, np.ones(self.dim)))
        self._samplers: dict[tuple[object, ...], Sampler] = {}
        self._on_device: dict[int, tuple[Any, Array]] = {}

    @cached_property
    def nudged(self) -> Integrand | None:
        """The integrand with its float arguments slightly moved, if it has any. It needs no new compilation."""
        inputs = self.integrand.traced.inputs
        own = range(len(inputs) - self.traits.arguments, len(inputs))
        moved = frozenset(i for i in own if jnp.issubdtype(jnp.result_type(inputs[i]), np.floating))
        if not moved:
            return None
        return jax.device_put(self.integrand._replace(traced=nudged(self.integrand.traced, moved, _NUDGE)))

    def sampler(self, maps: tuple[Map, ...] = ()) -> Sampler:
        if maps not in self._samplers:
            self._samplers[maps] = Sampler(self.integrand, maps, self.budget)
        return self._samplers[maps]

    def skips_jumps(self, evaluations: float) -> bool:
        """Whether a run of a costly f is too short to repay the search for its jumps. Its bound is then wider."""
        return self.costly and self.traits.may_jump and evaluations < 4 * self._jump_cost

    @cached_property
    def _jump_cost(self) -> int:
        return jump_cost(self.integrand, ())

    def rounding_of(self, magnitude: np.ndarray) -> np.ndarray:
        """One rounding unit of each entry. It is never zero, so that errors may be divided by it."""
        return np.maximum(self.eps * magnitude, np.finfo(float).tiny)

    def fresh_key(self) -> np.ndarray:
        """The data of a key that nothing else uses."""
        return self.random.integers(2**32, size=2, dtype=np.uint32)

    def uniform(self, count: int) -> np.ndarray:
        """Points strictly inside the cube."""
        return ((self.random.integers(2**23, size=(count, self.dim)) + 0.5) / 2**23).astype(self.dtype)

    def draw(self, count: int, maps: tuple[Map, ...] = ()) -> np.ndarray:
        """Random points in the coordinates of the maps."""
        return ndtri(self.uniform(count)) if self.sampler(maps).gaussian else self.uniform(count)

    def for_each_entry(self, values: tuple[Any, ...]) -> np.ndarray:
        return np.repeat(values, [out.size for out in self.integrand.outputs])

    def as_leaves(self, entries: np.ndarray) -> list[np.ndarray]:
        outputs = self.integrand.outputs
        parts = np.split(entries, np.cumsum([out.size for out in outputs])[:-1])
        return [part.reshape(out.shape) for part, out in zip(parts, outputs, strict=True)]

    def _as_shifts(self, entries: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.as_leaves(entries), self.integrand.outputs, strict=True)
        return [part.astype(np.finfo(out.dtype).dtype) for part, out in parts]

    def set_units(self, signs: np.ndarray, log_masses: np.ndarray) -> None:
        """From the terms (n, entries) of an estimate. Entries that were taken before cannot be compared with later."""
        if not self.traits.scaled:
            return
        log_masses = np.where(np.isfinite(log_masses), log_masses, -np.inf)
        sizes = np.nan_to_num(logsumexp(log_masses, 0), neginf=0)
        if self.traits.log:
            self.units = Units(self._as_shifts(sizes), None)
        else:
            means = np.nan_to_num(signs * np.exp(log_masses - sizes[-1])).sum(0)
            self.units = Units(self._as_shifts(np.full_like(sizes, sizes[-1])), np.append(means[:-1], 0))

    def from_logs(self, logs: np.ndarray) -> np.ndarray:
        """Sizes in the units, from their logarithms (..., entries). Those that are not finite count as zero."""
        with np.errstate(all="ignore"):
            sizes = np.exp(logs - flatten(self.units.shifts) if self.traits.scaled else logs)
        return np.where(np.isfinite(logs), np.fmin(sizes, 1e100), 0)

    def moments(self, rule: Rule, count: int) -> list[Moments]:
        """Of so many fresh replicates."""
        sampler = self.sampler(rule.maps)
        return sampler.moments(rule, used_m(rule.net.m, sampler.cost), count, self.fresh_key())

    def replicates(self, moments: list[Moments]) -> tuple[np.ndarray, np.ndarray]:
        """The means of f and of |f|, each (replicates, entries)."""
        logs = [one.shift for one in moments]
        values, sizes = (
            self._entries([getattr(one, name) for one in moments], logs) for name in ("value", "magnitude")
        )
        return self.centred(values), sizes

    def spans(self, moments: list[Moments]) -> np.ndarray:
        """The range of each entry."""
        with np.errstate(all="ignore"):
            spans = self._entries([one.extremes.sum(0) for one in moments], [one.shift for one in moments])
        return np.nan_to_num(abs(spans).max(0), posinf=0)

    def values(self, x: np.ndarray, maps: tuple[Map, ...] = ()) -> np.ndarray:
        """The centred entries, (n, entries), at points of shape (n, dim)."""
        return self.centred(self.entries(self.sampler(maps).at(x.T)))

    def with_changes(self, x: np.ndarray, maps: tuple[Map, ...], wanted: bool = True) -> tuple[list[Any], np.ndarray]:
        """The leaves at x; and the `values`, followed by their changes under a nudge of any arguments if ``wanted``.

        An axis that f ignores at these arguments may carry all of a derivative in them.
        """
        leaves = self.sampler(maps).at_each(x.T, *([self.nudged] if wanted and self.nudged is not None else []))
        values, *moved = (self.centred(self.entries(own)) for own in leaves)
        with np.errstate(invalid="ignore"):
            changes = [np.where(np.isfinite(one - values), one - values, 0) for one in moved]
        return leaves[0], np.hstack([values, *changes])

    def by_rows(
        self,
        function: Callable[..., Any],
        shared: tuple[Any, ...],
        z: np.ndarray,
        static: Hashable,
        size: int,
        price: int = 1,
    ) -> Any:
        """A compiled ``function(*shared, points, static)`` of ``size`` points, on any number of them.

        Each costs ``price`` evaluations, as does padding.
        """
        padded = np.pad(z, ((0, -len(z) % size), (0, 0)), mode="edge").astype(self.dtype)
        self.budget.spend(price * len(padded))
        batches = [(points,) for points in padded.reshape(-1, size, z.shape[1])]
        parts = [own for (own,) in in_batches(function, [jax.tree.map(self._sent, shared)], batches, static)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, dtype=float)[: len(z)], *parts)

    def _sent(self, value: Any) -> Any:
        """On the device, where an earlier step of a climb or a walk may have put it."""
        if id(value) not in self._on_device:
            self._on_device[id(value)] = value, jax.device_put(value)  # While it lives, no other has its id.
        return self._on_device[id(value)][1]

    def entries(self, leaves: list[np.ndarray]) -> np.ndarray:
        """From what `Sampler.at` returns."""
        return self._entries(*halves(leaves)) if self.traits.scaled else self._entries(leaves, [])

    def log_sizes(self, z: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
        """log|f| for each entry, at points in normal coordinates that keep ``gaps`` from the faces of a cube."""
        return self.signs_and_logs(z, gaps)[1]

    def signs_and_logs(self, z: np.ndarray, gaps: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The signs of the entries, and their `log_sizes`."""
        if not self.traits.gaussian:
            gaps = np.full((2, 1), np.finfo(self.dtype).epsneg) if gaps is None else gaps
            z = np.clip(ndtr(z), gaps[0], 1 - gaps[1])
        leaves, count = [np.moveaxis(leaf, -1, 0) for leaf in self.sampler().at(z.T)], len(self.integrand.outputs)
        values = flatten(leaves[:count], 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(abs(values))
            return np.sign(values), logs + flatten(leaves[count:], 1) if self.traits.scaled else logs

    def _entries(self, values: list[np.ndarray], logs: list[Any]) -> np.ndarray:
        values = values[: len(self.integrand.outputs)]
        if self.traits.scaled:
            wide = (y.astype(np.result_type(y, np.float64)) for y in values)
            with np.errstate(all="ignore"):
                terms = zip(wide, logs, self.units.shifts, strict=False)
                values = [in_units(y, s.astype(np.float64), shift[..., None]) for y, s, shift in terms]
        return flatten([np.moveaxis(y, -1, 0) for y in values], 1)

    def centred(self, entries: np.ndarray) -> np.ndarray:
        """Under a posterior, the parts of the entries that move their ratios."""
        with np.errstate(all="ignore"):
            return entries if self.units.centre is None else entries - self.units.centre * entries[:, -1:]
