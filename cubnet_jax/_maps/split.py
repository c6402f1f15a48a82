"""Moving each axis's kink or jump to where a digital net splits the axis anyway."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.display import counted
from .learnt import EdgeMap, Spread, Switches
from .roots import divide_by_slope, line_ends


class Split(EdgeMap):
    """On each axis of the cube, two straight pieces take a multiple of ``2**-digits`` to the root of a switch.

    One digit takes 1/2 there. More digits keep the weights nearer to 1, which matters when many axes are split.
    For an f with another number of switches it is the identity.
    """

    _leaves = ("owners", "breaks")
    _static = ("gaussian", "count", "digits")

    owners: Any  # (dim,): the switch that depends on each coordinate alone, or -1
    breaks: Any  # (dim,): the roots, which `prepare` finds for the f at hand
    count: int  # of the switches that ``owners`` refers to
    digits: int

    def __init__(self, owners: Any, count: int, digits: int = 1) -> None:
        self._set(owners=np.asarray(owners, np.int32), breaks=np.full(len(owners), 0.5))
        self._set(gaussian=False, count=int(count), digits=int(digits))

    def prepare(self, switches: Switches, dim: int, dtype: Any) -> "Split":
        """Bisect all axes at once. The breaks carry implicit derivatives."""
        middle = jnp.full(dim, 0.5, dtype)
        if jax.eval_shape(switches, middle).size != self.count:
            return self._replace(breaks=middle)

        def own(x: Array) -> Array:
            return switches(x)[jnp.maximum(self.owners, 0)]

        low, high = (jnp.full(dim, end, dtype) for end in line_ends(False, dtype))
        side = own(low) > 0
        found = (self.owners >= 0) & (side != (own(high) > 0))

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            x = (ends[0] + ends[1]) / 2
            short = (own(x) > 0) == side
            return jnp.where(short, x, ends[0]), jnp.where(short, ends[1], x)

        def solve(_: Any, guess: Array) -> Array:
            return jnp.where(found, lax.fori_loop(0, jnp.finfo(dtype).nmant + 8, halve, (low, high))[1], guess)

        roots = lax.custom_root(lambda x: jnp.where(found, own(x), x - 0.5), middle, solve, divide_by_slope)
        return self._replace(breaks=roots)

    def place(self, point: Array, switches: Switches) -> Spread:
        breaks, cells, info = jnp.asarray(self.breaks, point.dtype), 2**self.digits, jnp.finfo(point.dtype)
        knots = jnp.clip(jnp.round(lax.stop_gradient(breaks) * cells), 1, cells - 1) / cells
        first = point < knots
        slopes = jnp.where(first, breaks / knots, (1 - breaks) / (1 - knots))
        # With one digit both halves run from a face to the break, so that the other digits act alike on them.
        folded = jnp.asarray(self.owners >= 0) & (self.digits == 1)
        x = jnp.where(first, slopes * point, 1 - slopes * jnp.where(folded, point - knots, 1 - point))
        return Spread(jnp.clip(x, info.tiny, 1 - info.epsneg)[None], slopes.prod()[None])

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        # Near 1 the floats are far apart beside what lies beyond, and no break is nearer than they allow.
        gaps = (jnp.abs(point - self.breaks) + jnp.spacing(point)) / jnp.minimum(point, 1 - point)
        return jnp.where((jnp.abs(normal) > 1 - 1e-6) & (self.owners >= 0), gaps, jnp.inf).min()

    def is_valid(self, dim: int) -> bool:
        fits = self.owners.shape == self.breaks.shape == (dim,) and self.owners.dtype.kind == "i"
        return fits and not self.gaussian and 1 <= self.digits <= 16 and bool(np.all(self.owners < self.count))

    def describe(self) -> str:
        count = int(np.sum(np.asarray(self.owners) >= 0))
        return f"a split of {counted(count, 'axis', 'axes')} at an edge, on a grid of {2**self.digits} cells"
