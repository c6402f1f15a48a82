"""Fitting a mixture of normal components to weighted points, by expectation-maximisation.

Densities are in normal coordinates, and over that of the measure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ..sizes import MOST_FAN, WIDEST

# With the measure itself, so many components fill a power of two.
MOST_FITTED = MOST_FAN // 2 - 1
# The share of the points that a fitted map leaves to the measure itself, which bounds its weights.
DEFENSIVE = 1 / 32
# Steps of a fit. Each sample is fitted anew from the last, so a few are enough.
_STEPS = 4


class Component(NamedTuple):
    """It has a mean and a covariance in the first ``rank`` coordinates, and one deviation for all the rest."""

    mean: np.ndarray  # (rank,)
    axes: np.ndarray  # (rank, rank), with orthonormal rows
    widths: np.ndarray  # (rank,): the deviations along them
    scale: float = 1.0  # that of the rest
    share: float = 1.0

    @classmethod
    def standard(cls, rank: int, share: float = 1.0) -> "Component":
        """The measure itself."""
        return cls(np.zeros(rank), np.eye(rank), np.ones(rank), 1.0, share)

    @property
    def factor(self) -> np.ndarray:
        """Of the covariance. Its columns are the axes, the widest first."""
        return (self.axes.T * self.widths)[:, np.argsort(-self.widths, kind="stable")]

    @property
    def log_volume(self) -> float:
        """The logarithm of the share of the measure that it covers."""
        return float(np.log(self.widths).sum() - self.mean @ self.mean / 2)

    def distance(self, z: np.ndarray) -> np.ndarray:
        """Of points (n, dim) from the mean, in widths."""
        return np.sqrt(_squares((z[:, : len(self.mean)] - self.mean) @ self.axes.T / self.widths))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Times its share."""
        lead, rest = np.split(z, [len(self.mean)], 1)
        squares = _squares(lead) - self.distance(z) ** 2 + _squares(rest) * (1 - self.scale**-2)
        return np.log(self.share) - np.log(self.widths).sum() - rest.shape[1] * np.log(self.scale) + squares / 2

    def placed(self, normals: np.ndarray) -> np.ndarray:
        lead, rest = np.split(normals, [len(self.mean)], 1)
        return np.hstack([self.mean + lead @ self.factor.T, self.scale * rest])


class Shifts(NamedTuple):
    """Equal parts of the measure itself, each moved to one of the ``means``, (n, dim)."""

    means: np.ndarray
    share: float

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Times its share."""
        return np.log(self.share / len(self.means)) + logsumexp(z @ self.means.T - _squares(self.means) / 2, 1)

    def placed(self, normals: np.ndarray) -> np.ndarray:
        return self.means[np.arange(len(normals)) * len(self.means) // len(normals)] + normals


Part = Component | Shifts


def log_density(components: Sequence[Part], z: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([one.log_density(z) for one in components])


def draw(components: Sequence[Part], normals: np.ndarray) -> np.ndarray:
    """Each takes its share of the standard normal points."""
    ends = np.round(np.cumsum([one.share for one in components[:-1]]) * len(normals)).astype(int)
    return np.concatenate([one.placed(own) for one, own in zip(components, np.split(normals, ends), strict=True)])


def reweighed(components: list[Component], z: np.ndarray, weights: np.ndarray) -> list[Component]:
    """With the shares that suit the points best. The weights have sum 1."""
    logs = np.array([one._replace(share=1.0).log_density(z) for one in components])
    densities, shares = np.exp(logs - logs.max(0)), np.array([one.share for one in components])
    for _ in range(20):
        shares = np.maximum(shares * (densities @ (weights / (shares @ densities))), 1e-30)
    return [one._replace(share=share) for one, share in zip(components, shares, strict=True)]


def fitted(
    start: list[Component], z: np.ndarray, weights: np.ndarray, fixed: int = 0, repeats: float = 1
) -> list[Component]:
    """The first ``fixed`` components change only their shares. ``repeats`` points count as one independent one."""
    components = start
    for _ in range(_STEPS):
        parts = weights * softmax([one.log_density(z) for one in components], 0)
        moved = [_moments(prior, z, part, repeats) for prior, part in zip(start[fixed:], parts[fixed:], strict=True)]
        shares = np.maximum(parts.sum(1), 1e-9)
        components = [one._replace(share=share) for one, share in zip(start[:fixed] + moved, shares, strict=True)]
    return components


def additions(
    components: list[Component], z: np.ndarray, log_sizes: np.ndarray, weights: np.ndarray, fixed: int = 0
) -> list[Component]:
    """Two ways to cover the point that adds most to the variance: a copy moved there, and a wider one for a tail.

    ``log_sizes`` are those of the density that is wanted. The first ``fixed`` components are not copied.
    """
    logs = np.array([one.log_density(z) for one in components])
    with np.errstate(divide="ignore"):
        worst = np.argmax(np.log(weights) + log_sizes - logsumexp(logs, 0))
    parent = components[fixed + np.argmax(logs[fixed:, worst])]
    copy = parent._replace(share=parent.share / 4)
    moved = copy._replace(mean=z[worst, : len(copy.mean)], widths=np.minimum(copy.widths, 1))
    return [moved, copy._replace(widths=np.minimum(2 * copy.widths, WIDEST))]


def grown(
    components: list[Component],
    z: np.ndarray,
    log_sizes: np.ndarray,
    weights: np.ndarray,
    fixed: int = 0,
    repeats: float = 1,
) -> list[Component]:
    """`fitted`, with the better of the `additions`."""
    fits = (
        fitted([*components, new], z, weights, fixed, repeats)
        for new in additions(components, z, log_sizes, weights, fixed)
    )
    return max(fits, key=lambda fit: weights @ log_density(fit, z))


def _moments(prior: Component, z: np.ndarray, weights: np.ndarray, repeats: float) -> Component:
    """Those of the points. A component that few of them speak for stays near its ``prior``."""
    if not weights.max() > 1e-100:
        return prior
    own, rank = weights / weights.sum(), len(prior.mean)
    lead, rest = np.split(z, [rank], 1)
    trust = 1 / (1 + (2 * rank * repeats * (own @ own)) ** 2)
    mean = prior.mean + trust * (own @ lead - prior.mean)
    covariance = trust * ((lead - mean).T * own) @ (lead - mean) + (1 - trust) * prior.factor @ prior.factor.T
    variances, axes = np.linalg.eigh(covariance)
    widths = np.sqrt(np.clip(variances, 1e-14 * variances[-1], WIDEST**2))
    scale = np.sqrt(trust * own @ _squares(rest) / rest.shape[1] + (1 - trust) * prior.scale**2) if rest.size else 1.0
    return Component(mean, axes.T, widths, scale)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
