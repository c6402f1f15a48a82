"""Random words from a JAX key, or from its data on the host.

The words are a keyed hash of a counter. On a CPU every draw or split in ``jax.random`` compiles to a loop of
ten kernels, which together would double the first call of `integrate`. The hash takes three,
and fewer words are a prefix of more.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# 2**32 over the golden ratio. Added before `mix`, which would otherwise keep 0 at 0.
GOLDEN = np.uint32(0x9E3779B9)


def mix(x: Any) -> Any:
    """A bijective 32-bit hash, with the constants of C. Wellons's ``lowbias32``."""
    x = (x ^ x >> 16) * np.uint32(0x7FEB352D)
    x = (x ^ x >> 15) * np.uint32(0x846CA68B)
    return x ^ x >> 16


def words(key: Any, shape: tuple[int, ...]) -> Any:
    """Uniform uint32 words. From the data of one or more keys on the host they need no compilation."""
    if isinstance(key, np.ndarray):
        x = np.arange(math.prod(shape), dtype=np.uint32)
        for i in (0, 1, 0, 1):
            x = mix(x + (key[..., i, None] + GOLDEN))
        return x.reshape(*key.shape[:-1], *shape)
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    data = jnp.concatenate([jax.random.key_data(key)] * 2)
    hashed = chain(lambda x, word: mix(x + GOLDEN + word), counter, lax.optimization_barrier(data))
    return lax.optimization_barrier(hashed).reshape(shape)


def chain(step: Callable[[Any, Array], Any], start: Any, inputs: Any) -> Any:
    """A few rounds of hashing, one for each input.

    On a CPU a loop, as XLA would fuse the rounds into their consumers and can take exponential time to emit them.
    Elsewhere they are unrolled, which saves launches and keeps the state in registers.
    """

    def rounds(unroll: bool) -> Any:
        return lax.scan(lambda state, one: (step(state, one), None), start, inputs, unroll=unroll)[0]

    return lax.platform_dependent(cpu=lambda: rounds(False), default=lambda: rounds(True))


def split(key: Any, count: int) -> Any:
    """Independent keys. They share nothing with those of ``jax.random.split`` or ``fold_in``."""
    if isinstance(key, np.ndarray):
        return _hashed(key, np.arange(2 * count, dtype=np.uint32).reshape(count, 2))
    return _derive(key, jnp.arange(2 * count, dtype=jnp.uint32).reshape(count, 2))


@jax.jit
def child(key: Array, number: int) -> Array:
    """A key for each number below 2**30, from the counters that `split` never reaches."""
    return _derive(key, ~(2 * jnp.asarray(number).astype(jnp.uint32) + jnp.arange(2, dtype=jnp.uint32)))


def _derive(key: Array, x: Array) -> Array:
    data = jax.random.key_data(key)
    return jax.random.wrap_key_data(chain(_round, x, jnp.concatenate([data, data[:1]])), impl="threefry2x32")


def _hashed(data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The data that `_derive` gives, on the host."""
    for word in (*data, data[0]):
        x = _round(x, word)
    return x


def _round(x: Any, word: Any) -> Any:
    return mix((x ^ word) + GOLDEN)


def host_child(data: np.ndarray, number: int) -> np.ndarray:
    """`child` on a key's data, without a compilation."""
    return _hashed(data, ~np.array([2 * number, 2 * number + 1], np.uint32))


def uniform(key: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Points strictly inside (0, 1), on the grid that scrambled nets have in ``dtype``."""
    if dtype == np.float32:
        return ((words(key, shape) >> 9).astype(dtype) + 0.5) * 2.0**-23
    high, low = (words(key, (2, *shape)) >> 6).astype(jnp.int32).astype(dtype)
    return (high * 2.0**26 + low + 0.5) * 2.0**-52
