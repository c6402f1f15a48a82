"""Finding where the integral lives: its peaks and singularities, and maps onto them."""

import numpy as np
from scipy.special import ndtr

from .._base.arrays import flatten
from .._maps.learnt import Map
from . import fitting, peaks
from .bench import Bench
from .climb import Peak
from .frames import LOOK_M, LOOK_REPLICATES, Frame, Survey, look, ranked

# Below these effective shares, an axis map is tried on f, and a mixture is fitted further to the peaks.
_UNEVEN, _POOR_FIT = 0.1, 0.8
_MOST_COMPONENTS = 31
# Normal scores that a run hardly reaches. Values there count as unseen from this many times the mean of |f|.
_FAR, _WIDE_POINTS, _FAR_CONTRAST = np.arange(4.75, 8.1, 0.25), 3072, 30
# A run may grow until its error is so many times less than the first's. Errors within the second factor are alike.
_GROWTH, _NEARLY = 30, 4
# One peak that is this small, on no more background than this, keeps its edge beyond the reach of nodes.
_LONE_VOLUME, _LONE_BACKGROUND = 1e-4, 1e-3


def with_far_mass(bench: Bench, frame: Frame) -> Frame:
    """Look along each axis and at wide random points, for what too light a tail of the map has pushed far out."""
    dim, t, width = bench.dim, np.concatenate([_FAR, -_FAR]), 1 + 2 / bench.dim**0.5
    lines = np.broadcast_to(bench.random.normal(size=(dim, 1, dim)) / 2, (dim, len(t), dim)).copy()
    lines[np.arange(dim), :, np.arange(dim)] = t
    wide = np.clip(width * bench.random.normal(size=(_WIDE_POINTS, dim)), -_FAR[-1], _FAR[-1])
    along = np.tile(np.exp(-t * t / 2) * (_FAR[1] - _FAR[0]) / np.sqrt(2 * np.pi), dim)
    around = np.exp(dim * np.log(width) - (1 - width**-2) * (wide**2).sum(1) / 2) / len(wide)
    values = bench.values(np.concatenate([lines.reshape(-1, dim), wide]), frame.maps, centred=False)
    with np.errstate(all="ignore"):
        share = np.maximum(1 - _FAR_CONTRAST * bench.replicates(frame.moments)[1].mean(0) / abs(values), 0)
        excess = np.nan_to_num(share * abs(bench.centred(values)), posinf=0)
    chances = np.concatenate([along, around]) * excess.any(1)
    return frame._replace(far=(chances, chances[:, None] * excess))


def survey(bench: Bench, plain: Frame, budget: float) -> Survey:
    """Look for peaks and singularities within ``budget`` evaluations, and set the bench's gauge."""
    found = Survey([plain], [], [])
    bench.set_gauge(plain.moments)
    with bench.within(budget):
        _learn(bench, found)
    bench.set_gauge(found.frames[0].moments)
    return found._replace(frames=_without_leaks(bench, ranked(bench, found)))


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
        found.frames.append(with_far_mass(bench, look(bench, (*entrance, one), smooth=False)._replace(missed=missed)))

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
        found.frames.insert(0, with_far_mass(bench, frame._replace(missed=missed)))
        found.findings.append(_describe(modes))
        add(components.as_map(1 + 0.7 / bench.dim**0.5), missed)
        if not any(_holds_its_tails(bench, frame) for frame in found.frames if frame.maps):
            fit = 0.0
    if faces or (fit < _POOR_FIT if modes else uneven) or len(modes) > 3:
        add(fitting.fit_axes(bench, sample, faces))
    if modes and fit < _POOR_FIT and not faces and len(modes) < 15 and bench.dim <= 32:
        add(fitting.refine(bench, components, 15 if bench.dim <= 4 or len(modes) > 3 else 7).as_map(narrow))


def _spread(bench: Bench, frame: Frame) -> np.ndarray:
    """The standard error of each entry in the frame's first run."""
    estimates = bench.replicates(frame.moments)[0]
    return np.maximum(estimates.std(0) / len(estimates) ** 0.5, np.finfo(float).tiny)


def _holds_its_tails(bench: Bench, frame: Frame) -> bool:
    """A peak may fit well in its bulk, and still have tails that no normal component reaches."""
    beyond = frame.out_of_reach(LOOK_REPLICATES << LOOK_M)
    return frame.resolved and bool(np.all(_GROWTH * beyond <= _spread(bench, frame)))


def _without_leaks(bench: Bench, frames: list[Frame]) -> list[Frame]:
    """Drop the maps that lose tails, if one that holds them is nearly as precise."""
    sound = [_spread(bench, frame) for frame in frames if frame.maps and _holds_its_tails(bench, frame)]

    def replaceable(frame: Frame) -> bool:
        limit = _NEARLY * _spread(bench, frame)
        return any(np.all(other <= limit) for other in sound)

    return [one for one in frames if not one.maps or _holds_its_tails(bench, one) or not replaceable(one)]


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
