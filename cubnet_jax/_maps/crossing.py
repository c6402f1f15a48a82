"""Integrating along rays, on each side of the first edge that each one meets."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.normal import normal_cdf
from .cut import line_rule
from .learnt import EdgeMap, Spread, Switches
from .polar import END
from .roots import divide_by_slope, held_constant

# Points of the scan that brackets the edge.
SCAN = 6


class Crossing(EdgeMap):
    """A cut along coordinate 0, whose break is bracketed by a scan, so that the edge may be kinked or bend back.

    The *level* is the largest of the switches times their ``signs``. The break is where it first leaves the ``inner``
    side. A piece without nodes is one where f is expected to vanish. It still gets one point, uniform in the
    coordinate: by probability that point would never come near a rare edge, to find what the scan has missed.
    """

    _leaves = ("signs", "inner", "grid")
    _static = ("steps", "nodes")
    shifts = 1

    signs: Any  # (switches,): 0 for those that are left out
    inner: Any  # boolean: whether the level is positive where the rays start
    grid: Any  # (SCAN,), rising
    steps: int  # that close in on the edge
    nodes: tuple[int, int]

    @property
    def cost(self) -> int:
        return SCAN + self.steps + sum(max(n, 1) for n in self.nodes)

    def place(self, point: Array, switches: Switches) -> Spread:
        (edge, truncation), (inside, outside) = self._edge(point, switches), (max(n, 1) for n in self.nodes)
        t, weights = line_rule(edge[None], point[0], (inside, outside), True)
        if 0 in self.nodes:
            index, end = (0, -END) if self.nodes[0] == 0 else (inside, END)
            far, chosen = edge + (end - edge) * normal_cdf(point[0]), np.arange(len(t)) == index
            weight = math.copysign((2 * math.pi) ** -0.5, end) * (end - edge) * jnp.exp(-far * far / 2)
            t, weights = jnp.where(chosen, far, t), jnp.where(chosen, weight, weights)
        return Spread(
            jnp.where(np.arange(len(point))[None] == 0, t[:, None], point[None]), weights, truncation=truncation
        )

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        """How far from a point on an edge the break of its ray lies, times its density over the break's if less."""
        edge = self._edge(point, switches)[0]
        return jnp.minimum(abs(edge - point[0]), 1) * jnp.exp(jnp.minimum(edge**2 - point[0] ** 2, 0) / 2)

    def is_valid(self, dim: int) -> bool:
        fits = (self.signs.ndim, self.inner.shape, self.inner.dtype, self.grid.shape) == (1, (), bool, (SCAN,))
        rising = fits and np.all(np.diff([-END, *self.grid, END]) > 0)
        return bool(rising and self.steps > 0 and len(self.nodes) == 2 and min(self.nodes) >= 0 < max(self.nodes))

    def describe(self) -> str:
        return f"rays across an edge, with {self.cost - SCAN - self.steps} points on each"

    def _edge(self, point: Array, switches: Switches) -> tuple[Array, Array]:
        """With implicit derivatives; and the share of the lesser piece that its error may be.

        For an f with another number of switches it is fixed.
        """
        grid, signs = jnp.asarray(self.grid, point.dtype), jnp.asarray(self.signs, point.dtype)
        if jax.eval_shape(switches, point).size != len(signs):
            return grid[1], jnp.zeros((), point.dtype)

        def height(t: Array) -> Array:
            values = switches(jnp.where(np.arange(len(point)) == 0, t, point))
            level = jnp.where(signs != 0, signs * values, -jnp.inf).max()
            return jnp.where(self.inner, -level, level)

        root, error, found = held_constant(lambda: _first_root(height, grid, self.steps))
        moving = lax.custom_root(height, jnp.where(found, root, grid[1]), lambda _, t: t, divide_by_slope)
        return jnp.where(found, moving, root), jnp.where(found, jnp.minimum(error * (1 + abs(root)), 1), 0)


class _Bracket(NamedTuple):
    """Rows of (t, height): the latest point, the other end of the bracket, and the point last dropped."""

    latest: Array
    other: Array
    dropped: Array
    found: Array


def _first_root(height: Callable[[Array], Array], grid: Array, steps: int) -> tuple[Array, Array, Array]:
    """Where ``height`` first turns positive, or else an end of the grid; the error of that; and whether it does.

    The scan and Chandrupatla's method share one loop, so that the switches are compiled once. XLA may work a
    value out twice and round the copies apart, so no choice may hang on rounding: the next point is part of the loop's
    state, and the search stops at a root.
    """

    def advance(step: Array, state: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
        (s, t), scanning = state, step < SCAN
        new = jnp.stack([t, height(t)])
        same = ((new[1] > 0) == (s.latest[1] > 0)) | _is_root(new, s.other, s.latest)
        closer = _Bracket(new, jnp.where(same, s.other, s.latest), jnp.where(same, s.latest, s.other), s.found)
        further = _Bracket(new, s.latest, s.latest, (new[1] > 0) & (step > 0))
        stays = jnp.where(scanning, s.latest[1] > 0, ~s.found | ((step > SCAN) & _is_root(*s[:3])))
        s = jax.tree.map(lambda a, b, c: jnp.where(stays, a, jnp.where(scanning, b, c)), s, further, closer)
        return s, jnp.where(step + 1 < SCAN, grid[jnp.minimum(step + 1, SCAN - 1)], _next(s, jnp.full_like(t, 0.5)))

    zeros = jnp.zeros(2, grid.dtype)
    end = lax.fori_loop(0, SCAN + steps, advance, (_Bracket(zeros, zeros, zeros, jnp.asarray(False)), grid[0]))[0]
    (a, fa), (b, fb) = end.latest, end.other
    share = jnp.nan_to_num(fa / (fa - fb), nan=0.5)
    root, secant = _next(end, share), a + (b - a) * share
    error = jnp.where(root == secant, jnp.minimum(abs(root - a), abs(root - b)), abs(root - secant))
    return jnp.where(end.found, root, a), error, end.found


def _is_root(point: Array, one: Array, other: Array) -> Array:
    """Whether the sign of its height may be rounding, by the lesser slope of its chords to two other points."""
    slope = jnp.minimum(*(abs((end[1] - point[1]) / (end[0] - point[0])) for end in (one, other)))
    return (slope < jnp.inf) & (
        abs(point[1]) <= float(jnp.finfo(slope.dtype).eps) ** 0.85 * (1 + abs(point[0])) * slope
    )


def _next(s: _Bracket, otherwise: Array) -> Array:
    """By inverse quadratic interpolation where that is monotone, and else at this share of the bracket."""
    (a, fa), (b, fb), (c, fc) = s[:3]
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    share = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    sound = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & (share >= 0) & (share <= 1)
    return a + (b - a) * jnp.where(sound, share, otherwise)
