"""The search for peaks: which terms of f are concentrated, and where."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtr, ndtri

from ...._base.arrays import flatten
from ...._engine.integrand import Integrand, halves
from ...._engine.pullback import in_coordinates
from ...._tracing import Traced, count_terms, for_derivatives, hides_terms, log_terms, may_underflow, search_jit
from ...budget import GRADIENT, power_of_two
from ...derivatives import differences, traces
from ...problem import Problem
from .climb import Peak, Slope, climb, fit

# Above this dimension a full covariance costs more than most integrands.
MAX_DIM = 256
# Points of the screening: this share of the budget, within the next two numbers, and so many for each dimension.
_SCREEN_SHARE, _LEAST_SCREEN, _MOST_SCREEN, _PER_AXIS = 1 / 32, 16, 1024, 128
# Climbs go in batches, and one is given so many evaluations, which leaves most for the fits.
_BATCH, _STARTS, _MOST_ROUNDS, _CLIMB = 4, 32, 6, 1024
# A term is a peak if its effective number of points is below this share of them, or below the second number.
_CONCENTRATED, _ONE_POINT = 0.05, 1.3
MOST_PEAKS = 63
# A pole brings the effective share of a screening below this. In more dimensions small boxes seldom keep hold of one.
_EVEN, _POLE_DIM = 0.95, 6


class Screening(NamedTuple):
    """What a few random points show."""

    z: np.ndarray  # (n, dim)
    logs: np.ndarray  # (n, entries): log|f|

    @property
    def total(self) -> np.ndarray:
        return combined(self.logs)

    def sizes(self, problem: Problem) -> np.ndarray:
        """|f| in the problem's units, and zero where it is NaN."""
        with np.errstate(all="ignore"):
            return np.fmax(np.exp(self.logs - (flatten(problem.units.shifts) if problem.units.shifts else 0)), 0)


def thorough(problem: Problem) -> float:
    """The evaluations beyond which the screening grows no more."""
    return min(_MOST_SCREEN, _PER_AXIS * problem.dim) / _SCREEN_SHARE


def screen(problem: Problem) -> Screening:
    most = _SCREEN_SHARE * min(problem.budget.left, thorough(problem))
    z = problem.random.normal(size=(power_of_two(max(most, _LEAST_SCREEN)), problem.dim))
    return Screening(z, problem.log_sizes(z))


def combined(logs: np.ndarray, log_weights: np.ndarray | float = 0.0) -> np.ndarray:
    """One logarithm for each point, in which every entry has the same weighted sum."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    with np.errstate(all="ignore"):
        sums = logsumexp(logs + np.reshape(log_weights, (-1, 1)), 0)
        return logsumexp(logs - np.where(np.isfinite(sums), sums, 0), 1)


def effective_share(logs: np.ndarray) -> np.ndarray:
    """Kish's effective sample size of the weights ``exp(logs)`` along axis 0, over their number. NaN if all are 0."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    with np.errstate(all="ignore"):
        weights = np.exp(logs - logs.max(0))
        return weights.sum(0) ** 2 / (weights**2).sum(0) / len(logs)


def find_pole(problem: Problem, screening: Screening, suspected: bool) -> np.ndarray | None:
    """The point of the cube that ever smaller boxes close in on, if the largest |f| in them keeps growing.

    A few replicates often show no heavy tail where there is one, so uneven values are reason enough to look.
    """
    centre, tops = ndtr(screening.z[np.argmax(screening.total)]), []
    shares = np.nan_to_num(effective_share(screening.logs), nan=1)
    entry = int(np.argmin(shares))
    if problem.traits.gaussian or not (suspected or (shares[entry] < _EVEN and problem.dim <= _POLE_DIM)):
        return None
    for size in 0.25 * 0.125 ** np.arange(5):
        points = np.clip(centre + size * problem.random.uniform(-1, 1, screening.z.shape), size / 16, 1 - size / 16)
        logs = np.nan_to_num(problem.log_sizes(ndtri(points))[:, entry], nan=-np.inf, posinf=1e4, neginf=-np.inf)
        centre = points[np.argmax(logs)]
        tops.append(logs.max())
        if not suspected and len(tops) > 1 and not tops[-1] > tops[-2] + 0.3:
            return None
    return centre if np.isfinite(tops[-3]) and tops[-1] > tops[-3] + 0.7 else None


class Concentrated(NamedTuple):
    """The terms of f, and those of them that a few points of the screening carry."""

    terms: "_Terms"
    logs: np.ndarray  # (n, terms)
    chosen: np.ndarray
    hidden: bool  # whether one point alone carries a term that f's own values do not show


def concentrated(problem: Problem, screening: Screening) -> Concentrated | None:
    if problem.dim > MAX_DIM or all(problem.traits.discrete):  # which has no slope to climb
        return None
    terms, count = _terms_of(problem.integrand), len(screening.z)
    limit, shown = max(_CONCENTRATED, _ONE_POINT / count), effective_share(screening.logs)
    # Unless the trace shows more than one term, the values at hand tell as much and need no compilation.
    plain = not hides_terms(*terms) and not (any(may_underflow(terms.traced)) and np.isinf(screening.logs).any())
    if (plain and not np.any(shown < limit)) or count_terms(*terms) == 0:
        return None
    logs = problem.by_rows(partial(_log_terms, *terms), screening.z, count)
    shares = effective_share(logs)
    hidden = not plain and bool(np.any(shares < _ONE_POINT / count))
    return Concentrated(terms, logs, np.flatnonzero(shares < limit), hidden) if np.any(shares < limit) else None


def find_peaks(problem: Problem, screening: Screening, found: Concentrated) -> list[Peak]:
    """Normal fits to the modes of every concentrated term, the heaviest of each first."""
    peaks: list[Peak] = []
    starts = int(np.clip(power_of_two(problem.budget.left / len(found.chosen) / _CLIMB), _BATCH, _STARTS))
    for term in found.chosen:
        slope = _slope(problem, found.terms, int(term), len(screening.z))
        for peak in _modes(problem, slope, screening.z, found.logs[:, term], starts):
            if not any(_alike(peak, other) for other in peaks):
                peaks.append(peak)
    return peaks


class _Terms(NamedTuple):
    traced: Traced  # in normal coordinates
    logs: tuple[bool, ...]  # which of its outputs are logarithms


def _terms_of(integrand: Integrand) -> _Terms:
    """A scaled integrand is climbed by its s: for a posterior, by the likelihood alone."""
    traits = integrand.traits
    if traits.scaled:
        integrand = integrand.derived(lambda inner, _, x: halves(inner(x))[1][0 if traits.log else -1 :], ())
    traced = for_derivatives(in_coordinates(integrand, True).traced)
    return _Terms(traced, (traits.scaled,) * len(traced.outputs))


def _modes(problem: Problem, slope: Slope, z: np.ndarray, logs: np.ndarray, starts: int) -> list[Peak]:
    """Climb from the best points and from others, until a round finds nothing new that has weight."""
    order = np.argsort(-np.nan_to_num(logs, nan=-np.inf))
    best, others = (
        order[: starts // 4],
        problem.random.permutation(order[starts // 4 : max(np.isfinite(logs).sum(), starts)]),
    )
    queue, negligible = np.concatenate([best, others]), np.log(problem.eps.min())
    peaks: list[Peak] = []
    for start in range(0, min(len(queue), _MOST_ROUNDS * starts), starts):
        ends, heights = climb(slope, z[queue[start : start + starts]])
        known, waiting = len(peaks), np.isfinite(heights)
        for peak in peaks:
            waiting &= peak.distance(ends) > 2
        while waiting.any() and len(peaks) <= MOST_PEAKS:
            top = int(np.argmax(np.where(waiting, heights, -np.inf)))
            # Even as wide as the measure, so low a mode would weigh nothing.
            if peaks and heights[top] < max(peak.log_mass for peak in peaks) + negligible:
                break
            peak = fit(slope, ends[top], heights[top])
            waiting &= (peak.distance(ends) > 2) & (np.arange(len(ends)) != top)
            if not any(_alike(peak, other) for other in peaks):
                peaks.append(peak)
        if len(peaks) == known or len(peaks) == 1 or len(peaks) > MOST_PEAKS:
            break
    heaviest = max((peak.log_mass for peak in peaks), default=0)
    return sorted((peak for peak in peaks if peak.log_mass > heaviest + negligible), key=lambda peak: -peak.log_mass)


def _alike(one: Peak, other: Peak) -> bool:
    widths = np.linalg.svd(np.linalg.solve(other.factor, one.factor), compute_uv=False)
    return bool(other.distance(one.mean[None])[0] < 1 and np.abs(np.log(widths)).max() < 0.3)


def _slope(problem: Problem, terms: _Terms, term: int, block: int) -> Slope:
    """By automatic differentiation if f has it, and else by differences."""
    exact = traces(_gradients, *terms, np.zeros((_BATCH, problem.dim), problem.dtype), np.int32(term))

    def logs(z: np.ndarray) -> np.ndarray:
        return problem.by_rows(partial(_log_terms, *terms), z, block)[:, term]

    def slope(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if exact:
            height, gradient = problem.by_rows(lambda x: _gradients(*terms, x, np.int32(term)), z, _BATCH, GRADIENT)
        else:
            height, gradient = differences(logs, z, problem.eps.max() ** 0.4)
        return height - (z**2).sum(-1) / 2, gradient - z

    return slope


@search_jit(1)
def _log_terms(traced: Traced, logs: tuple[bool, ...], z: Array) -> Array:
    return jax.vmap(lambda point: log_terms(traced, point, logs=logs))(z)


@partial(jax.jit, static_argnums=1)
def _gradients(traced: Traced, logs: tuple[bool, ...], z: Array, term: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(lambda point: jnp.take(log_terms(traced, point, logs=logs), term)))(z)
