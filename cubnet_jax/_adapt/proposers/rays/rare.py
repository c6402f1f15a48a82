"""Rays, or points, that are aimed at the rare event that the survey has found."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_ndtr

from ...._engine.edges.heights import crosses_all
from ...._maps.blend import SLOTS, Blend
from ...._maps.learnt import Map
from ...._maps.rotation import Rotation
from ...candidate import Candidate
from ...coordinates import Coordinates
from ...sizes import CHECKS, FEW_DIMENSIONS, LEAST_SEARCH, SLOW_RATE
from ...survey.clusters import MOST_DIRECTIONS, covering
from ...survey.events import MOST_SEARCH, RareEvent, may_be_rare
from ...survey.mixtures import Component, log_density
from ...survey.survey import Survey
from ..base import Brief, Proposer
from . import aiming
from .aiming import Pencil

# Binary digits for each doubling. The edge is followed, but a blend is not smooth.
_RAY_RATE = 0.7
# A direction with less than this times the least strength is noise. Turning onto it would mix f's own axes for nothing.
_CLEAR = 4


class RareEvents(Proposer):
    """Rays first. Where they do not serve, or once their tails fail, points."""

    share = 1 / 4
    urgent = True
    past_kinks = False  # the kind of event that it serves

    def __init__(self) -> None:
        self.tried_rays, self.tried_points = False, False
        self.rays: Candidate | None = None

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        if (event := survey.event) is None or event.past_kinks != self.past_kinks or self.tried_points:
            return
        lines = Pencil(_towards(event), event.rank)
        if not self.tried_rays:
            self.tried_rays, self.rays = True, _rays(survey, event, lines)
            if self.rays is not None:
                yield self.rays
        if self.rays is None or self.rays.coordinates.tails.failed:
            yield _points(survey, event, lines)
            self.tried_points = True


class RarePayoffs(RareEvents):
    """The same where f leaves zero at a kink. It comes after the maps of the edges, which may serve for far less."""

    share = 1 / 2
    urgent = False
    advance = MOST_SEARCH
    past_kinks = True

    def __init__(self) -> None:
        super().__init__()
        self.complete: dict[Coordinates, bool] = {}  # whether their maps follow every edge

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        wanted = survey.event is None and may_be_rare(survey.problem, survey.plain, past_kinks=True)
        if wanted and survey.budget.left >= LEAST_SEARCH and not self._serves(survey, brief.leader.coordinates):
            survey.look_for_event(past_kinks=True)
        yield from super().propose(survey, brief)

    def _serves(self, survey: Survey, leader: Coordinates) -> bool:
        """Whether its lines cross every edge where its mass is, and no few of them carry the integral."""
        if not (leader.has_edge_map and leader.sound) or leader.far_regions:
            return False
        if leader not in self.complete:
            self.complete[leader] = crosses_all(survey.problem.integrand, leader.maps)
        return self.complete[leader]


def _rays(survey: Survey, event: RareEvent, lines: Pencil) -> Candidate | None:
    """Parallel or from the origin, where the mass along them is known; or else from within the event."""
    problem, (level, *others), particles = survey.problem, event.levels, event.particles
    if problem.dim == 1 or others or not event.complete:  # Each has only one point outside the event of its level.
        return None
    drawn = particles.z[problem.random.choice(len(particles.z), CHECKS, p=particles.weights)]
    for centre in None, np.zeros(problem.dim), particles.weights @ particles.z:
        pencil = lines._replace(centre=centre)
        if (crossing := aiming.crossing(level, pencil, drawn)) is not None:
            break
    else:
        return None
    scores, tilts = pencil.scores(particles.z), pencil.log_weights(particles.z)
    # The mass on a line is about that beyond a point of the event on it.
    masses = log_ndtr(scores[:, 0] if crossing.inner == level.positive else -scores[:, 0]) + tilts
    components = covering(scores[:, 1:], particles.log_sizes + masses, particles, problem.random)
    crossing = aiming.with_nodes(crossing, level, np.ptp(particles.log_sizes + tilts) < 1e-3, True)
    maps = (*pencil.maps, blend(components, 1), crossing)
    return _aimed(survey, event, maps, log_density(components, scores[:, 1:]) - masses)


def _points(survey: Survey, event: RareEvent, lines: Pencil) -> Candidate:
    z = lines.scores(event.particles.z)
    components = covering(z, event.particles.log_sizes, event.particles, survey.problem.random)
    return _aimed(survey, event, (lines.rotation, blend(components, 0)), log_density(components, z))


def _aimed(survey: Survey, event: RareEvent, maps: tuple[Map, ...], log_densities: np.ndarray) -> Candidate:
    """``log_densities`` are those of the maps' points, at the particles."""
    regions = [event.particles.left_out(survey.problem, log_densities, event.whole.masses[0])]
    coordinates = Coordinates(maps, False, rare_event=True, regions=regions)
    candidate = Candidate(survey, coordinates).pilot(min(survey.budget.left / 2, LEAST_SEARCH))
    candidate.rate = _RAY_RATE if coordinates.has_edge_map else SLOW_RATE
    return candidate


def blend(components: list[Component], fixed: int) -> Blend:
    """Their shares are rounded to slots. Each coordinate of the net keeps to the axis that is nearest to its own."""
    means, axes, widths, scales, shares = map(np.array, zip(*components, strict=True))
    for own, deviations in zip(axes, widths, strict=True):
        order = linear_sum_assignment(-abs(own.T))[1]
        own[:], deviations[:] = own[order], deviations[order]
    slots = np.ones(len(components), np.int32)
    while slots.sum() < SLOTS:
        slots[np.argmax(shares / (slots + 0.5))] += 1
    return Blend._build(means=means, axes=axes, widths=widths, scales=scales, slots=slots, fixed=fixed)


def _towards(event: RareEvent) -> Rotation:
    """Axes towards the event, and then along those directions of its edge that stand out."""
    basis, weights, rank = event.basis, event.particles.weights, min(event.rank, MOST_DIRECTIONS)
    mean = weights @ event.particles.z @ basis * (np.arange(len(basis)) < event.rank)
    if (rest := mean[rank:]).any():  # as James and Stein would, since most of it is noise
        rest *= max(1 - len(rest) * (weights @ weights) / (rest @ rest), 0)
    chosen = (event.strengths > _CLEAR * abs(event.strengths[-1])) | (len(basis) <= FEW_DIMENSIONS)
    chosen[np.argmax(abs(mean[:rank]))] = False
    q, r = np.linalg.qr(np.column_stack([basis @ mean, basis[:, chosen][:, :rank]]))
    return Rotation.onto(q * np.where(np.diag(r) < 0, -1, 1))
