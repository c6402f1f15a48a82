"""Integrating along coordinate 0, on each side of the edges that the line crosses.

Each piece of the line gets a shifted trapezoidal rule in its own probability, after a substitution whose slope
vanishes at both ends (A. Sidi's sin**k). The point's coordinate 0 is the shift. So the rule is unbiased wherever the
breaks lie, and converges fast if they lie on the edges. Being trigonometric, the slope makes it exact for a constant.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial
from scipy.special import ndtri

from .._base import random
from .._base.display import counted
from .._base.normal import normal_cdf, normal_quantile
from .learnt import EdgeMap, Spread, Switches
from .roots import held_constant, moving_root, search

# Before a run, the edges are looked for on so many lines.
_SCOUTS = 8
# Those searches may start far off, and so take more steps than any in a run.
_SCOUT_STEPS = 14


class Cut(EdgeMap):
    """Breaks each line at its edges. An edge is the first, or the last, of the roots of some switches.

    For an f with another number of switches, every edge has them all.
    """

    _leaves = ("members", "last", "starts")
    _static = ("gaussian", "steps", "nodes")
    shifts = 1
    keeps_its_starts = True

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
    def samples_its_breaks(self) -> bool:
        """Several nodes crowd towards the ends of their piece, and two steps are taken only to a plane."""
        return min(self.nodes) > 1 or self.steps == 2

    def prepare(self, switches: Switches, dim: int, dtype: Any) -> "Cut":
        """Start each search where its edge lies for this f, which may not be the one that the cut was learnt on."""
        lines = random.uniform(np.zeros(2, np.uint32), (_SCOUTS, dim), dtype)  # on the host, where it takes no kernels
        lines, starts = (ndtri(lines) if self.gaussian else lines).astype(dtype), jnp.asarray(self.starts, dtype)
        if not jax.eval_shape(switches, lines[0]).size:
            return self
        patient = partial(search, self.gaussian, _SCOUT_STEPS)
        roots, signs = held_constant(lambda: jax.vmap(lambda point: self._for_edges(patient, point, switches))(lines))
        logs = jnp.where((signs != 0).any(-1), -(roots**2) / 2 if self.gaussian else jnp.zeros_like(roots), -jnp.inf)
        likeliest = (roots * jax.nn.softmax(logs, 0)).sum(0)
        return self._replace(starts=jnp.where(jnp.isfinite(likeliest), likeliest, starts))

    def place(self, point: Array, switches: Switches) -> Spread:
        t, weights = line_rule(self.breaks(point, switches), point[0], tuple(self.nodes), self.gaussian)
        return Spread(jnp.where(np.arange(len(point))[None] == 0, t[:, None], point[None]), weights)

    def breaks(self, point: Array, switches: Switches) -> Array:
        """Coordinate 0 of the edges on the line through a point, in rising order, with implicit derivatives."""
        if not jax.eval_shape(switches, point).size:
            return jnp.sort(jnp.asarray(self.starts, point.dtype))
        roots = list(self._for_edges(partial(moving_root, self.gaussian, self.steps), point, switches))
        for end in range(len(roots) - 1, 0, -1):  # So few are sorted fastest by exchanges, which vectorise.
            for i in range(end):
                a, b = roots[i : i + 2]
                roots[i : i + 2] = jnp.where(a <= b, a, b), jnp.where(a <= b, b, a)
        return jnp.stack(roots)

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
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
        return f"a cut across {counted(len(self.nodes) - 1, 'edge')}, with {sum(self.nodes)} points on each line"

    def _for_edges(self, function: Callable[..., Any], point: Array, switches: Switches) -> Any:
        """``function(along, members, last, start)`` for each edge, on the line through a point."""
        count, starts = jax.eval_shape(switches, point).size, jnp.asarray(self.starts, point.dtype)
        members = self.members if self.members.shape[1] == count else np.ones((len(starts), count), bool)

        def along(t: Array) -> Array:
            return switches(jnp.where(np.arange(len(point)) == 0, t, point))

        each = jnp.asarray(members), jnp.asarray(self.last), starts
        if len(starts) == 1:  # Every vmap traces the search anew, several times over.
            return jax.tree.map(lambda leaf: leaf[None], function(along, *(part[0] for part in each)))
        return jax.vmap(partial(function, along))(*each)


def line_rule(breaks: Array, shift: Array, nodes: tuple[int, ...], gaussian: bool) -> tuple[Array, Array]:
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
