"""Warnings for derivatives that lack the motion of an edge.

A derivative is taken at fixed points, so it lacks what an edge sweeps over as it moves, unless a map moves the
points with the edge.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ..._base import checks, random
from ..._maps.cascade import Cascade
from ..._maps.cut import Cut
from ..._maps.split import Split
from ..._tracing import Group, Traced, differentiated, layout
from ..result import IntegrationWarning
from . import surfaces
from .chords import chord_jumps
from .jumps import Follower, gaps_to_breaks, matter, notable

# A move of the inputs that bends an edge by more than `matter` allows.
_NUDGE = 0.03
# For each derivative, the inputs in which it is taken.
Orders = tuple[frozenset[int], ...]

_WAYS_OUT = (
    " Use a rule from tune(..., edges=True), which integrates across the edge where it can; or smooth the "
    "edge; or move the parameter into the weight of the measure."
)
_FINE, _KINK, _CORNER, _JUMP, _INSIDE = range(5)
_MESSAGES = {
    _KINK: "This second derivative may be wrong: f has a kink that moves with the differentiated input, and the rule "
    "does not follow it." + _WAYS_OUT,
    _CORNER: "This second derivative may be wrong: the rule follows a moving jump of f, but not the corners where it "
    "meets other edges. Take differences of first derivatives with one key, or smooth the jump.",
    _JUMP: "This derivative may be wrong: f has a jump that moves with the differentiated input, and the rule does "
    "not follow it." + _WAYS_OUT,
    _INSIDE: "f returns the derivative of a function whose jump moves with an argument. If it is taken in that "
    "argument, its integral is not the derivative of the integral. Differentiate integrate itself." + _WAYS_OUT,
}


def watch(traced: Traced, gaussian: bool, follower: Follower | None = None, *, scaled: bool = False) -> Traced:
    """The same function, which warns when a derivative in its inputs lacks the motion of an edge.

    ``follower`` is the map that will be applied to ``traced`` itself. ``scaled`` is as in `surfaces.across`.
    Where the inputs have no values yet, and only if a differentiated one reaches a switch, a callback warns.
    """
    if (inner := differentiated(traced)) is not None:
        every = (frozenset(range(len(inner.inputs))),)
        if any(_moving(_groups(inner), every)):
            _report(_INSIDE * (_judge(lax.stop_gradient(inner), None, gaussian, False, every)[0] > 0).astype(np.int32))
    leaves, tree = jax.tree.flatten((traced.inputs, follower))
    positions = [i for i, leaf in enumerate(leaves) if checks.is_traced(leaf)]
    if traced.program.smooth or not positions:
        return traced
    # A rule may run after the present trace has ended, so it must hold none of its tracers.
    known, template = [None if checks.is_traced(leaf) else leaf for leaf in leaves], traced._replace(inputs=None)

    def rebuilt(values: Sequence[Any]) -> tuple[Traced, Any]:
        given = dict(zip(positions, values, strict=True))
        inputs, one = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(known)])
        return template._replace(inputs=inputs), one

    def identity(orders: Orders, *values: Any) -> tuple[Any, ...]:
        if orders and any(_moving(_groups(template), orders)):
            _report(_judge(*rebuilt(values), gaussian, scaled, orders)[0])
        return values

    def rule(orders: Orders, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        active = frozenset(i for i, dot in zip(positions, tangents, strict=True) if not isinstance(dot, SymbolicZero))
        return watched((*orders, active), *primals), tangents

    watched = jax.custom_jvp(identity, nondiff_argnums=(0,))
    watched.defjvp(rule, symbolic_zeros=True)
    return rebuilt(watched((), *(leaves[i] for i in positions)))[0]


def lacking_motion(traced: Traced, gaussian: bool, follower: Follower | None, moved: frozenset[int], order: int) -> Any:
    """The share by which a derivative in the inputs ``moved`` may be off. Where `watch` would warn, so does this,
    and the share is infinite.
    """
    if traced.program.smooth or not any(_moving(_groups(traced), (moved,) * order)):
        return 0.0
    code, slip = _judge(*lax.stop_gradient((traced, follower)), gaussian, False, (moved,) * order)
    _report(code)
    return jnp.where(code > _FINE, jnp.inf, slip)


def _groups(traced: Traced) -> tuple[Group, ...]:
    return layout(traced).groups + layout(traced).hidden


def _reached(group: Group, orders: Orders) -> int:
    """How many of the derivatives move a group."""
    return sum(not group.inputs.isdisjoint(active) for active in orders)


def _moving(groups: Sequence[Group], orders: Orders) -> list[bool]:
    """For each group, whether its motion may matter."""
    return [_reached(group, orders) >= (1 if group.jumps else 2) for group in groups]


@partial(jax.jit, static_argnums=(2, 3, 4))
def _judge(
    traced: Traced, follower: Follower | None, gaussian: bool, scaled: bool, orders: Orders
) -> tuple[Array, Array]:
    """The code of the gravest warning that is due, and the relative error from edges that are nearly followed."""
    static, key, code = layout(traced), jax.random.key(0), jnp.int32(_FINE)
    hidden = [group for group, moves in zip(static.hidden, _moving(static.hidden, orders), strict=True) if moves]
    if any(_reached(group, orders) > 1 for group in hidden):
        code = jnp.int32(_KINK)
    if any(group.jumps for group in hidden):
        code = jnp.where(_jumps_on_chords(traced, gaussian, key), _JUMP, code)
    aims = surfaces.targets(traced, _moving(static.groups, orders))
    if not len(aims):
        return code, jnp.zeros((), traced.dtype)
    on_edges = partial(_judge_edges, follower=follower, gaussian=gaussian, scaled=scaled, orders=orders, aims=aims)
    if isinstance(follower, Split | Cascade):  # These follow edges of one shape, which the inputs may bend.
        nudges = jnp.array([0, _NUDGE], traced.dtype)
        codes, slips = jax.vmap(lambda size: on_edges(_nudged(traced, frozenset().union(*orders), size)))(nudges)
        return jnp.maximum(code, codes.max()), slips[0]
    found, slip = on_edges(traced)
    return jnp.maximum(code, found), slip


def _nudged(traced: Traced, moved: frozenset[int], size: Array) -> Traced:
    """With every entry of the inputs ``moved`` changed by about ``size`` times itself, or times 1 if it is zero."""

    def nudge(value: Array) -> Array:
        shares = random.uniform(jax.random.key(1), (value.size,), traced.dtype).reshape(value.shape)
        return value + (size * (1 + shares) / 2).astype(value.dtype) * jnp.where(value == 0, 1, value)

    return traced._replace(inputs=[nudge(value) if i in moved else value for i, value in enumerate(traced.inputs)])


def _judge_edges(
    traced: Traced, *, follower: Follower | None, gaussian: bool, scaled: bool, orders: Orders, aims: np.ndarray
) -> tuple[Array, Array]:
    """As `_judge`, for the switches ``aims``."""
    static, landing = layout(traced), surfaces.walk(traced, gaussian, aims, jax.random.key(0))
    jumps, kinks = notable(surfaces.across(traced, gaussian, landing, scaled))
    twice = static.each([_reached(group, orders) > 1 for group in static.groups])[aims]
    jumps, kinks, corners = jumps & static.jumps[aims], kinks & twice, jnp.zeros_like(jumps)
    slip = jnp.zeros((), traced.dtype)
    if follower is not None:
        # Along its lines a cut leaves a kink wherever its jump meets another edge or a face.
        if isinstance(follower, Cut) and not (gaussian and static.count == 1):
            corners = jumps & (len(orders) > 1)
        real = jumps | kinks
        gaps, density = gaps_to_breaks(traced, follower, gaussian, landing, real)
        # The density of an edge changes by about its depth for each unit that it is misplaced.
        misplaced = jnp.where(real, gaps * (1 + landing.depth), 0).sum()
        slip = 2 * misplaced / jnp.maximum(jnp.where(real, density, 0).sum(), 1)
        jumps, kinks = jumps & matter(gaps), kinks & matter(gaps)
    grades = ((kinks, _KINK), (corners, _CORNER), (jumps, _JUMP))
    return jnp.stack([grade * found.any().astype(np.int32) for found, grade in grades]).max(), slip


def _jumps_on_chords(traced: Traced, gaussian: bool, key: Array) -> Array:
    """Whether chords find more than rounding."""
    sizes = jax.vmap(traced)(surfaces.to_point(jax.random.normal(key, (16, traced.dim), traced.dtype), gaussian))
    pairs = zip(chord_jumps(traced, gaussian, key), sizes, strict=True)
    return jnp.stack([(jump > jnp.finfo(y.dtype).eps ** 0.5 * jnp.abs(y).mean(0)).any() for jump, y in pairs]).any()


@custom_vmap
def _gravest(code: Array) -> Array:
    """One code for a whole batch, so that ``vmap`` makes one warning."""
    return code


@_gravest.def_vmap
def _gravest_of_batch(_size: int, _batched: Any, codes: Array) -> tuple[Array, bool]:
    return _gravest(codes.max(initial=_FINE)), False


def _report(code: Array) -> None:
    code = _gravest(code)
    if checks.is_traced(code):
        lax.cond(code > _FINE, lambda: jax.debug.callback(_warn, code), lambda: None)
    else:
        _warn(code)


def _warn(code: Any) -> None:
    if int(code) != _FINE:
        warnings.warn(_MESSAGES[int(code)], IntegrationWarning, stacklevel=2)
