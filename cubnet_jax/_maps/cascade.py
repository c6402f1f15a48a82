"""Conditioning on several edges in turn, each along a coordinate of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._base import truncated
from .._base.arrays import matmul
from .learnt import EdgeMap, Spread, Switches
from .roots import line_ends


class Cascade(EdgeMap):
    """Genz's method for any f: coordinate k is drawn on the *inner* side of edge k, given those before.

    One cut would leave a kink wherever two edges meet; this leaves none. Each outer side gets a point too, with the
    later coordinates as they came, so the pieces cover all of space wherever the edges are taken to be.

    The coordinates are first turned so that edge k does not depend on those after k. The turn is made anew for the f
    at hand, and so derivatives include the tilting of the planes.

    References
    ----------
    A. Genz, Numerical computation of multivariate normal probabilities, J. Comput. Graph. Stat. 1 (1992).
    """

    _leaves = ("owners", "inner", "left", "right")
    _static = ("count", "steps")

    owners: Any  # (edges,): the switch for each of the first coordinates
    inner: Any  # (edges,): the sign of that switch on the side where the later edges matter
    # From `prepare`: the turn flips the first coordinates, and then applies I - left @ right.
    left: Any = None
    right: Any = None
    count: int  # of the switches that ``owners`` refers to; for an f with another number all edges are at 0
    steps: int  # of Newton's method

    @property
    def cost(self) -> int:
        return len(self.owners) * (self.steps + 1) + 1

    def prepare(self, switches: Switches, dim: int, dtype: Any) -> "Cascade":
        origin, edges = jnp.zeros(dim, dtype), len(self.owners)
        mirrors = jnp.eye(edges, dim, dtype=dtype)
        if jax.eval_shape(switches, origin).size == self.count:
            mirrors = _mirrors(jax.jacfwd(lambda x: switches(x)[jnp.asarray(self.owners)])(origin))
        # The product of the reflections, in the form of Schreiber and Van Loan.
        inverse = jnp.triu(matmul(mirrors, mirrors.T), 1) + jnp.eye(edges, dtype=dtype) / 2
        return self._replace(left=mirrors.T, right=solve_triangular(inverse, mirrors))

    def _turned(self, x: Array) -> Array:
        flipped = jnp.where(np.arange(len(x)) < len(self.owners), -x, x)
        return flipped - matmul(self.left, matmul(self.right, flipped))

    def _turned_back(self, x: Array) -> Array:
        flipped = x - matmul(matmul(x, self.left), self.right)
        return jnp.where(np.arange(len(x)) < len(self.owners), -flipped, flipped)

    def place(self, point: Array, switches: Switches) -> Spread:
        axes = np.arange(len(point), dtype=np.int32)

        def condition(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            x, weight = carry
            root, below = self._edge(x, k, switches)
            sides = jnp.stack([below, -below])
            drawn, logs = truncated.draw(sides * x[k], truncated.Interval.below(sides * root), jnp.zeros_like(sides))
            (inside, outside), shares = sides * drawn, jnp.exp(logs)
            kept, dropped = (jnp.where(axes == k, t, x) for t in (inside, outside))
            return (kept, weight * shares[0]), (dropped, weight * shares[1])

        last, others = lax.scan(condition, (point, jnp.ones((), point.dtype)), jnp.asarray(axes[: len(self.owners)]))
        points, weights = (jnp.concatenate([many, one[None]]) for many, one in zip(others, last, strict=True))
        return Spread(jax.vmap(self._turned)(points), weights)

    def _edge(self, x: Array, k: Array, switches: Switches) -> tuple[Array, Array]:
        """Coordinate k of edge k, given those before; and 1 if the inner side is below it, or else -1."""
        root, slope = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        if jax.eval_shape(switches, x).size != self.count:
            return root, slope
        axes, sign = np.arange(len(x), dtype=np.int32), jnp.asarray(self.inner, x.dtype)[k]

        def along(t: Array) -> Array:
            point = self._turned(jnp.where(axes < k, x, jnp.where(axes == k, t, 0)))
            return sign * switches(point)[jnp.asarray(self.owners)[k]]

        def newton(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            value, slope = jax.jvp(along, state[:1], (jnp.ones_like(root),))
            usable = jnp.isfinite(value) & jnp.isfinite(slope) & (slope != 0)
            step = jnp.where(usable, value, 0) / jnp.where(usable, slope, 1)
            return (jnp.clip(state[0] - step, *line_ends(True, x.dtype)), slope), None

        root, slope = lax.scan(newton, (root, slope), length=self.steps)[0]
        return root, jnp.where(slope > 0, -1, jnp.ones_like(slope))

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        edges = np.arange(len(self.owners), dtype=np.int32)
        point, normal = self._turned_back(point), self._turned_back(normal)
        roots = jax.vmap(lambda k: self._edge(point, k, switches)[0])(edges)
        return jnp.where(jnp.abs(normal[edges]) > 1e-3, jnp.abs(roots - point[edges]), jnp.inf).min()

    def is_valid(self, dim: int) -> bool:
        fits = self.owners.ndim == 1 and self.owners.shape == self.inner.shape and self.owners.dtype.kind == "i"
        fits = fits and self.left is None and self.right is None
        return fits and 0 < len(self.owners) <= dim and self.steps > 0 and bool(np.all(self.owners < self.count))

    def describe(self) -> str:
        return f"a conditioning on {len(self.owners)} edges in turn"


def _mirrors(normals: Array) -> Array:
    """The unit normals of Householder's reflections, as rows. Together they give row k of ``normals`` zeros after k."""
    axes = np.arange(normals.shape[1], dtype=np.int32)

    def unit(v: Array, otherwise: Array) -> Array:
        largest = lax.stop_gradient(jnp.abs(v).max())
        usable = (largest > 0) & (largest < jnp.inf)
        v = jnp.where(usable, v / jnp.where(usable, largest, 1), otherwise)
        return v / jnp.sqrt((v * v).sum())

    def reflect(rest: Array, k: Array) -> tuple[Array, Array]:
        axis = (axes == k).astype(rest.dtype)
        v = unit(jnp.where(axes < k, 0, rest[k]), axis)
        mirror = unit(v + jnp.where(v[k] < 0, -axis, axis), axis)
        return rest - 2 * jnp.outer(matmul(rest, mirror), mirror), mirror

    return lax.scan(reflect, normals, jnp.asarray(axes[: len(normals)]))[1]
