"""Sums of members of two families.

A rule that is nearly exact for the first term has a tiny spread. Its bound then holds only if it allows for the second
term, which is of another kind and often much smaller.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from . import gaussian, genz, local, payoffs, rare, singular
from .family import Args, Family
from .tools import log_uniform


class NarrowPeak(genz.Gaussian):
    """Of height 1, with standard deviations from 0.01 to 0.07."""

    awkward = True

    def draw(self, rng: np.random.Generator) -> Args:
        deviations = log_uniform(rng, 0.01, 0.05) * rng.uniform(1, 1.4, self.dim)
        return 1 / (np.sqrt(2) * deviations), rng.uniform(0.1, 0.9, self.dim)


class SmallDisc(local.Disc):
    def draw(self, rng: np.random.Generator) -> Args:
        return log_uniform(rng, 0.003, 0.05), rng.uniform(0.1, 0.9, self.dim)


class SmallCorner(genz.Discontinuous):
    """Zero unless the first two coordinates are both small."""

    def draw(self, rng: np.random.Generator) -> Args:
        slopes, _ = super().draw(rng)
        return self.arguments(slopes / self.difficulty, log_uniform(rng, 0.003, 0.1, self.dim))


class Sum(Family):
    """``first + weight * second``. The parameters are the weight, then those of the first, then those of the second.

    The two families must share a measure. Both should be positive, so that the exact value loses no digits.
    """

    kind = "sum"
    dims = (2, 3)
    terms: tuple[type[Family], type[Family]]
    weights = (1e-6, 1.0)  # the range of the weight over the first term's integral

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.first, self.second = (term(dim) for term in self.terms)
        self.awkward = self.first.awkward or self.second.awkward
        self.first_count = len(self.first.draw(np.random.default_rng(0)))

    def split(self, args: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        """The parameters of each term."""
        return args[: self.first_count], args[self.first_count :]

    def draw(self, rng: np.random.Generator) -> Args:
        first, second = self.first.draw(rng), self.second.draw(rng)
        weight = log_uniform(rng, *self.weights) * self.first.exact(*first)
        return weight, *first, *second

    def move(self, rng: np.random.Generator, weight: float, *args: Any) -> Args:
        first, second = self.split(args)
        return weight, *self.first.move(rng, *first), *self.second.move(rng, *second)

    def f(self, x: Array, weight: Array, *args: Array) -> Array:
        first, second = self.split(args)
        return self.first.f(x, *first) + weight * self.second.f(x, *second)

    def exact(self, weight: float, *args: Any) -> float:
        first, second = self.split(args)
        return self.first.exact(*first) + weight * self.second.exact(*second)

    def measure(self, weight: float, *args: Any) -> Any:
        first, _ = self.split(args)
        return self.first.measure(*first)


class SmoothAndPeak(Sum):
    """The peak may be slight, or carry most of the integral."""

    name = "sum-smooth-peak"
    terms = genz.CornerPeak, NarrowPeak
    dims = (2, 3, 5)
    weights = (1e-3, 1e5)


class PeakAndBackground(Sum):
    name = "sum-peak-background"
    terms = NarrowPeak, genz.ProductPeak
    dims = (2, 4)


class SmoothAndKink(Sum):
    name = "sum-smooth-kink"
    terms = genz.Gaussian, genz.Continuous
    dims = (2, 4)


class SmoothAndFace(Sum):
    name = "sum-smooth-face"
    terms = genz.CornerPeak, singular.UpperFace
    weights = (1e-8, 1e-1)


class ProductAndCorner(Sum):
    name = "sum-product-corner"
    terms = genz.ProductPeak, SmallCorner
    weights = (1e-3, 10.0)


class TwoDiscs(Sum):
    name = "sum-two-discs"
    terms = local.Disc, SmallDisc
    weights = (1e-2, 10.0)


class SmoothAndRare(Sum):
    name = "sum-smooth-rare"
    terms = gaussian.Lognormals, rare.Plane
    dims = (2, 5)
    weights = (1e-2, 1e3)


class CallAndIsland(Sum):
    name = "sum-call-island"
    terms = payoffs.SpreadCall, rare.Island
    weights = (1e-2, 1e3)
