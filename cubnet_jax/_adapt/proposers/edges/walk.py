"""The maps that may follow the kinks and jumps of an integrand, from a walk to its switches."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._engine.edges import surfaces
from ...._engine.edges.heights import at_idle_switches, edge_points
from ...._engine.integrand import Integrand
from ...._maps.cascade import Cascade
from ...._maps.learnt import Map
from ...._maps.rotation import Rotation
from ...._maps.split import Split
from ...._tracing import Traced, layout, search_jit, switches
from ...sizes import MOST_FAN, MOST_SWITCHES
from .lines import cuts_along, line_evaluations
from .remote import Planes


class EdgeMaps(NamedTuple):
    """Of each kind, the tuples of maps from the cheapest on."""

    cuts: list[tuple[Map, ...]]
    cascades: list[tuple[Map, ...]]
    splits: list[tuple[Map, ...]]
    planes: Planes | None = None


def most_evaluations(traced: Traced) -> int:
    """Of f, in `edge_maps`. The walks and the searches for roots evaluate only its switches."""
    static = layout(traced)
    if not 0 < static.count <= MOST_SWITCHES:
        return 0
    return len(surfaces.targets(traced, [True] * len(static.groups))) * len(surfaces.OFFSETS) + line_evaluations(traced)


def edge_maps(integrand: Integrand, key: Array) -> EdgeMaps:
    """The lists are empty if f has no edge that can be followed."""
    traced, gaussian, scaled = integrand.traced, integrand.traits.gaussian, integrand.traits.scaled
    static = layout(traced)
    if not 0 < static.count <= MOST_SWITCHES:
        return EdgeMaps([], [], [])
    aims = surfaces.targets(traced, [True] * len(static.groups))
    landing, real = jax.device_get(edge_points(integrand, (), key)[:2])
    if not real.any():
        return EdgeMaps([], [], [])
    depths = np.where(real, landing.depth, np.inf).astype(float)
    density = np.exp((depths.min() ** 2 - depths**2) / 2)
    normals = landing.normal.astype(float)
    owners = _owners(normals, aims, density)
    splits = [Split(owners, static.count, digits) for digits in (1, 4)] if owners.max() >= 0 else []
    direction = _direction(normals, aims, density)
    cascades = _cascade(traced, landing, real, aims) if gaussian else []
    rare = np.flatnonzero(real & ~np.isin(aims, aims[real & surfaces.is_direct(aims)]))
    points = landing.z[rare[np.argsort(depths[rare], kind="stable")]]
    cuts = cuts_along(traced, gaussian, scaled, direction, key, points)
    turn = () if np.allclose(direction, np.eye(1, traced.dim), 0, 1e-12) else (Rotation.onto(direction[:, None]),)
    # Where f neither jumps nor kinks it may still leave its course, as the square of a kink does.
    planes = Planes.at(landing, real | at_idle_switches(landing, real, aims), aims, direction)
    return EdgeMaps([(*turn, one) for one in cuts], [(one,) for one in cascades], [(one,) for one in splits], planes)


def _cascade(traced: Traced, landing: surfaces.Landing, real: np.ndarray, aims: np.ndarray) -> list[Cascade]:
    """For jumps across a few independent planes, each of which matters on one side of the others only."""
    static = layout(traced)
    real = real & static.jumps[aims]
    chosen = np.unique(aims[landing.arrived & static.jumps[aims]])
    if len(np.unique(aims[real])) < 2 or len(chosen) > min(traced.dim, MOST_FAN - 1):
        return []
    try:
        centre, slopes, values = (np.asarray(part, float) for part in _planes(traced, landing.z))
    except TypeError:  # a switch has no forward derivative
        return []
    sizes = np.linalg.norm(slopes, axis=1)
    if not np.all((sizes[chosen] > 0) & (sizes[chosen] < np.inf)):
        return []
    flat = abs((landing.normal[real] * slopes[aims[real]]).sum(1)) > (1 - 1e-4) * sizes[aims[real]]
    votes = np.array([np.sign(values[real & (aims != aim), aim]).mean() for aim in chosen])
    # As in Genz's method, the edge that leaves least room comes first.
    order = np.argsort(np.sign(votes) * centre[chosen] / sizes[chosen], kind="stable")
    triangle = np.linalg.qr((slopes[chosen] / sizes[chosen, None])[order].T, mode="r")
    if not flat.all() or abs(votes).min() < 0.99 or abs(np.diag(triangle)).min() < 1e-3:
        return []
    planes = centre[chosen] + landing.z[real] @ slopes[chosen].T
    linear = np.allclose(values[real][:, chosen], planes, 0, 1e-4 * sizes[chosen].min())
    owners, inner = chosen[order].astype(np.int32), np.sign(votes)[order]
    return [Cascade._build(owners=owners, inner=inner, count=static.count, steps=1 if linear else 6)]


@search_jit()
def _planes(traced: Traced, z: Array) -> tuple[Array, Array, Array]:
    """The switches and their gradients at the origin, and the switches at z."""
    values, origin = partial(switches, traced), jnp.zeros_like(z[0])
    return values(origin), jax.jacfwd(values)(origin), jax.vmap(values)(z)


def _owners(normals: np.ndarray, aims: np.ndarray, density: np.ndarray) -> np.ndarray:
    """For each axis, the likeliest real edge that depends on it alone, or -1."""
    owners, best = np.full(normals.shape[1], -1), np.zeros(normals.shape[1])
    for aim in np.unique(aims[density > 0]):
        axes, weight = np.flatnonzero((normals[aims == aim] != 0).any(0)), density[aims == aim].max()
        if len(axes) == 1 and weight > best[axes[0]]:
            owners[axes[0]], best[axes[0]] = aim, weight
    return owners


def _direction(normals: np.ndarray, aims: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The mean normal, with each turned to agree with it, so that the line crosses every edge steeply."""
    weights = density / np.bincount(aims)[aims]
    direction = normals[np.argmax(weights)]
    for _ in range(4):
        direction = (weights * np.where(normals @ direction < 0, -1, 1)) @ normals
    return direction / np.linalg.norm(direction)
