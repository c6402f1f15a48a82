"""Quantiles from tables."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.arrays import take
from ..._base.pytree import Pytree
from ..._base.smooth import smooth, strictly_between
from .tabulate import Table


class Lookup(Pytree):
    """z -> x for several coordinates, from tables of one kind that are padded to one length, a power of two."""

    _leaves = ("starts", "rows", "support")
    _static = ("which", "smooth")

    starts: Array  # (tables, length)
    rows: Array  # (tables, length, entries)
    support: Array  # (tables, 2)
    which: tuple[int, ...]  # the table of each coordinate, or one for all
    smooth: bool

    @classmethod
    def of(cls, tables: Sequence[Table]) -> Self:
        """From the table of each coordinate. One that is repeated is stored once."""
        distinct = {id(table): table for table in tables}
        length, info = padded_length(tables[0]), np.finfo(jax.dtypes.canonicalize_dtype(float))
        starts, rows = [], []
        for table in distinct.values():
            padding = (0, length - len(table.starts))
            starts.append(np.pad(table.starts, padding, constant_values=np.inf))
            rows.append(np.pad(table.rows, (padding, (0, 0)), mode="edge").clip(info.min, info.max))
        return cls._build(
            starts=np.array(starts, info.dtype),
            rows=np.array(rows, info.dtype),
            support=np.array([table.support for table in distinct.values()], info.dtype),
            which=tuple(list(distinct).index(id(table)) for table in tables),
            smooth=tables[0].smooth,
        )

    def __call__(self, z: Array) -> Array:
        return (_smooth_values if self.smooth else _values)(self, z)


def padded_length(table: Table) -> int:
    """The length of a table in a `Lookup`."""
    return 1 << (len(table.starts) - 1).bit_length()


def _values(lookup: Lookup, z: Array) -> Array:
    info, (_, length, entries) = jnp.finfo(z.dtype), lookup.rows.shape
    which = np.broadcast_to(np.array(lookup.which, np.int32), z.shape)
    starts = jnp.ravel(lookup.starts).astype(z.dtype)
    rows = jnp.clip(jnp.ravel(lookup.rows).astype(z.dtype), info.min, info.max)
    index = jnp.asarray(which * length)
    for bit in reversed(range(length.bit_length() - 1)):
        index = jnp.where(z >= take(starts, index + 2**bit), index + 2**bit, index)
    first, *rest = (take(rows, index * entries + k) for k in range(entries))
    if not rest:
        return jnp.where(jnp.isnan(z), z, first)
    anchor, logarithmic, y, *coefficients = rest
    t = first * (z - take(starts, index)) - 1
    # Unlike a clip, these keep the whole derivative at the very end of a piece.
    t = jnp.where(t < -1, -1, jnp.where(t > 1, 1, t))
    for coefficient in coefficients:
        y = y * t + coefficient
    x = jnp.where(logarithmic > 0, anchor * jnp.exp(jnp.where(logarithmic > 0, y, 0)), anchor + y)
    return strictly_between(x, *jnp.asarray(lookup.support).astype(z.dtype)[which].T)


_smooth_values = smooth(_values)
