"""Conditioning on several edges in turn, each along a coordinate of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .learnt import Map, Spread, Switches
from .quantile import normal_cdf, normal_quantile
from .roots import line_ends


class Cascade(Map):
    """Genz's method for any f: coordinate k is drawn on the *inner* side of edge k, given those before.

    One cut would leave a kink wherever two edges meet; this leaves none. Each outer side gets a point too, with the
    later coordinates as they came, so the pieces cover all of space wherever the edges are taken to be.

    References
    ----------
    A. Genz, Numerical computation of multivariate normal probabilities, J. Comput. Graph. Stat. 1 (1992).
    """

    _leaves = ("owners", "inner")
    _static = ("count", "steps")

    owners: Any  # (edges,): the switch for each of the first coordinates, which must not depend on later ones
    inner: Any  # (edges,): the sign of that switch on the side where the later edges matter
    count: int  # of the switches that ``owners`` refers to; for an f with another number all edges are at 0
    steps: int  # of Newton's method

    @property
    def cost(self) -> int:
        return len(self.owners) * (self.steps + 1) + 1

    @property
    def follows_edges(self) -> bool:
        return True

    def place(self, point: Array, switches: Switches) -> Spread:
        axes, least = np.arange(len(point), dtype=np.int32), float(jnp.finfo(point.dtype).tiny) ** 0.48

        def condition(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            x, weight = carry
            root, below = self._edge(x, k, switches)
            sides = jnp.stack([below, -below])
            shares = normal_cdf(sides * root)
            inside, outside = sides * normal_quantile(jnp.maximum(shares * normal_cdf(sides * x[k]), least))
            kept, dropped = (jnp.where(axes == k, t, x) for t in (inside, outside))
            return (kept, weight * shares[0]), (dropped, weight * shares[1])

        last, others = lax.scan(condition, (point, jnp.ones((), point.dtype)), jnp.asarray(axes[: len(self.owners)]))
        return Spread(*(jnp.concatenate([many, one[None]]) for many, one in zip(others, last, strict=True)))

    def _edge(self, x: Array, k: Array, switches: Switches) -> tuple[Array, Array]:
        """Coordinate k of edge k, given those before; and 1 if the inner side is below it, or else -1."""
        root, slope = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        if jax.eval_shape(switches, x).size != self.count:
            return root, slope
        axes, sign = np.arange(len(x), dtype=np.int32), jnp.asarray(self.inner, x.dtype)[k]

        def along(t: Array) -> Array:
            return sign * switches(jnp.where(axes < k, x, jnp.where(axes == k, t, 0)))[jnp.asarray(self.owners)[k]]

        def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            value, slope = jax.jvp(along, state[:1], (jnp.ones_like(root),))
            usable = jnp.isfinite(value) & jnp.isfinite(slope) & (slope != 0)
            step = jnp.where(usable, value, 0) / jnp.where(usable, slope, 1)
            return (jnp.clip(state[0] - step, *line_ends(True, x.dtype)), slope), None

        root, slope = lax.scan(newton, (root, slope), length=self.steps)[0]
        return root, jnp.where(slope > 0, -1, jnp.ones_like(slope))

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        """How far from a point on an edge, whose unit normal is given, the root that should be there lies."""
        edges = np.arange(len(self.owners), dtype=np.int32)
        roots = jax.vmap(lambda k: self._edge(point, k, switches)[0])(edges)
        return jnp.where(jnp.abs(normal[edges]) > 1e-3, jnp.abs(roots - point[edges]), jnp.inf).min()

    def is_valid(self, dim: int) -> bool:
        fits = self.owners.ndim == 1 and self.owners.shape == self.inner.shape and self.owners.dtype.kind == "i"
        return fits and 0 < len(self.owners) <= dim and self.steps > 0 and bool(np.all(self.owners < self.count))

    def describe(self) -> str:
        return f"a conditioning on {len(self.owners)} edges in turn"
