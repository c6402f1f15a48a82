"""Nets constructed for coordinate weights gamma_j.

With plain digits or Kuperberg's nodes, x_j = 1/2 ± z_1 ± z_2 ± ..., and exp(sum gamma_j x_j) is a constant
times a product of factors 1 ± tanh(gamma_j z_i), one for each digit. Under a digital shift its relative
variance is the sum, over the nonzero dual vectors, of the product of w_ji = tanh(gamma_j z_i)**2 over the
digits that the vector uses.

The table W holds, for each value h, the total weight of the sets of digits whose matrix rows XOR to h.
Giving the next digit the row h adds w W[h] to the variance, so it gets the row with the least W[h].

Digits go in the order of falling w. The first are *heavy*: each searches all rows, and enters W. The rest are
*light*: each takes the best of a few pseudo-random rows, and stays out of W.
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
from .._base.arrays import namespace, take
from .._base.bits import RANDOM_DIGITS
from .net import DigitalNet, check_net, make_net, strings
from .nodes import AnyNodes, Nodes, NodesLike, check_nodes, for_each_coordinate
from .spectral import LIGHT_DRAWS, LIGHT_SHARE, DigitGroup, node_groups, spectral_columns, spectral_variance

# W has 2**m entries, and every heavy digit passes over it. At this size one copy takes 256 MiB.
MAX_M = 26
# W only ranks rows, so float32 will do. Its sum is held near the top of that range, which leaves 70 decades below.
_TABLE_SUM = 2.0**110
# Added to the entries of W that are not zero, so that none underflows. It is near the bottom of float32's range.
_TABLE_FLOOR = 2.0**-120
# Weights are raised to this: below it they no longer change which row is best.
_LEAST_WEIGHT = 1e-12
# Weights are lowered to this: above it w is all but 1 for a leading digit, and the best row stays the same.
_MOST_WEIGHT = 32.0


class Steps(NamedTuple):
    """The digits in the order in which they get their rows."""

    digit: Array  # position in the flattened (dim, digits) array
    weight: Array  # w
    later: Array  # the weight of this digit and all after it


def design_net(weights: ArrayLike, m: int, nodes: NodesLike | None = None, *, antithetic: bool = False) -> DigitalNet:
    """A net made for integrands that resemble ``exp(sum(weights * x))``. Works under ``jit`` and ``vmap``.

    Use it as ``Rule(net, nodes, scramble="shift")``: a linear scramble undoes the design. `tune` finds the
    weights from ``f``. The cost is about ``20 * dim * 2**m`` operations.

    Parameters
    ----------
    weights : vector of length dim
        gamma_j, the rate at which the integrand varies along each coordinate, in any order. Signs are ignored.
    m : int
        Exponent of the number of points, at most 26.
    nodes : Nodes, or one for each coordinate, optional
        The nodes that the net will carry. Only their p digits are designed. Weighted nodes, `gaussian_nodes` and
        lists of nodes are designed for from their whole Walsh spectra, on the host and so outside ``jit``. With
        `gaussian_nodes` the rates are those along the normal variables.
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
    gamma = _check_weights(weights)
    m = checks.exponent(m, MAX_M, "The design keeps a table of 2**m entries.")
    nodes = check_nodes(nodes, len(gamma))
    if nodes is not None and not _is_plain(nodes):
        return make_net(*spectral_columns(_groups(nodes, gamma, antithetic), len(gamma), m, bool(antithetic)))
    amplitudes = digit_amplitudes(nodes)
    return make_net(_construct(gamma, amplitudes, m, antithetic), len(amplitudes))


def design_variance(net: DigitalNet, weights: ArrayLike, nodes: NodesLike | None = None) -> Array:
    """The criterion that `design_net` lowers, for any net.

    It is the variance over digital shifts of the net's mean of ``exp(sum(weights * x))``, divided by the
    square of its expectation. That is exact for plain digits and Kuperberg's nodes, and holds for the linear
    part of other equal-weight nodes. For the nodes that `design_net` takes on the host, the polynomial parts of
    the integrand count as if their signs were random.

    Examples
    --------
    >>> a = jnp.array([1.0, 0.5, 0.2])
    >>> bool(cn.design_variance(cn.design_net(a, 8), a) < cn.design_variance(cn.sobol(3, 8), a))
    True
    """
    gamma = _check_weights(weights)
    checks.exponent(check_net(net).m, MAX_M, "The criterion keeps a table of 2**m entries.")
    if len(gamma) != net.dim:
        raise ValueError(f"weights has {len(gamma)} entries and the net {net.dim} coordinates. Give one for each.")
    nodes = check_nodes(nodes, net.dim)
    if nodes is not None and not _is_plain(nodes):
        return jnp.asarray(spectral_variance(net, _groups(nodes, gamma, net)))
    return _variance(net, gamma, digit_amplitudes(nodes))


def _is_plain(nodes: AnyNodes) -> bool:
    """Whether all coordinates share one set of equal-weight nodes for the cube."""
    return isinstance(nodes, Nodes) and len(jax.tree.leaves(nodes)) == 1


def _groups(nodes: AnyNodes, gamma: Any, *others: Any) -> list[DigitGroup]:
    if checks.is_traced((nodes, gamma, others)):
        raise TypeError(
            "nodes with weights, for the normal measure or for each coordinate are designed for on the host, so no "
            "argument may be traced. Make this call outside jit and vmap."
        )
    return node_groups(for_each_coordinate(nodes, len(gamma)), np.clip(gamma, _LEAST_WEIGHT, _MOST_WEIGHT))


def digit_amplitudes(nodes: Any) -> Any:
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
def _construct(gamma: Array, amplitudes: Array, m: int, antithetic: Any) -> Array:
    """The columns of a designed net, (dim, m, 2)."""
    if m == 0:
        return jnp.zeros((len(gamma), 0, 2), jnp.uint32)
    gamma = jnp.clip(jnp.nan_to_num(lax.stop_gradient(gamma)), _LEAST_WEIGHT, _MOST_WEIGHT).astype(jnp.float32)
    amplitudes = lax.stop_gradient(amplitudes).astype(jnp.float32)
    steps = (tempered(gamma, amplitudes, m)[:, None] * amplitudes[None]).ravel()
    digit = jnp.argsort(-steps).astype(jnp.int32)
    weight = jnp.tanh(steps[digit]) ** 2
    # The point with index 1 flips every digit if all rows are odd.
    odd = jnp.asarray(antithetic).astype(jnp.int32)
    rows = _choose_rows(Steps(digit, weight, lax.cumsum(weight, reverse=True)), m, odd).reshape(len(gamma), 1, -1)
    return bits.pack(rows >> jnp.arange(m, dtype=jnp.int32)[None, :, None] & 1)


def tempered(gamma: Any, amplitudes: Any, m: int) -> Any:
    """Shrink weights whose total would make W flat, as then all rows would tie and one be chosen for ever."""
    xp = namespace(gamma)
    scales = 0.8 ** xp.arange(48, dtype=gamma.dtype)
    totals = xp.log1p(xp.tanh(scales[:, None, None] * gamma[None, :, None] * amplitudes[None, None, :8]) ** 2)
    return gamma * xp.where(totals.sum((1, 2)) <= 2 + m * math.log(2), scales, scales[-1]).max()


class _Greedy(NamedTuple):
    """The state of the greedy pass. Table, total and variance share a scale that keeps them within float32."""

    step: Array
    table: Array  # W
    total: Array  # its sum
    variance: Array
    rows: Array  # 0 until chosen


def _choose_rows(steps: Steps, m: int, odd: Array) -> Array:
    """Heavy digits take the best row in turn, and light ones the best of a few."""
    count = len(steps.digit)
    empty = (jnp.arange(2**m, dtype=jnp.int32) == 0).astype(jnp.float32) * _TABLE_SUM
    start = _Greedy(jnp.int32(0), empty, jnp.float32(_TABLE_SUM), jnp.float32(0), jnp.zeros(count, jnp.int32))
    sample = _drawn_rows(jnp.arange(32 * LIGHT_DRAWS, dtype=jnp.int32), m, odd).reshape(32, LIGHT_DRAWS)
    end = lax.while_loop(lambda state: state.step < count, partial(_assign, steps, m, odd, sample), start)
    return jnp.where(end.rows > 0, end.rows, _light_rows(end.table, count, m, odd))


def _assign(steps: Steps, m: int, odd: Array, sample: Array, state: _Greedy) -> _Greedy:
    """Give one digit the row with the least W, and enter it into W."""
    k, table, count = state.step, state.table, len(steps.digit)
    weight = steps.weight[k]
    row = _least(table, odd)
    variance = state.variance + weight * table[row]
    total = state.total + weight * state.total

    # Light digits meet the heavy ones through their own rows, and each other through an average one.
    later = steps.later[jnp.minimum(k + 1, count - 1)]
    given_up = later * (take(table, sample).min(1).mean() + later * total / 2**m)
    rest_is_light = (given_up <= LIGHT_SHARE * variance) & (k >= m)

    # The floor keeps a row that is reachable at all apart from one that is independent of all so far.
    moved = take(table, jnp.arange(2**m, dtype=jnp.int32) ^ row)
    scale = jnp.where(total > 2 * _TABLE_SUM, _TABLE_SUM / total, 1)
    return _Greedy(
        step=jnp.where(rest_is_light, count, k + 1),
        table=(table + weight * moved) * scale + (moved > 0).astype(jnp.float32) * _TABLE_FLOOR,
        total=total * scale,
        variance=variance * scale,
        rows=state.rows.at[steps.digit[k]].set(row),
    )


def _light_rows(table: Array, count: int, m: int, odd: Array) -> Array:
    """For each of ``count`` digits, the best of its own pseudo-random rows."""

    def improve(draw: Array, best: Array) -> Array:
        other = _drawn_rows(draw * count + jnp.arange(count, dtype=jnp.int32), m, odd)
        return jnp.where((draw == 0) | (take(table, other) < take(table, best)), other, best)

    return lax.fori_loop(np.int32(0), np.int32(LIGHT_DRAWS), improve, jnp.zeros(count, jnp.int32))


def _drawn_rows(counter: Array, m: int, odd: Array) -> Array:
    return (random.mix(counter.astype(jnp.uint32) + random.GOLDEN) % (2**m - 1) + 1).astype(jnp.int32) | odd


def _least(table: Array, odd: Array) -> Array:
    """The first allowed row with the least entry. A plain minimum first, since XLA's argmin is slow."""
    width = min(len(table), 2 ** (len(table).bit_length() // 2))
    index = jnp.arange(len(table), dtype=jnp.int32)
    allowed = jnp.where((index > 0) & (index & odd == odd), table, jnp.inf).reshape(-1, width)
    line = lax.argmin(allowed.min(1), 0, np.int32)
    return line * width + lax.argmin(allowed[line], 0, np.int32)
