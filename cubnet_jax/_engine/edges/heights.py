"""The edges of an integrand under a rule: the jumps that it leaves, and the derivatives that it gets wrong."""

from typing import Any

from jax import Array

from ..._base import checks
from ..._maps.learnt import Map
from ..._tracing import search_jit, with_finite_slopes
from ..integrand import Integrand
from ..pullback import in_coordinates, mapped, total_cost, unscaled
from . import jumps
from .motion import watch


def _first_follower(maps: tuple[Map, ...]) -> int:
    return next((k for k, one in enumerate(maps) if one.follows_edges), len(maps))


def before_follower(base: Integrand, maps: tuple[Map, ...]) -> tuple[Integrand, tuple[Any, ...]]:
    """The integrand under the maps up to one that follows its edges, and the maps from that one on."""
    count = _first_follower(maps)
    inner = mapped(base, maps[:count])
    return in_coordinates(inner, maps[count].gives_gaussian) if maps[count:] else inner, maps[count:]


def jump_heights(base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array) -> list[Array]:
    """For each value, its largest jump that no map follows, in units of ``exp(shifts)`` if it is scaled."""
    # The maps beyond a follower make no difference, and would each need a compilation.
    return _jump_heights(base, maps[: _first_follower(maps) + 1], shifts, key)


@search_jit()
def _jump_heights(base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array) -> list[Array]:
    inner, rest = before_follower(base, maps)
    return jumps.largest_jumps(unscaled(inner, shifts).traced, inner.traits.gaussian, key, *rest[:1])


def jump_cost(base: Integrand, maps: tuple[Map, ...]) -> int:
    """The evaluations of f in `jump_heights`."""
    if total_cost(maps) == 1 or any(one.follows_edges for one in maps):
        return jumps.jump_evaluations(base.traced)
    return total_cost(maps) * jumps.jump_evaluations(mapped(base, maps).traced)


def watched(base: Integrand, maps: tuple[Map, ...], spare: float = 0) -> tuple[Integrand, tuple[Map, ...]]:
    """The same integrand and maps in effect, which warn when a derivative lacks the motion of an edge.

    ``spare`` is as in `watch`.
    """
    follower: Any = None
    if checks.is_traced(base) and not base.traits.smooth and any(one.follows_edges for one in maps):
        base, maps = before_follower(base, maps)
        follower = maps[0]
    traced = watch(base.traced, base.traits.gaussian, follower, scaled=base.traits.scaled, spare=spare)
    return base._replace(traced=traced if follower is None else with_finite_slopes(traced)), maps
