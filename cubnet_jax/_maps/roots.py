"""Finding an edge on a line: the first, or the last, of the roots of some switches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .learnt import Switches


class _Secant(NamedTuple):
    """The secant method on all of an edge's switches at once."""

    t: Array  # to be evaluated next
    before: Array
    values: Array  # the switches there
    slopes: Array
    signs: Array  # that make each switch rise
    low: Array  # the edge is known to lie between these
    high: Array


def search(
    gaussian: bool, steps: int, along: Switches, members: Array, last: Array, start: Array
) -> tuple[Array, Array]:
    """Where the search ends, and the sign that orients each switch there. All signs are 0 if it found no edge."""
    lowest, highest = line_ends(gaussian, start.dtype)
    # The second point is near enough to see the slope. No step leaps into a tail, where a switch may be flat.
    probe, stride = (0.25, 4.0) if gaussian else (1 / 32, 1.0)
    order = jnp.where(last, -1, 1).astype(start.dtype)
    rounding = 64 * float(jnp.finfo(start.dtype).eps)

    def advance(step: Array, s: _Secant) -> _Secant:
        values, run = along(s.t), s.t - s.before
        secants = (values - s.values) / run
        slopes = jnp.where((jnp.abs(run) > rounding) & jnp.isfinite(secants), secants, s.slopes)
        signs = jnp.where(step == 1, jnp.where(members, jnp.sign(slopes), 0), s.signs)
        heights, rises = signs * values, signs * slopes
        # A switch that has turned back only says on which side to look.
        moves = jnp.where(rises > 0, -heights / rises, jnp.where(heights > 0, -stride, stride))
        moves = jnp.where(jnp.isnan(moves), -jnp.sign(run) * stride, moves)
        move = order * jnp.where(signs != 0, order * moves, jnp.inf).min()
        low = jnp.where((step > 0) & (move > 0), s.t, s.low)
        high = jnp.where((step > 0) & (move < 0), s.t, s.high)
        t = jnp.clip(s.t + jnp.clip(move, -stride, stride), lowest, highest)
        t = jnp.where((t < low) | (t > high), (low + high) / 2, t)
        t = jnp.where(step == 0, s.t + jnp.where(s.t > (lowest + highest) / 2, -probe, probe), t)
        return _Secant(t, s.t, values, slopes, signs, low, high)

    zeros, ends = jnp.zeros(members.shape, start.dtype), jnp.array([lowest, highest], start.dtype)

    end = lax.fori_loop(0, steps, advance, _Secant(start, start, zeros, zeros, zeros, *ends))
    found = (end.t > lowest) & (end.t < highest) & (end.signs != 0).any()
    # A break that is still on its way marks no edge, and must not move like one.
    found &= (jnp.abs(end.t - end.before) < probe) | (steps == 2)
    return end.t, jnp.where(found, end.signs * order, 0)


def moving_root(gaussian: bool, steps: int, along: Switches, members: Array, last: Array, start: Array) -> Array:
    """The end of the `search`, with the implicit derivatives of its edge."""
    root, signs = held_constant(lambda: search(gaussian, steps, along, members, last, start))
    found = (signs != 0).any()

    def height(t: Array) -> Array:
        return jnp.where(found, jnp.where(signs != 0, signs * along(t), -jnp.inf).max(), t)

    # Without a root the derivative is taken where the switches are likely to be finite, and then dropped.
    moving = lax.custom_root(height, jnp.where(found, root, start), lambda _, t: t, divide_by_slope)
    return jnp.where(found, moving, root)


def held_constant(function: Any) -> Any:
    """The result, computed without derivatives in anything that the function closes over."""
    closed, inputs = jax.closure_convert(function)
    return lax.stop_gradient(closed(*lax.stop_gradient(inputs)))


def divide_by_slope(linear: Any, y: Array) -> Array:
    """Solve a diagonal linear system. Where it is singular, the root stands still."""
    slope = linear(jnp.ones_like(y))
    usable = jnp.isfinite(slope) & (slope != 0)
    return jnp.where(usable, y, 0) / jnp.where(usable, slope, 1)


def line_ends(gaussian: bool, dtype: Any) -> tuple[float, float]:
    """Between these an edge is looked for. Further out, second derivatives of the quantile overflow."""
    if gaussian:
        return (-16.0, 16.0) if dtype == np.float64 else (-7.0, 7.0)
    return float(jnp.finfo(dtype).epsneg), 1 - float(jnp.finfo(dtype).epsneg)
