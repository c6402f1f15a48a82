"""All that is known about f. Proposers read it, and forecasts and bounds take their unseen regions from it."""

from typing import Any

import numpy as np

from ..._base.display import counted
from ..._engine.bound.known import KnownRegions
from ..coordinates import Coordinates
from ..estimates import Estimates
from ..problem import Problem
from ..sizes import FEW_DIMENSIONS, FEW_POINTS, LEAST_SEARCH, SAMPLE_SHARE
from . import events, peaks, poles, slopes, tails
from .landscape import KnownPeaks, Landscape, screen, thorough, weigh_peaks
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
        self.peaks: KnownPeaks | None = None
        self.pole: np.ndarray | None = None  # a point of the cube near one
        self.event: events.RareEvent | None = None
        self.findings: list[str] = []  # in plain words, for the report
        self.weights: np.ndarray | None = None  # of the axes, for the report
        self._faces: tuple[poles.SingularFaces | None] | None = None
        self._slopes: dict[Coordinates, tuple[int, slopes.Slopes | None]] = {}
        self._granted: dict[object, float] = {}  # to the last attempt at each search; infinite once it is complete

    def look_for_peaks(self) -> None:
        """Screen f at random points, and climb each of its terms that a few of them carry.

        Under a normal measure a tail that has failed is a peak far out, whatever the screening shows.
        """
        problem, granted = self.problem, self.budget.left
        suspected = problem.traits.gaussian and self.plain.tails.failed and not self.plain.regions
        if not self._begins(search := ("peaks", suspected)):
            return
        screening = screen(problem)
        self._adopt(Landscape(screening, screening, screening))
        if (terms := peaks.concentrated(problem, screening, suspected)) is not None:
            if terms.hidden:  # until the climbs end, a term that the values do not show may hold as much as the rest
                self.plain.regions = [KnownRegions.never_met(problem.from_logs(screening.logs).max(0))]
            if found := peaks.find_peaks(problem, screening, terms):
                self._adopt(landscape := weigh_peaks(problem, screening, found))
                self.plain.regions = [regions := landscape.regions(problem)]
                self.peaks = KnownPeaks([peak.shape for peak in found], regions)
                self.findings.append(_describe(found))
            else:
                self.plain.regions = []
        if self.plain.regions:
            self._granted["peaks", False] = np.inf
        if self.plain.regions or granted >= thorough(problem):
            self._granted[search] = np.inf

    def _begins(self, search: object) -> bool:
        """Whether a search has far more to spend than at its last attempt. If so, this is its next."""
        if self.budget.left <= RENEWAL * self._granted.get(search, 0):
            return False
        self._granted[search] = self.budget.left
        return True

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
        if not self._begins(search := ("pole", screening, suspected)):
            return
        shares = np.nan_to_num(effective_share(screening.logs), nan=1)
        if suspected or (shares.min() < EVEN and problem.dim <= FEW_DIMENSIONS):
            batch = max(len(screening.z) // 4, FEW_POINTS)
            self._note_pole(poles.find_pole(problem, screening.highest_point, batch, int(shares.argmin()), suspected))
        if 64 * problem.dim <= self.budget.left:
            self.faces()
        self._granted[search] = np.inf

    def look_for_pole_near(self, x: np.ndarray, entry: int) -> None:
        """On the faces of the cube beside a point where an entry is unusually large."""
        self._note_pole(poles.find_pole(self.problem, x, 0, entry, False))

    def _note_pole(self, pole: np.ndarray | None) -> None:
        if pole is not None:
            plain, self.pole = self.plain, pole
            plain.pole, plain.pole_on_face = True, poles.is_on_face(pole)
            plain.tails.score = min(plain.tails.score, -1)
            self.findings.append("f is unbounded")

    def look_for_event(self, past_kinks: bool = False) -> None:
        """If f is zero but for a rare event, walk to it and weigh its regions. The argument is that of `find_event`."""
        plain, search = self.plain, ("event", past_kinks)
        if self.event is not None or self.budget.left < LEAST_SEARCH:
            return
        if not events.may_be_rare(self.problem, plain, past_kinks) or not self._begins(search):
            return
        self.event = events.find_event(self.problem, past_kinks)
        self._granted[search] = np.inf
        if self.event is not None:
            whole = self.event.whole
            plain.far_regions = [self.event.particles.left_out(self.problem, 0.0, whole.masses[0])]
            self.findings.append(f"f is zero but for an event of probability about {whole.probabilities[0]:.1g}")

    def look_far_out(self) -> None:
        """Beyond a kink or a jump f may be anything, whatever it is at all points of a run."""
        traits, evaluations = self.problem.traits, self.budget.left // 3
        rough = traits.gaussian and not (traits.smooth or traits.scaled)
        if rough and self.event is None and evaluations >= 4 * FEW_POINTS and self._begins("far"):
            self.plain.far_regions = [tails.far_mass(self.problem, self.plain, evaluations)]
            if evaluations >= LEAST_SEARCH:
                self._granted["far"] = np.inf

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
                self.plain.keep_smooth = False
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
        lost = pilot.magnitude * tails.past_overflow(problem, landscape.particles.heaviest)
        parts = [landscape.witnesses.left_out(problem, densities, pilot.magnitude), KnownRegions.never_met(lost)]
        if self.peaks is not None:  # a low one stands out at no witness
            known = self.peaks.under(coordinates.maps[-1].log_density, landscape.witnesses)
            unmet = known.probabilities * pilot.evaluations < FEW_POINTS
            parts.append(KnownRegions(*(part[unmet] for part in known)))
        left_out = KnownRegions.joined(parts, len(problem.eps))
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

    def missed_by(self, sample: Estimates, coordinates: Coordinates, node_bias: Any = None) -> np.ndarray:
        """How far a sample is from one that has seen more of f, where that is beyond chance.

        Points see more than nodes, whose ``node_bias`` is allowed for, and lines across the edges more than points.
        Between equals, the one with the larger mean of |f| has seen more.
        """
        missed = np.zeros(len(self.problem.eps))
        own_sight = -1 if node_bias is not None else 1 if coordinates.sees_past_edges else 0
        for other in self.sampled:
            theirs, their_sight = other.reference, 1 if other.sees_past_edges else 0
            if theirs is None or their_sight < own_sight or (their_sight == own_sight and other is coordinates):
                continue
            better = their_sight > own_sight and not other.tails.failed
            with np.errstate(invalid="ignore"):
                gap = abs(sample.mean - theirs.mean)
                telling = gap > sample.noise + theirs.noise + (0 if node_bias is None else node_bias)
            missed = np.maximum(missed, np.where(telling & (better | (theirs.magnitude > sample.magnitude)), gap, 0))
        return missed


def _describe(found: list[peaks.Peak]) -> str:
    digits = max(peak.shape.log_volume for peak in found) / np.log(10)
    size = f"about 1e{digits:.0f} of the measure" if digits < -1.5 else "a part of the measure"
    return f"f has {counted(len(found), 'peak')}, covering {size}"
