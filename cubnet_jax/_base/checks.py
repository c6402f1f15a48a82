"""Argument checks shared by the public functions. Each message names the argument, the cause and the fix."""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value may be unknown."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # noqa: TID251


def is_eager(*inputs: Any) -> bool:
    """Whether results from ``inputs`` will have values. Inside ``jit`` even those from constants do not."""
    return not is_traced((inputs, jax.device_put(np.int32(0))))


def outside_jit(name: str, *inputs: Any) -> None:
    """Refuse to run a function whose control flow depends on values under a transformation."""
    if not is_eager(*inputs):
        raise TypeError(
            f"{name} looks at values as it goes, so it cannot run under jit, grad or vmap. Call rule = tune(...) "
            "once outside, then integrate(f, rule, ...) inside."
        )


def integer(name: str, value: Any, low: int, high: int | None = None, hint: str = "") -> int:
    """Return ``value`` as a Python integer in ``[low, high]``."""
    if is_traced(value):
        raise TypeError(f"{name} sets a size, so it cannot be traced. Pass a Python int, or mark it static.")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}. Pass a Python int.")
    if number < low or (high is not None and number > high):
        span = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {span}, got {number}. {hint}".rstrip())
    return number


def exponent(m: Any, high: int, reason: str = "") -> int:
    """Return the budget exponent ``m``, catching a number of points given in its place."""
    m = integer("m", m, 0, hint="A net has 2**m points.")
    if m >= 64 or (m > high and m & (m - 1) == 0):
        reason = f"m is the exponent of the number of points N = 2**m: for N = {m} pass m={(m - 1).bit_length()}."
    return integer("m", m, 0, high, reason or "A net has 2**m points.")


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def coordinates(coords: Any, dim: int, name: str = "coords") -> tuple[int, ...]:
    """Return distinct coordinates of a ``dim``-dimensional net; ``None`` means all."""
    if coords is None:
        return tuple(range(dim))
    if not isinstance(coords, Iterable):
        raise TypeError(f"{name} must be a sequence of coordinates such as (0, 1), got {coords!r}.")
    chosen = tuple(integer(f"each of {name}", c, 0, dim - 1, "Coordinates count from 0.") for c in coords)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{name} must name one or more distinct coordinates, got {chosen}.")
    return chosen


def prng_key(key: Any) -> jax.Array:
    """Return one typed key, from a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and np.ndim(key) > 0:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        seed = key if isinstance(key, int | np.integer) else 0
        raise TypeError(f"key must be a JAX random key, got {key!r}. Pass key=jax.random.key({seed}).")
    if key.shape != ():
        raise ValueError(f"key must be a single key, got shape {key.shape}. Use jax.vmap for several keys.")
    return key


def float_dtype(dtype: Any) -> np.dtype:
    """Return the dtype of the points: the one asked for, or JAX's default float."""
    widest = np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
    if dtype is None or dtype is float:
        return widest
    dtype = np.dtype(dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype}. Cast the points afterwards.")
    if dtype.itemsize > widest.itemsize:
        raise ValueError(
            "dtype=float64 needs JAX's 64-bit mode, which is off. Call "
            'jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1.'
        )
    return dtype
