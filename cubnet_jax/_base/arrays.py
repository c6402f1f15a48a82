"""Array helpers for every layer."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

# With a few dozen replicates, so many entries fit the cache.
_SLICE_ENTRIES = 2**12


def namespace(*trees: Any) -> Any:
    """``numpy`` for values that are all on the host, where they need no compilation, and else ``jax.numpy``."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, Array):  # the first test is much the quicker
            return jnp
    return np


def constant(tree: Any) -> Any:
    """``stop_gradient``, which leaves values on the host where they are."""
    return tree if namespace(tree) is np else lax.stop_gradient(tree)


def take(table: Any, index: Any) -> Any:
    """``table[index]`` for indices known to be in range."""
    if namespace(table, index) is np:
        return np.take(table, index, 0, mode="clip")
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def centred_mean(values: Any, axis: int = 0) -> Any:
    """The mean, summed about the first value: exact for a constant, and a large offset costs no digits."""
    xp = namespace(values)
    first = constant(values[(slice(None),) * (axis % values.ndim) + (slice(1),)])
    first = xp.where(xp.isfinite(first), first, 0)
    return first.squeeze(axis) + (values - first).sum(axis) / values.shape[axis]


def by_entries(function: Callable[..., Any], shape: tuple[int, ...], *arrays: Any) -> Any:
    """``function(*arrays)``, which treats each entry of their last axes, of this shape, by itself.

    NumPy gets a large shape in slices, since it stores every step.
    """
    if namespace(arrays) is not np or math.prod(shape) <= _SLICE_ENTRIES:
        return function(*arrays)
    axis, count = int(np.argmax(shape)) - len(shape), min(math.prod(shape) // _SLICE_ENTRIES + 1, max(shape))
    whole = (np.broadcast_to(one, np.broadcast_shapes(np.shape(one), shape)) for one in arrays)
    results = map(function, *(np.array_split(one, count, axis) for one in whole))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *results)


def flatten(leaves: list[Any], leading: int = 0) -> np.ndarray:
    """All entries of all leaves along a last axis, on the host and in double precision."""
    rows = [
        np.reshape(np.asarray(leaf), (*np.shape(leaf)[:leading], np.prod(np.shape(leaf)[leading:], dtype=int)))
        for leaf in leaves
    ]
    joined = np.concatenate(rows, axis=-1)
    return joined.astype(np.result_type(joined, np.float64))
