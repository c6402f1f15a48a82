"""Sharing the device among sums of unequal length.

Each member has a few *sums*, and each sum some blocks of points to go. All those blocks stand in one queue, and a step
of the loop takes as many as it has *lanes*. So a member that has ended costs nothing, and one that is left alone gets
every lane.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._base.arrays import take
from .._engine.integrand import Integrand, halves
from .._engine.sums.mesh import spread
from .._engine.sums.moments import Moments
from .._tracing import on_current_mesh
from .batch import Each, chosen, each

# Up to so many pairs of a lane and a sum, comparing them all is quicker than bisection.
_FEW_PAIRS = 2**16
# An index past the end writes nothing.
_DROPPING: Any = {"mode": "drop", "wrap_negative_indices": False}


class Totals(NamedTuple):
    """The running `Moments` of one leaf, for a stack of sums along axis 0. One array spares kernels."""

    rows: Array  # (sums, 3, 2, ...): the sums of f and |f|; what rounding has taken from them; and the extremes
    shift: Array | None

    @classmethod
    def of(cls, sums: Array, carry: Array, extremes: Array, shift: Array | None) -> "Totals":
        return cls(jnp.stack([sums, carry, extremes.astype(sums.dtype)], 1), shift)

    def over(self, counts: Any) -> Moments:
        """The moments of so many terms in each sum."""
        sums = self.rows[:, 0] + self.rows[:, 1]
        counts = counts.reshape(-1, *(1,) * (sums.ndim - 1)).astype(sums.dtype)
        return Moments(sums / counts, self.rows[:, 2].real, self.shift)


def no_totals(integrand: Integrand, sums: int, width: int) -> list[Totals]:
    """So many empty sums, whose moments have a last axis of ``width``."""
    outputs, totals = integrand.traced.outputs, []
    for out in halves(outputs)[0] if integrand.traits.scaled else outputs:
        real, shape = jnp.finfo(out.dtype).dtype, (*out.shape, width)
        rows = lax.broadcast_in_dim(np.array([0, 0, -np.inf], out.dtype), (sums, 3, 2, *shape), (1,))
        shift = jnp.full((sums, *shape), jnp.finfo(real).min, real) if integrand.traits.scaled else None
        totals.append(Totals(rows, shift))
    return totals


def add_blocks(
    totals: list[Totals],
    counts: Array,
    block: Callable[[Integrand, Any, Any, Array], list[Moments]],
    integrand: Integrand,
    data: tuple[Any, Any],
    lanes: int,
    mesh: Mesh | None,
) -> list[Totals]:
    """Add ``block(integrand, of_member, of_sum, number)`` to each sum, for every number below its count.

    ``data`` has what goes with each member, and what goes with each sum. That, ``totals`` and ``counts`` have the
    leading axes (members, sums). The ``means`` of a block are its sums.
    """
    (of_members, of_sums), shape = data, counts.shape
    totals, counts, of_sums = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), (totals, counts, of_sums))
    counts, lanes = counts.astype(np.int32), lanes * (1 if mesh is None else mesh.size)
    ends, lane = jnp.cumsum(counts, dtype=np.int32), np.arange(lanes, dtype=np.int32)
    few = isinstance(ends.size, int) and lanes * ends.size <= _FEW_PAIRS

    def on_device(shared: Any, work: tuple[Array, Array]) -> list[Moments]:
        (integrand, of_members, of_sums), (index, number) = shared, work
        integrand, of_members = chosen((integrand, of_members), lax.div(index, np.int32(shape[1])))
        integrand = integrand if mesh is None else integrand._replace(traced=on_current_mesh(integrand.traced))
        return each(block, integrand, of_members, chosen(Each(of_sums), index), Each(number)).stack

    def step(state: tuple[Any, list[Totals]]) -> tuple[Any, list[Totals]]:
        start, totals = state
        # Lanes beyond the end of the queue repeat its last block, and their results are dropped.
        place, busy = jnp.minimum(start + lane, ends[-1] - 1), start + lane < ends[-1]
        index = jnp.searchsorted(ends, place, side="right", method="compare_all" if few else "scan_unrolled").astype(
            np.int32
        )
        number = place - take(ends - counts, index)
        parts = spread(on_device, (integrand, of_members, of_sums), (index, number), mesh)
        # The first lane of each sum gathers the others, and alone writes it back.
        first = jnp.where(busy, jnp.maximum(lane - number, 0), lanes)
        target = jnp.where(first == lane, index, ends.size)

        def updated(own: Totals, part: Moments) -> Totals:
            new = _added(chosen(Each(own), index).stack, _gathered(part, first))
            return jax.tree.map(lambda leaf, rows: leaf.at[target].set(rows, **_DROPPING), own, new)

        return start + lanes, list(map(updated, totals, parts))

    totals = lax.while_loop(lambda state: state[0] < ends[-1], step, (np.int32(0), totals))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), totals)


def stack_in_units(moments: Moments, shift: Array | None) -> Moments:
    """For a stack of moments, and a shift that is no less than theirs."""
    if shift is None:
        return moments
    factor = jnp.exp(moments.shift - shift)[:, None]
    extremes = jnp.where(moments.extremes == -np.inf, -np.inf, moments.extremes * factor)
    return Moments(moments.means * factor.astype(moments.means.dtype), extremes, shift)


def _gathered(parts: Moments, first: Array) -> Moments:
    """In each lane, the total of those that name it as their ``first``."""
    if len(first) == 1:
        return parts

    def largest(values: Array) -> Array:
        return jnp.full_like(values, -np.inf).at[first].max(values, **_DROPPING)

    shift = None
    if parts.shift is not None:
        shift = jnp.maximum(largest(parts.shift), jnp.finfo(parts.shift.dtype).min)
        parts = stack_in_units(parts, take(shift, jnp.minimum(first, len(first) - 1)))
    return Moments(jnp.zeros_like(parts.means).at[first].add(parts.means, **_DROPPING), largest(parts.extremes), shift)


def _added(totals: Totals, part: Moments) -> Totals:
    """By Kahan's summation, so that rounding does not grow with the steps."""
    shift = None if totals.shift is None else jnp.maximum(totals.shift, part.shift)
    old, carry = (
        stack_in_units(Moments(totals.rows[:, k], totals.rows[:, 2].real, totals.shift), shift) for k in (0, 1)
    )
    part = stack_in_units(part, shift)
    term = part.means + carry.means
    sums = old.means + term
    lost = jnp.where(jnp.isfinite(sums), term - (sums - old.means), 0)
    return Totals.of(sums, lost, jnp.maximum(old.extremes, part.extremes), shift)
