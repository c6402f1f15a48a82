"""What the edges of an integrand mean for its bound, and whether a map follows them.

At a jump along one axis, a replicate's mean takes one of two values a jump / N apart. If one of them is rare, all
replicates agree on the other and their spread hides the error. The bound allows for that, and needs the height of
the jump to do so; a branch that joins continuously must not be charged for one.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import namespace
from ..._base.bits import expand
from ..._maps.cascade import Cascade
from ..._maps.crossing import Crossing
from ..._maps.cut import Cut
from ..._maps.split import Split
from ..._tracing import Traced, layout, probed, switches
from . import surfaces
from .chords import chord_evaluations, chord_jumps

# The normal quantile of the least double-precision point. No rule reaches a jump further out.
REACH = 8.3
Follower = Cut | Crossing | Split | Cascade


class Jumps(NamedTuple):
    """What the bound needs to know of them."""

    left: list[Any]  # for each value, the height of the largest that no map follows
    largest: list[Any]
    sliver: Any = 0.0  # an upper estimate of the probability between a map's breaks and the edges that they follow


class Visit(NamedTuple):
    """What walks onto the switches have found. All but ``elsewhere`` have a leading axis of walkers."""

    landing: Any  # None if there was no switch to walk to
    real: Any  # whether f jumps or kinks there
    jumps: Any  # whether it jumps, within the reach of a rule
    heights: list[Any]  # of those jumps, for each output
    elsewhere: list[Any]  # the largest jumps on chords

    def largest(self, counted: Any = True) -> list[Any]:
        """For each output, the height of its largest jump, of those walkers that are ``counted``."""
        xp = namespace(self, counted)
        found = (xp.where(expand(xp.asarray(counted), one.ndim).T, one, 0).max(0) for one in self.heights)
        return list(map(xp.maximum, self.elsewhere, found)) if self.heights else self.elsewhere


def visit(traced: Traced, gaussian: bool, key: Array, kinks: bool = False, scaled: bool = False) -> Visit:
    """Look for jumps by all means; or, with ``kinks``, walk to all switches and do no more."""
    every = surfaces.targets(traced, [True] * len(layout(traced).groups))
    searched, aims, chords = (traced, every, False) if kinks else _search(traced)
    zeros = [jnp.zeros(out.shape, out.dtype).real for out in traced.outputs]
    elsewhere = chord_jumps(traced, gaussian, key) if chords else zeros
    if not len(aims):
        return Visit(None, None, None, [], elsewhere)
    landing = surfaces.walk(searched, gaussian, aims, key)
    changes, within = surfaces.across(traced, gaussian, landing, scaled), surfaces.is_within(landing, REACH)
    jumps, bends = notable(changes)
    # A walk runs into poles that no sample would meet; they are no fault of f.
    heights = [jnp.where(expand(within, one.jump.ndim).T & jnp.isfinite(one.jump), one.jump, 0) for one in changes]
    return Visit(landing, jumps | bends, jumps & within, heights, elsewhere)


def only_jumps(traced: Traced) -> bool:
    """Whether a `visit` is the same with ``kinks`` and without."""
    return bool(layout(traced).jumps.all()) and not _search(traced)[2]


def jump_evaluations(traced: Traced) -> int:
    """The evaluations of f in a `visit`. The steps of the walk evaluate only switches, and never a callback."""
    _, aims, chords = _search(traced)
    return len(aims) * len(surfaces.OFFSETS) + chords * chord_evaluations(traced.dtype)


def _search(traced: Traced) -> tuple[Traced, np.ndarray, bool]:
    """The function whose switches are walked to, those switches, and whether chords are needed too."""
    static = layout(traced)
    # Singularities are too common to walk to, unless there is nothing else that f could jump at.
    if not static.elusive and not static.jumps.any():
        traced = probed(traced)
    aims = surfaces.targets(traced, [group.jumps for group in layout(traced).groups])
    return traced, aims, static.elusive or len(np.unique(aims)) < int(static.jumps.sum())


def notable(changes: list[surfaces.Change], responses: list[Array] | None = None) -> tuple[Array, Array]:
    """For each walker, whether any output jumps, and whether any kinks.

    The step where a series takes over from a formula, six digits below the value, does not count, unless it is
    large beside the ``responses`` of the outputs to the parameters of a derivative.
    """

    def anywhere(flags: list[Array]) -> Array:
        return jnp.concatenate([flag.reshape(len(flag), -1) for flag in flags], 1).any(1)

    least = [1e-6 * one.size + 1e-4 * one.slope for one in changes]
    if responses is not None:
        least = [jnp.minimum(one, 1e-4 * response[None]) for one, response in zip(least, responses, strict=True)]
    jumps = [jnp.isinf(one.jump) | (one.jump > limit) for one, limit in zip(changes, least, strict=True)]
    return anywhere(jumps), anywhere([one.kink > 0 for one in changes])


def matter(gaps: Array) -> Array:
    """Whether edges that are missed by so much count as not followed."""
    return ~(gaps <= (1e-4 if gaps.dtype == np.float64 else 1e-3))


def gaps_to_breaks(
    traced: Traced, follower: Follower, gaussian: bool, landing: surfaces.Landing, real: Array
) -> tuple[Array, Array]:
    """From each point to the map's nearest break, times its density over that of the likeliest; and that ratio."""
    values = partial(switches, traced)
    prepared: Any = follower.prepare(values, traced.dim, traced.dtype)
    gaps = jax.vmap(lambda x, n: prepared.miss(x, n, values))(surfaces.to_point(landing.z, gaussian), landing.normal)
    nearest = jnp.where(real, landing.depth, jnp.inf).min()
    density = jnp.exp((nearest**2 - landing.depth**2) / 2)
    return jnp.minimum(gaps, 1) * density, density
