"""Nets constructed for coordinate weights gamma_j.

With plain digits or Kuperberg's nodes, x_j = 1/2 ± z_1 ± z_2 ± ..., and exp(sum gamma_j x_j) is a constant
times a product of factors 1 ± tanh(gamma_j z_i), one for each digit. Under a digital shift its relative
variance is the sum, over the nonzero dual vectors, of the product of w_ji = tanh(gamma_j z_i)**2 over the
digits that the vector uses.

The table W holds, for each value h, the total weight of the sets of digits whose matrix rows XOR to h.
Giving the next digit the row h adds w W[h] to the variance, so it gets the row with the least W[h].
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base import bits, checks, random
from .._base.arrays import take
from .._base.bits import RANDOM_DIGITS
from .net import DigitalNet, check_net, make_net, strings
from .nodes import Nodes, check_nodes

MAX_M = 26
# The table only ranks rows, so float32 will do. Its sum is held at _TOTAL, which leaves 70 decades below.
_TOTAL, _LEAST = 2.0**110, 2.0**-120
# Weights are clipped: outside this range they no longer change which row is best.
_LIGHTEST, _HEAVIEST = 1e-12, 32.0
# Light digits do not enter W. Each takes the best of this many pseudo-random rows, and digits count as
# light once that adds less than this share to the variance.
_DRAWS, _NEGLIGIBLE = 128, 5e-4


class Steps(NamedTuple):
    """The digits in the order in which they get their rows. A *group* of digits enters W together."""

    digit: Array  # position in the flattened (dim, digits) array
    weight: Array  # w
    factor: Array  # multiplies the weight of every set that uses the group
    closes: Array  # whether the digit is the last of its group
    later: Array  # the weight that is given up by leaving the digits from here to `resume`
    resume: Array


def design_net(weights: ArrayLike, m: int, nodes: Nodes | None = None, *, antithetic: bool = False) -> DigitalNet:
    """A net made for integrands that resemble ``exp(sum(weights * x))``. Works under ``jit`` and ``vmap``.

    Use it as ``Rule(net, nodes, scramble="shift")``: a linear scramble undoes the design. `tune` finds the
    weights from ``f``. The cost is about ``20 * dim * 2**m`` operations.

    Parameters
    ----------
    weights : vector of length dim
        gamma_j, the rate at which the integrand varies along each coordinate, in any order. Signs are ignored.
    m : int
        Exponent of the number of points, at most 26.
    nodes : Nodes, optional
        The nodes that the net will carry. Only their p digits are designed.
    antithetic : bool
        Pair every point x with 1 - x, which cancels all terms of odd order.

    Examples
    --------
    >>> a = 1 / jnp.arange(1.0, 21.0) ** 2
    >>> rules = cn.Rule(cn.sobol(20, 12)), cn.Rule(cn.design_net(a, 12), scramble="shift")
    >>> plain, designed = (cn.integrate(lambda x: jnp.exp(x @ a), r, key=jax.random.key(0)) for r in rules)
    >>> bool(designed.error < plain.error / 20)
    True
    """
    gamma, m = (
        _check_weights(weights),
        checks.exponent(m, MAX_M, "The design keeps a table of 2**m entries."),
    )
    amplitudes = digit_amplitudes(check_nodes(nodes))
    columns = construct(gamma, amplitudes, m, antithetic)
    return make_net(columns, len(amplitudes))


def design_variance(net: DigitalNet, weights: ArrayLike, nodes: Nodes | None = None) -> Array:
    """The criterion that `design_net` lowers, for any net.

    It is the variance over digital shifts of the net's mean of ``exp(sum(weights * x))``, divided by the
    square of its expectation. That is exact for plain digits and Kuperberg's nodes, and holds for the linear
    part of other nodes.

    Examples
    --------
    >>> a = jnp.array([1.0, 0.5, 0.2])
    >>> bool(cn.design_variance(cn.design_net(a, 8), a) < cn.design_variance(cn.sobol(3, 8), a))
    True
    """
    gamma, amplitudes = _check_weights(weights), digit_amplitudes(check_nodes(nodes))
    checks.exponent(check_net(net).m, MAX_M, "The criterion keeps a table of 2**m entries.")
    if len(gamma) != net.dim:
        raise ValueError(f"weights has {len(gamma)} entries and the net {net.dim} coordinates. Give one for each.")
    return _variance(net, gamma, amplitudes)


def digit_amplitudes(nodes: Nodes | None) -> Any:
    """z_i: half the step in x when digit i flips, averaged over the other digits."""
    if nodes is None:
        return 2.0 ** -np.arange(2, RANDOM_DIGITS + 2)
    signs = 2.0 * (np.arange(2**nodes.p)[None] >> np.arange(nodes.p)[::-1, None] & 1) - 1
    return abs((nodes.values[None] * signs.astype(nodes.values.dtype)).mean(1))


def _check_weights(weights: Any) -> Any:
    traced = checks.is_traced(weights)
    array: Any = jnp.asarray(weights) if traced else np.asarray(weights)
    if array.ndim != 1 or not len(array) or array.dtype.kind not in "fiu":
        raise ValueError(f"weights must be a real vector, one for each coordinate, got {array.shape} of {array.dtype}.")
    if traced:
        return abs(array.astype(float))
    if not np.isfinite(array).all():
        raise ValueError("weights must be finite. Give a coordinate that does not matter the weight 0.")
    return np.minimum(abs(array.astype(float)), np.finfo(np.float32).max)


@jax.jit
def _variance(net: DigitalNet, gamma: Array, amplitudes: Array) -> Array:
    digits = bits.unpack(strings(net).columns, len(amplitudes))
    rows = bits.xor_reduce(digits << jnp.arange(net.m, dtype=jnp.uint32)[None, :, None], 1).astype(jnp.int32)
    weights = jnp.tanh(gamma[:, None] * amplitudes[None].astype(gamma.dtype)) ** 2
    index = jnp.arange(2**net.m, dtype=jnp.int32)

    def add(table: Array, digit: tuple[Array, Array]) -> tuple[Array, Array]:
        row, weight = digit
        return table + weight * take(table, index ^ row), weight * table[row]

    return lax.scan(add, (index == 0).astype(gamma.dtype), (rows.ravel(), weights.ravel()))[1].sum()


@partial(jax.jit, static_argnums=2)
def construct(gamma: Array, amplitudes: Array, m: int, antithetic: Any, curvature: Array | None = None) -> Array:
    """The columns of a designed net, (dim, m, 2).

    Given ``curvature``, further derivatives along coordinate j grow by ``curvature[j]`` and not by gamma_j:
    its sets of digits have the weights for ``curvature[j]``, times a factor that restores those of single
    digits. A coordinate's digits must then enter W together. A curvature of NaN turns this off, so that one
    compiled program serves both models.
    """
    if m == 0:
        return jnp.zeros((len(gamma), 0, 2), jnp.uint32)

    def clipped(rates: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(lax.stop_gradient(rates)), _LIGHTEST, _HEAVIEST).astype(jnp.float32)

    amplitudes = lax.stop_gradient(amplitudes).astype(jnp.float32)
    gamma = _tempered(clipped(gamma), amplitudes, m)
    steps = _by_weight(gamma, amplitudes)
    if curvature is not None:
        grouped = _by_coordinate(gamma, clipped(curvature), amplitudes)
        steps = jax.tree.map(partial(jnp.where, jnp.isnan(curvature[0])), steps, grouped)
    # The point with index 1 flips every digit if all rows are odd.
    odd = jnp.asarray(antithetic).astype(jnp.int32)
    rows = _choose_rows(steps, m, odd, curvature is not None).reshape(len(gamma), 1, -1)
    return bits.pack(rows >> jnp.arange(m, dtype=jnp.int32)[None, :, None] & 1)


def _tempered(gamma: Array, amplitudes: Array, m: int) -> Array:
    """Shrink weights whose total would make W flat, as then all rows would tie and one be chosen for ever."""
    scales = 0.8 ** jnp.arange(48, dtype=jnp.float32)
    totals = jnp.log1p(jnp.tanh(scales[:, None, None] * gamma[None, :, None] * amplitudes[None, None, :8]) ** 2)
    return gamma * jnp.where(totals.sum((1, 2)) <= 2 + m * math.log(2), scales, scales[-1]).max()


def _weights(gamma: Array, amplitudes: Array) -> Array:
    return jnp.tanh(gamma[:, None] * amplitudes[None]) ** 2


def _by_weight(gamma: Array, amplitudes: Array) -> Steps:
    digit = jnp.argsort(-(gamma[:, None] * amplitudes[None]).ravel()).astype(jnp.int32)
    weight = _weights(gamma, amplitudes).ravel()[digit]
    end = jnp.full_like(digit, len(digit))
    return Steps(digit, weight, jnp.ones_like(weight), end > 0, lax.cumsum(weight, reverse=True), end)


def _by_coordinate(gamma: Array, curvature: Array, amplitudes: Array) -> Steps:
    count = len(amplitudes)
    step = jnp.arange(len(gamma) * count, dtype=jnp.int32)
    digit = jnp.argsort(-gamma).astype(jnp.int32)[step // count] * count + step % count
    weight = _weights(curvature, amplitudes).ravel()[digit]
    factor = (_weights(gamma, amplitudes)[:, 0] / _weights(curvature, amplitudes)[:, 0])[digit // count]
    later = len(gamma) * factor * weight * (4 / 3)
    return Steps(digit, weight, factor, step % count == count - 1, later, (step // count + 1) * count)


class _Greedy(NamedTuple):
    """The state of the greedy pass. Tables, totals and variance share a scale that keeps them within float32."""

    step: Array
    table: Array  # W, with the digits of the open group
    closed: Array | None  # W as if that group were closed; None if every digit is a group
    totals: Array  # the sums of the two
    variance: Array
    rows: Array  # 0 until chosen


def _choose_rows(steps: Steps, m: int, odd: Array, grouped: bool) -> Array:
    """Heavy digits take the best row in turn, and light ones the best of a few."""
    count = len(steps.digit)
    empty = (jnp.arange(2**m, dtype=jnp.int32) == 0).astype(jnp.float32) * _TOTAL
    start = _Greedy(
        step=jnp.int32(0),
        table=empty,
        closed=empty if grouped else None,
        totals=jnp.full(2, _TOTAL, jnp.float32),
        variance=jnp.float32(0),
        rows=jnp.zeros(count, jnp.int32),
    )
    sample = _drawn_rows(jnp.arange(32 * _DRAWS, dtype=jnp.int32), m, odd).reshape(32, _DRAWS)
    end = lax.while_loop(lambda state: state.step < count, partial(_assign, steps, m, odd, sample), start)
    return jnp.where(end.rows > 0, end.rows, _light_rows(end.table, count, m, odd))


def _assign(steps: Steps, m: int, odd: Array, sample: Array, state: _Greedy) -> _Greedy:
    """Give one digit the row with the least W, and enter it into W."""
    k, table, closed = state.step, state.table, state.closed
    weight, factor, row = steps.weight[k], steps.factor[k], _least(table, odd)
    variance = state.variance + weight * factor * table[row]
    totals = jnp.stack([state.totals[0] * (1 + weight), state.totals[1] + factor * weight * state.totals[0]])

    # Light digits meet the heavy ones through their own rows, and each other through an average one.
    following = jnp.minimum(k + 1, len(steps.digit) - 1)
    later = steps.later[following]
    given_up = later * (take(table, sample).min(1).mean() + later * totals[1] / 2**m)
    skip = (given_up <= _NEGLIGIBLE * variance) & (k >= m)
    closes = steps.closes[k] | skip
    scale = jnp.where(closes & (totals[1] > 2 * _TOTAL), _TOTAL / totals[1], 1)

    # The floor keeps a row that is reachable at all apart from one that is independent of all so far.
    moved = take(table, jnp.arange(2**m, dtype=jnp.int32) ^ row)
    floor = (moved > 0).astype(jnp.float32) * _LEAST
    table = (table + weight * moved) * scale + floor
    if closed is not None:
        closed = (closed + factor * weight * moved) * scale + floor
        table = jnp.where(closes, closed, table)
    return _Greedy(
        step=jnp.where(skip, steps.resume[following], k + 1),
        table=table,
        closed=closed,
        totals=jnp.where(closes, totals[1], totals) * scale,
        variance=variance * scale,
        rows=state.rows.at[steps.digit[k]].set(row),
    )


def _light_rows(table: Array, count: int, m: int, odd: Array) -> Array:
    """For each of ``count`` digits, the best of its own pseudo-random rows."""

    def improve(draw: Array, best: Array) -> Array:
        other = _drawn_rows(draw * count + jnp.arange(count, dtype=jnp.int32), m, odd)
        return jnp.where((draw == 0) | (take(table, other) < take(table, best)), other, best)

    return lax.fori_loop(np.int32(0), np.int32(_DRAWS), improve, jnp.zeros(count, jnp.int32))


def _drawn_rows(counter: Array, m: int, odd: Array) -> Array:
    return (random.mix(counter.astype(jnp.uint32) + random.GOLDEN) % (2**m - 1) + 1).astype(jnp.int32) | odd


def _least(table: Array, odd: Array) -> Array:
    """The first allowed row with the least entry. A plain minimum first, since XLA's argmin is slow."""
    width = min(len(table), 2 ** (len(table).bit_length() // 2))
    index = jnp.arange(len(table), dtype=jnp.int32)
    allowed = jnp.where((index > 0) & (index & odd == odd), table, jnp.inf).reshape(-1, width)
    line = lax.argmin(allowed.min(1), 0, np.int32)
    return line * width + lax.argmin(allowed[line], 0, np.int32)
