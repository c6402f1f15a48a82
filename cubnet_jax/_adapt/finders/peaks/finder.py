"""Finding where the integral lives: its peaks and singularities, and maps onto them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ...._maps.faces import Faces
from ...._maps.learnt import Map
from ...candidate import Candidate
from ...coordinates import Coordinates, Rare
from ...problem import Problem
from ...race import Race
from ..base import MapFinder
from ..tails import far_mass
from . import fitting, modes, profiles
from .climb import Peak
from .faces import probe_faces
from .poles import about_pole

# Below these effective shares, an axis map is tried on f, and a mixture is fitted further to the peaks.
_UNEVEN, _POOR_FIT = 0.1, 0.8
_MOST_COMPONENTS = 31
# The search for a pole ends nearer than this to it.
_AT_A_FACE = 1e-3
# The widening of a mixture that hugs its peaks; see `fitting.WIDE`.
_NARROW = 0.2
# A peak is hidden from a run that expects fewer points on it.
_HITS = 100
# A run may grow until its error is so many times less than the first's.
_GROWTH = 30
# One peak that is this small, on no more background than this, keeps its edge beyond the reach of nodes.
_LONE_VOLUME, _LONE_BACKGROUND = 1e-4, 1e-3


class Peaks(MapFinder):
    """Searches once. It does so again if it had little to spend and has far more, or if a run shows a heavy tail."""

    share, audits = 0.5, True
    granted, finished, suspected = 0, False, False
    noted: Rare | None = None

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
        screening = modes.screen(problem)
        # No run will follow to test the tails of a rule that is only tuned.
        pilot = race.baseline.pilot(self.granted / 16) if race.target.m is not None and self.granted >= 2**13 else None
        if (pole := modes.find_pole(problem, screening, plain.heavy or plain.credit < 0)) is not None:
            plain.credit, plain.smooth, plain.unbounded = min(plain.credit, -1), False, True
            race.findings.append("f is unbounded")
            polar = about_pole(problem, screening.z[np.argmax(screening.total)])
            if polar or np.minimum(pole, 1 - pole).min() < _AT_A_FACE:
                (self._add((polar,)).coordinates if polar else plain).singular_faces = True
        self._fit(screening, self._climbed(screening))
        if pilot and not problem.traits.scaled:
            race.baseline.record(*pilot)

    def _fit(self, screening: modes.Screening, peaks: list[Peak]) -> None:
        """The cheapest maps first. One that leaves f constant ends it."""
        problem, sample = self.problem, fitting.Sample(screening.z, screening.total)
        uneven = self.race.plain.credit < 0 or sample.share < _UNEVEN
        if peaks:
            components, sample, fit = fitting.on_peaks(problem, peaks)
        if not sample.share:
            return
        top = sample.z[np.argmax(sample.log_weights)]
        faces = self._faces(top) if 64 * problem.dim <= self.granted else None
        entrance, means = (faces,) if faces else (), np.reshape([peak.mean for peak in peaks], (-1, problem.dim))
        # On one infinite axis a sparse grid is cheaper.
        if (faces or (problem.traits.unbounded and (peaks or problem.dim > 1))) and (
            axes := profiles.product_axes(problem, top, means, faces)
        ):
            self.race.findings.append("Each axis was given the centre, scale and decay that f has along it")
            candidate = self._add((*entrance, axes))
            candidate.rate = 1.5  # what is left is a sum of ripples along the axes, each of which Sobol' stratifies
            candidate.coordinates.rare.append(profiles.uncovered(candidate, axes, screening))
            self._note(_hidden(problem, peaks, screening))
            if candidate.coordinates.credit > 0:
                return
        if peaks:
            components, fit = self._mixtures(screening, peaks, components, fit, entrance)
            uneven = fit < _POOR_FIT
        if faces or uneven:
            self._add((*entrance, fitting.fit_axes(problem, sample, faces)))
        if uneven and not faces and 0 < len(peaks) < fitting.REFINED and problem.dim <= 32:
            self._add((fitting.refine(problem, components).as_map(_NARROW),))

    def _faces(self, z: np.ndarray) -> Faces | None:
        problem = self.problem
        if problem.traits.gaussian or problem.dim > modes.MAX_DIM or not (faces := probe_faces(problem, z.clip(-5, 5))):
            return None
        self.race.plain.smooth = False
        self.race.findings.append(f"f is singular at {faces.singular.sum()} of the cube's faces")
        return faces

    def _mixtures(
        self,
        screening: modes.Screening,
        peaks: list[Peak],
        components: fitting.Components,
        fit: float,
        entrance: tuple[Map, ...],
    ) -> tuple[fitting.Components, float]:
        """A narrow and a wide one. Returns the components that they keep, and no fit if both lose tails."""
        kept = np.append(0, 1 + np.argsort(-components.shares[1:])[:_MOST_COMPONENTS])
        components = fitting.Components(*(part[kept] for part in components))
        lone = len(peaks) == 1 and peaks[0].log_volume < np.log(_LONE_VOLUME)
        smooth = lone and components.shares[0] < _LONE_BACKGROUND and fit >= _POOR_FIT and not entrance
        self._add((*entrance, components.as_map(_NARROW)), smooth)
        # Again, since the units may have changed.
        left_out = np.delete(self._note(_hidden(self.problem, peaks, screening)).masses, kept[1:] - 1, 0)
        self._add((*entrance, components.as_map(fitting.WIDE)))
        for candidate in self.found:
            candidate.coordinates.rare.append(Rare(np.zeros(len(left_out)), left_out))
        return components, fit * any(map(_holds_its_tails, self.found))

    def _climbed(self, screening: modes.Screening) -> list[Peak]:
        """Until the climbs end, a term that the values do not show may hold as much as all the rest."""
        problem = self.problem
        terms = modes.concentrated(problem, screening)
        if terms is None:
            return []
        if terms.hidden:
            self._note(Rare(np.zeros(1), screening.sizes(problem).max(0)[None]))
        peaks = modes.find_peaks(problem, screening, terms)
        self._note(_hidden(problem, peaks, screening))
        self.race.findings += [_describe(peaks)] if peaks else []
        return peaks

    def _note(self, hidden: Rare) -> Rare:
        """Tell the plain coordinates, in place of what they were told before."""
        self.race.plain.rare[:] = [*(one for one in self.race.plain.rare if one is not self.noted), hidden]
        self.noted = hidden
        return hidden

    def _add(self, maps: tuple[Map, ...], smooth: bool = False) -> Candidate:
        candidate = Candidate(self.problem, Coordinates(maps, smooth))
        m, moments = candidate.pilot(self.granted / 16)
        if not self.found and not self.race.candidates:
            self.problem.set_units(moments)
        candidate.record(m, moments)
        candidate.coordinates.rare.append(far_mass(self.problem, candidate, self.granted // 32))
        self.found.append(candidate)
        return candidate


def _holds_its_tails(candidate: Candidate) -> bool:
    """A peak may fit well in its bulk, and still have tails that no normal component reaches."""
    count, beyond = len(candidate.sample.values), candidate.coordinates.unseen
    leaks = _GROWTH * beyond(count << candidate.sample.m) > candidate.sample.rmse / count**0.5
    return candidate.coordinates.credit > 0 and not np.any(leaks)


def _hidden(problem: Problem, peaks: list[Peak], screening: modes.Screening) -> Rare:
    """Each peak's mass is its volume times its height.

    A narrow peak stands above its surroundings. A wide one lies in a tail, and counts if f there is far above all
    that the screening saw.
    """
    if not peaks:
        return Rare(np.zeros(0), np.zeros((0, len(problem.eps))))
    z = np.concatenate([peak.mean + np.array([[0], [5], [-5]]) * peak.factor[:, -1] for peak in peaks])
    if not problem.traits.gaussian:
        z = np.clip(ndtr(z), np.finfo(problem.dtype).epsneg, 1 - np.finfo(problem.dtype).epsneg)
    narrow = np.array([np.linalg.norm(peak.factor[:, -1]) < 0.5 for peak in peaks])[:, None]
    with np.errstate(all="ignore"):
        top, *sides = problem.entries(problem.sampler().at(z.T)).reshape(len(peaks), 3, -1).swapaxes(0, 1)
        heights = np.where(
            narrow, abs(top - sum(sides) / 2), np.maximum(abs(top) - 10 * screening.sizes(problem).max(0), 0)
        )
        volumes = np.exp(np.minimum([peak.log_volume for peak in peaks], 0))
        return Rare(volumes / _HITS, np.nan_to_num(heights * volumes[:, None], posinf=1e100))


def _describe(peaks: list[Peak]) -> str:
    share = max(peak.log_volume for peak in peaks) / np.log(10)
    size = f"about 1e{share:.0f} of the measure" if share < -1.5 else "a part of the measure"
    return f"f has {len(peaks)} peak{'s' * (len(peaks) > 1)}, covering {size}"
