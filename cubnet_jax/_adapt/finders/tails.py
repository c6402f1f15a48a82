"""Mass so far out in normal coordinates that a run hardly reaches it."""

from collections.abc import Iterator

import numpy as np

from ..candidate import Candidate
from ..coordinates import Rare
from ..problem import Problem
from .base import MapFinder

# The normal scores that are looked at. Values there count as unseen from this many times the mean of |f|, or its range.
_FAR, _CONTRAST = np.arange(4.75, 8.1, 0.25), 30
_LEAST_POINTS, _MOST_POINTS = 64, 3072


class Tails(MapFinder):
    """Beyond a kink or a jump f may be anything, whatever it is at all points of a run."""

    share, audits = 1 / 8, True

    def propose(self) -> Iterator[Candidate]:
        traits, plain = self.problem.traits, self.race.baseline
        self.done |= any(one.coordinates.aimed for one in self.race.candidates)
        if traits.gaussian and not (traits.smooth or traits.scaled or self.done) and self.budget.left >= _LEAST_POINTS:
            self.done = True
            self.race.plain.rare.append(far_mass(self.problem, plain, self.budget.left))
        yield from ()


def far_mass(problem: Problem, candidate: Candidate, evaluations: int) -> Rare:
    """From wide random points and, if the evaluations allow, from a line along each axis."""
    dim, sampler, width = problem.dim, problem.sampler(candidate.maps), 1 + 2 / problem.dim**0.5
    points, t = max(evaluations // sampler.cost - sampler.multiple, 1), np.concatenate([_FAR, -_FAR])
    axes = np.arange(dim if 2 * dim * len(t) <= points else 0)
    lines = np.repeat(problem.random.normal(size=(len(axes), 1, dim)) / 2, len(t), 1)
    lines[axes, :, axes] = t
    count = min(points - len(axes) * len(t), _MOST_POINTS)
    wide = np.clip(width * problem.random.normal(size=(count, dim)), -_FAR[-1], _FAR[-1])
    along = np.tile(np.exp(-t * t / 2) * (_FAR[1] - _FAR[0]) / np.sqrt(2 * np.pi), len(axes))
    around = np.exp(dim * np.log(width) - (1 - width**-2) * (wide**2).sum(1) / 2) / len(wide)
    values = problem.entries(sampler.at(np.concatenate([lines.reshape(-1, dim), wide]).T))
    with np.errstate(all="ignore"):
        deviations = abs(problem.centred(values) - candidate.sample.mean)
        usual = np.fmin(candidate.sample.magnitude / abs(values), candidate.coordinates.span / deviations)
        excess = np.nan_to_num(np.maximum(1 - _CONTRAST * usual, 0) * deviations, posinf=0)
    chances, kept = np.concatenate([along, around]), excess.any(1)
    return Rare(chances[kept], (chances[:, None] * excess)[kept], beyond_edges=True)
