"""Checks of the parameters of measures."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base import checks


def parameter(name: str, value: Any, max_ndim: int, *, infinite: bool = False) -> Any:
    """A real array of at least single precision, on the host unless it is traced."""
    traced = checks.is_traced(value)
    array = jnp.asarray(value) if traced else np.array(value)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    if not (floating or array.dtype.kind in "iu") or array.ndim > max_ndim or array.size == 0:
        kinds = ("scalar", "scalar or vector", "scalar, vector or matrix")[max_ndim]
        raise ValueError(
            f"{name} must be a real {kinds}, got shape {array.shape} of {array.dtype}. For a batch use jax.vmap."
        )
    array = widened(array) if floating else array.astype(float)
    if not traced and (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise ValueError(f"{name} must be {'a number or infinite' if infinite else 'finite'}, got {array}.")
    return array


def widened(array: Any) -> Any:
    """Half precision as single, which is the least that the factorisations take."""
    return array.astype(np.float32) if array.dtype.itemsize < 4 else array


def check_dim(kind: str, dim: int, *parameters: Any) -> None:
    """Refuse a parameter with an axis of another length than ``dim``."""
    for shape in map(np.shape, parameters):
        if set(shape) - {dim}:
            raise ValueError(
                f"measure is a {kind} with a parameter of shape {shape}, but the dimension is {dim}. "
                f"Use a net of dimension {shape[-1]}, or jax.vmap for a stack of measures."
            )


def check_single(kind: str, parameter: Any, ndim: int) -> None:
    """Refuse a stack of measures."""
    if np.ndim(parameter) > ndim:
        raise ValueError(f"measure is a stack of {kind}s, of shape {np.shape(parameter)[:-ndim]}. Use jax.vmap.")


def check_count(kind: str, count: int, dim: int) -> None:
    """Refuse a measure that has another number of coordinates than ``dim``."""
    if count != dim:
        raise ValueError(
            f"measure is {kind} of {count} coordinates, but the dimension is {dim}. Use a net of dimension {count}, "
            f"or pass dim={count}."
        )
