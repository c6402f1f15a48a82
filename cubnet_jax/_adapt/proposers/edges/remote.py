"""Edges so far out that the points of a map for the likelier edges seldom come near them.

Every line of a cut may cross such an edge, and yet only those far to one side cross it where it has any weight.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...._engine.bound.known import KnownRegions
from ...._engine.edges.jumps import REACH
from ...._engine.edges.surfaces import Landing
from ...._maps.cascade import Cascade
from ...._maps.learnt import Map, total_cost
from ...._maps.split import Split
from ...problem import Problem
from ...sizes import LINES, MANY_POINTS


class Planes(NamedTuple):
    """The tangent planes of the edges of f at some walkers, in normal coordinates."""

    feet: np.ndarray  # (planes, dim): the point of each that is nearest to the origin
    aims: np.ndarray  # the switch of each
    direction: np.ndarray  # of the lines of the cuts

    @classmethod
    def at(cls, landing: Landing, kept: np.ndarray, aims: np.ndarray, direction: np.ndarray) -> "Planes":
        normals, z = np.asarray(landing.normal[kept], float), np.asarray(landing.z[kept], float)
        return cls((z * normals).sum(1, keepdims=True) * normals, aims[kept], direction)

    def remote(self, problem: Problem, maps: tuple[Map, ...]) -> list[KnownRegions]:
        """What lies beyond those that the points of these maps seldom reach; nothing if there are none."""
        if isinstance(follower := maps[-1], Cascade | Split):
            offsets = np.where(np.isin(self.aims, follower.owners)[:, None], 0, self.feet)
        else:
            offsets = self.feet - np.outer(self.feet @ self.direction, self.direction)
        probabilities = ndtr(-np.linalg.norm(offsets, axis=1))
        chosen = np.flatnonzero((probabilities * MANY_POINTS < 1) & (np.linalg.norm(self.feet, axis=1) < REACH))
        if not len(chosen):
            return []
        chosen = chosen[:: len(chosen) // LINES + 1]
        aims = self.aims[chosen]
        masses = _masses(problem, self.feet[chosen]) / np.bincount(aims)[aims, None]
        regions = KnownRegions(probabilities[chosen] / total_cost(maps), masses)
        return [KnownRegions.joined([regions], len(problem.eps))] if masses.any() else []


def _masses(problem: Problem, feet: np.ndarray) -> np.ndarray:
    """For each plane, the second difference of f across it, times the probability beyond.

    That is taken at a fresh point of the plane, so an edge that needs a second rare condition holds nothing.
    """
    depths = np.linalg.norm(feet, axis=1, keepdims=True)
    normals, z = feet / depths, problem.random.normal(size=feet.shape)
    centres = feet + z - (z * normals).sum(1, keepdims=True) * normals
    # Most of a normal tail lies within one over its depth.
    signs, logs = problem.signs_and_logs(np.concatenate([centres + side * normals / depths for side in (-1, 0, 1)]))
    inner, middle, outer = np.split(np.nan_to_num(signs) * problem.from_logs(logs), 3)
    return abs(inner - 2 * middle + outer) * ndtr(-depths)
