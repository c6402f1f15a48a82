"""The mass that the search has found, and that the points of a rule seldom reach."""

import numpy as np
from scipy.special import logsumexp, ndtr

from ...._maps.axes import Axes, stretch
from ...._maps.learnt import Map
from ...._maps.mixture import Mixture
from ...candidate import Candidate
from ...coordinates import Rare
from ...problem import Problem
from .climb import Peak
from .fitting import Components
from .modes import Screening
from .profiles import unstretched

# A peak is hidden from a run that expects fewer points on it. A map that gives it one in so many has found it.
_HITS = 100
# A point whose weight is this many times the mean is not covered.
_CONTRAST = 30
_DRAWS = 16


def hidden(problem: Problem, peaks: list[Peak], screening: Screening) -> Rare:
    """From plain points. Each peak's mass is its volume times its height.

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


def uncovered(candidate: Candidate, screening: Screening, peaks: list[Peak], masses: np.ndarray) -> Rare:
    """The points of the screening and the peaks, with these ``masses``, where a fitted map seldom goes."""
    problem, fitted, count = candidate.problem, candidate.maps[-1], len(screening.z)
    chances = np.exp(_log_density(fitted, screening.z)) / count
    sizes = np.nan_to_num(screening.sizes(problem), posinf=0) / count
    bare = np.any(sizes > _CONTRAST * chances[:, None] * candidate.sample.magnitude, axis=1)
    shares = np.array([_share(fitted, peak, problem.random.normal(size=(_DRAWS, problem.dim))) for peak in peaks])
    lost = shares * fitted.cost < 1 / _HITS
    return Rare(np.append(chances[bare], shares[lost] / _HITS), np.vstack([sizes[bare], masses[lost]]))


def _share(fitted: Map, peak: Peak, draws: np.ndarray) -> float:
    """Of the map's points that fall on a peak: the ratio of their densities where the peak has its mass."""
    z = peak.mean + draws @ peak.factor.T
    own = ((z**2).sum(1) - (draws**2).sum(1)) / 2 - np.linalg.slogdet(peak.factor)[1]
    return float(np.exp(min(np.median(_log_density(fitted, z) - own), 0)))


def _log_density(fitted: Map, z: np.ndarray) -> np.ndarray:
    """Of the map's points, over the measure's."""
    if isinstance(fitted, Axes):
        return -stretch(fitted.levels, unstretched(fitted.levels, z))[1].sum(1)
    if isinstance(fitted, Mixture):
        logs = Components(fitted.means, fitted.factors, fitted.shares).log_densities(z)
        return np.logaddexp(logsumexp(logs, 0), 0) - np.log(fitted.cost)
    return np.zeros(len(z))
