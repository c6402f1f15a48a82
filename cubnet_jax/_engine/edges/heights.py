"""The edges of an integrand under a rule: the jumps that it leaves, and the derivatives that it gets wrong."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import checks, keys
from ..._maps.learnt import EdgeMap, Map, has_edge_map, total_cost
from ..._tracing import layout, search_jit, with_finite_slopes
from ..integrand import Integrand
from ..pullback import in_coordinates, mapped, unscaled
from . import jumps
from .motion import watch
from .surfaces import Landing, targets


class _Misses(NamedTuple):
    """Which walkers' points the breaks of a follower miss. Without a follower, all."""

    likely: Any = True  # by enough to matter, for the density there
    at_all: Any = True  # whatever the density
    beside_breaks: Any = 0.0  # the probability between the breaks and the points that are not ``likely`` misses


def _first_follower(maps: tuple[Map, ...]) -> int:
    return next((k for k, one in enumerate(maps) if isinstance(one, EdgeMap)), len(maps))


def before_follower(base: Integrand, maps: tuple[Map, ...]) -> tuple[Integrand, tuple[Any, ...]]:
    """The integrand under the maps up to one that follows its edges, and the maps from that one on."""
    count = _first_follower(maps)
    inner = mapped(base, maps[:count])
    return in_coordinates(inner, maps[count].gives_gaussian) if maps[count:] else inner, maps[count:]


def jump_heights(base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array) -> jumps.Jumps:
    """In units of ``exp(shifts)`` if the integrand is scaled."""
    # The maps beyond a follower make no difference, and would each need a compilation.
    maps = maps[: _first_follower(maps) + 1]
    found = _visited(base, maps, shifts, key, False)
    followed = found.heights and has_edge_map(maps)
    missed = _missed(base, maps, found.landing, found.jumps) if followed else _Misses()
    if not checks.is_traced((found, missed)):
        found, missed = jax.device_get((found, missed))
    return found.summary(missed.likely, missed.beside_breaks)


def edge_points(base: Integrand, maps: tuple[Map, ...], key: Array) -> jumps.Visit:
    """A visit to all switches, in the coordinates that a last map follows them in."""
    return _visited(base, maps, [], key, base.traits.scaled or not jumps.only_jumps(base.traced))


def follows_all(base: Integrand, maps: tuple[Map, ...]) -> bool:
    """Whether a map follows every kink and jump that has a switch, but for those far less likely than the rest."""
    found = _all_edges(base, maps)
    return not _edges_missed(base, maps, found.landing, found.real).likely.any()


def crosses_all(base: Integrand, maps: tuple[Map, ...]) -> bool:
    """Whether it follows those too. An edge is judged by its tangent plane, and may curve round far more mass.

    A switch counts even if f was not seen to change there, since it may do so where other rare conditions hold.
    """
    found = _all_edges(base, maps)
    landing, real = jax.device_get((found.landing, found.real))
    aims = targets(base.traced, [True] * len(layout(base.traced).groups))
    counted = real | (at_idle_switches(landing, real, aims) & (landing.depth < jumps.REACH))
    return not _edges_missed(base, maps, found.landing, counted).at_all.any()


def at_idle_switches(landing: Landing, real: np.ndarray, aims: np.ndarray) -> np.ndarray:
    """The walkers that have arrived at a switch where none has found a ``real`` kink or jump."""
    return np.asarray(landing.arrived) & ~np.isin(aims, aims[real])


def _all_edges(base: Integrand, maps: tuple[Map, ...]) -> jumps.Visit:
    return edge_points(base, maps, keys.from_data(np.zeros(2, np.uint32)))


def _edges_missed(base: Integrand, maps: tuple[Map, ...], landing: Landing, counted: Any) -> _Misses:
    """For the walkers that are ``counted``."""
    maps = maps[: _first_follower(maps) + 1]
    counted, misses = jax.device_get((counted, _missed(base, maps, landing, counted)))
    return misses._replace(likely=misses.likely[counted], at_all=misses.at_all[counted])


def _visited(base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array, kinks: bool) -> jumps.Visit:
    """The visit and the judgement of a follower are programs apart, so that the search and the bound share them."""
    count = _first_follower(maps)
    gaussian = maps[count].gives_gaussian if maps[count:] else (maps[-1] if maps else base.traits).gaussian
    return _visit(base, maps[:count], shifts, key, gaussian, kinks)


@search_jit(4, 5)
def _visit(
    base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array, gaussian: bool, kinks: bool
) -> jumps.Visit:
    inner = in_coordinates(mapped(base, maps), gaussian)
    inner = inner if kinks else unscaled(inner, shifts)
    return jumps.visit(inner.traced, gaussian, key, kinks, inner.traits.scaled)


@search_jit()
def _missed(base: Integrand, maps: tuple[Map, ...], landing: Landing, real: Array) -> _Misses:
    inner, (follower,) = before_follower(base, maps)
    gaps, weights = jumps.gaps_to_breaks(inner.traced, follower, inner.traits.gaussian, landing, real)
    missed, density = jumps.matter(gaps), jnp.where(real, jnp.exp(-(landing.depth**2) / 2), 0).max()
    beside = density * jnp.where(real & ~missed, gaps, 0).sum() / jnp.maximum(real.sum(), 1).astype(gaps.dtype)
    return _Misses(missed, jumps.matter(gaps / weights), beside)


def jump_cost(base: Integrand, maps: tuple[Map, ...]) -> int:
    """The evaluations of f in `jump_heights`."""
    if total_cost(maps) == 1 or has_edge_map(maps):
        return jumps.jump_evaluations(base.traced)
    return total_cost(maps) * jumps.jump_evaluations(mapped(base, maps).traced)


def watched(base: Integrand, maps: tuple[Map, ...], spare: float = 0) -> tuple[Integrand, tuple[Map, ...]]:
    """The same integrand and maps in effect, which warn when a derivative lacks the motion of an edge.

    ``spare`` is as in `watch`.
    """
    follower: Any = None
    if checks.is_traced(base) and not base.traits.smooth and has_edge_map(maps):
        base, maps = before_follower(base, maps)
        follower = maps[0]
    traced = watch(base.traced, base.traits.gaussian, follower, scaled=base.traits.scaled, spare=spare)
    return base._replace(traced=traced if follower is None else with_finite_slopes(traced)), maps
