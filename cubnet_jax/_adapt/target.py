"""The run that a rule is wanted for."""

from typing import NamedTuple

import numpy as np

from .._engine.bound.sampling import student
from .._engine.sums.stream import MAX_M


class Target(NamedTuple):
    """`quad` fixes its evaluations, and `tune` the size of its net."""

    evaluations: int
    replicates: int
    confidence: float = 0.95
    m: int | None = None  # from `tune`
    edges: bool = False  # whether the rule must follow the edges of f, if any can
    goal: np.ndarray | float = 0.0  # for each entry, a bound that is small enough, rounding apart
    least: int = 0  # evaluations in a run that may stop at the goal
    out_of_reach: bool = False  # whether it is the last run, and no rule is expected to meet the goal in it

    @property
    def reused(self) -> bool:
        """Whether the rule will be run again and again, so that making it takes nothing from its run."""
        return self.m is not None

    @property
    def t(self) -> float:
        """From a standard error to a half-width."""
        return student(self.replicates, self.confidence)

    def size(self, share: float = 1.0) -> int:
        """The largest m that it allows, if the replicates get this share of the evaluations."""
        if self.m is not None:
            return self.m
        points = max(int(share * self.evaluations) // self.replicates, 1)
        return min(points.bit_length() - 1, MAX_M)

    def after(self, spent: int) -> "Target":
        """What is left of it once so many evaluations have gone into making its rule."""
        return self if self.reused else self._replace(evaluations=max(self.evaluations - spent, self.replicates))
