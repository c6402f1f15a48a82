"""Learning a cut from the roots on some parallel lines: which of them matter, and what finding them takes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from ...._base import random
from ...._engine.edges import surfaces
from ...._engine.edges.jumps import notable
from ...._maps.cut import Cut
from ...._maps.roots import line_ends
from ...._tracing import Traced, layout, search_jit, switches
from ...sizes import LINES

# Each line is scanned at so many points, a third of a deviation apart.
_GRID = 49
# On each, so many of the roots nearest to its middle are found.
_ROOTS = 32
# A cut has at most so many edges, since each takes a search and a piece of the line.
_MOST_EDGES = 4
# By so many steps the secant method has converged, if it ever will.
_MOST_STEPS = 12
# Nodes on a piece where f varies, in a lean and a rich cut. Each cut then fills up to a power of two.
_NODES = (7, 16)


class _Roots(NamedTuple):
    """Of shape (lines, roots), and then one more axis for ``values`` and ``slopes`` of all switches."""

    t: np.ndarray
    switch: np.ndarray
    real: np.ndarray  # whether f changes there
    values: np.ndarray
    slopes: np.ndarray


class _Edge(NamedTuple):
    members: np.ndarray
    last: bool
    roots: np.ndarray  # a mask of the real roots that it accounts for


def line_evaluations(traced: Traced) -> int:
    """Of f, in `cuts_along`."""
    return LINES * (_GRID + min(_ROOTS, 2 * layout(traced).count) * len(surfaces.OFFSETS))


def cuts_along(
    traced: Traced, gaussian: bool, scaled: bool, direction: np.ndarray, key: Array, rare: np.ndarray
) -> list[Cut]:
    """Cuts in normal coordinates, whose coordinate 0 runs along ``direction``.

    Some lines pass through the points ``rare``, which lie on edges that a random line may cross where f is smooth.
    """
    reach = line_ends(True, traced.dtype)[1] if gaussian else 8.0
    grid, unit = np.linspace(-reach, reach, _GRID, dtype=traced.dtype), direction.astype(traced.dtype)
    drawn = ndtri(random.uniform(np.asarray(jax.random.key_data(key)), (LINES, traced.dim), traced.dtype))
    bases = np.concatenate([rare[: LINES // 4], drawn])[:LINES]
    bases = (bases - np.outer(bases @ direction, direction)).astype(traced.dtype)
    roots, flat = jax.device_get(_roots(traced, unit, grid, bases, gaussian, scaled))
    if not roots.real.any():
        return []
    density = np.exp(-(roots.t.astype(float) ** 2) / 2) * roots.real
    density /= density.max()
    edges = _edges(roots._replace(real=density > 1e-8), density, layout(traced).jumps)
    starts = np.array([np.average(roots.t[edge.roots], weights=density[edge.roots]) for edge in edges])
    members, last = np.array([edge.members for edge in edges]), np.array([edge.last for edge in edges])
    # Searches that start half a standard deviation off leave room for other values of f's arguments.
    found = np.asarray(_breaks(traced, unit, bases, Cut(members, last, starts, 2, ()), gaussian))
    gaps = np.abs(found[:, :, None] - roots.t[None, :, :, None]).min(-1)
    errors = (np.minimum(gaps, 1) * density).sum((1, 2)) / density.sum()
    # No point meets what lies between a break and its edge. At a kink it holds only the square of its width.
    jumps = layout(traced).jumps[members.any(0)].any()
    allowed = 4 * np.finfo(traced.dtype).eps if jumps else 1e-8 if traced.dtype == np.float64 else 1e-5
    steps = 2 + int(np.argmax(errors <= max(2 * errors.min(), allowed)))
    # A piece on which f is constant needs one node.
    pieces = (found[-1][:, None] < grid[None, :, None]).sum(-1)
    inside = pieces[:, 1:] == pieces[:, :-1]
    inside &= np.abs(grid[1:] + grid[:-1]) / 2 < np.abs(starts).max() + 5
    varies = np.array([(~flat & inside & (pieces[:, 1:] == i)).any() for i in range(len(edges) + 1)])
    sizes = dict.fromkeys(_allotted(varies, steps * len(edges), least) for least in _NODES)
    return [Cut(members, last, starts, steps, nodes) for nodes in sizes]


def _allotted(varies: np.ndarray, spent: int, least: int) -> tuple[int, ...]:
    """Nodes for each piece, so that the whole cost is a power of two, or nearly."""
    spent += int((~varies).sum())
    cost = 1 << (spent + least * int(varies.sum()) - 1).bit_length()
    return tuple((cost - spent) // int(varies.sum()) if one else 1 for one in varies)


def _edges(roots: _Roots, density: np.ndarray, jumps: np.ndarray) -> list[_Edge]:
    """Greedily, switches of which only the first root on a line matters, or only the last, make one edge."""
    # Along the line, whether each switch is past its root, or short of it.
    heights, slack = roots.values * np.sign(roots.slopes), np.abs(roots.slopes)
    past, short = heights > slack, heights < -slack
    left, edges = roots.real.copy(), list[_Edge]()
    rising = np.take_along_axis(roots.slopes, roots.switch[..., None], -1)[..., 0] > 0
    while left.any() and len(edges) < _MOST_EDGES:
        mass = np.bincount((2 * roots.switch + rising)[left], density[left], 2 * len(jumps))
        items, options = [item for item in np.argsort(-mass, kind="stable") if mass[item] > 0], []
        for last, barred in ((False, past), (True, short)):
            members, covered = np.zeros(len(jumps), bool), np.zeros_like(left)
            for item in items:
                own = left & (2 * roots.switch + rising == item)
                others = members | (np.arange(len(jumps)) == item // 2)
                if not members.any() or not (members[item // 2] or barred[covered | own][:, others].any()):
                    members, covered = others, covered | own
            # A step of a barrier that was first on none of these lines may be so on others.
            if members.sum() > 1:
                members |= jumps & (short if barred is past else past)[covered].all(0)
            options.append(_Edge(members, last, covered))
        edges.append(max(options, key=lambda edge: density[edge.roots].sum()))
        same = np.abs(roots.t[:, :, None] - roots.t[:, None]) <= surfaces.spacing(roots.t.dtype)
        left &= ~(same & edges[-1].roots[:, None]).any(-1)
    return edges


@search_jit(4, 5)
def _roots(
    traced: Traced, direction: Array, grid: Array, bases: Array, gaussian: bool, scaled: bool
) -> tuple[_Roots, Array]:
    """The roots nearest to the lines' ``bases``, at t = 0, and whether f is flat on each cell of the grid."""
    each, gap = min(_ROOTS, 2 * layout(traced).count), surfaces.spacing(traced.dtype)

    def at(t: Array) -> Array:
        return bases[:, None] + t[..., None] * direction[None, None]

    def values(t: Array) -> Array:
        return surfaces.at_points(partial(switches, traced), at(t), gaussian)

    sides = values(grid[None]) > 0
    nearness = jnp.where(sides[:, 1:] != sides[:, :-1], -jnp.abs(grid[1:] + grid[:-1])[None, :, None], -jnp.inf)
    score, index = lax.top_k(nearness.reshape(LINES, -1), each)
    cell, switch = jnp.divmod(index, sides.shape[-1])
    side = jnp.take_along_axis(sides.reshape(LINES, -1), index, 1)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        t = (ends[0] + ends[1]) / 2
        short = (jnp.take_along_axis(values(t), switch[..., None], -1)[..., 0] > 0) == side
        return jnp.where(short, t, ends[0]), jnp.where(short, ends[1], t)

    t = lax.fori_loop(0, jnp.finfo(traced.dtype).nmant, halve, (grid[cell], grid[cell + 1]))[1]
    z = at(t).reshape(-1, traced.dim)
    landing = surfaces.Landing(
        z, jnp.broadcast_to(direction, z.shape), jnp.full_like(t.ravel(), gap), score.ravel() > -jnp.inf
    )
    real = jnp.logical_or(*notable(surfaces.across(traced, gaussian, landing, scaled))).reshape(t.shape)
    below, above = jnp.split(values(jnp.concatenate([t - gap, t + gap], 1)), 2, 1)
    outputs = surfaces.at_points(traced, at(grid[None]), gaussian)
    flat = jnp.stack([(y[:, 1:] == y[:, :-1]).reshape(LINES, _GRID - 1, -1).all(-1) for y in outputs]).all(0)
    return _Roots._make((t, switch, real, (below + above) / 2, above - below)), flat


@search_jit(4)
def _breaks(traced: Traced, direction: Array, bases: Array, cut: Cut, gaussian: bool) -> Array:
    """Shape (steps, lines, edges): the cut's breaks after 2, 3, ... steps."""

    def on_line(steps: Array, base: Array, offset: Any) -> Array:
        trial = cut._replace(steps=steps, starts=cut.starts.astype(base.dtype) + offset)
        return trial.breaks(base[:1], lambda t: switches(traced, surfaces.to_point(base + t[0] * direction, gaussian)))

    offsets = np.resize(np.array([-0.5, 0.5], traced.dtype), LINES)
    return lax.map(lambda steps: jax.vmap(partial(on_line, steps))(bases, offsets), jnp.arange(2, _MOST_STEPS + 1))
