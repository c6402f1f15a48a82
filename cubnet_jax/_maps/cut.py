"""Integrating along coordinate 0, on each side of the edges that the line crosses.

Each piece of the line gets a shifted trapezoidal rule in its own probability, after a substitution whose slope
vanishes at both ends (A. Sidi's sin**k). The point's coordinate 0 is the shift. So the rule is unbiased wherever the
breaks lie, and converges fast if they lie on the edges. Being trigonometric, the slope makes it exact for a constant.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial

from .learnt import Map, Spread, Switches
from .quantile import normal_cdf, normal_quantile


class _Search(NamedTuple):
    """The secant method on all of an edge's switches at once."""

    t: Array  # to be evaluated next
    before: Array
    values: Array  # the switches there
    slopes: Array
    signs: Array  # that make each switch rise
    low: Array  # the edge is known to lie between these
    high: Array


class Cut(Map):
    """Breaks each line at its edges. An edge is the first, or the last, of the roots of some switches.

    For an f with another number of switches, every edge has them all.
    """

    _leaves = ("members", "last", "starts")
    _static = ("gaussian", "steps", "nodes")

    members: Any  # (edges, switches), boolean
    last: Any  # (edges,), boolean
    starts: Any  # (edges,): where the search for each begins
    steps: int  # evaluations of the switches for each edge, two or more
    nodes: tuple[int, ...]  # for each of the edges + 1 pieces, from below

    def __init__(self, members: Any, last: Any, starts: Any, steps: int, nodes: Any, gaussian: bool = True) -> None:
        self._set(members=np.asarray(members, bool), last=np.asarray(last, bool), starts=np.asarray(starts, float))
        self._set(gaussian=bool(gaussian), steps=int(steps), nodes=tuple(map(int, nodes)))

    @property
    def cost(self) -> int:
        return self.steps * (len(self.nodes) - 1) + sum(self.nodes)

    @property
    def follows_edges(self) -> bool:
        return True

    def place(self, point: Array, switches: Switches) -> Spread:
        t, weights = _line_rule(self.breaks(point, switches), point[0], tuple(self.nodes), self.gaussian)
        return Spread(jnp.where(np.arange(len(point))[None] == 0, t[:, None], point[None]), weights)

    def breaks(self, point: Array, switches: Switches) -> Array:
        """Coordinate 0 of the edges on the line through a point, in rising order, with implicit derivatives."""
        count, starts = jax.eval_shape(switches, point).size, jnp.asarray(self.starts, point.dtype)
        if not count:
            return jnp.sort(starts)
        members = self.members if self.members.shape[1] == count else np.ones((len(starts), count), bool)

        def along(t: Array) -> Array:
            return switches(jnp.where(np.arange(len(point)) == 0, t, point))

        roots = list(
            jax.vmap(lambda *edge: self._root(along, *edge))(jnp.asarray(members), jnp.asarray(self.last), starts)
        )
        for end in range(len(roots) - 1, 0, -1):  # So few are sorted fastest by exchanges, which vectorise.
            for i in range(end):
                a, b = roots[i : i + 2]
                roots[i : i + 2] = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
        return jnp.stack(roots)

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        """How far from a point on an edge, whose unit normal is given, the nearest break of its line lies."""
        return jnp.where(jnp.abs(normal[0]) > 1e-3, jnp.abs(self.breaks(point, switches) - point[0]).min(), jnp.inf)

    def is_valid(self, dim: int) -> bool:
        edges = (len(self.nodes) - 1,)
        fits = self.members.shape[:-1] == self.last.shape == self.starts.shape == edges
        return (
            fits
            and self.members.dtype == self.last.dtype == bool
            and edges[0] > 0 < min(self.nodes)
            and self.steps >= 2
        )

    def describe(self) -> str:
        edges = len(self.nodes) - 1
        return f"a cut across {edges} edge{'s' * (edges > 1)}, with {sum(self.nodes)} points on each line"

    def _root(self, along: Switches, members: Array, last: Array, start: Array) -> Array:
        lowest, highest = line_ends(self.gaussian, start.dtype)
        # The second point is near enough to see the slope. No step leaps into a tail, where a switch may be flat.
        probe, stride = (0.25, 4.0) if self.gaussian else (1 / 32, 1.0)
        order = jnp.where(last, -1, 1).astype(start.dtype)
        rounding = 64 * float(jnp.finfo(start.dtype).eps)

        def advance(step: Array, s: _Search) -> _Search:
            values, run = along(s.t), s.t - s.before
            secants = (values - s.values) / run
            slopes = jnp.where((jnp.abs(run) > rounding) & jnp.isfinite(secants), secants, s.slopes)
            signs = jnp.where(step == 1, jnp.where(members, jnp.sign(slopes), 0), s.signs)
            heights, rises = signs * values, signs * slopes
            # A switch that has turned back only says on which side to look.
            moves = jnp.where(rises > 0, -heights / rises, jnp.where(heights > 0, -stride, stride))
            moves = jnp.where(jnp.isnan(moves), -jnp.sign(run) * stride, moves)
            move = order * jnp.where(signs != 0, order * moves, jnp.inf).min()
            low = jnp.where((step > 0) & (move > 0), s.t, s.low)
            high = jnp.where((step > 0) & (move < 0), s.t, s.high)
            t = jnp.clip(s.t + jnp.clip(move, -stride, stride), lowest, highest)
            t = jnp.where((t < low) | (t > high), (low + high) / 2, t)
            t = jnp.where(step == 0, s.t + jnp.where(s.t > (lowest + highest) / 2, -probe, probe), t)
            return _Search(t, s.t, values, slopes, signs, low, high)

        zeros, ends = jnp.zeros(members.shape, start.dtype), jnp.array([lowest, highest], start.dtype)

        def solve(guess: Array) -> tuple[Array, Array]:
            end = lax.fori_loop(0, self.steps, advance, _Search(guess, guess, zeros, zeros, zeros, *ends))
            found = (end.t > lowest) & (end.t < highest) & (end.signs != 0).any()
            # A break that is still on its way marks no edge, and must not move like one.
            found &= (jnp.abs(end.t - end.before) < probe) | (self.steps == 2)
            return end.t, jnp.where(found, end.signs * order, 0)

        root, signs = _constant(lambda: solve(start))
        found = (signs != 0).any()

        def height(t: Array) -> Array:
            return jnp.where(found, jnp.where(signs != 0, signs * along(t), -jnp.inf).max(), t)

        # Without a root the derivative is taken where the switches are likely to be finite, and then dropped.
        moving = lax.custom_root(height, jnp.where(found, root, start), lambda _, t: t, divide_by_slope)
        return jnp.where(found, moving, root)


def _constant(function: Any) -> Any:
    """The result, computed without derivatives in anything that the function closes over."""
    closed, inputs = jax.closure_convert(function)
    return lax.stop_gradient(closed(*lax.stop_gradient(inputs)))


def divide_by_slope(linear: Any, y: Array) -> Array:
    """Solve a diagonal linear system. Where it is singular, the root stands still."""
    slope = linear(jnp.ones_like(y))
    usable = jnp.isfinite(slope) & (slope != 0)
    return jnp.where(usable, y, 0) / jnp.where(usable, slope, 1)


def line_ends(gaussian: bool, dtype: Any) -> tuple[float, float]:
    """Between these an edge is looked for. Further out, second derivatives of the quantile overflow."""
    if gaussian:
        return (-16.0, 16.0) if dtype == np.float64 else (-7.0, 7.0)
    return float(jnp.finfo(dtype).epsneg), 1 - float(jnp.finfo(dtype).epsneg)


def _line_rule(breaks: Array, shift: Array, nodes: tuple[int, ...], gaussian: bool) -> tuple[Array, Array]:
    """Coordinate 0 and the weight of each node. Probabilities count from the nearer end, to keep their digits."""
    dtype, info = breaks.dtype, jnp.finfo(breaks.dtype)
    both = jnp.concatenate([breaks, shift[None]])
    lower, upper = (normal_cdf(both), normal_cdf(-both)) if gaussian else (both, 1 - both)
    below, above = [0.0, *lower[:-1], 1.0], [1.0, *upper[:-1], 0.0]
    parts = []
    for i, n in enumerate(nodes):
        mass = jnp.where(below[i] > 0.5, above[i] - above[i + 1], below[i + 1] - below[i])
        index = np.arange(n, dtype=dtype)
        v, rest = (index + lower[-1]) / n, (index[::-1] + upper[-1]) / n
        near, slope = _substitution(jnp.minimum(v, rest), n)
        share, remainder = jnp.where(v < rest, near, 1 - near), jnp.where(v < rest, 1 - near, near)
        parts.append((below[i] + mass * share, above[i + 1] + mass * remainder, mass * slope / n))
    p, q, weights = map(jnp.concatenate, zip(*parts, strict=True))
    if not gaussian:
        return jnp.clip(p, info.tiny, 1 - info.epsneg), weights
    t = normal_quantile(jnp.maximum(jnp.where(p < q, p, q), float(info.tiny) ** 0.48))
    return jnp.where(p < q, t, -t), weights


def _substitution(v: Array, nodes: int) -> tuple[Array, Array]:
    """psi(v) and its slope, c sin(pi v)**k, for v up to 1/2. A higher power pays only with more nodes."""
    power = 0 if nodes == 1 else 2 if nodes < 6 else 4
    if not power:
        return v, jnp.ones_like(v)
    scale, sine, integral = _series(power, 22 if v.dtype == np.float64 else 14)

    def summed(series: np.ndarray) -> Array:
        return jnp.polyval(series[::-1].astype(v.dtype), v * v, unroll=len(series))

    return scale * v ** (power + 1) * summed(integral), scale * (v * summed(sine)) ** power


@cache
def _series(power: int, terms: int) -> tuple[float, np.ndarray, np.ndarray]:
    """c, and series in v**2 for sin(pi v) / v and psi(v) / (c v**(k + 1)). The closed form cancels near 0."""
    sine = np.array([(-1) ** j * math.pi ** (2 * j + 1) / math.factorial(2 * j + 1) for j in range(terms)])
    integral = polynomial.polypow(sine, power)[:terms] / (power + 1 + 2 * np.arange(terms))
    return 2**power / math.comb(power, power // 2), sine[: terms // 2 + 1], integral
