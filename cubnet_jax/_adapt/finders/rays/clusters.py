"""Fitting a `Blend` to weighted points."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from ...._maps.blend import SLOTS, Blend

# So many leading coordinates are fitted in full.
RANK = 6
_MOST_CLUSTERS, _ITERATIONS, _MOST_POINTS = 8, 8, 1000
# A cluster must gain this much in the mean logarithm of the density, since each takes points from the others.
_PRICE = 0.04
# The slots of the measure itself, and the share of a cluster that goes to a wider copy, for its exponential tails.
_DEFENSIVE, _WIDE_SHARE, _WIDENING = 4, 0.1, 2.5
# A point whose weight would be this many times the mean is not covered. So many clusters may be added for those.
CONTRAST, _PATCHES, _NEGLIGIBLE = 30, 3, 1e-7
# Weights are raised to this power, lest a few points or one region take the whole fit.
_FLATTENING = 0.8


class Cluster(NamedTuple):
    """As one component of a `Blend`."""

    mean: np.ndarray
    axes: np.ndarray
    widths: np.ndarray
    scale: float
    share: float

    def log_ratios(self, z: np.ndarray) -> np.ndarray:
        """Its share of the density, over the standard normal one."""
        lead, rest = z[:, : len(self.mean)], z[:, len(self.mean) :]
        white = (lead - self.mean) @ self.axes.T / self.widths
        squares = _squares(lead) - _squares(white) + _squares(rest) * (1 - self.scale**-2)
        return np.log(self.share / self.widths.prod()) - rest.shape[1] * np.log(self.scale) + squares / 2

    def placed(self, y: np.ndarray) -> np.ndarray:
        rank = len(self.mean)
        return np.hstack([self.mean + y[:, :rank] * self.widths @ self.axes, self.scale * y[:, rank:]])


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def components(blend: Blend) -> list[Cluster]:
    return list(map(Cluster, blend.means, blend.axes, blend.widths, blend.scales, blend.slots / SLOTS))


def log_ratios(clusters: list[Cluster], z: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([one.log_ratios(z) for one in clusters])


def fit(z: np.ndarray, weights: np.ndarray, random: np.random.Generator, repeats: float = 1) -> list[Cluster]:
    """As many clusters as pay for their parameters. The weights have sum 1, and ``repeats`` points count as one."""
    rank, count = min(z.shape[1], RANK), 1 / (weights @ weights) / repeats
    chances = np.minimum(_MOST_POINTS * weights, 1)
    kept = random.random(len(z)) < chances
    few, theirs = z[kept], weights[kept] / chances[kept] / np.sum(weights[kept] / chances[kept])
    price = _PRICE + rank * (rank + 3) / 2 / count
    best, top, seeds = list[Cluster](), -np.inf, [few[np.argmax(theirs)]]
    gaps = np.zeros((0, len(few)))
    while len(seeds) <= min(len(best) + 3, _MOST_CLUSTERS):
        gaps = np.vstack([gaps, _squares((few - seeds[-1])[:, :rank])])
        parts = theirs * (gaps == gaps.min(0))
        for _ in range(_ITERATIONS if len(seeds) > 1 else 1):
            clusters = _moments(few, parts, count)
            parts = theirs * softmax([one.log_ratios(few) for one in clusters], 0)
        if (score := theirs @ log_ratios(clusters, few) - price * len(clusters)) > top:
            best, top = clusters, score
        seeds.append(few[np.argmax(theirs**0.25 * gaps.min(0))])
    return _moments(z, weights * softmax([one.log_ratios(z) for one in best], 0), count)


def _moments(z: np.ndarray, parts: np.ndarray, count: float) -> list[Cluster]:
    return [_cluster(z, part, count * part.sum()) for part in parts if part.sum() > 1e-9]


def _cluster(z: np.ndarray, weights: np.ndarray, count: float) -> Cluster:
    """From so many independent points. Of too few, it is more like the measure."""
    own, lead, rest = weights / weights.sum(), z[:, :RANK], z[:, RANK:]
    mean, doubt = own @ lead, 1 / (1 + (count / lead.shape[1]) ** 2)
    variances, axes = np.linalg.eigh(((lead - mean).T * own) @ (lead - mean))
    variances = (1 - doubt) * np.maximum(variances, 1e-12) + doubt
    scale = np.sqrt((1 - doubt) * own @ _squares(rest) / rest.shape[1] + doubt) if rest.size else 1.0
    # Each coordinate of the net keeps to the axis that is nearest to its own.
    order = linear_sum_assignment(-abs(axes))[1]
    return Cluster(mean, axes.T[order], np.sqrt(variances[order]), scale, weights.sum())


def covering(z: np.ndarray, logs: np.ndarray, sizes: np.ndarray, random: np.random.Generator, fixed: int = 0) -> Blend:
    """For points with the weights ``exp(logs)``, at which the wanted density over the normal one is ``exp(sizes)``."""
    weights = softmax(logs)
    clusters = fit(z, softmax(_FLATTENING * logs), random)
    for _ in range(_PATCHES):
        excess = sizes - log_ratios(components(blended(clusters)), z)
        bare = excess > np.log(CONTRAST) + weights @ excess
        if weights[bare].sum() < _NEGLIGIBLE:
            break
        worst = z[np.argmax(np.where(bare, logs + excess, -np.inf)), :RANK]
        own = weights * (bare & (z[:, :RANK] @ worst >= worst @ worst / 2))
        clusters.append(_cluster(z, own, own.sum() ** 2 / (own @ own)))
    return blended(clusters, fixed)


def blended(clusters: list[Cluster], fixed: int = 0) -> Blend:
    """With wider copies, and the measure itself."""
    rank, parts = len(clusters[0].mean), []
    for one in clusters:
        wide = np.maximum(1.2 * one.widths, np.minimum(_WIDENING * one.widths, 1))
        parts.append(one._replace(share=(1 - _WIDE_SHARE) * one.share, widths=1.05 * one.widths))
        parts.append(one._replace(share=_WIDE_SHARE * one.share, widths=wide, scale=one.scale))
    parts.append(Cluster(np.zeros(rank), np.eye(rank), np.ones(rank), 1.0, 0.0))
    means, axes, widths, scales, shares = map(np.array, zip(*parts, strict=True))
    slots = np.append(np.ones(len(parts) - 1, np.int32), np.int32(_DEFENSIVE))
    while slots.sum() < SLOTS:
        slots[np.argmax(shares / (slots + 0.5))] += 1
    return Blend._build(means=means, axes=axes, widths=widths, scales=scales, slots=slots, fixed=fixed)
