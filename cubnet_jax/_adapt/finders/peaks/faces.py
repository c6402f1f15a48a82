"""Which faces of the cube f is singular at, and what it holds nearer to them than floats can go."""

import numpy as np
from scipy.special import ndtri

from ...._maps.faces import NEAR, Faces
from ...problem import Problem

# What is lost is extrapolated along a power law, which takes this margin.
_MARGIN = 2


def probe_faces(problem: Problem, z: np.ndarray) -> Faces | None:
    """Along the axes through ``z``."""
    limits, dim = np.finfo(problem.dtype), problem.dim
    deepest = 1e-30 if limits.bits == 32 else 1e-150
    distances = np.array([limits.eps**NEAR, limits.eps ** (2 * NEAR), 2 * limits.eps, deepest], float)
    points = np.broadcast_to(z, (2, dim, len(distances), dim)).copy()
    points[:, np.arange(dim), :, np.arange(dim)] = np.array([1, -1])[:, None] * ndtri(distances)
    gaps = np.array([[deepest], [2 * limits.eps]])
    logs = problem.log_sizes(points.reshape(-1, dim), gaps).reshape(2, dim, len(distances), -1)
    near, nearer, last, deep = np.moveaxis(logs, 2, 0)
    with np.errstate(all="ignore"):
        singular = (nearer - near > 0.3) & (last - nearer > 0.1)
        resolved = np.where(singular, deep > last + 1, True).all(-1) & (deep < np.inf).all(-1)
        # For x**-a, f stops rising where the floats end, be that at the gap or at a limit of the measure.
        power, rise = (
            (nearer - near) / np.log(distances[0] / distances[1]),
            np.where(resolved[..., None], deep, last) - near,
        )
        lost = np.where(singular, np.exp(-rise * (1 - power) / power), 0)
    gaps = np.where(resolved & singular.any(-1), gaps, 2 * limits.eps)
    losses = _MARGIN * np.minimum(np.nan_to_num(lost, nan=1), 100).max(-1)
    return Faces._build(gaps=gaps, singular=singular.any(-1), losses=losses) if singular.any() else None
