"""The normal quantile and distribution function, without a branch or a library call, so that they vectorise.

The search for jumps knows both by the names of their jits, as functions whose pieces join smoothly.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .normal_fits import LOGARITHM, QUANTILE, TAIL

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_AT_ENDS = -0.0625  # stands for the infinite w at 0 and 1, which would make P / Q NaN


@jax.jit
def normal_quantile(u: Array) -> Array:
    """Phi^-1, to a few units in the last place. Infinite at 0 and 1, and NaN beyond them."""
    return _quantile(_widened(u), False)


@jax.jit
def normal_cdf(z: Array) -> Array:
    """Phi, to a few units in the last place, in the lower tail too."""
    return _cdf(_widened(z))


def block_quantile(u: Array, cpu: bool) -> Array:
    """`normal_quantile` of a block of points, in kernels of its own on a CPU.

    Fused into the short reductions of an integrand it is not vectorised, and takes three times as long. The
    logarithm is kept apart too, since a CPU overlaps the points of a short kernel better.
    """
    return _apart(lambda u: _quantile(u, True), u) if cpu else normal_quantile(u)


def _apart(function: Callable[[Array], Array], x: Array) -> Array:
    """``function(x)`` for x >= 0. XLA fuses across an optimisation barrier, but not across a conditional."""
    return lax.cond(x[(0,) * x.ndim] != -1, function, lambda x: x, x)


def _widened(x: Array) -> Array:
    return x.astype(float if x.dtype.kind in "iub" else np.float64 if x.dtype == np.float64 else np.float32)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _quantile(u: Array, staged: bool) -> Array:
    """|z| = w / (r + P(r) / Q(r)), with w = -2 log(2 min(u, 1 - u)) and r = sqrt(w + 11/8).

    w keeps its digits near u = 1/2, and P / Q is small beside r, so that its rounding matters little.
    """
    w = _apart(_tail_logarithm, u) if staged else _tail_logarithm(u)
    r = lax.sqrt(w + 1.375)
    p, q = (_polynomial(part, r - 1.125) for part in QUANTILE[8 * u.dtype.itemsize])
    size = lax.select(w == _AT_ENDS, lax.full_like(u, np.inf), w)
    return lax.select(u < 0.5, -size, size) * q / (r * q + p)


def _tail_logarithm(u: Array) -> Array:
    tails = 2 * lax.min(u, 1 - u)
    beyond = lax.select(tails == 0, lax.full_like(u, _AT_ENDS), lax.full_like(u, np.nan))
    return lax.select(tails > 0, _minus_two_log(tails), beyond)


@_quantile.defjvp
def _quantile_jvp(staged: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = _quantile(*primals, staged)
    return z, _ROOT_TWO_PI * lax.exp(z * z / 2) * tangents[0]


@jax.custom_jvp
def _cdf(z: Array) -> Array:
    """Phi(-a) = exp(-a**2 / 2) P(a) / Q(a)."""
    a = lax.min(lax.abs(z), lax.full_like(z, 40))  # the tail has underflowed by then, and P and Q stay finite
    # The square of a short head is exact. That of a would be rounded, which costs a**2 / 2 units.
    grid = 2.0 ** (20 if z.dtype == np.float64 else 8)
    head = lax.floor(a * grid + 0.5) / grid
    rest = (head - a) * (head + a) / 2
    p, q = (_polynomial(part, a) for part in TAIL[8 * z.dtype.itemsize])
    tail = lax.exp(head * head / -2) * (p / q * _polynomial((1 / 6, 0.5, 1.0, 1.0), rest))
    return lax.select(z > 0, 1 - tail, tail)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    return normal_cdf(z), lax.exp(z * z / -2) / _ROOT_TWO_PI * tangents[0]


def _minus_two_log(x: Array) -> Array:
    """For x = 2**e m with m near 1, from log m = 2 atanh((m - 1) / (m + 1)). XLA's float64 logarithm is scalar."""
    info = jnp.finfo(x.dtype)
    whole = np.dtype(f"int{info.bits}")
    word = lax.bitcast_convert_type(x, whole)
    e = (word - np.array(0.5**0.5, x.dtype).view(whole)) >> info.nmant
    m = lax.bitcast_convert_type(word - (e << info.nmant), x.dtype)
    f = (m - 1) / (m + 1)
    series = [-4 * c for c in (*LOGARITHM[info.bits][0], 1.0)]
    return f * _polynomial(series, f * f) - 2 * math.log(2) * e.astype(x.dtype)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Estrin's scheme. In Horner's each step waits for the last, which leaves a CPU's units idle."""
    terms: list[Any] = [np.array(c, x.dtype) for c in reversed(coefficients)]
    while len(terms) > 1:
        pairs = [lax.add(low, lax.mul(high, x)) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], lax.mul(x, x)
    return terms[0]
