"""Weighted points that stand for |f| in a rare event."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...._maps.blend import SLOTS, Blend
from ...coordinates import Rare
from ...problem import Problem
from . import clusters

ROUNDS, _LEAST_HITS = 3, 8


class Population(NamedTuple):
    """Points in normal coordinates where f is not zero."""

    z: np.ndarray
    values: np.ndarray  # (n, entries): |f|
    log_volumes: np.ndarray  # the part of the measure that each stands for

    @property
    def sizes(self) -> np.ndarray:
        """The logarithm of one size for all entries, each over its own integral."""
        totals = np.exp(self.log_volumes) @ self.values
        return np.log(self.values @ (1 / np.where(totals > 0, totals, np.inf)) + 1e-300)

    @property
    def logs(self) -> np.ndarray:
        return self.sizes + self.log_volumes

    @property
    def weights(self) -> np.ndarray:
        return softmax(self.logs)

    def whole(self) -> Rare:
        volumes = np.exp(self.log_volumes)
        return Rare(volumes.sum()[None], (volumes @ self.values)[None], beyond_edges=True)

    def uncovered(self, log_densities: np.ndarray) -> Rare:
        """The points that are seldom met under a density, given over that of the measure."""
        excess = self.sizes - log_densities
        bare = excess > np.log(clusters.CONTRAST) + self.weights @ excess
        volumes = self.log_volumes[bare]
        return Rare(np.exp(volumes + log_densities[bare]), np.exp(volumes)[:, None] * self.values[bare])


def sizes_at(problem: Problem, z: np.ndarray) -> np.ndarray:
    """|f| for each entry, and zero where it is not finite."""
    return np.nan_to_num(np.exp(problem.log_sizes(z)), posinf=0)


def hits_at(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Where f is not zero."""
    return sizes_at(problem, z).max(1, initial=0) > 0


def populate(problem: Problem, start: Blend, basis: np.ndarray, rank: int, count: int) -> Population | None:
    """Rounds of so many points, each from a fit to all before. They are weighted as draws from the mean density.

    The fits are in the coordinates of the first ``rank`` columns of ``basis``.
    """
    blends, z, values = [start], np.zeros((0, problem.dim)), np.zeros((0, len(problem.eps)))
    while True:
        normals = np.split(
            problem.random.normal(size=(count, problem.dim)), np.cumsum(blends[-1].slots) * count // SLOTS
        )
        new = np.concatenate(list(map(clusters.Cluster.placed, clusters.components(blends[-1]), normals)))
        sizes = sizes_at(problem, new @ basis.T)
        z, values = np.concatenate([z, new[sizes.any(1)]]), np.concatenate([values, sizes[sizes.any(1)]])
        if len(z) < _LEAST_HITS:
            return None
        densities = np.logaddexp.reduce([clusters.log_ratios(clusters.components(one), z) for one in blends])
        found = Population(z, values, -densities - np.log(count))
        if len(blends) == ROUNDS:
            return found._replace(z=z @ basis.T)
        blends.append(clusters.covering(z[:, :rank], found.logs, found.sizes, problem.random))
