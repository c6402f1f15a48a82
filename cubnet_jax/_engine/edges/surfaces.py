"""Walking onto the surfaces where switches vanish, and comparing f on their two sides.

All walks are in normal coordinates z, in which the cube has no faces to run into.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base import random
from ..._base.normal import normal_cdf, normal_quantile
from ..._tracing import Traced, layout, switches

# Newton's steps. In a tail, or in the bowl around a small region, each gains only a constant factor.
_STEPS = 48
# In the first steps most walkers also seek given sides of the other switches: f may change at one only where the
# others let it.
_JOINT_STEPS = 10
# The longest step, in standard deviations.
_STRIDE = 3.0
# A step that leaves this share of the switch is slow. Newton's leaves 1/4 in a bowl, and far less near a simple root.
_SLOW = 1 / 8
# Planes that meet at a lesser angle count as parallel, since rounding would decide where they meet.
_LEAST_SINE = 1e-4
# Walkers go in teams of four. These many teams serve all switches, unless there are more operations than that.
_TEAMS = 64
# Each other switch gets one walker, if there are at most so many.
_MOST_SINGLE = 1024
# Up to so many switches each get a random side. More get one for each operation.
_FEW = 8
# Where f is evaluated across a surface, in units of `spacing`.
OFFSETS = np.array([-5.0, -3.0, -1.0, 1.0, 3.0, 5.0])


class Landing(NamedTuple):
    """Where walkers ended. All fields have a leading axis of walkers."""

    z: Array
    normal: Array  # of unit length
    spacing: Array  # a step along it that is sure to cross the surface
    arrived: Array

    @property
    def depth(self) -> Array:
        """Standard deviations from the origin to the tangent plane."""
        return abs((self.z * self.normal).sum(-1))


class Change(NamedTuple):
    """What one output does across surfaces. All fields have the shape (walkers, *output)."""

    jump: Array  # the height; zero where the sides join, and infinite where just one is finite
    kink: Array  # the change of slope; zero where there is none
    size: Array  # of the output nearby
    slope: Array


class _Walker(NamedTuple):
    z: Array
    normal: Array
    residual: Array
    distance: Array
    stride: Array
    margins: Array
    heading: Array  # the last step went against this unit vector


def targets(traced: Traced, chosen: list[bool]) -> np.ndarray:
    """The switch that each walker aims at, among the chosen groups."""
    static = layout(traced)
    sizes = np.array([group.size for group in static.groups], int)
    teams = np.where(np.array(chosen, bool), np.clip(2 * sizes, 8, _TEAMS), 0)
    teams = np.ceil(teams * min(1, _TEAMS / max(teams.sum(), 1))).astype(int)
    firsts = np.cumsum(sizes) - sizes
    aims = [first + (np.arange(n) + 0.5) * size // n for first, size, n in zip(firsts, sizes, teams, strict=True) if n]
    in_teams = np.repeat(np.concatenate([[], *aims]), 4)
    proper = static.each([one and not group.singular for one, group in zip(chosen, static.groups, strict=True)])
    rest = np.setdiff1d(np.flatnonzero(proper), in_teams)
    return np.concatenate([in_teams, rest if len(rest) <= _MOST_SINGLE else []]).astype(np.int32)


def is_direct(aims: np.ndarray) -> np.ndarray:
    """For each walker, whether it makes straight for its switch, and so lands at a typical point of the surface."""
    return np.arange(len(aims)) % 4 == 0


def to_point(z: Array, gaussian: bool) -> Array:
    """The argument of f for normal coordinates."""
    return z if gaussian else jnp.clip(normal_cdf(z), jnp.finfo(z.dtype).tiny, 1 - jnp.finfo(z.dtype).epsneg)


def at_points(function: Callable[[Array], Any], z: Array, gaussian: bool) -> Any:
    """A function of f's argument, at normal coordinates of shape (a, b, dim). One vmap is traced in half the time."""
    values = jax.vmap(function)(to_point(lax.collapse(z, 0, 2), gaussian))
    return jax.tree.map(lambda leaf: leaf.reshape(*z.shape[:2], *leaf.shape[1:]), values)


def spacing(dtype: np.dtype) -> float:
    """Far above rounding, and small enough for f to be nearly straight."""
    return 1e-6 if dtype == np.float64 else 1e-3


def walk(traced: Traced, gaussian: bool, aims: np.ndarray, key: Array) -> Landing:
    """From random points to the surfaces of the switches ``aims``."""
    z = normal_quantile(random.uniform(key, (len(aims), traced.dim), traced.dtype))
    return _walk(traced, gaussian, aims, z, *_sides(traced, len(aims)))


def walk_from_depths(traced: Traced, gaussian: bool, aims: np.ndarray, depths: np.ndarray, key: Array) -> Landing:
    """As `walk`, but each walker starts so many deviations out along the slope of its switch, and seeks no sides."""
    static, dtype = layout(traced), traced.dtype

    def start(z: Array, normal: Array, depth: Any) -> Array:
        # A periodic switch rises and falls in turn, and all its walkers must count their depths the same way.
        normal *= jnp.sign(normal[jnp.abs(normal).argmax()])
        return z + (depth - (z * normal).sum()) * normal

    z = normal_quantile(random.uniform(key, (len(aims), traced.dim), dtype))
    starts = jax.vmap(start)(z, normals(traced, gaussian, z, aims), depths.astype(dtype))
    return _walk(traced, gaussian, aims, starts, np.zeros(static.count, int), np.zeros((len(aims), 1), dtype))


def normals(traced: Traced, gaussian: bool, z: Array, aims: np.ndarray) -> Array:
    """At each point, the unit vector along which its switch rises; or zero."""
    static = layout(traced)

    def normal(z: Array, aim: Any) -> Array:
        _, pull = _linearised(lambda z: switches(traced, to_point(z, gaussian)), z, static.reversible)
        return _direction(pull((jnp.arange(static.count, dtype=aim.dtype) == aim).astype(traced.dtype)))[0]

    return jax.vmap(normal)(z, aims)


def _walk(
    traced: Traced, gaussian: bool, aims: np.ndarray, z: Array, columns: np.ndarray, sides: np.ndarray
) -> Landing:
    """From the points z, with ``columns`` and ``sides`` as in `_sides`."""
    static, dtype = layout(traced), traced.dtype
    # Further out the cube's floats end, or the normal density underflows.
    reach = (20.0 if gaussian else 8.0) if dtype == np.float64 else (12.0 if gaussian else 5.2)

    def advance(step: Array, walker: _Walker, aim: Any, sides: Any) -> _Walker:
        aimed = jnp.arange(static.count, dtype=aim.dtype) == aim
        values, pull = _linearised(lambda z: switches(traced, to_point(z, gaussian)), walker.z, static.reversible)
        margins = jnp.where(step == 0, jnp.abs(values) / 8, walker.margins)
        wanted = jnp.where(step < _JOINT_STEPS, sides[columns], 0)
        errors = jnp.where(aimed, values, wanted * jnp.minimum(wanted * values - margins, 0))
        errors = jnp.where(jnp.isfinite(errors), errors, 0)
        # The direction of the residuals stays defined when they vanish.
        weights, length = _direction(errors)
        gradient, steepness = _direction(pull(jnp.where(length > 0, weights, aimed.astype(dtype))))
        residual = jnp.where(aimed, values, 0).sum()
        distance = jnp.where(steepness > 0, length / steepness, jnp.where(residual == 0, 0, jnp.inf))
        overshot = (step > _JOINT_STEPS) & (residual * walker.residual < 0) & (distance > walker.distance / 2)
        stride = jnp.where(overshot, jnp.minimum(walker.stride, walker.distance) / 2, walker.stride)
        slow = (step > _JOINT_STEPS) & (residual / walker.residual > _SLOW) & (distance > spacing(dtype))
        in_bowl = _down_a_bowl(gradient, distance, walker.heading)
        heading, move = jnp.where(slow, in_bowl[0], gradient), jnp.where(slow, in_bowl[1], distance)
        z = jnp.clip(walker.z - jnp.minimum(move, stride) * heading, -reach, reach)
        # The slope of a min or a max is NaN where two copies of its operand round apart, which a nudge cures.
        z = jnp.where(distance < jnp.inf, z, z * (1 - 4 * float(jnp.finfo(dtype).eps)))
        normal = jnp.where(steepness > 0, gradient, walker.normal)
        return _Walker(z, normal, residual, distance, stride, margins, heading)

    zeros, nowhere = jnp.zeros(len(aims), dtype), jnp.zeros_like(z)
    start = _Walker(z, nowhere, zeros, zeros, zeros + _STRIDE, jnp.zeros((len(aims), static.count), dtype), nowhere)
    end = lax.fori_loop(0, _STEPS, lambda i, all_: jax.vmap(advance, (None, 0, 0, 0))(i, all_, aims, sides), start)
    gap = jnp.full_like(zeros, spacing(dtype))
    if not gaussian:  # Floats are sparse near the upper faces.
        coarse = end.normal**2 * jnp.exp(jnp.maximum(end.z, 0) ** 2 / 2)
        gap = jnp.minimum(gap + 8 * float(jnp.finfo(dtype).eps) * coarse.sum(-1), 0.05)
    return Landing(end.z, end.normal, gap, (end.distance <= gap) & jnp.isfinite(end.residual))


def _down_a_bowl(gradient: Array, distance: Array, heading: Array) -> tuple[Array, Array]:
    """The direction and the length of a step, where Newton's goes a ``distance`` against the unit ``gradient``.

    From afar the switch of a small region is a bowl, which a map may have made long and narrow. Newton's steps go only
    half way down it, and zigzag between its walls. So this one goes to the plane at twice the distance, and takes back
    nothing of the last ``heading``, as conjugate gradients do.
    """
    cosine = jnp.minimum((gradient * heading).sum(), 0)
    deflected, sine = _direction(gradient - cosine * heading)
    meet = sine > _LEAST_SINE
    return jnp.where(meet, deflected, gradient), 2 * distance / jnp.where(meet, sine, 1)


def _sides(traced: Traced, walkers: int) -> tuple[np.ndarray, np.ndarray]:
    """A column for each switch, and for each walker and column the sign that it seeks, or 0.

    A team has one walker that seeks none, one that seeks sides at random, and two that make all comparisons true, or
    all false. In every other team those two also make for one side of all kinks.
    """
    static = layout(traced)
    columns = static.each(range(len(static.groups)))
    truths = np.array([(group.truth or not group.singular, group.truth) for group in static.groups], int).T
    if static.count <= _FEW:
        columns, truths = np.arange(static.count), truths[:, columns]
    sides = np.resize([0, 0, 1, -1], walkers)[:, None] * truths[np.arange(walkers) // 4 % 2]
    sides[1::4] = np.random.default_rng(0).choice([-1, 1], sides[1::4].shape) * truths[0]
    return columns, sides.astype(traced.dtype)


def across(traced: Traced, gaussian: bool, landing: Landing, scaled: bool = False) -> list[Change]:
    """Compare the sides. With ``scaled`` the outputs are some y and then as many s, and stand for y exp(s)."""
    steps = OFFSETS.astype(traced.dtype)[:, None, None] * (landing.spacing[:, None] * landing.normal)[None]
    leaves = at_points(traced, landing.z[None] + steps, gaussian)
    return [_change(y, landing) for y in (unscaled(leaves) if scaled else leaves)]


def unscaled(leaves: list[Array]) -> list[Array]:
    """From some y and as many s to y exp(s), in units that are the same along axis 0."""
    values, logs = leaves[: len(leaves) // 2], leaves[len(leaves) // 2 :]
    logs = [s - jnp.nan_to_num(s.max(0, keepdims=True)) for s in logs]
    return [y * jnp.exp(s).astype(y.dtype) for y, s in zip(values, logs, strict=True)]


def _change(y: Array, landing: Landing) -> Change:
    """From the values at `OFFSETS`, along axis 0."""
    y = y if jnp.issubdtype(y.dtype, jnp.inexact) else y.astype(landing.z.dtype)
    gap, arrived = (part.reshape(-1, *(1,) * (y.ndim - 2)) for part in (landing.spacing, landing.arrived))
    left, right = y[2] - y[1], y[4] - y[3]
    bend = jnp.abs(left - (y[1] - y[0])) + jnp.abs(y[5] - y[4] - right)
    jump, kink = jnp.abs(y[3] - y[2] - (left + right) / 2), jnp.abs(right - left)
    size, rise = jnp.maximum(jnp.abs(y[2]), jnp.abs(y[3])), jnp.abs(left) + jnp.abs(right)
    # Four times the bend covers a branch that starts like a square root. A share of the rise covers cancellation.
    noise = 4 * bend + 8 * float(max(jnp.finfo(y.dtype).eps, jnp.finfo(gap.dtype).eps)) * size + rise / 64
    jump = jnp.where(jnp.isfinite(y[2]) != jnp.isfinite(y[3]), jnp.inf, jnp.where(jump > noise + kink, jump, 0))
    gap = gap.astype(size.dtype)
    kink = jnp.where(arrived & (kink > noise), kink / (2 * gap), 0)
    return Change(jnp.where(arrived, jump, 0), kink, size, rise / (4 * gap))


def is_within(landing: Landing, depth: float) -> Array:
    """Whether walkers are at most so many standard deviations out, and otherwise at ordinary points."""
    dim = landing.z.shape[-1]
    return (landing.depth <= depth) & ((landing.z**2).sum(-1) <= depth**2 + dim + 4 * math.sqrt(2 * dim))


def _linearised(function: Callable[[Array], Array], z: Array, reversible: bool) -> tuple[Array, Callable[..., Array]]:
    """The values, and the product of a row with the Jacobian."""
    if reversible:
        values, pull = jax.vjp(function, z)
        return values, lambda row: pull(row)[0]
    return function(z), lambda row: jax.jacfwd(lambda z: jnp.where(row != 0, row * function(z), 0).sum())(z)


def _direction(vector: Array) -> tuple[Array, Array]:
    """A unit vector and a length, safe from overflow. Entries that are not finite count as zero."""
    vector = jnp.where(jnp.isfinite(vector), vector, 0)
    largest = jnp.abs(vector).max()
    vector = vector / jnp.where(largest > 0, largest, 1)
    length = jnp.sqrt((vector**2).sum())
    return vector / jnp.maximum(length, 1), length * largest
