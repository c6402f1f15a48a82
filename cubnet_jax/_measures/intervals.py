"""From the unit interval onto intervals that may be unbounded or reversed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import checks
from .._base.smooth import smooth, strictly_between
from .chart import Placed

# The stretch of a point about 1e-6 from an infinite end.
_REMOTE = 2.0**38
# From this width, the least normal float32 is lost in rounding at any point of a net.
_LEAST_WIDTH = 2.0**-70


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


def onto_box(u: Array, limits: tuple[Any, Any], log: bool) -> Placed:
    """The point between limits that do not depend on it, with its weight."""
    lower, upper = (jnp.broadcast_to(jnp.asarray(limit, u.dtype), u.shape) for limit in limits)
    if not checks.is_traced(limits):
        finite = all(np.isfinite(limit).all() for limit in limits)
        if finite and np.all(np.asarray(limits[0]) == 0) and np.all(np.asarray(limits[1]) >= _LEAST_WIDTH):
            return weighted(Spanned(_from_zero(u, upper), upper, None), log)
        return weighted((bounded if finite else possibly_unbounded)(u, lower, upper), log)

    def branch(span: Callable[..., Spanned]) -> tuple[Array, Any]:
        x, weight, log_weight = weighted(span(u, lower, upper), log)
        return x, log_weight if log else weight

    index = takes_shortcut(lower, upper)
    x, weight = lax.switch(index, [partial(branch, possibly_unbounded), partial(branch, bounded)])
    return Placed(x, _log_volume(_width(lower, upper))[0], weight) if log else Placed(x, weight)


@jax.jit
def takes_shortcut(lower: Array, upper: Array) -> Array:
    """1 if all limits are finite. By its name the engine knows to decide on it outside its loop over points."""
    return (jnp.isfinite(lower) & jnp.isfinite(upper)).all().astype(np.int32)


_between = smooth(strictly_between)


@smooth
def _from_zero(u: Array, upper: Array) -> Array:
    """As `bounded` from 0, which the offset keeps the points from at no cost."""
    info = jnp.finfo(u.dtype)
    x, most = info.tiny + upper * u, upper * (1 - info.eps)
    return jnp.where(x > most, most, x)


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
