"""Mass so far out in normal coordinates that a run hardly reaches it."""

import numpy as np
from scipy.special import softmax

from ..._engine.bound.known import KnownRegions
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import CONTRAST, LINES, MANY_POINTS

# The normal scores that are looked at along each axis: from about one point in a million to the last float.
_FAR = np.arange(4.75, 8.1, 0.25)


def far_mass(problem: Problem, coordinates: Coordinates, evaluations: int) -> KnownRegions:
    """From wide random points and, if the evaluations allow, from a line along each axis.

    A value there counts as far as it stands out from the mean of |f|, or from its range, in the samples so far.
    """
    dim, sampler, sample = problem.dim, problem.sampler(coordinates.maps), coordinates.largest
    assert sample is not None
    points, t = max(evaluations // sampler.cost - sampler.multiple, 1), np.concatenate([_FAR, -_FAR])
    axes = np.arange(dim if 2 * dim * len(t) <= points else 0)
    lines = np.repeat(problem.random.normal(size=(len(axes), 1, dim)) / 2, len(t), 1)
    lines[axes, :, axes] = t
    count, width = min(points - len(axes) * len(t), 3 * MANY_POINTS), 1 + 2 / dim**0.5
    wide = np.clip(width * problem.random.normal(size=(count, dim)), -_FAR[-1], _FAR[-1])
    along = np.tile(np.exp(-t * t / 2) * (_FAR[1] - _FAR[0]) / np.sqrt(2 * np.pi), len(axes))
    around = np.exp(dim * np.log(width) - (1 - width**-2) * (wide**2).sum(1) / 2) / len(wide)
    values = problem.entries(sampler.at(np.concatenate([lines.reshape(-1, dim), wide]).T))
    with np.errstate(all="ignore"):
        deviations = abs(problem.centred(values) - sample.mean)
        usual = np.fmin(sample.magnitude / abs(values), coordinates.span / deviations)
        excess = np.nan_to_num(np.maximum(1 - CONTRAST * usual, 0) * deviations, posinf=0)
    probabilities, kept = np.concatenate([along, around]), excess.any(1)
    return KnownRegions.of_pieces(probabilities[kept], (probabilities[:, None] * excess)[kept])


def past_overflow(problem: Problem, through: np.ndarray) -> np.ndarray:
    """The share of each entry that lies where f overflows, on the lines ``through`` a point. A fit takes that for zero.

    The tail is taken to be as heavy as Cauchy's, which holds z times its density.
    """
    shares, dim = np.zeros(len(problem.eps)), problem.dim
    if not problem.traits.gaussian or problem.traits.scaled:
        return shares
    end = (-2 * np.log(np.finfo(problem.dtype).smallest_subnormal)) ** 0.5  # of the measure's density
    ends = np.where(np.eye(dim, dtype=bool), np.array([-end, end])[:, None, None], through).reshape(-1, dim)
    t = np.linspace(-end, end, 2 * LINES)
    for axis in np.unique(np.flatnonzero(~(problem.log_sizes(ends) < np.inf).all(1)) % dim):
        logs = problem.log_sizes(np.where(np.arange(dim) == axis, t[:, None], through)) - (t * t / 2)[:, None]
        lost = ~(logs < np.inf)
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(softmax(np.where(lost, -np.inf, logs), 0))
        shares += abs(t) / (t[1] - t[0]) @ (masses * (np.roll(lost, 1, 0) | np.roll(lost, -1, 0)))
    return shares
