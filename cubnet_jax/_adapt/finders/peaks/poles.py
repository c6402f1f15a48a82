"""A pole at one point inside the domain, which polar coordinates about it turn into a singular face."""

import numpy as np

from ...._maps.axes import KNOTS, Axes
from ...._maps.learnt import Map
from ...._maps.polar import Polar
from ...problem import Problem
from .modes import combined

_MOST_DIM = 6
# Each step of the search draws so many points for each axis, and moves to the best share of them.
_POINTS, _BEST, _MOST_STEPS = 32, 1 / 8, 80
# A pole is further than this from a face, and its power is the same in all directions to within the second number.
_INSIDE, _EVEN = 4.0, 0.05
# The radius is stretched until the integrand vanishes like this power of its probability; but by no more than the
# second number, or points would round onto the pole.
_ORDER, _MOST_SLOPE = 1.0, 2.3
# Far from the pole it vanishes too, although the measure is not centred there.
_OUTER_SLOPE = 2.0


def about_pole(problem: Problem, z: np.ndarray) -> tuple[Map, ...]:
    """Maps for a pole near z, or none if it is not one point."""
    dim, random, eps = problem.dim, problem.random, float(np.finfo(problem.dtype).eps)
    if not 1 < dim <= _MOST_DIM:
        return ()
    factor: np.ndarray = np.eye(dim) / 4
    for _ in range(_MOST_STEPS):
        steps = random.normal(size=(_POINTS * dim, dim)) @ factor.T
        logs = np.nan_to_num(problem.log_sizes(z + steps), nan=-np.inf).max(1)
        best = steps[np.argsort(-logs)[: int(_BEST * len(steps))]]
        z, factor = z + best.mean(0), np.linalg.cholesky(best.T @ best / len(best) * 2 + 0.02 * factor @ factor.T)
        if abs(z).max() > _INSIDE or np.linalg.cond(factor) > 1e3:
            return ()
        if abs(factor).max() < 64 * eps:
            break
    rays, radii = random.normal(size=(_POINTS, dim)), eps ** np.array([0.35, 0.6])
    far, near = combined(problem.log_sizes((z + radii[:, None, None] * rays).reshape(-1, dim))).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        powers = (near - far) / np.log(radii[0] / radii[1])
    if not (np.ptp(powers) < _EVEN < powers.mean() < dim):
        return ()
    levels, slope = np.tile(KNOTS, (dim, 1)), min(np.sqrt((1 + _ORDER) / (1 - powers.mean() / dim)), _MOST_SLOPE)
    levels[0] += (_OUTER_SLOPE - 1) * np.logaddexp(0, KNOTS) - (slope - 1) * np.logaddexp(0, -KNOTS)
    return Polar._build(centre=z), Axes._build(levels=levels)
