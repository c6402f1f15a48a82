"""Frames: the changes of variables that are worth designing a rule for, and what is known of each."""

from typing import NamedTuple

import numpy as np

from .._engine.bound.verdict import Evidence
from .._engine.pullback import total_cost
from .._engine.result import Status
from .._engine.rule import Rule
from .._engine.run import conclude, count_work
from .._engine.sums.moments import Moments
from .._maps.axes import Axes
from .._maps.cascade import Cascade
from .._maps.learnt import Map
from .._maps.mixture import Mixture
from .._nets.sobol import sobol
from .bench import Bench

LOOK_M, LOOK_REPLICATES = 10, 32
# A peak is hidden from a run that expects fewer points on it.
_HITS = 100
# A rule with nodes counts as so many points in finding a peak: the lines that measure its bias must cross it.
NODE_POINTS = 10**4


class Frame(NamedTuple):
    """Maps, and what scrambled Sobol' showed under them."""

    maps: tuple[Map, ...]
    moments: list[Moments]
    resolved: bool
    # Whether nodes may follow. Splines and splits are not smooth enough, and under most mixtures the bias comes from
    # thin shells that the lines of the bound seldom cross.
    smooth: bool = True
    missed: np.ndarray | float = 0.0  # for each entry, the mass of known peaks and regions that it does not cover
    heavy: bool = False  # whether a tail widened the bound
    # The chance of each far point at which f is very large, and its mass in each entry.
    far: tuple[np.ndarray, np.ndarray] = (np.zeros(0), np.zeros((0, 1)))

    def out_of_reach(self, points: float) -> np.ndarray:
        """The mass of the far values that are together too rare for a run of so many points."""
        chances, masses = self.far
        order = np.argsort(-(masses.max(1, initial=0) / np.maximum(chances, 1e-300)))
        return masses[order][np.cumsum(chances[order]) * points < 1].sum(0)


class Survey(NamedTuple):
    """The frames, the most trusted first, and what was found, in plain words."""

    frames: list[Frame]
    findings: list[str]
    hidden: list[tuple[float, np.ndarray]]  # each peak's volume, and its mass in each entry

    @property
    def told(self) -> str:
        return "".join(f"{finding}. " for finding in self.findings)

    def unseen(self, frame: Frame, points: float) -> np.ndarray | float:
        """The mass that a run of so many points would miss."""
        if any(isinstance(one, Mixture | Axes) for one in frame.maps):
            return frame.missed + frame.out_of_reach(points)
        return frame.missed + sum(mass for volume, mass in self.hidden if volume * points < _HITS)

    def analytic_frame(self, smooth: bool) -> Frame | None:
        """A frame in which a product of Gauss's rules can be trusted, given whether f itself is ``smooth``."""
        for frame in self.frames:
            fits = not frame.maps if smooth else any(isinstance(one, Cascade) for one in frame.maps)
            if fits and frame.resolved and frame.smooth and not np.any(self.unseen(frame, NODE_POINTS)):
                return frame
        return None

    def frame_of(self, maps: tuple[Map, ...]) -> Frame | None:
        """The frame that these maps extend."""
        frames = (frame for frame in self.frames if frame.maps == maps[: len(frame.maps)])
        return max(frames, key=lambda frame: len(frame.maps), default=None)

    def baseline(self, points: float) -> Frame:
        """The frame for Sobol' in a race: no map, unless runs of so many points could not be trusted without one."""
        sound = (one for one in self.frames if one.resolved and not np.any(self.unseen(one, points)))
        return next((one for one in sound if not one.maps), self.frames[0])


def look(bench: Bench, maps: tuple[Map, ...], moments: list[Moments] | None = None, smooth: bool = True) -> Frame:
    """Run scrambled Sobol' under the maps, unless its ``moments`` are at hand."""
    rule = Rule(sobol(bench.dim, LOOK_M + (total_cost(maps) > 4)))._replace(maps=maps)
    moments = moments or bench.moments(rule, bench.fresh_key(), LOOK_REPLICATES)
    work = count_work(bench.integrand, rule, moments[0].means.shape[-1])
    run = conclude(bench.integrand, rule, Evidence(moments), work, 0.95)
    return Frame(maps, moments, run.result.status == Status.OK, smooth, heavy=run.heavy)


def ranked(bench: Bench, found: Survey) -> list[Frame]:
    """By their error. Missing a peak makes a frame look precise, so what it misses counts as error."""
    estimates = [bench.replicates(frame.moments) for frame in found.frames]
    # Where none is resolved, the one that saw most of |f| has missed least.
    fullest = int(np.argmax([np.nan_to_num(sizes, posinf=0).mean() for _, sizes in estimates]))
    trusted = next((k for k, frame in enumerate(found.frames) if frame.resolved), fullest)
    unit = np.maximum(np.nan_to_num(estimates[trusted][1].mean(0)), 1e-300)

    def judged(k: int) -> tuple[bool, float, Frame]:
        frame, own, other = found.frames[k], estimates[k][0] / unit, estimates[trusted][0] / unit
        with np.errstate(all="ignore"):
            gap = abs(own.mean(0) - other.mean(0)) - (own.std(0) + other.std(0))
            unseen = found.unseen(frame, LOOK_REPLICATES << LOOK_M) / unit
            error = np.maximum(own.std(0), 10 * np.maximum(gap, unseen)) + bench.eps
            frame = frame._replace(resolved=frame.resolved and not np.any(gap > 100 * bench.eps))
            return not frame.resolved, float(np.nan_to_num(np.sqrt(np.mean(error**2)), nan=np.inf)), frame

    return [frame for *_, frame in sorted(map(judged, range(len(estimates))), key=lambda triple: triple[:2])]
