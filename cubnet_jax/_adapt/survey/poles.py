"""Where f is unbounded in the cube: the search for a pole, and what singular faces hold beyond the last floats."""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtri

from ..._maps.faces import NEAR
from ..problem import Problem

# The boxes of the search shrink by this factor at a time.
_SHRINKING = 8
# f is unbounded if it goes on growing at least like the distance to minus this power.
LEAST_POWER = 0.12
# What is lost at a face is extrapolated, which takes this margin.
_MARGIN = 2


class SingularFaces(NamedTuple):
    """All but ``tips`` have shape (2, dim), for the lower and the upper faces."""

    gaps: np.ndarray  # how near to them f can be evaluated
    singular: np.ndarray
    losses: np.ndarray  # the mass beyond the floats over that near the face
    shallow_losses: np.ndarray  # the same for points that stay a rounding unit away
    tips: np.ndarray  # for each entry, the share of |f| that weak poles hold nearer to their faces than any net comes


def find_pole(
    problem: Problem, start: np.ndarray, batch: int, entry: int, suspected: bool, resolution: float = 1e-4
) -> np.ndarray | None:
    """The point that ever smaller boxes close in on from ``start``, if |f| in them keeps growing.

    The last box is smaller than the ``resolution``. Unless a pole is ``suspected``, it gives up once f levels off.
    """
    centre, size, levels, growth = start, 0.25, list[float](), LEAST_POWER * np.log(_SHRINKING)
    while size * _SHRINKING > resolution:
        centre, level = _highest(problem, centre, size, batch, entry)
        levels.append(level)
        if not suspected and len(levels) > 1 and not levels[-1] > levels[-2] + growth:
            return None
        size /= _SHRINKING
    return centre if np.isfinite(levels[-3]) and levels[-1] > levels[-3] + 3 * growth else None


def _highest(problem: Problem, centre: np.ndarray, size: float, batch: int, entry: int) -> tuple[np.ndarray, float]:
    """Move a box to its highest point for as long as that gains. It has random points, and one by its nearest faces.

    Returns that point, and the upper decile of log|f| in the box, which is steadier than its top.
    """
    gap, top = size / 16, -np.inf
    for _ in range(_SHRINKING):
        corner = np.where(np.minimum(centre, 1 - centre) < size, centre.round(), centre)
        points = centre + size * problem.random.uniform(-1, 1, (max(batch - 1, 0), problem.dim))
        points = np.clip(np.vstack([corner, points]), gap, 1 - gap)
        logs = np.nan_to_num(problem.log_sizes(ndtri(points))[:, entry], nan=-np.inf, posinf=1e4, neginf=-np.inf)
        before, best = top, np.argmax(logs)
        if logs[best] > top:
            centre, top = points[best], logs[best]
        if not (batch and top > before + LEAST_POWER):
            break
    return centre, float(np.quantile(logs, 0.9, method="higher"))


def is_on_face(pole: np.ndarray) -> bool:
    """To well within the resolution of the search."""
    return bool(np.minimum(pole, 1 - pole).min() < 1e-3)


def probe_faces(problem: Problem, z: np.ndarray) -> SingularFaces | None:
    """Along the axes through ``z``: at four distances down to the rounding unit, and at four far below it."""
    limits, dim = np.finfo(problem.dtype), problem.dim
    eps, deepest = float(limits.eps), 1e-30 if limits.bits == 32 else 1e-150
    powers = NEAR * np.arange(1, 5)
    distances = np.concatenate([np.maximum(eps**powers, 2 * eps), deepest**powers])
    points = np.broadcast_to(z, (2, dim, len(distances), dim)).copy()
    points[:, np.arange(dim), :, np.arange(dim)] = np.array([1, -1])[:, None] * ndtri(distances)
    gaps = np.array([[deepest], [2 * eps]])
    logs = problem.log_sizes(points.reshape(-1, dim), gaps).reshape(2, dim, len(distances), -1)
    logs, depths = np.moveaxis(logs, 2, -1), -np.log(distances)
    near, nearer, nearest, last, *_, deep = np.moveaxis(logs, -1, 0)
    with np.errstate(all="ignore"):
        singular = (nearer - near > 0.3) & (last - nearer > 0.1)
        resolved = np.where(singular, deep > last + 1, True).all(-1) & (deep < np.inf).all(-1)
        # A weak pole or a logarithm hardly raises f above its background, but unlike a smooth f its steps stay large.
        # Steps that grow like one over the distance are the rounding of a formula that cancels.
        first, second = np.diff(np.exp(np.stack([nearer, nearest, last]) - nearer), axis=0)
        weak_power = np.log(second / first) / np.log(distances[1] / distances[2])
        weak = (weak_power > -LEAST_POWER) & (weak_power < 1 - LEAST_POWER) & (abs(first) > 64 * problem.eps)
        weak, singular = weak & ~singular, weak | singular
        if not singular.any():
            return None
        approached = resolved & singular.any(-1)
        logs[~approached, :, len(powers) :] = last[~approached, :, None]
        masses = _masses(depths, logs - near[..., None])
        losses = _lost(masses, -1, singular)
        shallow_losses = np.where(approached, _lost(masses, len(powers) - 1, singular), losses)
        excess = np.log(abs(np.expm1(logs[..., 2:] - nearer[..., None])))
        tips = np.where(weak, np.nan_to_num(_masses(depths[2:], excess).sum(-1), posinf=1), 0).sum((0, 1))
    return SingularFaces(np.where(approached, gaps, 2 * eps), singular.any(-1), losses, shallow_losses, tips)


def _lost(masses: np.ndarray, end: int, singular: np.ndarray) -> np.ndarray:
    """For each face, the `_masses` from ``end`` on over those before, in the worst of its singular entries."""
    shares = np.nan_to_num(masses[..., end:].sum(-1) / masses[..., :end].sum(-1), nan=1)
    return _MARGIN * np.where(singular, np.minimum(shares, 100), 0).max(-1)


def _masses(depths: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Those between the ``depths``, and then that beyond the last float, from log|f| at them along the last axis.

    At the depth t = -log(distance) the mass has the density g = |f| exp(-t), which falls by e over some length l.
    Under a power law l is constant, and g l lies beyond. Under ``1 / (x log(x)**k)`` it grows with the slope
    xi = 1 / k, and g l / (1 - xi) lies beyond, as in a generalised Pareto law. Both are taken where the floats end.
    """
    steps, middles, rises = np.diff(depths), (depths[1:] + depths[:-1]) / 2, np.diff(logs)
    rates = 1 - rises / steps
    lengths = 1 / np.maximum(rates, 0)

    def at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, index[..., None], -1)[..., 0]

    # f stops changing where the floats end, be that at the gap or at a limit of the measure. That may cut the last
    # step short, so the one before it stands in if its tail is the longer.
    final = np.where(rises != 0, np.arange(len(steps)), 0).max(-1)
    step = np.where(at(lengths, final) >= at(lengths, np.maximum(final - 1, 0)), final, final - 1).clip(0)
    before = np.maximum(step - 1, 0)
    end = depths[step] + (logs[..., -1] - at(logs, step)) / (1 - at(rates, step))
    end = np.fmax(np.fmin(end, depths[final + 1]), depths[step + 1])
    # A pole that emerges from a background has a large slope for a while. At 3/4 the margin still covers k = 8/7.
    xi = np.nan_to_num((at(lengths, step) - at(lengths, before)) / (middles[step] - middles[before])).clip(0, 0.75)
    length = at(lengths, step) + xi * (end - middles[step])
    between = np.exp(logs - depths)[..., :-1] * steps * exprel(-rates * steps)
    return np.concatenate([between, (np.exp(logs[..., -1] - end) * length / (1 - xi))[..., None]], -1)
