"""Where |f| has its mass: a screening at random points, and the peaks with a sample from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._engine.bound.known import KnownRegions
from ..._engine.budget import power_of_two
from ..._maps.learnt import Map
from ..problem import Problem
from ..sizes import CONTRAST, FEW_POINTS, MANY_POINTS, SAMPLE_SHARE
from . import mixtures
from .climb import Peak
from .mixtures import Component
from .particles import EVEN, Particles, normal_net

# A screening has at most so many points for each dimension.
_PER_AXIS = 128
# Samples come from components that are wider by this over the root of the dimension, which costs the same in any.
WIDE = 0.7
# So many widths from its top, a normal peak has fallen below rounding.
_FOOT = 9


class Landscape(NamedTuple):
    """Without peaks, the screening is also the best sample."""

    screening: Particles
    particles: Particles  # the best sample of |f|
    peaks: tuple[Peak, ...] = ()
    components: tuple[Component, ...] = ()  # the measure, and then one for each peak, with their shares of |f|
    fit: float = 1.0  # of those to the particles: one over the mean square of the weights that they would give
    # From `measured`, for each peak and each entry.
    masses: np.ndarray = np.zeros((0, 1))
    backgrounds: np.ndarray = np.zeros((0, 1))  # |f| beside it

    @property
    def regions(self) -> KnownRegions:
        """The peaks, as plain points see them."""
        return KnownRegions(np.exp(np.minimum([peak.shape.log_volume for peak in self.peaks], 0)), self.masses)

    def measured(self, problem: Problem) -> "Landscape":
        """Each peak's mass is its volume times its height.

        A narrow peak stands above its surroundings. A wide one lies in a tail, and counts if f there is far above all
        that the screening saw.
        """
        if not self.peaks:
            return self._replace(masses=np.zeros((0, len(problem.eps))))
        shapes = [peak.shape for peak in self.peaks]
        z = np.concatenate([one.mean + np.array([[0], [_FOOT], [-_FOOT]]) * one.factor[:, -1] for one in shapes])
        signs, logs = problem.signs_and_logs(z)
        top, *sides = np.nan_to_num(signs * problem.from_logs(logs)).reshape(len(shapes), 3, -1).swapaxes(0, 1)
        narrow = np.array([[_FOOT * one.widths.min() < 2.5] for one in shapes])
        usual = problem.from_logs(self.screening.logs).max(0)
        heights = np.where(narrow, abs(top - sum(sides) / 2), np.maximum(abs(top) - 10 * usual, 0))
        backgrounds = np.where(narrow, np.max(np.abs(sides), 0), 0)
        return self._replace(masses=heights * self.regions.probabilities[:, None], backgrounds=backgrounds)

    def left_out(self, problem: Problem, fitted: Map, magnitude: np.ndarray) -> list[KnownRegions]:
        """The points of the screening, and the peaks, where a fitted map seldom goes."""
        screened = self.screening.left_out(problem, fitted.log_density(self.screening.z), magnitude)
        if not len(self.masses):
            return [screened]
        normals = problem.random.normal(size=(FEW_POINTS, problem.dim))
        shares = np.array([_share_on(peak.shape, fitted, normals) for peak in self.peaks])
        bare = shares * fitted.cost < 1 / CONTRAST
        return [screened, KnownRegions(shares[bare], self.masses[bare])]


def _share_on(peak: Component, fitted: Map, normals: np.ndarray) -> float:
    """Of a map's points: the ratio of its density to the peak's, where the peak has its mass."""
    z = peak.placed(normals)
    return float(np.exp(min(np.median(fitted.log_density(z) - peak.log_density(z)), 0)))


def thorough(problem: Problem) -> float:
    """The evaluations beyond which the screening grows no more."""
    return min(MANY_POINTS, _PER_AXIS * problem.dim) / SAMPLE_SHARE


def screen(problem: Problem) -> Particles:
    count = power_of_two(max(SAMPLE_SHARE * min(problem.budget.left, thorough(problem)), FEW_POINTS))
    return Particles.at(problem, problem.random.normal(size=(count, problem.dim)), 0.0)


def weigh_peaks(problem: Problem, screening: Particles, peaks: list[Peak]) -> Landscape:
    """Measure their shares by importance sampling."""

    def weighed(components: list[Component]) -> Landscape:
        particles, fit = sample_about(problem, components), 1.0
        if particles.share:
            components = mixtures.reweighed(components, particles.z, particles.weights)
            ratios = (
                particles.log_sizes - logsumexp(particles.log_weights) - mixtures.log_density(components, particles.z)
            )
            fit = float(1 / (particles.weights @ np.exp(np.minimum(ratios, 100))))
        return Landscape(screening, particles, tuple(peaks), tuple(components), fit)

    best = weighed([Component.standard(problem.dim), *(peak.shape for peak in peaks)])
    # A skewed peak has its mean away from its mode, by more the more dimensions it has.
    for _ in range(2):
        if best.fit < EVEN:
            moved = mixtures.fitted(list(best.components), best.particles.z, best.particles.tempered(), fixed=1)
            best = max(best, weighed(moved), key=lambda landscape: landscape.fit)
    return best


def widened(components: list[Component], widening: float) -> list[Component]:
    """All but the first, which is the measure, by this over the root of the dimension."""
    factor = 1 + widening / len(components[0].mean) ** 0.5
    return [components[0], *(one._replace(widths=factor * one.widths) for one in components[1:])]


def sample_about(problem: Problem, components: list[Component]) -> Particles:
    """Equally from all components, widened."""
    proposal = [one._replace(share=1 / len(components)) for one in widened(components, WIDE)]
    z = mixtures.draw(proposal, normal_net(problem))
    return Particles.at(problem, z, mixtures.log_density(proposal, z))
