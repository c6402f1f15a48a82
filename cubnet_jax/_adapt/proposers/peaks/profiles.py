"""Giving each axis the law that |f| has along it, which leaves a product constant."""

import numpy as np
from scipy.special import ndtri

from ...._maps.axes import SPACING, Axes, stretch, unstretched
from ...problem import Problem
from ...sizes import CHECKS
from ...survey.particles import combined

# These go beyond the points of any net, so that the map's straight ends do not matter.
_KNOTS = SPACING * np.arange(-36, 37)
# A line is first scanned at these offsets, which find a peak of any width.
_OFFSETS = np.sinh(np.linspace(-22, 22, 161)) * 2e-8
# It is then sampled at so many points,
_POINTS = 257
# as far as log|f| has fallen by this much.
_FALL = 90
# If the logarithms of the weights at random points and at the peaks span more than this, f is no product.
_PRODUCT = 0.25
# Points twice as far out must not depart from a product by so many times what most of them do.
_UNUSUAL = 1e3


def product_axes(problem: Problem, through: np.ndarray, peaks: np.ndarray, gaps: np.ndarray | None) -> Axes | None:
    """From the lines ``through`` a point, if |f| is a product. They need no sample, so it is exact to many digits."""
    rows = []
    if problem.budget.left < 2 * (problem.dim * (len(_OFFSETS) + _POINTS) + 2 * CHECKS):
        return None
    for axis in range(problem.dim):
        if (v := _quantiles(problem, through, axis, gaps)) is None:
            return None
        # The coefficients of the B-spline through them.
        rows.append(v[2:-2] - np.diff(v, 2)[1:-1] / 6 + np.diff(v, 4) / 36)
    if not np.all(np.diff(levels := np.array(rows)) > 0):
        return None
    z, logs = stretch(
        levels, np.vstack([unstretched(levels, peaks), problem.random.normal(size=(CHECKS, problem.dim))])
    )
    logs = logs.sum(1) + combined(problem.log_sizes(z, gaps), logs.sum(1))
    fits = logs.max() < logs.min() + _PRODUCT and not _parts_far_out(problem, levels, gaps)
    return Axes._build(levels=levels) if fits else None


def _parts_far_out(problem: Problem, levels: np.ndarray, gaps: np.ndarray | None) -> bool:
    """Whether f is a product in its bulk alone. Replicates would then agree to many digits, and be wrong.

    Two points of a product may trade coordinates, and the sum of their logarithms stays the same.
    """
    pairs = stretch(levels, 2 * problem.random.normal(size=(2, CHECKS // 2, problem.dim)))[0]
    traded = np.where(problem.random.random(pairs.shape[1:]) < 0.5, pairs, pairs[::-1])
    logs = problem.log_sizes(np.reshape([pairs, traded], (-1, problem.dim)), gaps).reshape(4, CHECKS // 2, -1)
    with np.errstate(invalid="ignore"):
        defects, rounding = abs(logs[0] + logs[1] - logs[2] - logs[3]), problem.eps * (1 + abs(logs)).sum(0)
    defects = np.where(np.isfinite(defects), defects, 0)
    return bool(np.any(defects > _UNUSUAL * (np.quantile(defects, 0.75, axis=0) + rounding)))


def _quantiles(problem: Problem, through: np.ndarray, axis: int, gaps: np.ndarray | None) -> np.ndarray | None:
    """At the knots. The line is sampled evenly in s, where ``z = centre + width * sinh(s)``."""
    from scipy.integrate import cumulative_simpson  # slow to import, and seldom needed
    from scipy.interpolate import CubicSpline, make_interp_spline

    def densities(t: np.ndarray) -> np.ndarray:
        z = np.where(np.arange(problem.dim) == axis, t[:, None], through)
        logs = combined(problem.log_sizes(z, gaps)) - t * t / 2
        return logs - np.nan_to_num(logs.max())

    t = through[axis] + _OFFSETS
    if (logs := densities(t)).max() < 0:
        return None
    bulk, reach = (t[np.clip(np.flatnonzero(logs > -fall)[[0, -1]] + [-1, 1], 0, len(t) - 1)] for fall in (2, _FALL))
    centre, width = bulk.mean(), np.ptp(bulk) / 2
    first, last = np.arcsinh((reach - centre) / width)
    s = np.linspace(first, last, _POINTS)
    logs = densities(centre + width * np.sinh(s)) + np.log(np.cosh(s))
    kept = np.flatnonzero(logs > -_FALL - 30)
    if len(kept) < _POINTS // 8 or np.ptp(kept) >= len(kept):
        return None
    fine = np.linspace(s[kept[0]], s[kept[-1]], 16 * len(kept))
    density = np.exp(make_interp_spline(s[kept], logs[kept], 5)(fine))
    below, above = cumulative_simpson(density, initial=0), cumulative_simpson(density[::-1], initial=0)[::-1]
    scores = np.where(below < above, ndtri(below / below[-1]), -ndtri(above / above[0]))[1:-1]
    if not (np.all(np.diff(scores) > 0) and scores[0] < _KNOTS[0] and _KNOTS[-1] < scores[-1]):
        return None
    return centre + width * np.sinh(CubicSpline(scores, fine[1:-1])(_KNOTS))
