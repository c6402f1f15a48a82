"""What `quad` aims at, and how a run stands against it."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import flatten
from .._engine.integrand import Integrand
from .._engine.result import Result, Status, entries, with_status
from .._engine.rule import Rule
from .._engine.run import Run


class Tolerance(NamedTuple):
    """For each entry."""

    rtol: np.ndarray
    atol: np.ndarray
    of_magnitude: float  # relative to the mean of |f|
    logarithmic: np.ndarray  # whether the entry's error is already relative

    def wanted(self, size: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
        """The error that is allowed for values of this size."""
        floor = np.fmax(self.atol, self.of_magnitude * magnitude)
        return np.fmax(floor, np.where(self.logarithmic, np.log1p(self.rtol), self.rtol * size))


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
        return excess(self.error, self.goal)

    def marked(self, status: Status) -> "Stage":
        return self._replace(result=with_status(self.result, status))

    def contradicts(self, other: "Stage") -> bool:
        with np.errstate(invalid="ignore"):
            return bool(np.any(abs(self.value - other.value) > self.error + other.error))


def excess(error: np.ndarray, goal: np.ndarray) -> float:
    """The largest error over its goal, or 1."""
    with np.errstate(all="ignore"):
        return float(np.fmin(np.where(error <= goal, 1, error / goal), 1e30).max(initial=1))


def make_tolerance(integrand: Integrand, rtol: Any, atol: Any) -> Tolerance:
    """From the arguments of `quad`. A posterior's evidence is held to the tightest that was asked for."""
    traits = integrand.traits
    default = math.sqrt(max(traits.eps)) if rtol is None and atol is None else 0.0
    parts = [_for_each_entry(integrand, name, value) for name, value in (("rtol", rtol), ("atol", atol))]
    logarithmic = np.full(len(parts[0]), traits.log)
    if traits.posterior:
        least = [part[part > 0].min() if part.any() else 0.0 for part in parts]
        parts = [np.append(parts[0], least[0] or least[1]), np.append(parts[1], 0)]
        logarithmic = np.append(logarithmic, True)
    return Tolerance(parts[0], parts[1], default, logarithmic)


def _for_each_entry(integrand: Integrand, name: str, value: Any) -> np.ndarray:
    tree = integrand.traits.tree
    outputs = integrand.outputs[: tree.num_leaves]
    try:
        like = tree.unflatten(outputs)
        given = [0.0 if value is None else value] if tree.num_nodes == 1 or value is None else None
        leaves = given * len(outputs) if given else tree.flatten_up_to(jax.tree.broadcast(value, like))
        arrays = [np.broadcast_to(leaf, out.shape) for leaf, out in zip(leaves, outputs, strict=True)]
        valid = all(a.dtype.kind in "fiu" and np.all((a >= 0) & (a < math.inf)) for a in arrays)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        shapes = tree.unflatten([out.shape for out in outputs])
        raise ValueError(
            f"{name} must be one finite number, 0 or more, or such numbers in the structure of f's output, {shapes}; "
            f"got {value!r}. Try {name}=1e-6."
        )
    return flatten(arrays)


def judge(run: Run, tolerance: Tolerance) -> Stage:
    value, error, magnitude, rounding = (
        flatten([getattr(outcome, name) for outcome in run.outcomes])
        for name in ("value", "error", "magnitude", "rounding")
    )
    with np.errstate(invalid="ignore"):
        wanted, most = (tolerance.wanted(size, magnitude) for size in (abs(value), abs(value) + error))
    # Rounding is the obstacle only if it is so for any value within the bound.
    goal = np.where(rounding <= 0.9 * most, wanted, np.fmax(wanted, 2 * rounding))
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
