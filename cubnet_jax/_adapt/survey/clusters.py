"""A mixture that covers all regions of a rare event, whose number is not known."""

import numpy as np

from ..sizes import CONTRAST, FEW_DIMENSIONS, MANY_POINTS
from .mixtures import DEFENSIVE, MOST_FITTED, Component, additions, fitted, grown, log_density
from .particles import Particles

# A fit is in `FEW_DIMENSIONS` directions, or in so many if the others pay for their parameters.
MOST_DIRECTIONS = 2 * FEW_DIMENSIONS
# A component must gain this much in the mean logarithm of the density, since each takes points from the others.
_PRICE = 0.04
# This share of each goes to a wider copy, for its exponential tails.
_WIDE_SHARE = 0.1
# The copy is up to so many times as wide.
_WIDENING = 2.5
# A share of the event that may be left uncovered, or beyond the second crossing of a ray.
NEGLIGIBLE = 1e-7
# Weights are raised to this power, lest a few points or one region take the whole fit.
_FLATTENING = 0.8


def clusters(
    z: np.ndarray, log_sizes: np.ndarray, weights: np.ndarray, random: np.random.Generator, repeats: float = 1
) -> list[Component]:
    """As many components and directions as pay for their parameters. The arguments are as in `mixtures.grown`."""
    # Their numbers are chosen on fewer points, with the same law.
    chances = np.minimum(MANY_POINTS * weights, 1)
    kept = random.random(len(z)) < chances
    few, theirs = z[kept], weights[kept] / chances[kept] / np.sum(weights[kept] / chances[kept])

    def score(components: list[Component]) -> float:
        rank = len(components[0].mean)
        price = _PRICE + rank * (rank + 3) / 2 * (weights @ weights) * repeats
        return float(theirs @ log_density(components, few) - price * len(components))

    def best_in(rank: int) -> list[Component]:
        best = trial = fitted([Component.standard(rank)._replace(mean=weights @ z[:, :rank])], few, theirs, 0, repeats)
        while len(trial) < min(len(best) + 3, MOST_FITTED // 2 + 1):
            trial = grown(trial, few, log_sizes[kept], theirs, 0, repeats)
            best = max(best, trial, key=score)
        return best

    ranks = np.unique(np.minimum([FEW_DIMENSIONS, MOST_DIRECTIONS], z.shape[1]))
    return fitted(max(map(best_in, ranks), key=score), z, weights, 0, repeats)


def covering(
    z: np.ndarray, log_sizes: np.ndarray, particles: Particles, random: np.random.Generator
) -> list[Component]:
    """For the particles, which are at z in its coordinates, where the density that is wanted has these ``log_sizes``.

    A region with too little weight to pay for a component still gets one, if no other reaches it.
    """
    weights, found = particles.weights, clusters(z, log_sizes, particles.tempered(_FLATTENING), random)
    while len(found) < MOST_FITTED:
        excess = log_sizes - log_density(defended(found), z)
        bare = np.where(excess > np.log(CONTRAST) + weights @ excess, weights, 0)
        if bare.sum() < NEGLIGIBLE:
            break
        moved = additions(found, z, log_sizes, bare)[0]
        patch = Component.standard(len(moved.mean), DEFENSIVE)._replace(mean=moved.mean)
        found.append(fitted([*found, patch], z, bare / bare.sum(), len(found))[-1]._replace(share=bare.sum()))
    return defended(found)


def defended(found: list[Component]) -> list[Component]:
    """Each with a wider copy, and last the measure itself. None has a share so small that no point would come."""
    parts = []
    for one in found:
        wide = np.maximum(1.2 * one.widths, np.minimum(_WIDENING * one.widths, 1))
        parts.append(one._replace(share=(1 - _WIDE_SHARE) * one.share, widths=1.05 * one.widths))
        parts.append(one._replace(share=_WIDE_SHARE * one.share, widths=wide))
    parts.append(Component.standard(len(found[0].mean), DEFENSIVE))
    shares = np.maximum([one.share for one in parts], DEFENSIVE / 2)
    return [one._replace(share=share) for one, share in zip(parts, shares / shares.sum(), strict=True)]
