"""A pole at one point inside the domain, which polar coordinates about it turn into a singular face."""

import numpy as np

from ...._maps.polar import Polar
from ...problem import Problem
from .modes import combined

_MOST_DIM = 6
# Each step of the search draws so many points for each axis, and moves to the best share of them.
_POINTS, _BEST, _MOST_STEPS = 32, 1 / 8, 80
# A pole is further than this from a face, and its power is the same in all directions to within the second number.
_INSIDE, _EVEN = 4.0, 0.05


def about_pole(problem: Problem, z: np.ndarray) -> Polar | None:
    """For a pole near z, if it is one point."""
    dim, random, eps = problem.dim, problem.random, float(np.finfo(problem.dtype).eps)
    if not 1 < dim <= _MOST_DIM:
        return None
    factor: np.ndarray = np.eye(dim) / 4
    for _ in range(_MOST_STEPS):
        steps = random.normal(size=(_POINTS * dim, dim)) @ factor.T
        logs = np.nan_to_num(problem.log_sizes(z + steps), nan=-np.inf).max(1)
        best = steps[np.argsort(-logs)[: int(_BEST * len(steps))]]
        z, factor = z + best.mean(0), np.linalg.cholesky(best.T @ best / len(best) * 2 + 0.02 * factor @ factor.T)
        if abs(z).max() > _INSIDE or np.linalg.cond(factor) > 1e3:
            return None
        if abs(factor).max() < 64 * eps:
            break
    rays, radii = random.normal(size=(_POINTS, dim)), eps ** np.array([0.35, 0.6])
    far, near = combined(problem.log_sizes((z + radii[:, None, None] * rays).reshape(-1, dim))).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        powers = (near - far) / np.log(radii[0] / radii[1])
    if not (np.ptp(powers) < _EVEN < powers.mean() < dim):
        return None
    return Polar._build(centre=z)
