"""Boxes under normal laws of one factor, whose probabilities are integrals in one dimension."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The factor's integrand is cut off where it has fallen by exp(-this).
_NEGLIGIBLE = 60
_PANELS = 200
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class FactorBox(NamedTuple):
    """``lower < x < upper`` for ``x = loadings * t + sqrt(1 - loadings**2) * e``, with t and e standard normal."""

    lower: np.ndarray
    upper: np.ndarray
    loadings: np.ndarray

    @property
    def cov(self) -> np.ndarray:
        return np.outer(self.loadings, self.loadings) + np.diag(1 - self.loadings**2)

    def log_probability(self) -> float:
        """By Gauss's rule on panels, which are finer where a limit is crossed. The integrand is log-concave."""
        own = np.sqrt(1 - self.loadings**2)

        def log_density(t: np.ndarray) -> np.ndarray:
            a, b = ((limit - np.multiply.outer(t, self.loadings)) / own for limit in (self.lower, self.upper))
            low, high = special.log_ndtr(np.minimum(a, -b)), special.log_ndtr(np.minimum(b, -a))
            return (high + np.log(-np.expm1(low - high))).sum(-1) - t**2 / 2

        mode = optimize.minimize_scalar(lambda t: -log_density(t)).x
        top = log_density(mode)
        start, end = (
            optimize.brentq(lambda t: log_density(t) - top + _NEGLIGIBLE, mode, mode + side) for side in (-12, 12)
        )
        scores = np.arange(-9, 10)[:, None] * own
        crossings = (np.concatenate([self.lower + scores, self.upper + scores]) / self.loadings).ravel()
        ends = np.union1d(np.linspace(start, end, _PANELS), crossings[(start < crossings) & (crossings < end)])
        halves = np.diff(ends)[:, None] / 2
        values = np.exp(log_density(ends[:-1, None] + halves * (1 + _NODES)) - top)
        return float(top + np.log((values * halves * _WEIGHTS).sum() / np.sqrt(2 * np.pi)))


def random_box(kind: str, dim: int, rng: np.random.Generator) -> FactorBox:
    """One of `KINDS`."""
    signs, infinite = rng.choice([-1, 1], dim), np.full(dim, np.inf)
    moderate, limits = rng.uniform(0.2, 0.9, dim), rng.normal(size=dim)
    strong = np.sqrt(1 - 10 ** -rng.uniform(1, 3, dim))
    return {
        "orthant": FactorBox(-infinite, limits + np.sqrt(np.log(dim)), signs * moderate),
        "two-sided": FactorBox(limits - 1, limits + rng.uniform(0, 3, dim), signs * moderate),
        "narrow": FactorBox(limits, limits + 10 ** -rng.uniform(0, 3, dim), signs * moderate),
        "tail": FactorBox(rng.uniform(3, 30) + limits, infinite, signs * moderate),
        "nearly sure": FactorBox(-infinite, rng.uniform(3, 5.5) + limits / 4, np.sqrt(moderate)),
        "strong": FactorBox(-infinite, limits + 1, signs * strong),
        "nearly singular": FactorBox(-infinite, limits + 1, signs * np.sqrt(1 - 10 ** -rng.uniform(3, 7, dim))),
    }[kind]


KINDS = ("orthant", "two-sided", "narrow", "tail", "nearly sure", "strong", "nearly singular")
