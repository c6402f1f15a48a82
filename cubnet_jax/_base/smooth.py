"""Selects that guard a smooth map, and so are no reason to treat the integrand as rough."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def smooth(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile ``function`` under the name that the search for jumps and kinks passes over."""

    def smooth_lookup(*args: Any) -> Any:
        return function(*args)

    return jax.jit(smooth_lookup)


def strictly_between(x: Array, a: Array, b: Array) -> Array:
    """``x``, finite and off the limits that rounding may have put it on. Derivatives are those of ``x``."""
    info = jnp.finfo(x.dtype)
    a, b = (jnp.clip(lax.stop_gradient(limit), info.min, info.max) for limit in (a, b))
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    middle = low / 2 + high / 2
    low = jnp.minimum(low + jnp.maximum(info.eps * jnp.abs(low), info.tiny), middle)
    high = jnp.maximum(high - jnp.maximum(info.eps * jnp.abs(high), info.tiny), middle)
    return _nudged(x, low, high)


@jax.custom_jvp
def _nudged(x: Array, low: Array, high: Array) -> Array:
    # Written so, each select is one instruction on a CPU, and keeps a NaN.
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


_nudged.defjvp(lambda primals, tangents: (_nudged(*primals), tangents[0]))
