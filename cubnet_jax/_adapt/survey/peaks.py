"""The search for peaks: which terms of f are concentrated, and where."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.budget import GRADIENT, power_of_two
from ..._engine.pullback import in_coordinates, logarithmic_part
from ..._tracing import (
    Traced,
    count_terms,
    for_derivatives,
    hides_terms,
    integrand_jit,
    log_terms,
    may_underflow,
    search_jit,
    traces,
)
from ..derivatives import BATCH, differences
from ..problem import Problem
from ..sizes import MOST_FAN
from .climb import Peak, Slope, climb, fit
from .particles import CONCENTRATED, EVEN, Particles, effective_share

# Above this dimension a full covariance costs more than most integrands.
MAX_DIM = 256
# So many climbs start together.
_STARTS = 32
# More follow for as long as they find new peaks, up to so many times.
_MOST_ROUNDS = 6
# Each is given so many evaluations, which leaves most for the fits.
_CLIMB = 1024
# One point alone carries a term if its effective number of points is below this.
_ONE_POINT = 1.3
# A term is also a peak if its logarithm rises so far above its median, which is some eight digits.
_TOWERING = 18


class Concentrated(NamedTuple):
    """The terms of f, and those of them that a few points of the screening carry."""

    terms: "_LogTerms"
    logs: np.ndarray  # (n, terms)
    chosen: np.ndarray
    hidden: bool  # whether one or two points carry a term that f's own values do not show


def concentrated(problem: Problem, screening: Particles, suspected: bool) -> Concentrated | None:
    """If a peak is ``suspected``, every term that is uneven counts."""
    if problem.dim > MAX_DIM or all(problem.traits.discrete):  # which has no slope to climb
        return None
    part, count = logarithmic_part(problem.integrand), len(screening.z)
    terms = _LogTerms(part.traced, (problem.traits.scaled,) * len(part.traced.outputs))
    limit = EVEN if suspected else max(CONCENTRATED, _ONE_POINT / count)
    # Unless the trace shows more than one term, the values at hand tell as much and need no compilation.
    plain = not hides_terms(*terms) and not (any(may_underflow(terms.traced)) and np.isinf(screening.logs).any())
    if (plain and not np.any(effective_share(screening.logs) < limit)) or count_terms(*terms) == 0:
        return None
    terms = terms._replace(traced=for_derivatives(in_coordinates(part, True).traced))
    logs = problem.by_rows(_log_terms, (terms.traced,), screening.z, terms.logs, count)
    # Two points of a small screening may be alike by chance, and both far above all the rest.
    with np.errstate(invalid="ignore"):
        above_median = logs.max(0) - np.sort(logs, 0)[count // 2]
    shares, towering = effective_share(logs), np.isfinite(above_median) & (above_median > _TOWERING)
    hidden = not plain and bool(np.any(towering | (shares < _ONE_POINT / count)))
    chosen = np.flatnonzero(towering | (shares < limit))
    return Concentrated(terms, logs, chosen, hidden) if len(chosen) else None


def find_peaks(problem: Problem, screening: Particles, found: Concentrated) -> list[Peak]:
    """Normal fits to the modes of every concentrated term, the heaviest of each first."""
    peaks: list[Peak] = []
    starts = int(np.clip(power_of_two(problem.budget.left / len(found.chosen) / _CLIMB), BATCH, _STARTS))
    for term in found.chosen:
        slope = _slope(problem, found.terms, int(term), len(screening.z))
        for peak in _modes(problem, slope, screening.z, found.logs[:, term], starts):
            if not any(_alike(peak, other) for other in peaks):
                peaks.append(peak)
    return peaks


class _LogTerms(NamedTuple):
    traced: Traced  # in normal coordinates, before it is evaluated
    logs: tuple[bool, ...]  # which of its outputs are logarithms


def _modes(problem: Problem, slope: Slope, z: np.ndarray, logs: np.ndarray, starts: int) -> list[Peak]:
    """Climb from the best points and from others, until a round finds nothing new that has weight."""
    order = np.argsort(-np.nan_to_num(logs, nan=-np.inf))
    best = order[: starts // 4]
    others = problem.random.permutation(order[starts // 4 : max(np.isfinite(logs).sum(), starts)])
    queue, negligible = np.concatenate([best, others]), np.log(problem.eps.min())
    peaks: list[Peak] = []
    for start in range(0, min(len(queue), _MOST_ROUNDS * starts), starts):
        ends, heights = climb(slope, z[queue[start : start + starts]])
        known, waiting = len(peaks), np.isfinite(heights)
        for peak in peaks:
            waiting &= peak.shape.distance(ends) > 2
        while waiting.any() and len(peaks) < 2 * MOST_FAN:
            top = int(np.argmax(np.where(waiting, heights, -np.inf)))
            # Even as wide as the measure, so low a mode would weigh nothing.
            if peaks and heights[top] < max(peak.log_mass for peak in peaks) + negligible:
                break
            peak = fit(slope, ends[top], heights[top])
            waiting &= (peak.shape.distance(ends) > 2) & (np.arange(len(ends)) != top)
            if not any(_alike(peak, other) for other in peaks):
                peaks.append(peak)
        if len(peaks) == known or len(peaks) == 1 or len(peaks) >= 2 * MOST_FAN:
            break
    heaviest = max((peak.log_mass for peak in peaks), default=0)
    return sorted((peak for peak in peaks if peak.log_mass > heaviest + negligible), key=lambda peak: -peak.log_mass)


def _alike(one: Peak, other: Peak) -> bool:
    widths = np.linalg.svd(np.linalg.solve(other.shape.factor, one.shape.factor), compute_uv=False)
    return bool(other.shape.distance(one.shape.mean[None])[0] < 1 and np.abs(np.log(widths)).max() < 0.3)


def _slope(problem: Problem, terms: _LogTerms, term: int, block: int) -> Slope:
    """By automatic differentiation if f has it, and else by differences."""
    shared = terms.traced, np.int32(term)
    exact = traces(_gradients, *shared, np.zeros((BATCH, problem.dim), problem.dtype), terms.logs)

    def logs(z: np.ndarray) -> np.ndarray:
        return problem.by_rows(_log_terms, (terms.traced,), z, terms.logs, block)[:, term]

    def slope(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if exact:
            height, gradient = problem.by_rows(_gradients, shared, z, terms.logs, BATCH, GRADIENT)
        else:
            height, gradient = differences(logs, z, problem.eps.max() ** 0.4)
        return height - (z**2).sum(-1) / 2, gradient - z

    return slope


@search_jit(2)
def _log_terms(traced: Traced, z: Array, logs: tuple[bool, ...]) -> Array:
    return jax.vmap(lambda point: log_terms(traced, point, logs=logs))(z)


@integrand_jit(3)
def _gradients(traced: Traced, term: Array, z: Array, logs: tuple[bool, ...]) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(lambda point: jnp.take(log_terms(traced, point, logs=logs), term)))(z)
