"""All that is known about f. Proposers read it, and forecasts and bounds take their unseen regions from it."""

import numpy as np

from ..._base.display import counted
from ..._engine.bound.known import KnownRegions
from ..coordinates import Coordinates
from ..estimates import Estimates
from ..problem import Problem
from ..sizes import FEW_DIMENSIONS, FEW_POINTS, LEAST_SEARCH, SAMPLE_SHARE
from . import events, peaks, poles, slopes, tails
from .landscape import Landscape, screen, thorough, weigh_peaks
from .particles import EVEN, effective_share

# A search that had little to spend is made again once it has so many times more.
RENEWAL = 3
# Slopes wait for more, since all that was built on a rotation is then begun again.
_SLOPE_RENEWAL = 4
# A run may grow until its error is so many times less than the pilot's.
_LONG_RUN = 30


class Survey:
    """The ``look_`` methods are its steps. Each is called in every round, and may spend ``budget.left``."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.budget = problem, problem.budget
        self.plain = Coordinates()
        self.sampled: list[Coordinates] = []  # all that have an unbiased sample
        self.landscape: Landscape | None = None
        self.pole: np.ndarray | None = None  # a point of the cube near one
        self.event: events.RareEvent | None = None
        self.findings: list[str] = []  # in plain words, for the report
        self.weights: np.ndarray | None = None  # of the axes, for the report
        self._faces: tuple[poles.SingularFaces | None] | None = None
        self._slopes: dict[Coordinates, tuple[int, slopes.Slopes | None]] = {}
        self._granted = 0.0  # to the last search for peaks; infinite once no other is needed
        self._done: set[object] = set()  # the steps that are taken once

    def look_for_peaks(self) -> None:
        """Screen f at random points, and climb each of its terms that a few of them carry.

        Under a normal measure a tail that has failed is a peak far out, whatever the screening shows.
        """
        problem, granted = self.problem, self.budget.left
        suspected = problem.traits.gaussian and self.plain.tails.failed and not self.plain.regions
        if granted <= RENEWAL * self._granted and (not suspected or "failed tail" in self._done):
            return
        self._granted = granted
        if suspected:
            self._done.add("failed tail")
        screening = screen(problem)
        self._adopt(Landscape(screening, screening, screening))
        if (terms := peaks.concentrated(problem, screening, suspected)) is not None:
            if terms.hidden:  # until the climbs end, a term that the values do not show may hold as much as the rest
                self.plain.regions = [KnownRegions(np.zeros(1), problem.from_logs(screening.logs).max(0)[None])]
            if found := peaks.find_peaks(problem, screening, terms):
                self._adopt(landscape := weigh_peaks(problem, screening, found))
                self.plain.regions, self._granted = [landscape.regions(problem)], np.inf
                self.findings.append(_describe(found))
            else:
                self.plain.regions = []
        if granted >= thorough(problem):
            self._granted = np.inf

    def _adopt(self, landscape: Landscape) -> None:
        self.landscape = landscape
        if not self.sampled:
            self.problem.set_units(landscape.particles.signs, landscape.particles.log_masses)

    def look_for_pole(self) -> None:
        """A few replicates often show no heavy tail where there is one, so uneven values are reason enough to look."""
        problem, plain = self.problem, self.plain
        if problem.traits.gaussian or self.landscape is None or self.pole is not None:
            return
        screening, suspected = self.landscape.screening, plain.tails.failed or plain.tails.heavy
        if (occasion := (screening, suspected)) in self._done:
            return
        shares = np.nan_to_num(effective_share(screening.logs), nan=1)
        if suspected or (shares.min() < EVEN and problem.dim <= FEW_DIMENSIONS):
            batch = max(len(screening.z) // 4, FEW_POINTS)
            self._note_pole(poles.find_pole(problem, screening.highest_point, batch, int(shares.argmin()), suspected))
        if 64 * problem.dim <= self.budget.left:
            self.faces()
        self._done.add(occasion)

    def look_for_pole_near(self, x: np.ndarray, entry: int) -> None:
        """On the faces of the cube beside a point where an entry is unusually large."""
        self._note_pole(poles.find_pole(self.problem, x, 0, entry, False))

    def _note_pole(self, pole: np.ndarray | None) -> None:
        if pole is not None:
            plain, self.pole = self.plain, pole
            plain.smooth, plain.unbounded, plain.pole_on_face = False, True, poles.is_on_face(pole)
            plain.tails.score = min(plain.tails.score, -1)
            self.findings.append("f is unbounded")

    def look_for_event(self) -> None:
        """If f is zero but for a rare event, walk to it and weigh its regions."""
        plain = self.plain
        if "event" in self._done or self.budget.left < LEAST_SEARCH or not events.may_be_rare(self.problem, plain):
            return
        self._done.add("event")
        self.event = events.find_event(self.problem)
        if self.event is not None:
            plain.far_regions.append(whole := self.event.particles.whole(self.problem))
            self.findings.append(f"f is zero but for an event of probability about {whole.probabilities[0]:.1g}")

    def look_far_out(self) -> None:
        """Beyond a kink or a jump f may be anything, whatever it is at all points of a run."""
        traits, evaluations = self.problem.traits, self.budget.left // 3
        if "far" in self._done or self.event is not None or evaluations < 4 * FEW_POINTS:
            return
        if traits.gaussian and not (traits.smooth or traits.scaled):
            self._done.add("far")
            self.plain.far_regions.append(tails.far_mass(self.problem, self.plain, evaluations))

    @property
    def known_faces(self) -> poles.SingularFaces | None:
        """The `faces`, if they have been probed."""
        return self._faces and self._faces[0]

    def faces(self) -> poles.SingularFaces | None:
        """Those of the cube at which f is singular."""
        problem = self.problem
        if self._faces is None and not problem.traits.gaussian and problem.dim <= peaks.MAX_DIM:
            through = self.landscape.particles.heaviest.clip(-5, 5) if self.landscape else np.zeros(problem.dim)
            self._faces = (found := poles.probe_faces(problem, through),)
            if found is not None:
                self.plain.smooth = False
                self.findings.append(f"f is singular at {found.singular.sum()} of the cube's faces")
        return self.known_faces

    def slopes(self, coordinates: Coordinates, evaluations: float, scales: np.ndarray) -> slopes.Slopes | None:
        """Of the entries over ``scales``. They are measured anew if so many evaluations buy far more of them."""
        known, found = self._slopes.get(coordinates, (0, None))
        size = slopes.affordable(self.problem, coordinates.maps, evaluations)
        if size > _SLOPE_RENEWAL * known:
            found = slopes.measure(self.problem, coordinates.maps, scales, evaluations) or found
            self._slopes[coordinates] = size, found
            if found is not None:
                self.weights = found.rates.slope
                self.findings.append(f"The weights of the axes are from {found.source}")
        return found

    def audit(self, coordinates: Coordinates) -> None:
        """Find what a map that was fitted to f leaves out, once it has had its pilot."""
        problem, landscape, pilot = self.problem, self.landscape, coordinates.largest
        assert landscape is not None and pilot is not None
        densities = coordinates.maps[-1].log_density(landscape.witnesses.z)
        left_out = landscape.witnesses.left_out(problem, densities, pilot.magnitude)
        far = tails.far_mass(problem, coordinates, int(SAMPLE_SHARE * self.budget.left))
        coordinates.regions.append(left_out)
        coordinates.far_regions.append(far)
        missed = sum(one.masses[one.probabilities * pilot.evaluations < 1].sum(0) for one in (left_out, far))
        coordinates.leaks = bool(np.any(_LONG_RUN * missed > pilot.rmse / pilot.count**0.5))

    def pool(self, coordinates: Coordinates, sample: Estimates) -> None:
        """Take in an unbiased sample."""
        coordinates.pool(sample)
        if coordinates not in self.sampled:
            self.sampled.append(coordinates)

    def missed_by(self, sample: Estimates, coordinates: Coordinates, bias: np.ndarray | float | None) -> np.ndarray:
        """How far a sample is from one that has seen more, where that is beyond chance and its nodes' ``bias``.

        Points see more than nodes, and lines that cross every edge more than points. Else the larger |f| has.
        """
        missed, reach = np.zeros(len(self.problem.eps)), (bias is None, coordinates.sees_past_edges)
        for other in self.sampled:
            theirs, their_reach = other.reference, (True, other.sees_past_edges)
            if theirs is None or their_reach < reach or (their_reach == reach and other is coordinates):
                continue
            sees_more = (their_reach > reach and not other.tails.failed) | (theirs.magnitude > sample.magnitude)
            with np.errstate(invalid="ignore"):
                gap = abs(sample.mean - theirs.mean)
                telling = gap > sample.noise + theirs.noise + (0 if bias is None else bias)
            missed = np.maximum(missed, np.where(sees_more & telling, gap, 0))
        return missed


def _describe(found: list[peaks.Peak]) -> str:
    digits = max(peak.shape.log_volume for peak in found) / np.log(10)
    size = f"about 1e{digits:.0f} of the measure" if digits < -1.5 else "a part of the measure"
    return f"f has {counted(len(found), 'peak')}, covering {size}"
