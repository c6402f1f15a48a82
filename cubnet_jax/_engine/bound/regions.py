"""The regions that the points of a run may have missed. The same code runs in NumPy and in JAX."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from ..._base.arrays import namespace
from ..._maps.learnt import Map, has_edge_map
from ..edges.plateaus import is_level
from ..integrand import Traits
from ..sums.moments import Moments
from .error_budget import Region
from .evidence import Evidence, Terms

# A polynomial or a map may fit f at every point of a run, and f still leave it beyond an edge that none meets. It is
# taken to leave it by this share of its own size.
ROUGH_SHARE = 1 / 8


def is_rough(traits: Traits, maps: Sequence[Map]) -> bool:
    """Whether f may have a kink or a jump, and no map is there to follow it."""
    return not (traits.smooth or has_edge_map(maps))


def least_step(traits: Traits, maps: Sequence[Map]) -> float:
    """As a share of the mean of |f|, for a map that leaves f so level that the replicates show nothing of an edge."""
    levelled = any(one.misfit for one in maps) and not any(one.needs_its_net for one in maps)
    return ROUGH_SHARE if levelled and not traits.smooth else 0.0


def found_step(traits: Traits, evidence: Evidence, leaf: int, moments: Moments, all_zero: Any) -> Any:
    """The largest jump, or rise off a plateau, that a search has found or the type of f implies.

    An integer steps by 1. If f may jump and had one value at every point, it is taken to step by that value, or by 1.
    """
    xp, magnitude = namespace(evidence), moments.magnitude.mean(-1)
    unit_step = (all_zero | traits.discrete[leaf]).astype(magnitude.dtype)
    heights = [xp.where(is_level(moments) & traits.jumping[leaf], xp.maximum(magnitude, 1), unit_step)]
    if evidence.jumps is not None:
        heights.append(evidence.jumps.left[leaf])
    if evidence.rises is not None:
        heights.append(evidence.rises[leaf])
    return reduce(xp.maximum, heights)


def regions(traits: Traits, evidence: Evidence, leaf: int, moments: Moments, found: Any, terms: Terms) -> list[Region]:
    """All that may hide a part of one leaf, given the step that was ``found``."""
    xp, magnitude = namespace(evidence), moments.magnitude.mean(-1)
    step = xp.maximum(found, terms.least_step * magnitude)
    if evidence.remainders is not None:
        step = xp.maximum(step, evidence.remainders[leaf])
    elif traits.jumping[leaf] and evidence.jumps is None:  # without a search, a jump may span all the values
        step = xp.maximum(step, moments.extremes.max(-1).sum(0))
    unseen = [Region(step.astype(magnitude.dtype))]
    if evidence.jumps is not None:  # beside the breaks of a map, and beyond remote jumps
        unseen.append(Region(evidence.jumps.largest[leaf].astype(magnitude.dtype), evidence.jumps.probability))
    if terms.known is not None:
        unseen.append(Region(terms.known[leaf].astype(magnitude.dtype) * xp.where(magnitude > 0, magnitude, 1)))
    return unseen
