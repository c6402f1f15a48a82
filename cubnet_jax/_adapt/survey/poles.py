"""Where f is unbounded in the cube: the search for a pole, and what singular faces hold beyond the last floats."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._maps.faces import NEAR
from ..problem import Problem

# The boxes of the search shrink by this factor at a time.
_SHRINKING = 8
# f is unbounded if it goes on growing at least like the distance to minus this power.
LEAST_POWER = 0.12
# What is lost at a face is extrapolated along a power law, which takes this margin.
_MARGIN = 2


class SingularFaces(NamedTuple):
    """Each has shape (2, dim), for the lower and the upper faces."""

    gaps: np.ndarray  # how near to them f can be evaluated
    singular: np.ndarray
    losses: np.ndarray  # the mass beyond the floats over that near the face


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
    """Along the axes through ``z``."""
    limits, dim = np.finfo(problem.dtype), problem.dim
    deepest = 1e-30 if limits.bits == 32 else 1e-150
    distances = np.array(
        [limits.eps**NEAR, limits.eps ** (2 * NEAR), limits.eps ** (3 * NEAR), 2 * limits.eps, deepest], float
    )
    points = np.broadcast_to(z, (2, dim, len(distances), dim)).copy()
    points[:, np.arange(dim), :, np.arange(dim)] = np.array([1, -1])[:, None] * ndtri(distances)
    gaps = np.array([[deepest], [2 * limits.eps]])
    logs = problem.log_sizes(points.reshape(-1, dim), gaps).reshape(2, dim, len(distances), -1)
    near, nearer, nearest, last, deep = np.moveaxis(logs, 2, 0)
    with np.errstate(all="ignore"):
        singular = (nearer - near > 0.3) & (last - nearer > 0.1)
        resolved = np.where(singular, deep > last + 1, True).all(-1) & (deep < np.inf).all(-1)
        # For x**-a, f stops rising where the floats end, be that at the gap or at a limit of the measure.
        power, rise = (
            (nearer - near) / np.log(distances[0] / distances[1]),
            np.where(resolved[..., None], deep, last) - near,
        )
        lost = np.where(singular, np.exp(-rise * (1 - power) / power), 0)
        # A weak pole or a logarithm hardly raises f above its background, but unlike a smooth f its steps stay large.
        # Steps that grow like one over the distance are the rounding of a formula that cancels.
        first, second = np.diff(np.exp(np.stack([nearer, nearest, last]) - nearer), axis=0)
        weak_power = np.log(second / first) / np.log(distances[1] / distances[2])
        singular |= (weak_power > -LEAST_POWER) & (weak_power < 1 - LEAST_POWER) & (abs(first) > 64 * problem.eps)
    gaps = np.where(resolved & singular.any(-1), gaps, 2 * limits.eps)
    losses = _MARGIN * np.minimum(np.nan_to_num(lost, nan=1), 100).max(-1)
    return SingularFaces(gaps, singular.any(-1), losses) if singular.any() else None
