"""Array helpers for every layer."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def take(table: Array, index: Array) -> Array:
    """``table[index]`` for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def centred_mean(values: Array, axis: int = 0) -> Array:
    """The mean, summed about the first value: exact for a constant, and a large offset costs no digits."""
    first = lax.stop_gradient(lax.slice_in_dim(values, 0, 1, axis=axis % values.ndim))
    first = jnp.where(jnp.isfinite(first), first, 0)
    return first.squeeze(axis) + (values - first).sum(axis) / values.shape[axis]


def flatten(leaves: list[Any], leading: int = 0) -> np.ndarray:
    """All entries of all leaves along a last axis, on the host and in double precision."""
    rows = [
        np.reshape(np.asarray(leaf), (*np.shape(leaf)[:leading], np.prod(np.shape(leaf)[leading:], dtype=int)))
        for leaf in leaves
    ]
    joined = np.concatenate(rows, axis=-1)
    return joined.astype(np.result_type(joined, np.float64))
