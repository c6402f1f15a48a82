"""What the bound must know of f beyond the points of a rule. It is looked for once, before the loop."""

import math
from typing import Any, NamedTuple

from jax import Array

from .._base import random
from .._engine.edges import plateaus
from .._engine.edges.heights import jump_cost, jump_heights
from .._engine.integrand import Integrand
from .._engine.work import is_costly
from .._maps.learnt import Map
from .nets import FIRST_RUNG
from .peaks import find_peaks, peak_evaluations
from .task import Member

# The looks may take this share of the budget.
_SHARE = 1 / 4


class Looks(NamedTuple):
    """The most evaluations that each takes; 0 if it is left out."""

    jumps: int
    plateaus: int
    peaks: int

    def taken(self, member: Member, base: Integrand, maps: tuple[Map, ...], key: Array) -> tuple[Member, Any]:
        """The member with what they find, and their evaluations. ``base`` and ``maps`` are constants to JAX."""
        spent: Any = self.jumps + self.plateaus
        if self.jumps:
            member = member._replace(jumps=jump_heights(base, maps, [], random.child(key, 0)))
        if self.plateaus:
            member = member._replace(rises=plateaus.all_rises(base))
        if self.peaks:
            peaks = find_peaks(base, random.child(key, 1))
            member, spent = member._replace(unseen=peaks.regions, curvature=peaks.curvature), spent + peaks.evaluations
        return member, spent


def spare_for_looks(base: Integrand, budget: int, least_run: int) -> float:
    """Of a costly f they take no more than the first rung."""
    return min(_SHARE * budget, budget - least_run, FIRST_RUNG if is_costly(base) else math.inf)


def plan_looks(base: Integrand, maps: tuple[Map, ...], learns: bool, spare: float) -> Looks:
    """Those that f needs, as far as the ``spare`` evaluations go.

    The heights of jumps need the units of a run, so a scaled integrand goes without. Its range then stands for them.
    """
    needed = Looks(
        jumps=jump_cost(base, maps) if base.traits.may_jump and not base.traits.scaled else 0,
        plateaus=plateaus.POINTS if any(plateaus.kinked(base)) else 0,
        peaks=peak_evaluations(base) if learns else 0,
    )
    granted: list[int] = []
    for cost in needed:
        granted.append(cost if sum(granted) + cost <= spare else 0)
    return Looks(*granted)
