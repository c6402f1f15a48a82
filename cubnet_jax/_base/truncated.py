"""The standard normal law on an interval, however narrow or far out that is. Like `normal.py`, it vectorises.

An interval is first mirrored so that its middle is not above zero. Its *depth* c is then how far below zero it ends, or
0. Probabilities are held times ``exp(c**2 / 2)``, so that none underflows, and points as their distance below -c, so
that they keep their digits. Each select has two sides that join smoothly, and safe operands on the side not taken.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .normal import horner, minus_two_log_twice, normal_cdf, quantile_from_logarithm
from .normal_fits import TAIL
from .smooth import smooth

# So many standard deviations stand for infinity. The density is 0 there, and so are its derivatives.
INFINITE = 1e6
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# By the bits of a float, the depth up to which the fits of `normal_fits.py` serve.
_FAR = {32: 8.0, 64: 28.0}
# Laplace's series for Mills' ratio, highest power of 1 / a**2 first. Beyond that depth it is exact to rounding.
_MILLS = (-135135.0, 10395.0, -945.0, 105.0, -15.0, 3.0, -1.0, 1.0)
# An interval is narrow if its width times 1 + |end| is below this. The difference of two tails would then cancel,
_NARROW = 0.25
# and so many terms of Taylor's series are exact to rounding.
_TERMS = 15
# A tail is never less than the least float to this power, so that second derivatives do not overflow.
_LEAST_TAIL = 0.48


class Interval(NamedTuple):
    """Finite limits. The width is given too, since the limits of a narrow interval have lost its digits."""

    lower: Array
    upper: Array
    width: Array

    @classmethod
    def below(cls, upper: Array) -> "Interval":
        return cls(jnp.full_like(upper, -INFINITE), upper, upper + INFINITE)

    def tied(self) -> "Interval":
        """The same numbers, whose derivatives all come from the width and from the limit that is nearer to zero.

        Which two of the three a formula reads differs from point to point, so a derivative in one alone would jump.
        """
        (lower, upper, _), moves = lax.stop_gradient(self), [part - lax.stop_gradient(part) for part in self]
        from_lower = lower + upper > 0
        return Interval(
            lower + jnp.where(from_lower, moves[0], moves[1] - moves[2]),
            upper + jnp.where(from_lower, moves[0] + moves[2], moves[1]),
            self.width,
        )

    def less(self, shift: Array) -> "Interval":
        return Interval(self.lower - shift, self.upper - shift, self.width)


class _Masses(NamedTuple):
    """Of a mirrored interval. All but the first two are scaled."""

    deep: Array  # whether it ends below zero
    depth: Array
    below: Array  # up to its start
    through: Array  # up to its end
    above: Array  # beyond its end, unless it is deep
    inside: Array


def reach(dtype: Any) -> float:
    """About the normal score beyond which `draw` takes all scores for one."""
    return math.sqrt(-2 * _LEAST_TAIL * math.log(np.finfo(dtype).tiny)) - 0.5


@jax.jit
def log_mass_and_mean(interval: Interval) -> tuple[Array, Array]:
    """The logarithm of its probability, and the mean on it, which is the slope of that as the law moves."""

    def log_mass(centre: Array) -> Array:
        moved = interval.less(centre)
        masses = _masses(_mirrored(moved, _sign(moved, 0)), 0)
        return _log(masses.inside) - masses.depth**2 / 2

    return jax.jvp(log_mass, (jnp.zeros_like(interval.upper),), (jnp.ones_like(interval.upper),))


@smooth
def draw(z: Array, interval: Interval, tilt: Array) -> tuple[Array, Array]:
    """The point y of N(tilt, 1) on the interval that has the rank of the normal score z, and the log of its weight.

    The mean of the weight times g(y) is the integral of g over the interval under N(0, 1), whatever the tilt.
    """
    sign = _sign(interval, tilt)
    interval, z, tilt = _mirrored(interval, sign), sign * z, sign * tilt
    masses = _masses(interval, tilt)
    offset = _offset(z, masses)
    nearest = jnp.where(masses.deep, interval.upper, tilt)
    # This is tilt**2 / 2 - tilt * y + log(mass), without its terms that cancel.
    return sign * (nearest - offset), tilt * offset - nearest**2 / 2 + _log(masses.inside)


def _sign(interval: Interval, centre: Any) -> Array:
    return jnp.where(interval.lower + interval.upper > 2 * centre, -1, jnp.ones_like(interval.upper))


def _mirrored(interval: Interval, sign: Array) -> Interval:
    lower, upper, width = interval
    return Interval(jnp.where(sign < 0, -upper, lower), jnp.where(sign < 0, -lower, upper), width)


def _masses(interval: Interval, centre: Any) -> _Masses:
    start, end, width = interval.less(centre)
    deep = end < 0
    depth, height, gap = jnp.where(deep, -end, 0), jnp.where(deep, 0, end), jnp.where(deep, width, -start)
    density = jnp.exp(height**2 / -2)
    tail = density * _scaled_tail(depth + height)
    through = jnp.where(deep, tail, 1 - tail)
    below = jnp.exp(-gap * (depth + gap / 2)) * _scaled_tail(depth + gap)
    narrow = width * (1 + depth + height) < _NARROW
    sliver = density / _ROOT_TWO_PI * _narrow_mass(end, jnp.where(narrow, width, 0))
    return _Masses(deep, depth, below, through, tail, jnp.where(narrow, sliver, through - below))


def _narrow_mass(end: Array, width: Array) -> Array:
    """Over the density at the end: the sum of He_n(end) width**(n + 1) / (n + 1)!, with Hermite's polynomials He."""
    before, term, total = jnp.zeros_like(end), jnp.ones_like(end), jnp.ones_like(end)
    for n in range(1, _TERMS):
        before, term = term, end * width * term - (n - 1) * width * width * before
        total += term * (1 / math.factorial(n + 1))
    return width * total


def _offset(z: Array, masses: _Masses) -> Array:
    """How far below -depth the point lies. It is found from the smaller of its two tails, each a sum of positives."""
    least = float(jnp.finfo(z.dtype).tiny) ** _LEAST_TAIL
    small = normal_cdf(jnp.where(z < 0, z, -z))
    small = jnp.where(small < least, least, small)
    rank, rest = jnp.where(z < 0, small, 1 - small), jnp.where(z < 0, 1 - small, small)
    lower_tail = rest * masses.below + rank * masses.through
    upper_tail = rest * (1 - masses.below) + rank * masses.above
    positive = ~masses.deep & (lower_tail > 0.5)
    distance = _distance(masses.depth, jnp.where(positive, upper_tail, lower_tail))
    return jnp.where(positive, -distance, distance)


@jax.custom_jvp
def _distance(depth: Array, tail: Array) -> Array:
    """The e at which ``Phi(-depth - e) exp(depth**2 / 2)`` is ``tail``: a guess, and one step of Newton's method."""
    far = depth > _FAR[8 * depth.dtype.itemsize]
    c, near = jnp.where(far, depth, 2), jnp.where(far, 0, depth)
    # Far out, the logarithm of the tail is nearly a parabola in e. Its slope at 0 is the hazard.
    hazard = c + (1 - 2 / c**2) / c
    w = -2 * _log(jnp.where(far, _ROOT_TWO_PI * hazard, 2) * tail)
    from_parabola = w / (hazard + jnp.sqrt(hazard**2 + (1 - 1 / c**2) * w))
    guess = jnp.where(far, from_parabola, quantile_from_logarithm(near**2 + w) - near)
    found = _scaled_tail(depth + guess)
    return guess + _ROOT_TWO_PI * found * (_log(found / tail) - guess * (depth + guess / 2))


@_distance.defjvp
def _distance_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (depth, tail), distance = primals, _distance(*primals)
    mills = _ROOT_TWO_PI * _scaled_tail(depth + distance)
    return distance, (depth * mills - 1) * tangents[0] - mills / tail * tangents[1]


@jax.custom_jvp
def _scaled_tail(a: Array) -> Array:
    """``Phi(-a) exp(a**2 / 2)``, for a >= 0."""
    far, near, inverse = _ranges(a)
    p, q = (horner(part, near) for part in TAIL[8 * a.dtype.itemsize])
    return jnp.where(far, horner(_MILLS, inverse**2) * inverse / _ROOT_TWO_PI, p / q)


@_scaled_tail.defjvp
def _scaled_tail_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (far, near, inverse), value = _ranges(*primals), _scaled_tail(*primals)
    slope = jnp.where(far, horner(_MILLS[:-1], inverse**2) * inverse**2, _ROOT_TWO_PI * near * value - 1)
    return value, slope / _ROOT_TWO_PI * tangents[0]


def _ranges(a: Array) -> tuple[Array, Array, Array]:
    """Whether a is far out; a if it is not; and 1 / a if it is."""
    far = a > _FAR[8 * a.dtype.itemsize]
    return far, jnp.where(far, 0, a), 1 / jnp.where(far, a, 1)


@jax.custom_jvp
def _log(x: Array) -> Array:
    """Of a positive number. XLA's own would keep the whole kernel from vectorising."""
    return lax.select(x > 0, minus_two_log_twice(x / 2) / -2, lax.full_like(x, np.nan))


_log.defjvp(lambda primals, tangents: (_log(*primals), tangents[0] / primals[0]))
