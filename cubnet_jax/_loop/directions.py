"""Coordinates in which the axes that matter come first, from a few gradients."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import random
from .._base.arrays import matmul
from .._base.normal import normal_quantile
from .._engine.integrand import Integrand
from .._nets.product import MOST_AXES
from .._tracing import integrand_jit, traces

# So many axes are put first, since a grid has no more.
LEADING = MOST_AXES
# An axis on which f does not depend doubles a grid. With up to so many axes that costs less than compiling a gradient.
_FEW_AXES = 6
# Enough to find that many directions with some to spare.
GRADIENTS = 32
# Steps of the power method. A direction need not be the best one, and it lies among the gradients from the start.
_POWER_STEPS = 4
# Slopes below eps to this power, as a share of the steepest, are rounding.
_FLAT = 0.75


class NewAxes(NamedTuple):
    """A rotation of normal coordinates by ``I + left @ right``, or else new ``places`` for the axes.

    Without any field, the axes stay as they are.
    """

    slopes: Any = None  # (leading,): the steepest along each first axis, over that of all; 0 if f seems flat there
    left: Any = None  # (dim, leading)
    right: Any = None  # (leading, dim)
    places: Any = None  # (dim,): the new number of each axis

    def unrotated_unless(self, rotated: Array) -> "NewAxes":
        return self._replace(left=jnp.where(rotated, self.left, 0))

    def along_axes(self, form: Array) -> Array:
        """The diagonal of a quadratic form, in the new coordinates."""
        if self.left is None:
            return jnp.diag(form) if self.places is None else jnp.diag(form)[jnp.argsort(self.places)]
        whole = jnp.eye(len(form), dtype=form.dtype) + matmul(self.left, self.right)
        return jnp.maximum((whole * matmul(form, whole)).sum(0), 0)


def can_turn(integrand: Integrand, rotates: bool) -> bool:
    """Whether there is anything to find, and f has a gradient to find it with."""
    if integrand.dim <= (1 if rotates else _FEW_AXES):
        return False
    return traces(_gradients, integrand._replace(traced=integrand.traced.abstract), jax.eval_shape(jax.random.key, 0))


def find_directions(integrand: Integrand, key: Array, rotates: bool) -> NewAxes:
    """By falling mean square of the slope. If it ``rotates``, that is the active subspace of Constantine (2015)."""
    rows = _gradients(integrand, key)
    flat = float(jnp.finfo(rows.dtype).eps) ** _FLAT
    if rotates:
        return _reflections(rows, flat)
    order = jnp.argsort(-(rows**2).sum(0))
    slopes = abs(rows).max(0)[order[:LEADING]]
    return NewAxes(jnp.where(slopes > flat, slopes, 0), places=jnp.argsort(order))


def turned(integrand: Integrand, directions: NewAxes) -> Integrand:
    """An integrand with the same integral, in the new coordinates."""
    if directions.left is None and directions.places is None:
        return integrand
    if directions.left is not None and integrand.dim <= 2 * LEADING:  # one product then takes fewer operations
        whole = jnp.eye(integrand.dim, dtype=integrand.dtype) + matmul(directions.left, directions.right)
        directions = directions._replace(left=whole, right=None)
    return integrand.derived(_at_turned_point, directions._replace(slopes=None))


def _at_turned_point(inner: Integrand, directions: NewAxes, point: Array) -> list[Array]:
    if directions.places is not None:
        return inner(point[directions.places])
    if directions.right is None:
        return inner(matmul(directions.left, point))
    return inner(point + matmul(directions.left, matmul(directions.right, point)))


@integrand_jit()
def _gradients(integrand: Integrand, key: Array) -> Array:
    """Shape (GRADIENTS, dim), with a largest entry of 1. Entries of f count alike, each with a random sign."""
    u = random.uniform(key, (GRADIENTS, integrand.dim), integrand.dtype)
    leaves, backward = jax.vjp(jax.vmap(integrand), normal_quantile(u) if integrand.traits.gaussian else u)
    values = len(leaves) // 2 if integrand.traits.scaled else len(leaves)
    weights = []
    for number, y in enumerate(leaves):
        size = jnp.where(jnp.isfinite(y), abs(y), 0).max(0, keepdims=True)
        signs = np.random.default_rng(number).choice([-1, 1], y.shape).astype(size.dtype)
        # The slope of a logarithm is relative already.
        weights.append((signs / jnp.where(size > 0, size, 1) if number < values else signs).astype(y.dtype))
    (rows,) = backward(weights)
    rows = jnp.where(jnp.isfinite(rows).all(1, keepdims=True), rows, 0)
    return rows / jnp.maximum(abs(rows).max(), jnp.finfo(rows.dtype).tiny)


def _reflections(rows: Array, flat: float) -> NewAxes:
    """Householder's k-th reflection takes axis k to the steepest direction that the earlier axes leave."""
    dim = rows.shape[1]
    axes, count = jnp.arange(dim), min(dim, LEADING)

    def unit(v: Array) -> Array:
        return v / jnp.maximum(jnp.linalg.norm(v), jnp.finfo(v.dtype).tiny)

    def reflect(k: Array, state: tuple[Array, NewAxes]) -> tuple[Array, NewAxes]:
        rows, (slopes, left, right, _) = state
        rest = jnp.where(axes[None] >= k, rows, 0)
        steepest = abs(rest).max()
        rest = rest / jnp.maximum(steepest, flat)
        start = rest[jnp.argmax((rest**2).sum(1))]
        v = lax.fori_loop(0, _POWER_STEPS, lambda _, v: unit(matmul(matmul(rest, v), rest)), start)
        # Of the two mirrors that serve, this one has a normal that does not cancel.
        normal = jnp.where(steepest > flat, unit(jnp.where(axes == k, v + jnp.where(v < 0, -1, 1), v)), 0)
        column = -2 * (normal + matmul(left, matmul(right, normal)))
        slopes = slopes.at[k].set(jnp.where(steepest > flat, abs(matmul(rows, v)).max(), 0))
        found = NewAxes(slopes, left.at[:, k].set(column), right.at[k].set(normal))
        return rows - 2 * jnp.outer(matmul(rows, normal), normal), found

    zeros = jnp.zeros((count, dim), rows.dtype)
    return lax.fori_loop(0, count, reflect, (rows, NewAxes(zeros[:, 0], zeros.T, zeros)))[1]
