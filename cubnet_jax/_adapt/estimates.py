"""Independent estimates of the integral, as the search keeps them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._engine.bound.sampling import student
from .._engine.sums.moments import Moments
from .problem import Problem
from .sizes import ALL_BUT_SURE


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each is from ``2**m`` evaluations. The other arrays have one number for each entry."""

    m: int
    values: np.ndarray  # (count, entries)
    magnitude: np.ndarray  # the mean of |f|
    span: np.ndarray | float = 0.0  # the range of f
    shared_error: float = 0.0  # the share of the magnitude by which they may all be off alike

    @classmethod
    def of(cls, problem: Problem, m: int, moments: list[Moments], shared_error: float) -> "Estimates":
        values, sizes = problem.replicates(moments)
        return cls(m, values, np.nan_to_num(sizes.mean(0), posinf=0), problem.spans(moments), shared_error)

    def joined(self, other: "Estimates") -> "Estimates":
        """With more of the same size."""
        values = np.concatenate([self.values, other.values])
        magnitude = np.average([self.magnitude, other.magnitude], 0, [self.count, other.count])
        return Estimates(self.m, values, magnitude, np.fmax(self.span, other.span), self.shared_error)

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def evaluations(self) -> int:
        return self.count << self.m

    @cached_property
    def mean(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.values.mean(0)

    @cached_property
    def rmse(self) -> np.ndarray:
        """Of one estimate; infinite if f was not finite."""
        unit = np.maximum(np.nan_to_num(self.magnitude), np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            rmse = unit * np.std((self.values - self.values[0]) / unit, axis=0, ddof=1)
        return np.where(np.isfinite(self.values).all(0), np.nan_to_num(rmse, nan=np.inf), np.inf)

    @cached_property
    def noise(self) -> np.ndarray:
        """What the mean is all but sure to be within, unless the points have missed a part of f."""
        return student(self.count, ALL_BUT_SURE) * self.rmse / self.count**0.5 + self.shared_error * self.magnitude
