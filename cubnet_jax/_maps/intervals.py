"""From the unit interval onto intervals that may be unbounded or reversed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .chart import Placed
from .smooth import smooth, strictly_between

# The stretch of a point about 1e-6 from an infinite end.
_REMOTE = 2.0**38


class Spanned(NamedTuple):
    """Coordinates with the derivative ``width * stretch`` in u."""

    x: Array
    width: Array  # signed; 1 in size for an unbounded interval
    stretch: Array | None  # positive, and 1 for a bounded interval; None if all are known to be bounded


def bounded(u: Array, lower: Array, upper: Array) -> Spanned:
    """``lower + (upper - lower) u``."""
    width = upper - lower
    return Spanned(_between(lower + width * u, lower, upper), width, None)


def possibly_unbounded(u: Array, lower: Array, upper: Array) -> Spanned:
    """As `bounded`, or u / (1 - u) from the one finite limit, or (u - 1/2) / (u (1 - u)) on the line.

    An integrand that falls like 1 / x**2 stays bounded on the cube.
    """
    # All results of a call with u count as varying from point to point, so the width comes from another.
    width = _width(lower, upper)
    x, stretch = _spread(u, lower, upper, width)
    return Spanned(x, width, stretch)


_between = smooth(strictly_between)


@smooth
def _width(lower: Array, upper: Array) -> Array:
    a, b = (jnp.where(jnp.isinf(limit), 0, limit) for limit in (lower, upper))
    sign = (upper > lower).astype(a.dtype) - (upper < lower).astype(a.dtype)
    return jnp.where((jnp.isinf(lower) | jnp.isinf(upper)) & ~jnp.isnan(a + b), sign, b - a)


@smooth
def _spread(u: Array, lower: Array, upper: Array, width: Array) -> tuple[Array, Array]:
    open_lower, open_upper = jnp.isinf(lower), jnp.isinf(upper)
    unbounded, line = open_lower | open_upper, open_lower & open_upper
    start = jnp.where(line, 0, jnp.where(open_lower, upper, lower))
    step = jnp.where(open_lower & ~line, -width, width)
    # Both tails end where the upper one must. Further out, a low power of x would overflow.
    gap = jnp.finfo(u.dtype).epsneg
    near = jnp.where(line, jnp.maximum(u, gap), 1)
    far = jnp.where(unbounded, jnp.maximum(1 - u, gap), 1)
    inverse = 1 / (near * far)
    x = start + step * (jnp.where(line, u - 0.5, u) * inverse)
    stretch = jnp.where(line, (near * near + far * far) / 2, 1) * (inverse * inverse)
    return strictly_between(x, lower, upper), stretch


def weighted(spanned: Spanned, log: bool) -> Placed:
    """The point with its Jacobian: as a logarithm, or else as a product, which rounds less."""
    x, width, stretch = spanned
    if log:
        sign, log_volume = _log_volume(width)
        return Placed(x, sign, log_volume if stretch is None else log_volume + jnp.log(stretch).sum())
    volume = _volume(width)
    return Placed(x, volume if stretch is None else _stretched(volume, stretch))


@smooth
def _log_volume(width: Array) -> tuple[Array, Array]:
    return jnp.prod(jnp.sign(width)), jnp.log(jnp.abs(width)).sum()


@smooth
def _volume(width: Array) -> Array:
    volume = jnp.prod(width)
    # A volume that underflows would pass for an exact zero.
    return volume * jnp.where((volume == 0) & (width != 0).all(), jnp.nan, 1)


@smooth
def _stretched(volume: Array, stretch: Array) -> Array:
    """In a remote corner f has underflowed, and must not meet an infinite weight. Overflow elsewhere shows."""
    product = jnp.prod(stretch)
    most = jnp.finfo(stretch.dtype).max / 2 / jnp.maximum(jnp.abs(volume), 1)
    return volume * jnp.where((product > most) & (stretch.sum() > _REMOTE), most, product)
