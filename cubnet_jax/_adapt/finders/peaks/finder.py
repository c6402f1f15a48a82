"""Finding where the integral lives: its peaks and singularities, and maps onto them."""

from collections.abc import Callable, Iterator

import numpy as np

from ...._maps.faces import Faces
from ...._maps.learnt import Map
from ...candidate import Candidate
from ...coordinates import Coordinates, Rare
from ...race import Idea, Race
from ..base import MapFinder
from ..tails import far_mass
from . import coverage, fitting, modes, profiles
from .climb import Peak
from .faces import probe_faces
from .poles import about_pole

# Below these effective shares, an axis map is tried on f, and a mixture is fitted further to the peaks.
_UNEVEN, _POOR_FIT = 0.1, 0.8
_MOST_COMPONENTS = 31
# A fit to samples waits for a round with so many evaluations. From the second number on, one will come.
_FITTING, _AMPLE = 2**15, 2**18
# The search for a pole ends nearer than this to it.
_AT_A_FACE = 1e-3
# The widening of a mixture that hugs its peaks; see `fitting.WIDE`.
_NARROW = 0.2
# A run may grow until its error is so many times less than the first's.
_GROWTH = 30
# One peak that is this small, on no more background than this, keeps its edge beyond the reach of nodes.
_LONE_VOLUME, _LONE_BACKGROUND = 1e-4, 1e-3


class Peaks(MapFinder):
    """Searches once. It does so again if it had little to spend and has far more, or if a run shows a heavy tail."""

    share, audits = 0.5, True
    granted, finished, suspected = 0, False, False
    noted: Rare | None = None
    screening: modes.Screening
    peaks: list[Peak]

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        if self.problem.traits.may_jump:  # what looks like a peak is often the far side of an edge
            self.share /= 2

    def propose(self) -> Iterator[Candidate]:
        plain = self.race.plain
        suspect = plain.credit < 0 or plain.heavy
        again = (suspect and not self.suspected) or (not self.finished and self.budget.left > 3 * self.granted)
        if again:
            self.granted, self.found, self.finished = self.budget.left, list[Candidate](), False
            with self.budget.within(self.granted):
                self._search()
                self.finished = bool(self.found) or self.granted >= modes.thorough(self.problem)
            self.suspected = plain.credit < 0 or plain.heavy or bool(self.found)
            yield from self.found

    def _search(self) -> None:
        """Adds to ``found`` step by step, so that what the budget allowed is kept."""
        problem, race, plain = self.problem, self.race, self.race.plain
        if problem.traits.scaled and not problem.units.shifts:
            problem.set_units(problem.moments(race.baseline.rule(3), 2))
        self.screening, self.peaks = (screening := modes.screen(problem)), []
        # No run will follow to test the tails of a rule that is only tuned.
        pilot = race.baseline.pilot(self.granted / 16) if race.target.m is not None and self.granted >= 2**13 else None
        if (pole := modes.find_pole(problem, screening, plain.heavy or plain.credit < 0)) is not None:
            plain.credit, plain.smooth, plain.unbounded = min(plain.credit, -1), False, True
            race.findings.append("f is unbounded")
            polar = about_pole(problem, screening.z[np.argmax(screening.total)])
            if polar or np.minimum(pole, 1 - pole).min() < _AT_A_FACE:
                (self._add((polar,)).coordinates if polar else plain).singular_faces = True
        self._climb()
        self._fit()
        if pilot and not problem.traits.scaled:
            race.baseline.record(*pilot)

    def _fit(self) -> None:
        """The cheapest maps first. One that leaves f constant ends it."""
        problem, peaks, sample = self.problem, self.peaks, fitting.Sample(self.screening.z, self.screening.total)
        uneven = self.race.plain.credit < 0 or sample.share < _UNEVEN
        if peaks:
            components, sample, fit = fitting.on_peaks(problem, peaks)
        if not sample.share:
            return
        top = sample.z[np.argmax(sample.log_weights)]
        faces = self._faces(top) if 64 * problem.dim <= self.granted else None
        entrance, means = (faces,) if faces else (), np.reshape([peak.mean for peak in peaks], (-1, problem.dim))
        # On one axis a mixture serves a peak, and a sparse grid an infinite range, for less.
        worthwhile = faces or bool(peaks) + problem.traits.unbounded + (problem.dim > 1) > 1
        if worthwhile and (axes := profiles.product_axes(problem, top, means, faces)):
            self.race.findings.append("Each axis was given the centre, scale and decay that f has along it")
            candidate = self._add((*entrance, axes))
            candidate.rate = 1.5  # what is left is a sum of ripples along the axes, each of which Sobol' stratifies
            if _holds_its_tails(candidate):
                return
        if peaks:
            components, fit = self._mixtures(components, fit, entrance)
            uneven = fit < _POOR_FIT
        if faces or uneven:
            self._further(lambda: (*entrance, fitting.fit_axes(problem, sample, faces)))
        if uneven and not faces and 0 < len(peaks) < fitting.REFINED and problem.dim <= 32:
            self._further(lambda: (fitting.refine(problem, components).as_map(_NARROW),))

    def _further(self, fit: Callable[[], tuple[Map, ...]]) -> None:
        """A fit that takes many samples waits, if another map serves for now or one across an edge may."""
        race = self.race

        def wanted() -> bool:
            return not race.winner().coordinates.sees_past_edges

        served = self.granted >= _AMPLE and any(one.coordinates.credit > 0 for one in self.found)
        if served or all(self.problem.traits.discrete):
            race.ideas.append(Idea(wanted, min(self.granted / 2, _FITTING), lambda: self._add(fit())))
        else:
            self._add(fit())

    def _faces(self, z: np.ndarray) -> Faces | None:
        problem = self.problem
        if problem.traits.gaussian or problem.dim > modes.MAX_DIM or not (faces := probe_faces(problem, z.clip(-5, 5))):
            return None
        self.race.plain.smooth = False
        self.race.findings.append(f"f is singular at {faces.singular.sum()} of the cube's faces")
        return faces

    def _mixtures(
        self, components: fitting.Components, fit: float, entrance: tuple[Map, ...]
    ) -> tuple[fitting.Components, float]:
        """A narrow and a wide one. Returns the components that they keep, and no fit if both lose tails."""
        kept = np.append(0, 1 + np.argsort(-components.shares[1:])[:_MOST_COMPONENTS])
        components = fitting.Components(*(part[kept] for part in components))
        lone = len(self.peaks) == 1 and self.peaks[0].log_volume < np.log(_LONE_VOLUME)
        smooth = lone and components.shares[0] < _LONE_BACKGROUND and fit >= _POOR_FIT and not entrance
        self._add((*entrance, components.as_map(_NARROW)), smooth)
        self._add((*entrance, components.as_map(fitting.WIDE)))
        return components, fit * any(map(_holds_its_tails, self.found))

    def _climb(self) -> None:
        """Until the climbs end, a term that the values do not show may hold as much as all the rest."""
        problem, screening = self.problem, self.screening
        if (terms := modes.concentrated(problem, screening)) is not None:
            if terms.hidden:
                self._note(Rare(np.zeros(1), screening.sizes(problem).max(0)[None]))
            self.peaks = modes.find_peaks(problem, screening, terms)
            self._note(coverage.hidden(problem, self.peaks, screening))
            self.race.findings += [_describe(self.peaks)] if self.peaks else []

    def _note(self, hidden: Rare) -> None:
        """Tell the plain coordinates, in place of what they were told before."""
        self.race.plain.rare[:] = [*(one for one in self.race.plain.rare if one is not self.noted), hidden]
        self.noted = hidden

    def _add(self, maps: tuple[Map, ...], smooth: bool = False) -> Candidate:
        problem, candidate = self.problem, Candidate(self.problem, Coordinates(maps, smooth))
        m, moments = candidate.pilot(min(self.granted / 16, self.budget.left / 2))
        if not self.found and not self.race.candidates:
            problem.set_units(moments)
        candidate.record(m, moments)
        hidden = coverage.hidden(problem, self.peaks, self.screening)
        if self.peaks:  # again, since the units may have changed
            self._note(hidden)
        candidate.coordinates.rare.append(coverage.uncovered(candidate, self.screening, self.peaks, hidden.masses))
        candidate.coordinates.rare.append(far_mass(problem, candidate, min(self.granted // 32, self.budget.left)))
        self.found.append(candidate)
        return candidate


def _holds_its_tails(candidate: Candidate) -> bool:
    """A peak may fit well in its bulk, and still have tails that no normal component reaches."""
    count, beyond = len(candidate.sample.values), candidate.coordinates.unseen
    leaks = _GROWTH * beyond(count << candidate.sample.m) > candidate.sample.rmse / count**0.5
    return candidate.coordinates.credit > 0 and not np.any(leaks)


def _describe(peaks: list[Peak]) -> str:
    share = max(peak.log_volume for peak in peaks) / np.log(10)
    size = f"about 1e{share:.0f} of the measure" if share < -1.5 else "a part of the measure"
    return f"f has {len(peaks)} peak{'s' * (len(peaks) > 1)}, covering {size}"
