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


class Totals(NamedTuple):
    """For one leaf. The ``means`` of its moments hold sums, to which Kahan's ``carry`` adds what rounding took."""

    moments: Moments
    carry: Array

    def over(self, count: Any) -> Moments:
        """The moments of so many terms."""
        sums = self.moments.means + self.carry
        return self.moments._replace(means=sums / jnp.asarray(count).astype(sums.dtype))


def no_totals(integrand: Integrand, sums: int, width: int) -> list[Totals]:
    """So many empty sums along axis 0, whose moments have a last axis of ``width``."""
    outputs, totals = integrand.traced.outputs, []
    for out in halves(outputs)[0] if integrand.traits.scaled else outputs:
        real, shape = jnp.finfo(out.dtype).dtype, (*out.shape, width)
        zeros = jnp.zeros((sums, 2, *shape), out.dtype)
        shift = jnp.full((sums, *shape), jnp.finfo(real).min, real) if integrand.traits.scaled else None
        totals.append(Totals(Moments(zeros, jnp.full(zeros.shape, -np.inf, real), shift), zeros))
    return totals


def add_blocks(
    totals: list[Totals],
    counts: Array,
    block: Callable[[Integrand, Any, Array, Array], list[Moments]],
    integrand: Integrand,
    data: Any,
    lanes: int,
    mesh: Mesh | None,
) -> list[Totals]:
    """Add ``block(integrand, data, which, number)`` to each sum, for every number below its count.

    ``totals`` and ``counts`` have the leading axes (members, sums), and ``which`` runs along the second.
    """
    shape, counts = counts.shape, counts.ravel()
    ends, lanes = jnp.cumsum(counts), lanes * (1 if mesh is None else mesh.size)
    lane = jnp.arange(lanes, dtype=counts.dtype)

    def on_device(shared: tuple[Integrand, Any], work: tuple[Array, Array]) -> list[Moments]:
        (members, which), number = jnp.divmod(work[0], shape[1]), work[1]
        own, data = chosen(shared, members)
        own = own if mesh is None else own._replace(traced=on_current_mesh(own.traced))
        return each(block, own, data, Each(which), Each(number)).stack

    def step(state: tuple[Array, list[Totals]]) -> tuple[Array, list[Totals]]:
        start, totals = state
        # Lanes beyond the end of the queue repeat its last block, and their results are dropped.
        place, busy = jnp.minimum(start + lane, ends[-1] - 1), start + lane < ends[-1]
        index = jnp.searchsorted(ends, place, side="right").astype(counts.dtype)
        number = place - take(ends - counts, index)
        parts = spread(on_device, (integrand, data), (index, number), mesh)
        # The first lane of each sum gathers the others, and alone writes it back.
        first = jnp.where(busy, jnp.maximum(lane - number, 0), lanes)
        target = jnp.where(first == lane, index, len(counts))

        def updated(own: Totals, part: Moments) -> Totals:
            new = _added(jax.tree.map(lambda leaf: take(leaf, index), own), _gathered(part, first))
            return jax.tree.map(lambda leaf, rows: leaf.at[target].set(rows, mode="drop"), own, new)

        return start + lanes, list(map(updated, totals, parts))

    flat = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), totals)
    flat = lax.while_loop(lambda state: state[0] < ends[-1], step, (jnp.zeros((), counts.dtype), flat))[1]
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)


def in_units_of(moments: Moments, shift: Array | None) -> Moments:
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
        return jax.ops.segment_max(values, first, len(first), indices_are_sorted=True)

    shift = None
    if parts.shift is not None:
        shift = jnp.maximum(largest(parts.shift), jnp.finfo(parts.shift.dtype).min)
        parts = in_units_of(parts, take(shift, jnp.minimum(first, len(first) - 1)))
    sums = jax.ops.segment_sum(parts.means, first, len(first), indices_are_sorted=True)
    return Moments(sums, largest(parts.extremes), shift)


def _added(totals: Totals, part: Moments) -> Totals:
    shift = None if part.shift is None else jnp.maximum(totals.moments.shift, part.shift)
    old, part = in_units_of(totals.moments, shift), in_units_of(part, shift)
    term = part.means + in_units_of(totals.moments._replace(means=totals.carry), shift).means
    sums = old.means + term
    carry = jnp.where(jnp.isfinite(sums), term - (sums - old.means), 0)
    return Totals(Moments(sums, jnp.maximum(old.extremes, part.extremes), shift), carry)
