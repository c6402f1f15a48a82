"""Quantiles from tables, by way of a guide table: even cells of z, each of which names its first piece."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import namespace, take
from ..._base.pytree import Pytree
from ..._base.smooth import smooth
from .lookup import Lookup
from .pieces import slope, thinned, value
from .tabulate import Table

_SPAN = 40  # no piece starts further from zero
_COARSE = 8  # cells to a unit of z, which suit most smooth laws
_FINE = 128  # as many as there are pieces where halving stops, in their far tails
_DENSITIES = (_COARSE, _FINE)


class Guided(Pytree):
    """z -> x for several coordinates. The pieces of all their tables lie end to end."""

    _leaves = ("guide", "middle", "last", "rows", "support")
    _static = ("density", "steps", "smooth")

    guide: Any  # the first piece of each cell of each table
    middle: Any  # (coordinates,): the cell that starts at z = 0
    last: Any  # (coordinates,): the last piece
    rows: Any  # (pieces, 1 + entries), each led by its start
    support: Any  # (2, coordinates)
    density: int  # with 0, a table is one cell
    steps: int  # of the bisection within a cell
    smooth: bool

    @classmethod
    def of(cls, tables: Sequence[Table], which: np.ndarray) -> Self:
        """From tables of one kind, and the table of each coordinate."""
        density = min(_DENSITIES, key=lambda density: max(steps(table, density) for table in tables))
        lengths = np.array([len(table.starts) for table in tables])
        firsts = np.cumsum(lengths) - lengths
        guide = [first + _cells(table, density)[0] for first, table in zip(firsts, tables, strict=True)]
        rows = np.concatenate([np.column_stack([table.starts, table.rows]) for table in tables])
        return cls._build(
            guide=np.concatenate(guide, dtype=np.int32),
            middle=((2 * which + 1) * _SPAN * density).astype(np.int32),
            last=(firsts + lengths - 1).astype(np.int32)[which],
            # A power of two, so that laws with other parameters share the compiled code.
            rows=np.pad(rows, ((0, (1 << (len(rows) - 1).bit_length()) - len(rows)), (0, 0))),
            support=np.array([table.support for table in tables])[which].T,
            density=density,
            steps=max(steps(table, density) for table in tables),
            smooth=tables[0].smooth,
        )

    @classmethod
    def unguided(cls, lookup: Lookup, which: np.ndarray) -> Self:
        """From tables whose values are not known."""
        count, length, entries = lookup.rows.shape
        return cls._build(
            guide=np.arange(count, dtype=np.int32) * length,
            middle=which.astype(np.int32),
            last=((which + 1) * length - 1).astype(np.int32),
            rows=jnp.concatenate([lookup.starts[..., None], lookup.rows], -1).reshape(-1, 1 + entries),
            support=jnp.asarray(lookup.support)[which].T,
            density=0,
            steps=length.bit_length() - 1,
            smooth=lookup.smooth,
        )

    def __call__(self, z: Array) -> Array:
        ready = self._replace(rows=_narrowed(self.rows, z.dtype), support=_inside(_narrowed(self.support, z.dtype)))
        if not self.smooth:
            return _values(ready, z)
        # Only a table that is traced can be differentiated itself.
        return (_smooth_in_z if self.density else _smooth_values)(ready, z)


def prepared(table: Table) -> Table:
    """The table with as few pieces in a cell as it can have."""
    for density in _DENSITIES:
        table = thinned(table, 1 / density) if steps(table, density) else table
    return table


def steps(table: Table, density: int = _FINE) -> int:
    """How many bisections its most crowded cell takes."""
    first, last = _cells(table, density)
    return int((last - first).max()).bit_length()


def _cells(table: Table, density: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last piece of each cell."""
    edges = np.arange(-_SPAN * density, _SPAN * density + 1) / density
    return np.searchsorted(table.starts[1:], edges[:-1], "right"), np.searchsorted(table.starts[1:], edges[1:])


def _narrowed(array: Any, dtype: Any) -> Any:
    most = min(float(jnp.finfo(own).max) for own in (array.dtype, dtype))
    return array.clip(-most, most).astype(dtype)


def _inside(limits: Any) -> Any:
    """Limits that keep x off the support's own. Worked out in the trace, XLA would do so again for every point."""
    xp, info, (low, high) = namespace(limits), np.finfo(limits.dtype), limits
    gaps = xp.minimum(xp.maximum(info.eps * abs(limits), info.tiny), (high / 2 - low / 2)[None])
    return xp.stack([low + gaps[0], high - gaps[1]])


def _values(tables: Guided, z: Array) -> Array:
    piece = _piece(tables, z)
    if len(piece) == 2:
        return jnp.where(jnp.isnan(z), z, piece[1])
    x, (low, high) = value(z, *piece), tables.support
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _piece(tables: Guided, z: Array) -> tuple[Array, ...]:
    """The entries of the row that holds each z."""
    z, cell, span = lax.stop_gradient(z), tables.middle, _SPAN * tables.density
    if span:
        cell += lax.clamp(np.int32(-span), lax.floor(z * tables.density).astype(np.int32), np.int32(span - 1))
    index, starts = take(tables.guide, cell), tables.rows[:, 0]
    for bit in reversed(range(tables.steps)):
        further = lax.min(index + 2**bit, tables.last)
        index = lax.select(z >= take(starts, further), further, index)
    return jnp.unstack(take(tables.rows, index), axis=1)


_in_z = jax.custom_jvp(_values)


@_in_z.defjvp
def _in_z_jvp(primals: tuple[Guided, Array], tangents: tuple[Guided, Array]) -> tuple[Array, Array]:
    # A reverse pass then keeps one slope and not each step of the polynomial, and takes a third of the time.
    tables, z = primals
    x = _in_z(tables, z)
    return x, slope(z, x, *_piece(tables, z)) * tangents[1]


_smooth_values, _smooth_in_z = smooth(_values), smooth(_in_z)
