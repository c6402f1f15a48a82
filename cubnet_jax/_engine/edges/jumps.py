"""What the edges of an integrand mean for its bound, and whether a map follows them.

At a jump along one axis, a replicate's mean takes one of two values a jump / N apart. If one of them is rare, all
replicates agree on the other and their spread hides the error. The bound allows for that, and needs the height of
the jump to do so; a branch that joins continuously must not be charged for one.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._maps.cascade import Cascade
from ..._maps.crossing import Crossing
from ..._maps.cut import Cut
from ..._maps.split import Split
from ..._tracing import Traced, layout, probed, search_jit, switches
from . import surfaces
from .chords import chord_evaluations, chord_jumps

# The normal quantile of the least double-precision point. No rule reaches a jump further out.
REACH = 8.3
Follower = Cut | Crossing | Split | Cascade


def largest_jumps(traced: Traced, gaussian: bool, key: Array, follower: Follower | None = None) -> list[Array]:
    """For each output, the height of its largest jump, but for those that the map ``follower`` follows."""
    searched, aims, chords = _search(traced)
    heights = [jnp.zeros(out.shape, out.dtype).real for out in traced.outputs]
    if chords:
        heights = chord_jumps(traced, gaussian, key)
    if len(aims):
        landing = surfaces.walk(searched, gaussian, aims, key)
        landing = landing._replace(arrived=landing.arrived & surfaces.is_within(landing, REACH))
        changes = surfaces.across(traced, gaussian, landing)
        found = [change.jump for change in changes]
        if follower is not None:
            missed = _missed(traced, follower, gaussian, landing, notable(changes)[0])
            found = [jnp.where(missed.reshape(-1, *(1,) * (jump.ndim - 1)), jump, 0) for jump in found]
        # A walk runs into poles that no sample would meet; they are no fault of f.
        found = [jnp.where(jnp.isfinite(jump), jump, 0).max(0) for jump in found]
        heights = list(map(jnp.maximum, heights, found))
    return heights


def jump_evaluations(traced: Traced) -> int:
    """The evaluations of f in `largest_jumps`. The steps of the walk evaluate only switches, and never a callback."""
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


def _missed(traced: Traced, follower: Follower, gaussian: bool, landing: surfaces.Landing, real: Array) -> Array:
    """Whether the map's breaks miss each point, by enough to matter beside the likeliest of the real edges."""
    return matter(gaps_to_breaks(traced, follower, gaussian, landing, real)[0])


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


@search_jit(2, 3)
def follows_all(traced: Traced, follower: Follower, gaussian: bool, scaled: bool) -> Array:
    """Whether the map follows every kink and jump that has a switch."""
    aims = surfaces.targets(traced, [True] * len(layout(traced).groups))
    landing = surfaces.walk(traced, gaussian, aims, jax.random.key(0))
    real = jnp.logical_or(*notable(surfaces.across(traced, gaussian, landing, scaled)))
    return ~(real & _missed(traced, follower, gaussian, landing, real)).any()
