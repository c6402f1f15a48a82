"""Maps onto the peaks and the singular faces that the survey has found."""

import math
from collections.abc import Iterator

import numpy as np

from ...._engine.bound.known import KnownRegions
from ...._maps.faces import Faces
from ...._maps.learnt import Map
from ...._maps.mixture import Mixture
from ...candidate import Candidate
from ...coordinates import Coordinates
from ...design.nodes import LINE_POINTS
from ...problem import Problem
from ...sizes import FAST_RATE, LEAST_SEARCH, MANY_POINTS, MOST_FAN, SAMPLE_SHARE
from ...survey import mixtures
from ...survey.landscape import WIDE, Landscape, sample_about, widened
from ...survey.mixtures import MOST_FITTED, Component
from ...survey.particles import CONCENTRATED, EVEN
from ...survey.peaks import MAX_DIM
from ...survey.survey import RENEWAL, Survey
from ..base import Brief, Proposer
from .marginals import marginal_axes
from .profiles import product_axes
from .transport import FULL_FIT, LEAST_FIT, fit_transport

# Below this `Landscape.fit`, normal components do not suit the peaks.
_POOR_FIT = 0.8
# The widening of a mixture that hugs its peaks, as `WIDE` is that of one that allows for their tails.
_NARROW = 0.2
# The least share that a background is taken to have, and so the most that a mixture's weights can be.
_LEAST_BACKGROUND = 0.01


class Peaks(Proposer):
    """The maps that need no further sample: a stretch of each axis if f is a product, and else normal mixtures."""

    share = 0.5
    urgent = True

    def __init__(self) -> None:
        self.facts: tuple[object, ...] = ()  # those of the survey at its last attempt
        self.granted = 0.0  # to that attempt; infinite once it has ended

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        landscape, granted = survey.landscape, survey.budget.left
        if landscape is None or not landscape.particles.share:
            return
        facts = (landscape.particles, survey.known_faces is None)
        if facts == self.facts and granted <= RENEWAL * self.granted:
            return
        self.facts, self.granted = facts, granted
        yield from self._candidates(survey, landscape, SAMPLE_SHARE * granted)
        self.granted = math.inf

    def _candidates(self, survey: Survey, landscape: Landscape, pilot: float) -> Iterator[Candidate]:
        problem, entrance, peaks = survey.problem, _entrance(survey), landscape.peaks
        # On one axis a mixture serves a peak, and a sparse grid an infinite range, for less.
        reasons = [bool(peaks), problem.traits.unbounded]
        if entrance or (any(reasons) if problem.dim > 1 else all(reasons)):
            means = np.reshape([peak.shape.mean for peak in peaks], (-1, problem.dim))
            if axes := product_axes(problem, landscape.particles.heaviest, means, _gaps(survey)):
                survey.findings.append("Each axis was given the centre, scale and decay that f has along it")
                candidate = _audited(survey, (*entrance, axes), pilot)
                candidate.rate = FAST_RATE  # what is left is a sum of functions of one axis, which Sobol' stratifies
                yield candidate
                if candidate.coordinates.sound:
                    return
        if peaks:
            measure, *fits = landscape.components
            components = [measure, *sorted(fits, key=lambda one: -one.share)[: MOST_FAN - 1]]
            # One small peak with no background keeps the rim of its component beyond the reach of nodes.
            lone = len(peaks) == 1 and peaks[0].shape.log_volume < -np.log(LINE_POINTS)
            smooth = lone and measure.share < _LEAST_BACKGROUND / 10 and landscape.fit >= _POOR_FIT and not entrance
            yield _on_mixture(survey, components, _NARROW, pilot, smooth)
            yield _on_mixture(survey, components, WIDE, pilot)


class Transports(Proposer):
    """One map that follows a skewed, curved or heavy-tailed mode, for a posterior or a logarithm."""

    share = 0.5
    urgent = True

    def __init__(self) -> None:
        self.granted = 0  # to its last attempt

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, landscape, granted = survey.problem, survey.landscape, survey.budget.left
        if landscape is None or not problem.traits.scaled or problem.dim > MAX_DIM:
            return
        for_fit = granted * (1 - 2 * SAMPLE_SHARE)  # the rest is for its pilot and its audit
        renewed = for_fit >= LEAST_FIT and granted > RENEWAL * self.granted
        if renewed and _needs_transport(survey, landscape, brief):
            self.granted = granted
            if transport := fit_transport(problem, landscape, for_fit):
                yield _audited(survey, (transport,), SAMPLE_SHARE * granted)


class SampledPeaks(Proposer):
    """Maps that are fitted to many samples of |f|, where nothing simpler serves. They need no gradient."""

    share = 0.5
    advance = math.inf

    def __init__(self) -> None:
        self.granted = 0  # to its last attempt

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, landscape, granted = survey.problem, survey.landscape, survey.budget.left
        if landscape is None or not _needs_samples(survey, landscape, brief.leader.coordinates):
            return
        first = not self.granted and granted >= (MANY_POINTS if brief.last else LEAST_SEARCH)
        # A fit whose samples were short of their full size is made again once they can be far larger.
        larger = 0 < self.granted < min(LEAST_SEARCH / SAMPLE_SHARE, SAMPLE_SHARE * granted)
        if not (first or larger):
            return
        self.granted, entrance, pilot = granted, _entrance(survey), SAMPLE_SHARE * granted
        yield _audited(survey, (*entrance, marginal_axes(problem, landscape.particles, _gaps(survey))), pilot)
        if not entrance and 0 < len(landscape.peaks) < MOST_FITTED and problem.dim <= MOST_FAN:
            yield _on_mixture(survey, _refined(survey, list(landscape.components)), _NARROW, pilot)


def _is_settled(survey: Survey, leader: Coordinates) -> bool:
    """What looks like a peak is often the far side of an edge. And a sound map that levels f leaves nothing to fit."""
    levelled = any(one.sound and any(each.misfit for each in one.maps) for one in survey.sampled)
    return leader.sees_past_edges or levelled


def _needs_transport(survey: Survey, landscape: Landscape, brief: Brief) -> bool:
    """At once where simpler maps fail. Where they are only uneven, once the run is worth as much as the fit."""
    if _needs_samples(survey, landscape, brief.leader.coordinates):
        return True
    uneven = (landscape.fit if landscape.peaks else landscape.particles.share) < EVEN
    repaid = brief.target.reused or brief.target.evaluations >= FULL_FIT
    return uneven and repaid and not _is_settled(survey, brief.leader.coordinates)


def _needs_samples(survey: Survey, landscape: Landscape, leader: Coordinates) -> bool:
    if _is_settled(survey, leader) or not landscape.particles.share:
        return False
    if survey.known_faces:
        return True
    if landscape.peaks:
        return landscape.fit < _POOR_FIT or not leader.sound or leader.tails.heavy
    return survey.plain.unbounded or survey.plain.tails.failed or landscape.particles.share < 2 * CONCENTRATED


def _refined(survey: Survey, components: list[Component]) -> list[Component]:
    """Population Monte Carlo: each fresh sample adds components where they lack most, and moves them all."""
    for _ in range(12):
        sample = sample_about(survey.problem, components)
        if not sample.share:
            continue
        weights = sample.tempered()
        components = mixtures.fitted(components, sample.z, weights, fixed=1)
        for _ in range(min(2, MOST_FITTED + 1 - len(components))):
            components = mixtures.grown(components, sample.z, sample.log_sizes, weights, fixed=1)
    return components


def _on_mixture(
    survey: Survey, components: list[Component], widening: float, pilot: float, smooth: bool = False
) -> Candidate:
    """The first of the components is the measure, whose share is that of the background."""
    measure, *fits = widened(components, widening)
    shares = np.array([one.share for one in fits])
    boost = max(1, (1 - measure.share) / max(measure.share, _LEAST_BACKGROUND))
    means, factors = np.array([one.mean for one in fits]), np.array([one.factor for one in fits])
    mixture = Mixture.of(means, factors, np.maximum(shares, 0.02 * shares.mean()), boost)
    candidate = _audited(survey, (*_entrance(survey), mixture), pilot, smooth)
    candidate.coordinates.regions.append(_holes(survey.problem, mixture))
    return candidate


def _holes(problem: Problem, mixture: Mixture) -> KnownRegions:
    """Each component takes a hole out of its background, whose rim only the points of the others can meet.

    The background is read a little outside it, along the narrowest axis, where a normal peak has died out.
    """
    radii, volumes, probabilities = mixture.holes()
    steps = 1.5 * radii[:, None] * mixture.factors[:, :, -1]
    z = np.stack([mixture.means + steps, mixture.means - steps])
    thinning = np.minimum((mixture.means**2).sum(-1) - (z**2).sum(-1), 0) / 2  # of the measure, out there
    logs = problem.log_sizes(z.reshape(-1, problem.dim)).reshape(*thinning.shape, -1) + thinning[..., None]
    return KnownRegions(probabilities, volumes[:, None] * problem.from_logs(logs).max(0))


def _audited(survey: Survey, maps: tuple[Map, ...], pilot: float, smooth: bool = False) -> Candidate:
    candidate = Candidate(survey, Coordinates(maps, smooth)).pilot(min(pilot, survey.budget.left / 2))
    survey.audit(candidate.coordinates)
    return candidate


def _entrance(survey: Survey) -> tuple[Map, ...]:
    """A way into the cube that comes near its singular faces, if it has any."""
    faces = survey.known_faces
    return () if faces is None else (Faces._build(gaps=faces.gaps, singular=faces.singular, losses=faces.losses),)


def _gaps(survey: Survey) -> np.ndarray | None:
    return None if survey.known_faces is None else survey.known_faces.gaps
