"""Outputs that had one value at every point, although f has a kink beyond which they may leave it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import random
from ..._base.arrays import namespace
from ..._base.normal import normal_quantile
from ..._tracing import search_jit
from ..integrand import Integrand
from ..sums.moments import Moments
from .surfaces import to_point

# So many normal points look further out.
POINTS = 128
# Their standard deviations, from the centre on.
_WIDTHS = np.linspace(0, 1, POINTS) ** 0.5 * 5
# So many of the nearest points off the plateau give the height of what lies beyond it.
_NEAREST = 4


def is_level(moments: Moments) -> Any:
    """For each entry, whether all replicates saw one and the same value."""
    return moments.extremes[0].max(-1) == -moments.extremes[1].max(-1)


def kinked(integrand: Integrand) -> list[bool]:
    """For each value, whether a kink may lead off a plateau. Where f may jump, the search for jumps looks instead."""
    traits, varies = integrand.traits, integrand.traced.program.varies
    rough = not (traits.smooth or traits.scaled)
    return [rough and own and not jumps for own, jumps in zip(varies, traits.jumping, strict=False)]


def rises(
    integrand: Integrand, moments: list[Moments], affordable: bool, known: list[Any] | None = None
) -> list[Any] | None:
    """For each value, how far its level entries rise off their plateau. ``None`` if there is no need to look.

    If looking is not ``affordable``, they are taken to rise by their value, or by 1. ``known`` is from
    `all_rises`.
    """
    if not any(kinked(integrand)):
        return None
    xp = namespace(moments)
    level = [is_level(one) & flag for one, flag in zip(moments, kinked(integrand), strict=True)]
    if known is not None or not affordable:
        sizes = known or [xp.maximum(one.magnitude.mean(-1), 1) for one in moments]
        return [xp.where(entries, size, 0) for entries, size in zip(level, sizes, strict=True)]
    needed = xp.stack([entries.any() for entries in level]).any()
    if xp is np:
        return jax.device_get(_rises(integrand, level)) if needed else None
    zeros = [jnp.zeros(out.shape, out.dtype).real for out in integrand.outputs]
    return lax.cond(needed, lambda: _rises(integrand, level), lambda: zeros)


def all_rises(integrand: Integrand) -> list[Array]:
    """How far every entry would rise, for a loop that looks once and judges many times."""
    return _rises(integrand, [np.ones(out.shape, bool) for out in integrand.outputs])


@search_jit()
def _rises(integrand: Integrand, level: list[Array]) -> list[Array]:
    z = normal_quantile(random.uniform(jax.random.key(0), (len(_WIDTHS), integrand.dim), integrand.dtype))
    values = jax.vmap(integrand)(to_point(_WIDTHS.astype(z.dtype)[:, None] * z, integrand.traits.gaussian))

    def rise(y: Array, chosen: Array, eps: float) -> Array:
        steps = jnp.abs(y - y[:1])
        off = jnp.isfinite(steps) & (steps > 8 * eps * jnp.abs(y[:1])) & chosen[None]
        return jnp.where(off & (jnp.cumsum(off, 0) <= _NEAREST), steps, 0).max(0)

    return list(map(rise, values, level, integrand.traits.eps))
