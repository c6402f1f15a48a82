"""What f does at the switches that a derivative moves.

That f is the same on both sides of a switch proves little: another factor may have been zero there. So an operation
counts as harmless only where overruling it changes f, and f joins all the same.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import random
from ..._base.normal import normal_quantile
from ..._tracing import Traced, layout, overruled, switches
from . import surfaces
from .jumps import REACH, notable
from .poles import Zeros, grows, growth_evaluations, zeros_at

# Where not every switch has a walker, a sample stands for the rest if this share of it matters to f.
_TYPICAL = 0.75
# A switch is overruled this far to either side of its surface, in standard deviations. On it, joined branches agree.
_ASIDE = np.array([-0.25, 0.25])
# So many points show how much f responds to its inputs.
_POINTS = 16
# A move of them that is small enough for a difference quotient.
_SHIFT = 1e-3


class Findings(NamedTuple):
    """All but ``lost`` have an axis of walkers."""

    landing: surfaces.Landing
    jumps: Array
    kinks: Array
    poles: Array  # at a singularity where the derivative has no variance
    thin: Array  # at a singularity that is less than a surface
    idle: Array  # on the surface of an operation that was nowhere seen to matter
    lost: Array  # whether the switches of some operation change sign, and yet no walker found where


def aims_at(traced: Traced, chosen: list[bool]) -> np.ndarray:
    """The switch that each walker aims at, among the chosen groups."""
    static = layout(traced)
    proper = [one and not group.singular for one, group in zip(chosen, static.groups, strict=True)]
    singular = [one and group.singular for one, group in zip(chosen, static.groups, strict=True)]
    return np.concatenate([surfaces.targets(traced, proper), surfaces.targets(traced, singular)])


def inspection_evaluations(traced: Traced, order: int, aims: np.ndarray) -> int:
    """Of f, in `inspect`."""
    if not len(aims):
        return 0
    at_poles = growth_evaluations(len(_for_poles(traced, aims)), order)
    return len(aims) * (len(surfaces.OFFSETS) + 2 * len(_ASIDE)) + 2 * _POINTS + at_poles


def _for_poles(traced: Traced, aims: np.ndarray) -> np.ndarray:
    """The walkers that measure how a derivative grows: one of each team at a singularity."""
    static = layout(traced)
    return np.flatnonzero(static.each([group.singular for group in static.groups])[aims] & surfaces.is_direct(aims))


def inspect(
    traced: Traced, moved: Callable[[Any], Traced], order: int, gaussian: bool, scaled: bool, aims: np.ndarray
) -> Findings:
    """Walk to the switches ``aims``, for a derivative of some order. ``moved(t)`` is f with its inputs nudged by t."""
    static, key = layout(traced), jax.random.key(0)
    owners = static.each(range(len(static.groups)))
    singular = static.each([group.singular for group in static.groups])[aims]
    landing = surfaces.walk(traced, gaussian, aims, key)
    within = landing.arrived & surfaces.is_within(landing, REACH)
    poles = thin = jnp.zeros_like(within)
    if singular.any():
        zeros, chosen = zeros_at(traced, gaussian, landing.z, aims), _for_poles(traced, aims)
        growing = grows(moved, order, gaussian, scaled, Zeros(*(part[chosen] for part in zeros)))
        poles, thin = poles.at[chosen].set(growing) & within, singular & (zeros.codimension > 1)
        # Only a surface has two sides, between which f could jump or kink.
        landing = landing._replace(arrived=jnp.where(singular, within & ~thin, landing.arrived))
        landing = landing._replace(z=jnp.where(singular[:, None], _along_surface(landing), landing.z))
    changes = surfaces.across(traced, gaussian, landing, scaled)
    # Beyond a singularity f may be undefined, which the run itself reports if any point falls there.
    changes = [one._replace(jump=jax.vmap(_finite_if)(singular, one.jump)) for one in changes]
    jumps, kinks = notable(changes, None if scaled else _responses(traced, moved(_SHIFT), gaussian))

    members = (owners[aims][None] == np.arange(len(static.groups))[:, None]) & ~singular[None]
    complete = np.bincount(owners[np.unique(aims)], minlength=len(members)) == np.bincount(owners)
    matters = jumps | kinks | (landing.arrived & _is_effective(traced, gaussian, scaled, landing, aims))
    seen, arrived = ((members & flags[None]).sum(1).astype(traced.dtype) for flags in (matters, landing.arrived))
    unknown = jnp.where(complete, seen == 0, seen < _TYPICAL * arrived)

    values = jax.vmap(lambda z: switches(traced, surfaces.to_point(z, gaussian)))(landing.z)
    ordinary = surfaces.is_within(landing, REACH)[:, None]
    crossed = ((values > 0) & ordinary).any(0) & ((values < 0) & ordinary).any(0)
    lost = (crossed & (members.any(1) & (arrived == 0))[owners]).any()
    return Findings(landing, jumps, kinks, poles, thin, unknown[owners[aims]] & within & ~singular, lost)


def _finite_if(flag: Array, jump: Array) -> Array:
    return jnp.where(flag & jnp.isinf(jump), 0, jump)


def _along_surface(landing: surfaces.Landing) -> Array:
    """A few spacings on. A jump is still there, but not an isolated point, such as the origin is for ``x / |x|``."""
    steps = normal_quantile(random.uniform(jax.random.key(2), landing.z.shape, landing.z.dtype))
    steps -= (steps * landing.normal).sum(-1, keepdims=True) * landing.normal
    steps /= jnp.maximum(jnp.linalg.norm(steps, axis=-1, keepdims=True), 0.01)
    return landing.z + 8 * surfaces.spacing(landing.z.dtype) * steps


def _responses(traced: Traced, shifted: Traced, gaussian: bool) -> list[Array]:
    """For each output, the typical size of its derivative in the logarithms of the inputs."""
    x = random.uniform(jax.random.key(3), (_POINTS, traced.dim), traced.dtype)
    x = normal_quantile(x) if gaussian else x
    changes = (jnp.abs(a - b) for a, b in zip(jax.vmap(traced)(x), jax.vmap(shifted)(x), strict=True))
    return [jnp.where(jnp.isfinite(change), change, 0).mean(0) / _SHIFT for change in changes]


def _is_effective(traced: Traced, gaussian: bool, scaled: bool, landing: surfaces.Landing, aims: np.ndarray) -> Array:
    """For each walker, whether overruling its switch changes f by more than rounding."""
    steps = _ASIDE.astype(traced.dtype)[:, None, None] * landing.normal[None]
    x = surfaces.to_point(lax.collapse(landing.z[None] + steps, 0, 2), gaussian)
    each = np.tile(np.stack([aims, np.full_like(aims, -1)]), len(_ASIDE))
    leaves = jax.vmap(partial(overruled, traced))(jnp.tile(x, (2, 1)), jnp.ravel(each))
    leaves = [y.reshape(2, len(_ASIDE), len(aims), *y.shape[1:]) for y in leaves]
    flags = []
    for other, own in surfaces.unscaled(leaves) if scaled else leaves:
        same = jnp.abs(other - own) <= 16 * float(jnp.finfo(own.dtype).eps) * jnp.abs(own)
        flags.append((~same & jnp.isfinite(own)).any(0).reshape(len(aims), -1).any(1))
    return jnp.stack(flags).any(0)
