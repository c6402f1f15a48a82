"""Giving each axis the marginal distribution of |f|, from weighted samples."""

import numpy as np
from scipy.special import logsumexp, ndtr

from ...._maps.axes import KNOTS, SPACING, Axes, stretch
from ...problem import Problem
from ...survey.mixtures import DEFENSIVE
from ...survey.particles import CONCENTRATED, Particles, normal_net

# Samples tell the quantiles up to this normal score; the map goes on straight from there.
_FITTED = 4.0


def marginal_axes(problem: Problem, sample: Particles, gaps: np.ndarray | None) -> Axes:
    """As vegas does: fit, sample again, and repeat for as long as the weights grow more even."""
    dim, levels = problem.dim, _quantiles(sample)
    for _ in range(12):
        # Half the points go far out along one axis, so that its tails are seen.
        t, far = normal_net(problem), 2.5
        t[np.arange(len(t) // 2), problem.random.integers(dim, size=len(t) // 2)] *= far
        widened = logsumexp(t**2 * (1 - far**-2) / 2, 1) - np.log(dim * far)
        z, log_weights = stretch(levels, t)
        share, sample = sample.share, Particles.at(problem, z, np.logaddexp(0, widened) - log_weights.sum(1), gaps)
        levels = _quantiles(sample) if sample.share else levels
        if CONCENTRATED < sample.share < 1.1 * share:
            break
    return Axes._build(levels=levels)


def _quantiles(sample: Particles) -> np.ndarray:
    """For each axis, its weighted quantiles at the normal levels of the knots."""
    weights, inner = sample.tempered(), KNOTS[abs(KNOTS) <= _FITTED]
    own, lower = np.linspace(-6, 6, 241), ndtr(inner[inner <= 0])
    rows = []
    for z in sample.z.T:
        order, grid = np.argsort(z), np.union1d(z, own)
        mass, halves = weights[order], []
        for sign in (1, -1):  # each tail is summed from its own end
            below = np.interp(
                sign * grid[::sign], sign * z[order][::sign], np.cumsum(mass[::sign]) - mass[::sign] / 2, 0
            )
            cumulative = (1 - DEFENSIVE) * below + DEFENSIVE * ndtr(sign * grid[::sign])
            halves.append(sign * np.interp(lower, cumulative, sign * grid[::sign]))
        row = np.concatenate([halves[0], halves[1][-2::-1]])
        # A little too steep, so that the mapped integrand decays.
        left, right = (max(1.0, 1.1 * abs(row[a] - row[b]) / (4 * SPACING)) for a, b in ((0, 4), (-1, -5)))
        beyond = SPACING * np.arange(1, (len(KNOTS) - len(inner)) // 2 + 1)
        rows.append(np.concatenate([row[0] - left * beyond[::-1], row, row[-1] + right * beyond]))
    # Smoothing the steps spares the integrand the noise of the sample, and keeps them above rounding.
    steps = np.pad(np.log(np.maximum(np.diff(rows), 1e-9)), ((0, 0), (1, 1)), mode="edge")
    steps = np.exp((steps[:, :-2] + 6 * steps[:, 1:-1] + steps[:, 2:]) / 8)
    blended = np.pad(np.cumsum(steps, 1), ((0, 0), (1, 0)))
    middle = len(KNOTS) // 2
    return blended - blended[:, middle, None] + np.array(rows)[:, middle, None]
