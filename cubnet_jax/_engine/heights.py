"""The jumps that a rule leaves in an integrand."""

import jax
from jax import Array

from .._base import random
from .._maps.learnt import Map
from . import jumps
from .integrand import Integrand
from .pullback import in_coordinates, mapped, unscaled


@jax.jit
def jump_heights(base: Integrand, maps: tuple[Map, ...], shifts: list[Array], key: Array) -> list[Array]:
    """For each value, the height of its largest jump, in units of ``exp(shifts)`` if it is scaled."""
    integrand = unscaled(mapped(base, maps), shifts)
    anchors = random.uniform(key, (jumps.SEGMENTS, integrand.dim), integrand.dtype)
    return jumps.largest_jumps(in_coordinates(integrand, False), anchors, False)
