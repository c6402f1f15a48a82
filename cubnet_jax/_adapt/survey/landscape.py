"""Where |f| has its mass: a screening at random points, and the peaks with a sample from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._engine.bound.known import KnownRegions
from ..._engine.budget import power_of_two
from ..problem import Problem
from ..sizes import FEW_POINTS, MANY_POINTS, SAMPLE_SHARE
from . import mixtures
from .climb import Peak
from .mixtures import Component
from .particles import EVEN, Particles, normal_net

# A screening has at most so many points for each dimension.
_PER_AXIS = 128
# Samples come from components that are wider by this over the root of the dimension, which costs the same in any.
WIDE = 0.7


class KnownPeaks(NamedTuple):
    """Their shapes in normal coordinates, and a region for each."""

    shapes: list[Component]
    regions: KnownRegions

    def between(self, axis: int, scores: np.ndarray) -> np.ndarray:
        """Which may fall between nodes at these rising scores. Within two widths, a grid sums a peak to 2%."""
        modes = np.array([one.mean[axis] for one in self.shapes])
        widths = np.array([1 / np.linalg.norm(np.linalg.inv(one.factor)[:, axis]) for one in self.shapes])
        return np.diff(scores, prepend=-np.inf, append=np.inf)[np.searchsorted(scores, modes)] > 2 * widths

    def under(self, log_density: Callable[[np.ndarray], np.ndarray], witnesses: Particles) -> KnownRegions:
        """As the points of a map see them: by its density at the mode, or over the witnesses that lie in the peak."""
        at_modes = log_density(np.array([one.mean for one in self.shapes])) + [one.log_volume for one in self.shapes]
        inside = np.array([one.distance(witnesses.z) ** 2 < 2 * len(one.mean) for one in self.shapes])
        over_all = inside @ np.exp(witnesses.log_volumes + log_density(witnesses.z))
        return self.regions._replace(probabilities=np.fmax(np.exp(np.minimum(at_modes, 0)), over_all))


class Landscape(NamedTuple):
    """Without peaks, the screening stands for both other samples."""

    screening: Particles
    witnesses: Particles  # from the measure and from every peak, however light. They show what a fit leaves out.
    particles: Particles  # the sample that follows |f| best
    peaks: tuple[Peak, ...] = ()
    components: tuple[Component, ...] = ()  # the measure, and then one for each peak, with their shares of |f|
    fit: float = 1.0  # of those to the particles: one over the mean square of the weights that they would give

    def regions(self, problem: Problem) -> KnownRegions:
        """The peaks, as plain points see them. Each one's mass is its volume times its height.

        A narrow peak stands above its surroundings. A wide one lies in a tail, and counts if f there is far above all
        that the screening saw.
        """
        shapes = [peak.shape for peak in self.peaks]
        z = np.concatenate([one.mean + np.array([[0], [5], [-5]]) * one.factor[:, -1] for one in shapes])
        signs, logs = problem.signs_and_logs(z)
        top, *sides = np.nan_to_num(signs * problem.from_logs(logs)).reshape(len(shapes), 3, -1).swapaxes(0, 1)
        narrow = np.array([[one.widths.min() < 0.5] for one in shapes])  # so that five widths are no far tail
        usual = problem.from_logs(self.screening.logs).max(0)
        background = np.where(abs(sides[0]) < abs(sides[1]), *sides)  # towards a face or a tail, f may go on rising
        heights = np.where(narrow, abs(top - background), np.maximum(abs(top) - 10 * usual, 0))
        volumes = np.exp(np.minimum([one.log_volume for one in shapes], 0))
        return KnownRegions(volumes, heights * volumes[:, None])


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
        return Landscape(screening, particles, particles, tuple(peaks), tuple(components), fit)

    best = first = weighed([Component.standard(problem.dim), *(peak.shape for peak in peaks)])
    # A skewed peak has its mean away from its mode, by more the more dimensions it has.
    for _ in range(2):
        if best.fit < EVEN:
            moved = mixtures.fitted(list(best.components), best.particles.z, best.particles.tempered(), fixed=1)
            best = max(best, weighed(moved), key=lambda landscape: landscape.fit)
    return best._replace(witnesses=first.particles)


def widened(components: list[Component], widening: float) -> list[Component]:
    """All but the first, which is the measure, by this over the root of the dimension."""
    factor = 1 + widening / len(components[0].mean) ** 0.5
    return [components[0], *(one._replace(widths=factor * one.widths) for one in components[1:])]


def sample_about(problem: Problem, components: list[Component]) -> Particles:
    """Equally from all components, widened."""
    proposal = [one._replace(share=1 / len(components)) for one in widened(components, WIDE)]
    z = mixtures.draw(proposal, normal_net(problem))
    return Particles.at(problem, z, mixtures.log_density(proposal, z))
