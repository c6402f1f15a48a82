"""Giving each axis the law that |f| has along it, where the axis is infinite or has a singular end."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from ...._base.arrays import flatten
from ...._maps.axes import SPACING, Axes, stretch
from ...._maps.faces import Faces
from ...._maps.mixture import Mixture
from ...candidate import Candidate, look_size
from ...coordinates import Coordinates, Rare
from ...problem import Problem
from ..base import Finder
from .modes import combined

_MOST_DIM = 8
# These go beyond the points of any net, so that the map's straight ends do not matter.
_KNOTS = SPACING * np.arange(-36, 37)
# A line is scanned at these offsets, and then sampled at so many points as far as log|f| has fallen by the third.
_OFFSETS, _POINTS, _FALL = np.sinh(np.linspace(-22, 22, 161)) * 2e-8, 257, 90
# The mean error of a logarithm that is interpolated from half of them. Above it, the line is not resolved.
_ROUGH = 1e-2
# Points that test the fit, beside the peaks. If the logarithms of their weights span more, f is no product.
_CHECKS, _PRODUCT, _LINES = 256, 0.25, 8
# Such lines reach less far than the whole law, so the scores of its tails are raised by this.
_WIDENING = 0.6
# A point whose weight is this many times the mean is not covered.
_CONTRAST = 30


class Profiles(Finder):
    """Has one turn. Lines need no sample, so the map is exact to many digits, and leaves a product constant."""

    share, learns_maps = 0.7, True
    done = False

    def propose(self) -> Iterator[Candidate]:
        problem, maps = self.problem, [each for one in self.race.candidates for each in one.coordinates.maps]
        faces = next((one for one in maps if isinstance(one, Faces)), None)
        peaks = min(
            (one.means for one in maps if isinstance(one, Mixture)), key=len, default=np.zeros((0, problem.dim))
        )
        if self.done or not (faces or problem.traits.unbounded) or problem.dim > _MOST_DIM:
            return
        if self.budget.left < problem.dim * (len(_OFFSETS) + _POINTS + 32) + 6 * _CHECKS:
            return
        self.done, gaps = True, None if faces is None else faces.gaps
        plain = np.concatenate([peaks, problem.random.normal(size=(_CHECKS, problem.dim))])
        logs = problem.log_sizes(plain, gaps)
        if (levels := _levels(problem, plain[[np.argmax(combined(logs) - (plain**2).sum(1) / 2)]], gaps)) is None:
            return
        z, weights = stretch(
            levels, np.concatenate([_inverse(levels, peaks), problem.random.normal(size=(_CHECKS, problem.dim))])
        )
        weights = weights.sum(1) + combined(problem.log_sizes(z, gaps), weights.sum(1))
        if not np.ptp(weights) < _PRODUCT:
            if len(peaks) > 1:  # a few lines would not pass through them all
                return
            # It waits for a round that can pay for this.
            self.done = self.budget.left > _LINES * problem.dim * (len(_OFFSETS) + _POINTS) + 4 * _CHECKS
            if (
                not self.done
                or (levels := _levels(problem, problem.random.choice(z, _LINES, p=softmax(weights)), gaps)) is None
            ):
                return
        axes = Axes._build(levels=levels)
        candidate = Candidate(problem, Coordinates((faces, axes) if faces else (axes,), not faces))
        m = look_size(self.budget.left / 2)
        candidate.record(m, candidate.look(m))
        candidate.coordinates.rare.append(_uncovered(candidate, levels, plain[len(peaks) :], logs[len(peaks) :]))
        self.race.findings.append("Each axis was given the centre, scale and decay that f has along it")
        yield candidate


def _levels(problem: Problem, lines: np.ndarray, gaps: np.ndarray | None) -> np.ndarray | None:
    """Of the `Axes` that take the normal law to the mean of those on the lines through some points."""
    rows = []
    for axis in range(problem.dim):
        if (v := _quantiles(problem, lines, axis, gaps)) is None:
            return None
        # The coefficients of the B-spline through them.
        rows.append(v[2:-2] - np.diff(v, 2)[1:-1] / 6 + np.diff(v, 4) / 36)
    return np.array(rows) if np.all(np.diff(rows) > 0) else None


def _quantiles(problem: Problem, lines: np.ndarray, axis: int, gaps: np.ndarray | None) -> np.ndarray | None:
    """At the knots. The lines are sampled evenly in s, where ``z = centre + width * sinh(s)``."""
    from scipy.integrate import cumulative_simpson  # slow to import, and seldom needed
    from scipy.interpolate import CubicSpline, make_interp_spline

    def densities(t: np.ndarray) -> np.ndarray:
        z = np.where(np.arange(problem.dim) == axis, t[:, None], lines[:, None]).reshape(-1, problem.dim)
        return combined(problem.log_sizes(z, gaps)).reshape(len(lines), -1) - t * t / 2

    t = lines[:, axis].mean() + _OFFSETS
    logs = densities(t)
    if not np.isfinite(logs.max(1)).all():
        return None
    logs = (logs - logs.max(1, keepdims=True)).max(0)
    bulk, reach = (t[np.clip(np.flatnonzero(logs > -fall)[[0, -1]] + [-1, 1], 0, len(t) - 1)] for fall in (2, _FALL))
    centre, width = bulk.mean(), np.ptp(bulk) / 2
    first, last = np.arcsinh((reach - centre) / width)
    s = np.linspace(first, last, _POINTS)
    logs = densities(centre + width * np.sinh(s)) + np.log(np.cosh(s))
    with np.errstate(invalid="ignore"):
        logs = logsumexp(logs - logsumexp(logs, 1, keepdims=True), 0)
    kept = np.flatnonzero(logs > -_FALL - 30)
    if len(kept) < _POINTS // 8 or np.ptp(kept) >= len(kept):
        return None
    s, logs = s[kept], logs[kept]
    if softmax(logs) @ abs(CubicSpline(s[::2], logs[::2])(s) - logs) > _ROUGH:
        return None
    fine = np.linspace(s[0], s[-1], 16 * len(s))
    density = np.exp(make_interp_spline(s, logs, 5)(fine))
    below, above = cumulative_simpson(density, initial=0), cumulative_simpson(density[::-1], initial=0)[::-1]
    scores = np.where(below < above, ndtri(below / below[-1]), -ndtri(above / above[0]))[1:-1]
    wanted = _KNOTS + _WIDENING * (len(lines) > 1) * np.tanh(_KNOTS / 4)
    if not (np.all(np.diff(scores) > 0) and scores[0] < wanted[0] and wanted[-1] < scores[-1]):
        return None
    return centre + width * np.sinh(CubicSpline(scores, fine[1:-1])(wanted))


def _inverse(levels: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Roughly, the points that the map takes to z."""
    grid = np.linspace(-40, 40, 641)
    table = stretch(levels, np.repeat(grid[:, None], len(levels), 1))[0]
    return np.column_stack([np.interp(own, column, grid) for own, column in zip(z.T, table.T, strict=True)])


def _uncovered(candidate: Candidate, levels: np.ndarray, z: np.ndarray, logs: np.ndarray) -> Rare:
    """What plain points z have seen away from the lines, where the map seldom goes."""
    problem, y = candidate.problem, _inverse(levels, z)
    chances = np.exp(-stretch(levels, y)[1].sum(1)) / len(z)
    shifts = flatten(problem.units.shifts) if problem.units.shifts else 0
    masses = np.nan_to_num(np.exp(logs - shifts), posinf=0) / len(z)
    bare = np.any(masses > _CONTRAST * chances[:, None] * candidate.sample.magnitude, axis=1)
    return Rare(chances[bare], masses[bare])
