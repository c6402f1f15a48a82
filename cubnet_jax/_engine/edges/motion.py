"""Warnings for derivatives that lack the motion of an edge.

A derivative is taken at fixed points, so it lacks what an edge sweeps over as it moves, unless a map moves the
points with the edge.
"""

import math
import warnings
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from ..._base import checks
from ..._base.arrays import constant, namespace
from ..._base.warning import IntegrationWarning
from ..._maps.learnt import EdgeMap
from ..._tracing import (
    Group,
    Traced,
    any_derivative,
    calls_host,
    differentiated,
    is_singular,
    layout,
    probed,
    search_jit,
    unasserted,
)
from . import surfaces
from .chords import chord_evaluations, chord_jumps
from .inspection import aims_at, inspect, inspection_evaluations
from .jumps import gaps_to_breaks, matter

# A move of the inputs that bends an edge by more than `matter` allows.
_NUDGE = 0.03
# The points that give the size of f, beside which a jump on a chord may be rounding.
_SIZE_POINTS = 16
# For each derivative, the inputs in which it is taken.
Orders = tuple[frozenset[int], ...]

_WAYS_OUT = (
    " Use a rule from tune(..., edges=True), which integrates across the edge where it can; or smooth the "
    "edge; or make it a limit of the measure, with Box, Iterated or Within."
)
# The codes of the warnings, from the least grave on.
_FINE = 0
_UNKNOWN = 1
_KINK = 2
_CORNER = 3
_POLE = 4
_JUMP = 5
_INSIDE = 6
_MESSAGES = {
    _UNKNOWN: "This derivative may be wrong: f may have a kink or a jump that moves with the differentiated input. "
    "That is only suspected: f branches there, and it could not be shown that f is smooth enough. If the branch only "
    "steers a solver, as an adaptive step or a stopping test does, wrap that solver in assume_smooth. "
    "Otherwise there are three ways out." + _WAYS_OUT,
    _KINK: "This second or higher derivative may be wrong: f has a kink that moves with the differentiated input, and "
    "the rule does not follow it." + _WAYS_OUT,
    _CORNER: "This second or higher derivative may be wrong: the rule follows a moving edge of f, but not the corners "
    "where it meets other edges. Take differences of first derivatives with one key, or smooth the edge.",
    _POLE: "This derivative may be wrong: f has a singularity that moves with the differentiated input, near which the "
    "derivative has no finite variance, and perhaps no integral. Integrate over the offset from the singularity, "
    "which moves the parameter into the rest of f or the weight of the measure; or smooth the singularity.",
    _JUMP: "This derivative may be wrong: f has a jump that moves with the differentiated input, and the rule does "
    "not follow it." + _WAYS_OUT,
    _INSIDE: "f returns the derivative of a function whose jump moves with an argument. If it is taken in that "
    "argument, its integral is not the derivative of the integral. Differentiate integrate itself." + _WAYS_OUT,
}


def watch(
    traced: Traced,
    gaussian: bool,
    follower: EdgeMap | None = None,
    *,
    scaled: bool = False,
    taken: Orders = (),
    spare: float = math.inf,
) -> Traced:
    """The same function, which warns when a derivative in its inputs lacks the motion of an edge.

    ``follower`` is the map that will be applied to ``traced`` itself. ``scaled`` is as in `surfaces.across`.
    Where the inputs have no values yet, and only if the trace alone cannot clear a switch that they move, a callback
    warns.
    ``taken`` are derivatives that have been judged already, on top of which any others come.
    A host function is called at most ``spare`` times; what that leaves unexamined gets a warning.
    """
    if not taken and (inner := differentiated(traced)) is not None:
        every = (frozenset(range(len(inner.inputs))),)
        code = _judge_within(constant(inner), None, gaussian, False, every, spare)[0]
        _report(namespace(code).where(code > _FINE, np.int32(_INSIDE), np.int32(_FINE)))
    leaves, tree = jax.tree.flatten((traced.inputs, follower))
    positions = [i for i, leaf in enumerate(leaves) if checks.is_traced(leaf)]
    if not positions or _is_smooth(traced):
        return traced
    # A rule may run after the present trace has ended, so it must hold none of its tracers.
    known, template = [None if checks.is_traced(leaf) else leaf for leaf in leaves], traced._replace(inputs=None)

    def rebuilt(values: Sequence[Any]) -> tuple[Traced, Any]:
        given = dict(zip(positions, values, strict=True))
        inputs, one = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(known)])
        return template._replace(inputs=inputs), one

    def identity(orders: Orders, *values: Any) -> tuple[Any, ...]:
        if orders != taken:
            _report(_judge_within(*rebuilt(values), gaussian, scaled, orders, spare)[0])
        return values

    def rule(orders: Orders, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        active = frozenset(i for i, dot in zip(positions, tangents, strict=True) if not isinstance(dot, SymbolicZero))
        return watched((*orders, active), *primals), tangents

    watched = jax.custom_jvp(identity, nondiff_argnums=(0,))
    watched.defjvp(rule, symbolic_zeros=True)
    return rebuilt(watched(taken, *(leaves[i] for i in positions)))[0]


def lacking_motion(
    traced: Traced, gaussian: bool, follower: EdgeMap | None, orders: Orders, stepped: Any, spare: float
) -> Any:
    """The share by which these derivatives may be off.

    Where `watch` would warn, or f is known to have ``stepped`` at a moving edge, this warns and the share is infinite.
    """
    code, slip = _judge_within(constant(traced), constant(follower), gaussian, False, orders, spare)
    xp = jnp if checks.is_traced((code, stepped)) else np
    seen = np.int32(_JUMP if len(orders) == 1 else _KINK)
    if any(_moving(layout(probed(traced)).hidden, orders)):  # The step may be that of an adaptive solver.
        seen = np.int32(_UNKNOWN)
    judged, code = code, xp.where(xp.asarray(stepped) & (xp.asarray(code) <= _UNKNOWN), seen, code)
    # Where the trace decides, a step that has no value yet is not worth a callback. The status reports it.
    _report(judged if checks.is_traced(stepped) and not checks.is_traced(judged) else code)
    return xp.where(code > _FINE, np.inf, slip)


def motion_evaluations(traced: Traced, follower: EdgeMap | None, orders: Orders, spare: float) -> int:
    """Of f, in `lacking_motion`. The steps of the walk evaluate only switches."""
    static = layout(wider := probed(traced))
    needed = inspection_evaluations(wider, len(orders), aims_at(wider, _moving(static.groups, orders)))
    if _may_bend(follower):  # the edges are inspected again at nudged inputs
        needed *= 2
    if any(group.jumps and _reached(group, orders) >= group.order for group in static.hidden):
        needed += chord_evaluations(traced.dtype) + _SIZE_POINTS
    return 0 if _is_smooth(traced) or (calls_host(traced) and needed > spare) else needed


def nudged(traced: Traced, moved: Collection[int], size: Any) -> Traced:
    """With each float of the inputs at the positions ``moved`` changed by a half to all of ``size`` times itself.

    A zero moves as the largest entry beside it does, or as 1. Values on the host stay there and keep their types, so
    the result needs no new compilation. The assertions of f are for the user's inputs, and are left out.
    """
    floats = _floats(traced).intersection(moved)

    def nudge(position: int, value: Any) -> Any:
        if position not in floats or not np.size(value):
            return value
        xp = namespace(size) if not checks.is_traced(value) else jnp
        array = xp.asarray(value)
        shares = np.random.default_rng(position).uniform(0.5, 1, array.shape).astype(array.dtype)
        largest = abs(array).max().astype(array.dtype)
        scales = xp.where(array == 0, xp.where(largest == 0, 1, largest), array)
        result = (array + xp.asarray(size).astype(array.dtype) * shares * scales).astype(array.dtype)
        return result.item() if xp is np and type(value) in (float, complex) else result

    return unasserted(traced)._replace(inputs=[nudge(*item) for item in enumerate(traced.inputs)])


def _floats(traced: Traced) -> set[int]:
    return {i for i, value in enumerate(traced.inputs) if jnp.issubdtype(jnp.result_type(value), jnp.inexact)}


def _is_smooth(traced: Traced) -> bool:
    return traced.program.smooth and not is_singular(traced)


def _may_bend(follower: EdgeMap | None) -> bool:
    """Whether a map follows edges of one shape only, which the inputs may bend."""
    return follower is not None and not follower.shifts


def _groups(traced: Traced) -> tuple[Group, ...]:
    static = layout(probed(traced))
    return static.groups + static.hidden


def _reached(group: Group, orders: Orders) -> int:
    """How many of the derivatives move a group."""
    return sum(not group.inputs.isdisjoint(active) for active in orders)


def _moving(groups: Sequence[Group], orders: Orders) -> list[bool]:
    """For each group, whether its motion may matter."""
    return [_reached(group, orders) >= group.order for group in groups]


def _judge_within(
    traced: Traced, follower: EdgeMap | None, gaussian: bool, scaled: bool, orders: Orders, spare: float
) -> tuple[Any, Any]:
    """`_judge`, unless the trace decides, or a host function would need more than ``spare`` calls."""
    if _is_smooth(traced) or not any(_moving(_groups(traced), orders)):
        return np.int32(_FINE), 0.0
    if calls_host(traced) and motion_evaluations(traced, follower, orders, math.inf) > spare:
        refused = any_derivative(traced.program.jaxpr, sorted(orders[0] & _floats(traced))) is None
        return np.int32(_FINE if refused else _UNKNOWN), 0.0  # A refusal needs no warning before it.
    return _judge(traced, follower, gaussian, scaled, orders)


@search_jit(2, 3, 4)
def _judge(
    traced: Traced, follower: EdgeMap | None, gaussian: bool, scaled: bool, orders: Orders
) -> tuple[Array, Array]:
    """The code of the gravest warning that is due, and the relative error from edges that are nearly followed."""
    static, key, code = layout(probed(traced)), jax.random.key(0), jnp.int32(_FINE)
    hidden = [group for group, moves in zip(static.hidden, _moving(static.hidden, orders), strict=True) if moves]
    if any(_reached(group, orders) > 1 and not group.singular for group in hidden):
        code = jnp.int32(_UNKNOWN)
    if any(group.jumps for group in hidden):
        code = jnp.where(_jumps_on_chords(traced, gaussian, key), _UNKNOWN, code)
    aims = aims_at(probed(traced), _moving(static.groups, orders))
    if not len(aims):
        return code, jnp.zeros((), traced.dtype)
    on_edges = partial(_judge_edges, follower=follower, gaussian=gaussian, scaled=scaled, orders=orders, aims=aims)
    if _may_bend(follower):
        nudges = jnp.array([0, _NUDGE], traced.dtype)
        codes, slips = jax.vmap(lambda size: on_edges(nudged(traced, frozenset().union(*orders), size)))(nudges)
        return jnp.maximum(code, codes.max()), slips[0]
    found, slip = on_edges(traced)
    return jnp.maximum(code, found), slip


def _judge_edges(
    traced: Traced, *, follower: EdgeMap | None, gaussian: bool, scaled: bool, orders: Orders, aims: np.ndarray
) -> tuple[Array, Array]:
    """As `_judge`, for the switches ``aims``."""
    static, wider = layout(probed(traced)), probed(traced)
    moved = partial(nudged, traced, frozenset().union(*orders))
    landing, jumps, kinks, poles, thin, unknown, lost = inspect(wider, moved, len(orders), gaussian, scaled, aims)
    reached = static.each([_reached(group, orders) for group in static.groups])[aims]
    jumps, kinks, corners = jumps & static.jumps[aims], kinks & (reached > 1), jnp.zeros_like(jumps)
    # A jump in the curvature, which a third derivative lacks, is too fine for the walk to see.
    unknown |= landing.arrived & (reached > 2) & ~static.each([group.singular for group in static.groups])[aims]
    slip = jnp.zeros((), traced.dtype)
    if follower is not None:
        # Along its lines a cut smooths by one order only, wherever its edge meets another or a face.
        if follower.shifts and not (gaussian and layout(traced).count == 1):
            corners = (jumps & (len(orders) > 1)) | (kinks & (len(orders) > 2)) | (unknown & (len(orders) > 3))
        real = jumps | kinks | unknown | poles
        gaps, density = gaps_to_breaks(traced, follower, gaussian, landing, real)
        # The density of an edge changes by about its depth for each unit that it is misplaced.
        misplaced = jnp.where(real, gaps * (1 + landing.depth), 0).sum()
        slip = 2 * misplaced / jnp.maximum(jnp.where(real, density, 0).sum(), 1)
        jumps, kinks, unknown = (found & matter(gaps) for found in (jumps, kinks, unknown))
        poles &= thin | matter(gaps)  # A break moves the points with a surface only.
    grades = ((unknown | lost, _UNKNOWN), (kinks, _KINK), (corners, _CORNER), (poles, _POLE), (jumps, _JUMP))
    return jnp.stack([jnp.where(found.any(), np.int32(grade), _FINE) for found, grade in grades]).max(), slip


def _jumps_on_chords(traced: Traced, gaussian: bool, key: Array) -> Array:
    """Whether chords find more than rounding."""
    sizes = jax.vmap(traced)(
        surfaces.to_point(jax.random.normal(key, (_SIZE_POINTS, traced.dim), traced.dtype), gaussian)
    )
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
    code = _gravest(code) if checks.is_traced(code) else code
    if checks.is_traced(code):
        lax.cond(code > _FINE, lambda: jax.debug.callback(_warn, code), lambda: None)
    else:
        _warn(code)


def _warn(code: Any) -> None:
    if int(code) != _FINE:
        warnings.warn(_MESSAGES[int(code)], IntegrationWarning, stacklevel=2)
