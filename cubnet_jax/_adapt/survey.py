"""Finding where the integral lives: the changes of variables that are worth designing a rule for."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from .._base import keys
from .._base.arrays import flatten
from .._engine.edges import follows_all
from .._engine.heights import before_follower
from .._engine.moments import Moments
from .._engine.pullback import total_cost
from .._engine.result import Status
from .._engine.rule import Rule
from .._engine.run import conclude, count_work
from .._engine.verdict import Evidence
from .._maps.axes import Axes
from .._maps.cascade import Cascade
from .._maps.cut import Cut
from .._maps.learnt import Map
from .._maps.mixture import Mixture
from .._maps.rotation import Rotation
from .._maps.split import Split
from .._nets.sobol import sobol
from . import cuts, fitting, peaks
from .bench import Bench
from .climb import Peak

LOOK_M, LOOK_REPLICATES = 10, 32
# Below these effective shares, an axis map is tried on f, and a mixture is fitted further to the peaks.
_UNEVEN, _POOR_FIT = 0.1, 0.8
# A peak is hidden from a run that expects fewer points on it.
_HITS = 100
# A rule with nodes counts as so many points in finding a peak: the lines that measure its bias must cross it.
NODE_POINTS = 10**4
_MOST_COMPONENTS = 31
# Normal scores that a run hardly reaches. Values there count as unseen from this many times the mean of |f|.
_FAR, _WIDE_POINTS, _FAR_CONTRAST = np.arange(4.75, 8.1, 0.25), 3072, 30
# One peak that is this small, on no more background than this, keeps its edge beyond the reach of nodes.
_LONE_VOLUME, _LONE_BACKGROUND = 1e-4, 1e-3


class Frame(NamedTuple):
    """Maps, and what scrambled Sobol' showed under them."""

    maps: tuple[Map, ...]
    moments: list[Moments]
    resolved: bool
    # Whether nodes may follow. Splines and splits are not smooth enough, and under most mixtures the bias comes from
    # thin shells that the lines of the bound seldom cross.
    smooth: bool = True
    missed: np.ndarray | float = 0.0  # for each entry, the mass of known peaks that it does not cover
    heavy: bool = False  # whether a tail widened the bound
    # The chance of each far point at which f is very large, and its mass in each entry.
    far: tuple[np.ndarray, np.ndarray] = (np.zeros(0), np.zeros((0, 1)))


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
            # Of the far values, those that are together too rare to be drawn.
            chances, masses = frame.far
            order = np.argsort(-(masses.max(1, initial=0) / np.maximum(chances, 1e-300)))
            return frame.missed + masses[order][np.cumsum(chances[order]) * points < 1].sum(0)
        return sum(mass for volume, mass in self.hidden if volume * points < _HITS)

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


def _with_far_mass(bench: Bench, frame: Frame) -> Frame:
    """Look far out, along each axis and at wide random points, for what too light a tail of the map has pushed there."""
    dim, t, width = bench.dim, np.concatenate([_FAR, -_FAR]), 1 + 2 / bench.dim**0.5
    lines = np.broadcast_to(bench.random.normal(size=(dim, 1, dim)) / 2, (dim, len(t), dim)).copy()
    lines[np.arange(dim), :, np.arange(dim)] = t
    wide = np.clip(width * bench.random.normal(size=(_WIDE_POINTS, dim)), -_FAR[-1], _FAR[-1])
    along = np.tile(np.exp(-t * t / 2) * (_FAR[1] - _FAR[0]) / np.sqrt(2 * np.pi), dim)
    around = np.exp(dim * np.log(width) - (1 - width**-2) * (wide**2).sum(1) / 2) / len(wide)
    sizes = abs(bench.values(np.concatenate([lines.reshape(-1, dim), wide]), frame.maps, centred=False))
    with np.errstate(invalid="ignore"):
        excess = np.nan_to_num(
            np.maximum(sizes - _FAR_CONTRAST * bench.replicates(frame.moments)[1].mean(0), 0), posinf=0
        )
    chances = np.concatenate([along, around]) * excess.any(1)
    return frame._replace(far=(chances, chances[:, None] * excess))


def survey(bench: Bench, plain: Frame, budget: float) -> Survey:
    """Look for peaks and singularities within ``budget`` evaluations, and set the bench's gauge."""
    found = Survey([plain], [], [])
    bench.set_gauge(plain.moments)
    with bench.within(budget):
        _learn(bench, found)
    bench.set_gauge(found.frames[0].moments)
    return found._replace(frames=_ranked(bench, found))


def with_edges(bench: Bench, found: Survey, budget: float, only: bool = False) -> Survey:
    """Add frames that follow the kinks and jumps of f. With ``only``, keep just those."""
    frames = []
    with bench.within(0 if bench.integrand.traits.smooth else budget):
        for maps in _following(bench, only):
            frames.append(look(bench, maps, smooth=maps[-1].gaussian))
    if not frames:
        return found
    findings = [*found.findings, "f has kinks or jumps that can be followed"]
    found = found._replace(frames=frames if only else found.frames + frames, findings=findings)
    return found._replace(frames=_ranked(bench, found))


def _following(bench: Bench, complete: bool) -> list[tuple[Map, ...]]:
    """Splits or a cascade, if they follow every edge, which leaves nothing for a cut to gain; else all proposals.

    With ``complete``, only those of them that follow every edge, if any does.
    """
    integrand, scaled = bench.integrand, bench.integrand.traits.scaled
    bench.spend(cuts.most_evaluations(integrand.traced))
    proposals = cuts.propose(
        integrand.traced, integrand.traits.gaussian, keys.from_data(bench.fresh_key()), scaled=scaled
    )
    by_kind: dict[type, list[tuple[Map, ...]]] = {}
    for direction, one in proposals:
        columns = np.eye(bench.dim, 0) if direction is None else direction.reshape(bench.dim, -1)
        turned = not np.allclose(columns, np.eye(*columns.shape), 0, 1e-12)
        by_kind.setdefault(type(one), []).append((Rotation.onto(columns), one) if turned else (one,))

    def follows(maps: tuple[Map, ...]) -> bool:
        inner, (follower,) = before_follower(integrand, maps)
        return bool(follows_all(inner.traced, follower, inner.traits.gaussian, scaled))

    # In one dimension a cut is nearly exact, and under a normal measure it alone has nodes for the rest.
    for kind in (Cascade, Split)[: 1 + (bench.dim > 1 and not integrand.traits.gaussian)]:
        if kind in by_kind and follows(by_kind[kind][0]):
            return by_kind[kind]
    kinds = [by_kind[kind][: 1 + (kind is Cut)] for kind in (Cut, Cascade, Split) if kind in by_kind]
    if complete and len(kinds) > 1:
        kinds = [alike for alike in kinds if follows(alike[0])] or kinds
    return [maps for alike in kinds for maps in alike]


def _learn(bench: Bench, found: Survey) -> None:
    """Add to ``found`` step by step, so that what the budget allowed is kept."""
    screening = peaks.screen(bench)
    sample = fitting.Sample(screening.z, screening.total)
    uneven, fit = not found.frames[0].resolved or 0 < sample.share < _UNEVEN, 1.0
    plain = found.frames[0]
    if (plain.heavy or not plain.resolved) and not bench.integrand.traits.gaussian and peaks.has_pole(bench, screening):
        found.frames[0], uneven = plain._replace(resolved=False, smooth=False), True
        found.findings.append("f is unbounded")
    modes = peaks.find_peaks(bench, screening)
    if modes:
        components, sample, fit = fitting.on_peaks(bench, modes)
    if sample.share == 0:
        return
    faces = None
    if not bench.integrand.traits.gaussian and bench.dim <= peaks.MAX_DIM:
        faces = fitting.probe_faces(bench, np.clip(sample.z[np.argmax(sample.log_weights)], -5, 5))
    if faces:
        found.findings.append(f"f is singular at {faces.singular.sum()} of the cube's faces")
    entrance, narrow = (faces,) if faces else (), 1 + 0.2 / bench.dim**0.5

    def add(one: Map, missed: np.ndarray | float = 0.0) -> None:
        found.frames.append(_with_far_mass(bench, look(bench, (*entrance, one), smooth=False)._replace(missed=missed)))

    if modes:
        kept = np.append(0, 1 + np.argsort(-components.shares[1:])[:_MOST_COMPONENTS])
        components = fitting.Components(*(part[kept] for part in components))
        lone = (
            len(modes) == 1 and modes[0].log_volume < np.log(_LONE_VOLUME) and components.shares[0] < _LONE_BACKGROUND
        )
        frame = look(bench, (*entrance, components.as_map(narrow)), smooth=lone and fit >= _POOR_FIT and not faces)
        bench.set_gauge(frame.moments)
        found.hidden.extend(_masses(bench, modes, screening))
        missed = sum(mass for k, (_, mass) in enumerate(found.hidden, start=1) if k not in kept)
        found.frames.insert(0, _with_far_mass(bench, frame._replace(missed=missed)))
        found.findings.append(_describe(modes))
        add(components.as_map(1 + 0.7 / bench.dim**0.5), missed)
    if faces or (fit < _POOR_FIT if modes else uneven) or len(modes) > 3:
        add(fitting.fit_axes(bench, sample, faces))
    if modes and fit < _POOR_FIT and not faces and len(modes) < 15 and bench.dim <= 32:
        add(fitting.refine(bench, components, 15 if bench.dim <= 4 or len(modes) > 3 else 7).as_map(narrow))


def _masses(bench: Bench, modes: list[Peak], screening: peaks.Screening) -> list[tuple[float, np.ndarray]]:
    """Each peak's volume, and that times its height.

    A narrow peak stands above its surroundings. A wide one lies in a tail, and counts if f there is far above all
    that the screening saw.
    """
    z = np.concatenate([peak.mean + np.array([[0], [5], [-5]]) * peak.factor[:, -1] for peak in modes])
    if not bench.integrand.traits.gaussian:
        z = np.clip(ndtr(z), np.finfo(bench.dtype).epsneg, 1 - np.finfo(bench.dtype).epsneg)
    shifts = flatten(bench.gauge.shifts) if bench.gauge.shifts else 0
    narrow = np.array([np.linalg.norm(peak.factor[:, -1]) < 0.5 for peak in modes])[:, None]
    with np.errstate(all="ignore"):
        top, *sides = bench.values(z, centred=False).reshape(len(modes), 3, -1).swapaxes(0, 1)
        seen = np.exp(np.nanmax(screening.logs, 0, initial=-np.inf) - shifts)
        heights = np.where(narrow, abs(top - sum(sides) / 2), np.maximum(abs(top) - 10 * seen, 0))
        volumes = np.exp(np.minimum([peak.log_volume for peak in modes], 0))
        return list(zip(volumes.tolist(), np.nan_to_num(heights * volumes[:, None], posinf=0), strict=True))


def _describe(modes: list[Peak]) -> str:
    share = max(peak.log_volume for peak in modes) / np.log(10)
    size = f"about 1e{share:.0f} of the measure" if share < -1.5 else "a part of the measure"
    return f"f has {len(modes)} peak{'s' * (len(modes) > 1)}, covering {size}"


def _ranked(bench: Bench, found: Survey) -> list[Frame]:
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
