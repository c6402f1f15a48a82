"""The normal quantile and distribution function, without a branch or a library call, so that they vectorise.

The search for jumps knows both by the names of their jits, as functions whose pieces join smoothly. Inside a
scan, JAX 0.10 takes a Hessian of a function's body and not of its custom rule, so the bodies are differentiable too.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .normal_fits import LOGARITHM, QUANTILE, TAIL

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The w of `_quantile` stays below 1500 or is infinite. XLA does not know that, so it keeps a test against this value.
_IMPOSSIBLE_W = 4000


@jax.jit
def normal_quantile(u: Array) -> Array:
    """Phi^-1, to a few units in the last place. Infinite at 0 and 1, and NaN beyond them."""
    u = _widened(u)
    return lax.select((u < 0) | (u > 1) | (u != u), lax.full_like(u, np.nan), _quantile(u, False))


@jax.jit
def normal_cdf(z: Array) -> Array:
    """Phi, to a few units in the last place, in the lower tail too."""
    return _cdf(_widened(z))


def block_quantile(u: Array, cpu: bool) -> Array:
    """`normal_quantile` of a block of points of the cube, in two kernels on a CPU.

    Fused into the short reductions of an integrand it is not vectorised, and takes three times as long. The
    logarithm is made with the points, since a CPU overlaps the points of a short kernel better.
    """
    return _quantile(u, True) if cpu else normal_quantile(u)


def _apart(function: Callable[[Array], Array], x: Array) -> Array:
    """``function(x)``. XLA fuses across an optimisation barrier, but not across a conditional."""
    return lax.cond(x[(0,) * x.ndim] != _IMPOSSIBLE_W, function, lambda x: x, x)


def _widened(x: Array) -> Array:
    if x.dtype.kind in "iub":
        return x.astype(float)
    return x.astype(np.float64 if x.dtype == np.float64 else np.float32)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _quantile(u: Array, staged: bool) -> Array:
    """|z| = w / (r + P(r) / Q(r)), with w = -2 log(2 min(u, 1 - u)) and r = sqrt(w + 11/8).

    w keeps its digits near u = 1/2, and P / Q is small beside r, so that its rounding matters little.
    """
    signed = _signed_logarithm(u)
    return _apart(quantile_from_logarithm, signed) if staged else quantile_from_logarithm(signed)


def _signed_logarithm(u: Array) -> Array:
    """w, with the sign of z."""
    tail = lax.select(u < 0.5, u, 1 - u)
    w = lax.select(tail > 0, minus_two_log_twice(tail), lax.full_like(u, np.inf))
    return w * lax.select(u < 0.5, lax.full_like(u, -1), lax.full_like(u, 1))


def quantile_from_logarithm(signed: Array) -> Array:
    w = lax.abs(signed)
    r = lax.sqrt(lax.select(w < np.inf, w, lax.full_like(w, 0)) + 1.375)  # at the ends, P / Q must stay finite
    p, q = (horner(part, r - 1.125) for part in QUANTILE[8 * w.dtype.itemsize])
    return signed * q / (r * q + p)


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
    p, q = (horner(part, a) for part in TAIL[8 * z.dtype.itemsize])
    tail = lax.exp(head * head / -2) * (p / q * horner((1 / 6, 0.5, 1.0, 1.0), rest))
    return lax.select(z >= 0, 1 - tail, tail)


@_cdf.defjvp
def _cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    return normal_cdf(z), lax.exp(z * z / -2) / _ROOT_TWO_PI * tangents[0]


def minus_two_log_twice(x: Array) -> Array:
    """-2 log 2x, from 2x = 2**e (1 + t) and a rational function of t. XLA's float64 logarithm is scalar.

    The quotient has one use, or XLA would give it a kernel of its own.
    """
    info = jnp.finfo(x.dtype)
    whole = np.dtype(f"int{info.bits}")
    word = lax.bitcast_convert_type(x, whole) + (1 << info.nmant)
    e = (word - np.array(0.5**0.5, x.dtype).view(whole)) >> info.nmant
    t = x * lax.bitcast_convert_type((info.maxexp - e) << info.nmant, x.dtype) - 1
    p, q = (horner(part, t) for part in LOGARITHM[info.bits])
    return t * (t * p / q - 2) - 2 * math.log(2) * e.astype(x.dtype)


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's scheme, which needs the fewest registers."""
    return reduce(lambda high, low: high * x + low, coefficients[1:], lax.full_like(x, coefficients[0]))
