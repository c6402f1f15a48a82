"""An f that is zero but for a rare event."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import log_ndtr

from ...._maps.learnt import Map
from ...._maps.rotation import Rotation
from ...budget import GRADIENT, power_of_two
from ...candidate import Candidate
from ...coordinates import Coordinates, Rare
from ...race import Idea
from ..base import MapFinder
from . import aiming, clusters
from .aiming import Pencil
from .level import BLOCK, KEPT, STEPS, Level, has_level, readings, switches_at
from .population import ROUNDS, Population, hits_at, populate

# An event is rare if at most this share of so many points meets it.
_RARE, _TRIED = 1 / 64, 512
# It starts once it has the first number to spend, and takes no more than the second.
_LEAST, _MOST = 2**13, 2**16
# Half of the walkers start from hits this many times as far out, in regions that the level may not lead to.
_WIDTH = 3.5
# Binary digits for each doubling: a blend is not smooth, and an edge that is not followed leaves less again.
_RAY_RATE, _POINT_RATE = 0.7, 0.55
# Directions that hold less than this share of the normals of the edge are left alone, where a fit would add only noise.
_IDLE = 1e-4
# A direction with less than this times the least share is noise. Turning onto it would mix f's own axes for nothing.
_CLEAR = 4


class RareEvents(MapFinder):
    """Finds the event once, and aims rays at it. Where they do not serve, or once they fail, it aims points."""

    share, audits = 0.35, True

    def propose(self) -> Iterator[Candidate]:
        if self.done or self.budget.left < _LEAST or not self.race.started or not has_level(self.problem):
            return
        # Else a whole replicate would hardly be zero, or the mean so small a part of the range.
        plain = self.race.baseline
        if not np.all(plain.sample.magnitude <= 2 * _RARE * self.race.plain.span):
            return
        self.done, allowance = True, min(self.budget.left, _MOST)
        if (found := self._event(allowance)) is None:
            return
        level, population, lines = found
        whole = population.whole()
        self.race.plain.rare.append(whole)
        self.race.findings.append(f"f is zero but for an event of probability about {whole.chances[0]:.1g}")
        points = partial(self._points, population, lines)
        if (rays := self._rays(level, population, lines)) is not None:
            self.race.ideas.append(Idea(lambda: rays.coordinates.credit < 0, _LEAST / 8, points))
        yield rays or points()

    def _event(self, allowance: int) -> tuple[Level, Population, Pencil] | None:
        problem, random = self.problem, self.problem.random
        if hits_at(problem, random.normal(size=(_TRIED, problem.dim))).mean() > _RARE:
            return None
        walkers = max(power_of_two(allowance / (4 * GRADIENT * STEPS)), BLOCK)
        z = random.normal(size=(_TRIED, problem.dim)) * _WIDTH
        z = z[np.argsort(~hits_at(problem, z), kind="stable")[:walkers]]
        z[::2] = random.normal(size=z[::2].shape)
        hits, values = hits_at(problem, z), switches_at(problem, z)
        for level in readings(problem, values, hits)[:2]:
            if level.holds(values)[::2].mean() > 0.25:
                continue
            ends, normals = level.walk(z)
            if len(ends) < KEPT:
                continue
            # The law of the event differs from the measure mostly along the normals of its edge.
            _, sizes, basis = np.linalg.svd(normals.T @ normals)
            rank = max(int(np.sum(sizes > _IDLE * sizes[0])), 2)
            rank, basis = min(rank, problem.dim) if rank <= clusters.RANK else problem.dim, basis.T
            start = clusters.fit(ends @ basis[:, :rank], np.full(len(ends), 1 / len(ends)), random, KEPT / 3)
            count = max(min(allowance // 12, self.budget.left // (ROUNDS + 2)) // BLOCK, 1) * BLOCK
            if (population := populate(problem, clusters.blended(start), basis, rank, count)) is not None:
                return level, population, Pencil(_towards(population, basis, sizes, rank), rank)
        return None

    def _rays(self, level: Level, population: Population, lines: Pencil) -> Candidate | None:
        """Parallel or from the origin, where the mass along them is known; or else from within the event."""
        problem, weights = self.problem, population.weights
        if problem.dim == 1:
            return None
        drawn = population.z[problem.random.choice(len(weights), 8 * aiming.RAYS, p=weights)]
        for centre in None, np.zeros(problem.dim), weights @ population.z:
            pencil = lines._replace(centre=centre)
            if (crossing := aiming.crossing(level, pencil, drawn)) is not None:
                break
        else:
            return None
        scores, tilts = pencil.scores(population.z), pencil.log_weights(population.z)
        # The mass on a line is about that beyond a point of the event on it.
        masses = log_ndtr(scores[:, 0] * (1 if crossing.inner == level.positive else -1)) + tilts
        blend = clusters.covering(scores[:, 1:], population.logs, population.sizes + masses, problem.random, 1)
        densities = clusters.log_ratios(clusters.components(blend), scores[:, 1:]) - masses
        crossing = aiming.with_nodes(crossing, level, np.ptp(population.sizes + tilts) < 1e-3, True)
        return self._aimed((*pencil.maps, blend, crossing), population.uncovered(densities))

    def _points(self, population: Population, lines: Pencil) -> Candidate:
        z = lines.scores(population.z)
        blend = clusters.covering(z, population.logs, population.sizes, self.problem.random)
        densities = clusters.log_ratios(clusters.components(blend), z)
        return self._aimed((lines.rotation, blend), population.uncovered(densities))

    def _aimed(self, maps: tuple[Map, ...], uncovered: Rare) -> Candidate:
        coordinates = Coordinates(maps, False, [uncovered], aimed=True)
        candidate = self.piloted(coordinates, min(self.budget.left / 2, _MOST / 8))
        candidate.rate = _RAY_RATE if coordinates.follows_edges else _POINT_RATE
        return candidate


def _towards(population: Population, basis: np.ndarray, sizes: np.ndarray, rank: int) -> Rotation:
    """Axes towards the event, and then along the columns of the basis whose ``sizes`` stand out."""
    weights = population.weights
    mean, rank = weights @ population.z @ basis * (np.arange(len(basis)) < rank), min(rank, clusters.RANK)
    if (rest := mean[rank:]).any():  # as James and Stein would, since most of it is noise
        rest *= max(1 - len(rest) * (weights @ weights) / (rest @ rest), 0)
    chosen = (sizes > _CLEAR * abs(sizes[-1])) | (len(basis) <= clusters.RANK)
    chosen[np.argmax(abs(mean[:rank]))] = False
    others = basis[:, chosen][:, :rank]
    q, r = np.linalg.qr(np.column_stack([basis @ mean, others]))
    return Rotation.onto(q * np.where(np.diag(r) < 0, -1, 1))
