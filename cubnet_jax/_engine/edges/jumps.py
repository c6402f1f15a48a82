"""What the edges of an integrand mean for its bound, and whether a map follows them.

At a jump along one axis, a replicate's mean takes one of two values a jump / N apart. If one of them is rare, all
replicates agree on the other and their spread hides the error. The bound allows for that, and needs the height of
the jump to do so; a branch that joins continuously must not be charged for one.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import namespace
from ..._base.bits import expand
from ..._base.normal import normal_cdf
from ..._maps.learnt import EdgeMap
from ..._tracing import Traced, layout, probed, switches, with_all_slopes
from ..bound.error_budget import Region
from . import surfaces
from .chords import chord_evaluations, chord_jumps

# The normal quantile of the least double-precision point. No rule reaches a jump further out.
REACH = 8.3
# The walkers that a switch with many surfaces gets. They start an eighth of a deviation apart.
_DEPTHS = 128
# Those that all such switches share. Each gets at least one.
_SPREAD_WALKERS = 512
# Of more switches than this, an even sample is taken.
_MOST_SPREAD = 1024
# A jump with less probability beyond it is remote, and counts with that probability. Else the last atoms of a law with
# no end, which only a run of some million points could meet, would set the bound of every run.
_REMOTE = 2.0**-20


class Jumps(NamedTuple):
    """What the bound needs to know of them. The lists have an item for each value."""

    left: list[Any]  # the height of the largest that no map follows, and that is not remote
    largest: list[Any]  # of all
    # An upper estimate of the probability on which those others count: between a map's breaks and the edges that they
    # follow, and beyond remote jumps.
    probability: Any = 0.0

    def regions(self, index: int) -> tuple[Region, Region]:
        """Those of one value."""
        return Region(self.left[index]), Region(self.largest[index], self.probability)


class Visit(NamedTuple):
    """What walks onto the switches have found. All but ``elsewhere`` have a leading axis of walkers."""

    landing: Any  # None if there was no switch to walk to
    real: Any  # whether f jumps or kinks there
    jumps: Any  # whether it jumps, within the reach of a rule
    heights: list[Any]  # of those jumps, for each output
    elsewhere: list[Any]  # the largest jumps on chords
    beyond: Any = None  # the probability beyond the surface, for one of a switch's many; else 1

    def largest(self, counted: Any = True) -> list[Any]:
        """For each output, the height of its largest jump, of those walkers that are ``counted``."""
        xp = namespace(self, counted)
        found = (xp.where(expand(xp.asarray(counted), one.ndim).T, one, 0).max(0) for one in self.heights)
        return list(map(xp.maximum, self.elsewhere, found)) if self.heights else self.elsewhere

    def summary(self, missed: Any, beside_breaks: Any) -> Jumps:
        """For a map that has ``missed`` the jumps of some walkers, and leaves a probability ``beside_breaks``."""
        if not self.heights:
            return Jumps(self.elsewhere, self.elsewhere)
        xp, remote = namespace(self, missed), self.beyond < _REMOTE
        left, largest = self.largest(missed & ~remote), self.largest()
        beyond, far = xp.where(missed & remote, self.beyond, 0), 0.0
        for heights, covered, top in zip(self.heights, left, largest, strict=True):
            # The probability on which the largest jump has as much mass as the remote ones add.
            shares = xp.maximum(heights - covered[None], 0) / xp.where(top > 0, top, 1)[None]
            each = shares.astype(beyond.dtype) * expand(beyond, shares.ndim).T
            far = xp.maximum(far, each.sum(0).max(initial=0))
        return Jumps(left, largest, beside_breaks + far)


def visit(traced: Traced, gaussian: bool, key: Array, kinks: bool = False, scaled: bool = False) -> Visit:
    """Look for jumps by all means; or, with ``kinks``, walk to all switches and do no more."""
    every = surfaces.targets(traced, [True] * len(layout(traced).groups))
    searched, aims, chords = (traced, every, False) if kinks else _search(traced)
    zeros = [jnp.zeros(out.shape, out.dtype).real for out in traced.outputs]
    elsewhere = chord_jumps(traced, gaussian, key) if chords else zeros
    if not len(aims):
        return Visit(None, None, None, [], elsewhere)
    landing, beyond = surfaces.walk(searched, gaussian, aims, key), jnp.ones(len(aims), traced.dtype)
    if not kinks and _has_many_surfaces(traced):
        # From a random point a walker finds only the nearest surface, and none behind a stop_gradient.
        further = surfaces.walk_from_depths(with_all_slopes(traced), gaussian, *_at_all_depths(traced), key)
        landing = jax.tree.map(lambda *parts: jnp.concatenate(parts), landing, further)
        beyond = jnp.concatenate([beyond, normal_cdf(-further.depth)])
    changes, within = surfaces.across(traced, gaussian, landing, scaled), surfaces.is_within(landing, REACH)
    jumps, bends = notable(changes)
    # A walk runs into poles that no sample would meet; they are no fault of f.
    heights = [jnp.where(expand(within, one.jump.ndim).T & jnp.isfinite(one.jump), one.jump, 0) for one in changes]
    return Visit(landing, jumps | bends, jumps & within, heights, elsewhere, beyond)


def _has_many_surfaces(traced: Traced) -> bool:
    """Whether a switch may stand for many jumps, as those of a floor and of the table of a discrete law do."""
    static = layout(traced)
    return static.elusive and bool(static.jumps.any())


def _at_all_depths(traced: Traced) -> tuple[np.ndarray, np.ndarray]:
    """The switch and the starting depth of each walker that looks for those surfaces."""
    chosen = np.flatnonzero(layout(traced).jumps).astype(np.int32)
    chosen = chosen[:: math.ceil(len(chosen) / _MOST_SPREAD)]
    each = int(np.clip(_SPREAD_WALKERS // len(chosen), 1, _DEPTHS))
    depths = REACH * ((2 * np.arange(each) + 1) / each - 1)
    return np.repeat(chosen, each), np.tile(depths, len(chosen))


def only_jumps(traced: Traced) -> bool:
    """Whether a `visit` is the same with ``kinks`` and without."""
    return bool(layout(traced).jumps.all()) and not _search(traced)[2]


def jump_evaluations(traced: Traced) -> int:
    """The evaluations of f in a `visit`. The steps of the walk evaluate only switches, and never a callback."""
    _, aims, chords = _search(traced)
    walkers = len(aims)
    if _has_many_surfaces(traced):
        walkers += len(_at_all_depths(traced)[0])
    return walkers * len(surfaces.OFFSETS) + (chord_evaluations(traced.dtype) if chords else 0)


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
    traced: Traced, follower: EdgeMap, gaussian: bool, landing: surfaces.Landing, real: Array
) -> tuple[Array, Array]:
    """From each point to the map's nearest break, times its density over that of the likeliest; and that ratio."""
    values = partial(switches, traced)
    prepared: Any = follower.prepare(values, traced.dim, traced.dtype)
    gaps = jax.vmap(lambda x, n: prepared.miss(x, n, values))(surfaces.to_point(landing.z, gaussian), landing.normal)
    nearest = jnp.where(real, landing.depth, jnp.inf).min()
    density = jnp.exp((nearest**2 - landing.depth**2) / 2)
    return jnp.minimum(gaps, 1) * density, density
