"""How a run of the search stands against the tolerance."""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.arrays import flatten
from .._engine.budget import Budget
from .._engine.result import Result, Status, entries, with_status
from .._engine.rule import Rule
from .._engine.run import Run
from .._engine.tolerance import Tolerance, excess


class Stage(NamedTuple):
    """A finished run, entry by entry."""

    result: Result
    value: np.ndarray
    error: np.ndarray
    magnitude: np.ndarray
    wanted: np.ndarray  # the tolerance
    goal: np.ndarray  # the tolerance, or twice the rounding if that puts it out of reach

    @property
    def rule(self) -> Rule:
        assert self.result.rule is not None
        return self.result.rule

    @property
    def trusted(self) -> bool:
        return self.result.status in (Status.OK, Status.BIAS_DOMINATES)

    @property
    def met(self) -> bool:
        return self.trusted and bool(np.all(self.error <= self.wanted))

    @property
    def excess(self) -> float:
        return float(excess(self.error, self.goal))

    def marked(self, status: Status) -> "Stage":
        return self._replace(result=with_status(self.result, status))

    def contradicts(self, other: "Stage") -> bool:
        with np.errstate(invalid="ignore"):
            return bool(np.any(abs(self.value - other.value) > self.error + other.error))


def judge(run: Run, tolerance: Tolerance) -> Stage:
    value, error, magnitude, rounding = (
        flatten([getattr(outcome, name) for outcome in run.outcomes])
        for name in ("value", "error", "magnitude", "rounding")
    )
    with np.errstate(invalid="ignore"):
        wanted, goal = tolerance.wanted(abs(value), magnitude), tolerance.goal(abs(value), error, magnitude, rounding)
    return Stage(run.result, value, error, magnitude, wanted, goal)


def looks_zero(stage: Stage, tolerance: Tolerance) -> np.ndarray:
    """Entries that cannot be told from zero, although they are known to ``rtol`` times the mean of |f|."""
    unmet = (stage.error > stage.wanted) & ~tolerance.logarithmic & (tolerance.atol == 0)
    return (
        unmet
        & (abs(stage.value) <= 2 * stage.error)
        & (stage.error <= np.maximum(tolerance.rtol, 1e-6) * stage.magnitude)
    )


def advice_for_zeros(stage: Stage, zeros: np.ndarray) -> str:
    names = [name for name, _ in itertools.compress(entries(stage.result), zeros)]
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
    return (
        f"{shown} cannot be told from zero, so rtol alone cannot be met. Pass atol, such as "
        f"atol={2 * stage.error[zeros].max():.0e}; it may have the structure of the output. If the integral is "
        "not zero, raise max_evaluations or turn on 64-bit mode."
    )


def advice_for_unspent(stage: Stage, budget: Budget) -> str | None:
    """Why a search that fell short has left most of its budget, if it has."""
    if 2 * budget.spent >= budget.total:
        return None
    if stage.rule.surrogate is not None:
        cause = "Each further point would evaluate a large polynomial, which takes far longer than f"
    else:
        cause = "No rule that was found gains from the rest"
    return (
        f"The tolerance was not met, although only {budget.spent:,} of {budget.total:,} evaluations were spent. "
        f"{cause}. Loosen rtol or atol, or raise max_evaluations, which allows a larger search and more time."
    )
