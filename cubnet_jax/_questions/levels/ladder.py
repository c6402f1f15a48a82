"""The levels that have been run, and their sum."""

import math
import numbers
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._adapt.problem import Problem
from ..._adapt.quad import quad
from ..._base import checks
from ..._base.arrays import flatten
from ..._base.warning import IntegrationWarning
from ..._engine.bound.error_budget import BIAS_MARGIN, ErrorBudget, Region
from ..._engine.budget import Budget
from ..._engine.host import Ledger
from ..._engine.integrand import AnyMeasure, trace
from ..._engine.result import Result, Status
from ..._measures.posterior import Posterior
from ..._tracing import operations
from .remainder import Extrapolation, concealed, remainder

LevelFunction = Callable[[int], tuple[Callable[..., Any], int, AnyMeasure | None]]

# Half of those of quad, since most levels need only a few points.
_REPLICATES = 16
# The points at which the size of f is read.
_PROBES = 128
# A correction within so many rounding units of the values that it is a difference of has vanished.
_NOISE = 64


class _Term:
    """One term of the sum, with its best result."""

    result: Result
    runs = 0  # the calls of quad
    latest = 0  # the evaluations of the last

    def __init__(self, number: int, given: Any, options: dict[str, Any]) -> None:
        if not isinstance(given, tuple | list) or len(given) != 3 or isinstance(given[2], Posterior):
            raise TypeError(
                f"level({number}) must return (f, dim, measure), got {given!r}. For the unit cube the measure is None. "
                "It cannot be a Posterior: integrate the numerator and the evidence, and divide by Result.apply."
            )
        self.f, self.dim, self.measure = given[0], checks.integer(f"the dim of level({number})", given[1], 1), given[2]
        with Ledger() as self.ledger:
            self.integrand = trace(self.f, self.dim, options["dtype"], options["args"], self.measure)
        self.options, self.spent, self.price = options, self.ledger.calls, operations(self.integrand.traced) + self.dim
        self.structure = self.integrand.traits.tree.unflatten([out.shape for out in self.integrand.outputs])

    def shaped(self, entries: np.ndarray) -> Any:
        """From (..., entries) to the structure of f's output."""
        outputs = self.integrand.outputs
        parts = np.split(entries, np.cumsum([out.size for out in outputs])[:-1], -1)
        leaves = (part.reshape(part.shape[:-1] + out.shape) for part, out in zip(parts, outputs, strict=True))
        return self.integrand.traits.tree.unflatten(leaves)

    def run(self, key: Array, atol: np.ndarray, evaluations: int) -> Result:
        limits: dict[str, Any] = {"atol": self.shaped(atol), "max_evaluations": evaluations, "replicates": _REPLICATES}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", IntegrationWarning)  # the statuses are read
            new = quad(self.f, self.dim, key=key, measure=self.measure, **limits, **self.options)
        self.spent, self.latest, self.runs = self.spent + new.evaluations, new.evaluations, self.runs + 1
        return new

    def blank(self, result: Result) -> np.ndarray:
        """The entries that were zero at every point, though f may jump. `quad` takes such a jump to be of height 1."""
        estimates, errors = flatten(jax.tree.leaves(result.estimates), 1), flatten(jax.tree.leaves(result.error))
        return ~estimates.any(0) & (errors > 0) & (not self.integrand.traits.smooth)


def _stands(old: Result, new: Result) -> bool:
    """Whether a larger run, whose rule was a worse choice, has only confirmed the old one."""
    (a, b), (e, f) = (
        (flatten(jax.tree.leaves(getattr(one, name))) for one in (old, new)) for name in ("value", "error")
    )
    trusted = Status.UNRESOLVED not in (old.status, new.status) and new.status != Status.ROUNDING_LIMIT
    return trusted and bool(np.all((e < f) & (abs(a - b) <= f)))


class Ladder:
    """The levels so far. Their numbers are arrays of shape (levels, entries)."""

    def __init__(self, level: LevelFunction, cost: Any, options: dict[str, Any], key: Array, total: int) -> None:
        self.level, self.cost, self.options, self.key, self.total = level, cost, options, key, total
        self.levels: list[_Term] = []
        self.add()
        self.negligible = np.zeros(sum(out.size for out in self.levels[0].integrand.outputs))

    def add(self) -> None:
        number = len(self.levels)
        new = _Term(number, self.level(number), self.options)
        first = self.levels[0] if number else new
        if new.structure != first.structure:
            raise ValueError(f"f has outputs {new.structure} at level {number}, and {first.structure} at level 0.")
        if not number and self.cost is None and new.price == math.inf:
            self.cost = lambda number: 2**number
        if self.cost is not None:
            new.price = self.cost(number)
            if not (isinstance(new.price, numbers.Real) and 0 < float(new.price) < math.inf):
                raise ValueError(f"cost({number}) must be a positive number, got {new.price!r}.")
        elif new.price == math.inf:
            new.price = 2 * self.levels[-1].price
        self.levels.append(new)

    @property
    def left(self) -> int:
        return self.total - sum(one.spent for one in self.levels)

    def run(self, number: int, atol: np.ndarray, evaluations: float) -> None:
        key = jax.random.fold_in(self.key, sum(one.runs for one in self.levels))
        one = self.levels[number]
        new = one.run(key, atol / self._units(one, one.result) if one.runs else atol, int(min(evaluations, self.left)))
        units = one.shaped(self._units(one, new))
        new = new._replace(error=jax.tree.map(lambda error, unit: error * unit.astype(error.dtype), new.error, units))
        one.result = one.result if one.runs > 1 and _stands(one.result, new) else new

    @cached_property
    def _heights(self) -> np.ndarray:
        """The largest size of each entry at a few points of level 0. Where two levels part, they may do so by that."""
        first = self.levels[0]
        if self.left < _PROBES:
            return np.zeros_like(self.negligible)
        problem = Problem(first.integrand, self.key, Budget(self.total))
        with first.ledger.raising():
            values = problem.values(problem.draw(_PROBES))
        first.spent += _PROBES
        return np.nan_to_num(abs(values), posinf=0).max(0)

    def _units(self, one: _Term, result: Result) -> np.ndarray:
        """The factors by which the bounds of `quad` fall short of those for a jump of that height."""
        blank = one.blank(result)
        return np.where(blank & (self._heights > 0), self._heights, 1) if blank.any() else np.ones(len(blank))

    def all_zero(self) -> np.ndarray:
        """The levels with an entry that was zero at every point, and whose height is unknown."""
        blanks = np.stack([one.blank(one.result) for one in self.levels])
        return np.asarray((blanks & (self._heights == 0) if blanks.any() else blanks).any(1))

    def vanished(self) -> np.ndarray:
        """The entries that were zero in every replicate, but for rounding."""
        sizes = abs(self.field("estimates", 1)).max(1)
        first = self.levels[0]
        eps = np.repeat(first.integrand.traits.eps, [out.size for out in first.integrand.outputs])
        return np.asarray(sizes <= _NOISE * eps * sizes.max(0))

    def field(self, name: str, leading: int = 0) -> np.ndarray:
        return np.stack([flatten(jax.tree.leaves(getattr(one.result, name)), leading) for one in self.levels])

    def having(self, status: Status) -> np.ndarray:
        return np.array([one.result.status == status for one in self.levels])

    def budget(self) -> ErrorBudget:
        """That of the sum of these levels. They are independent, so only their sampling errors add in quadrature."""
        errors, values = self.field("error"), self.field("value")
        # The whole bound of a blank entry is a region that no point met, and all levels may lack it with one sign.
        unseen = np.where([one.blank(one.result) for one in self.levels], errors, 0)
        errors = np.where(unseen > 0, 0, errors)
        biases = np.fmin(BIAS_MARGIN * abs(self.field("bias")), errors)
        return ErrorBudget(
            sampling=np.hypot.reduce(errors - biases, 0),
            bias=biases.sum(0),
            rounding=max(self.levels[0].integrand.traits.eps) * abs(values).sum(0),
            regions=[Region(mass) for mass in unseen],
            missable=1.0,  # each level's own is in its bound already
        )

    def rest(self) -> Extrapolation:
        values, errors, vanished = self.field("value")[1:], self.field("error")[1:], self.vanished()[1:]
        if vanished.any():
            height = np.fmax(self._heights, abs(self.field("value")[0]))
            errors = np.maximum(errors, concealed(values, vanished, np.where(height > 0, height, 1)))
        return remainder(values, errors, self.negligible)

    def result(self) -> Result:
        (beyond, discretisation), budget = self.rest(), self.budget()
        budget = budget._replace(bias=budget.bias + discretisation)
        fields = {name: self.field(name).sum(0) for name in ("value", "bias")}
        fields |= {"value": fields["value"] + beyond, "estimates": self.field("estimates", 1).sum(0) + beyond}
        fields |= {"error": np.fmin(budget.total, np.inf), "stderr": np.hypot.reduce(self.field("stderr"))}
        first = self.levels[0]
        like = {name: getattr(first.result, name) for name in fields}
        shaped = {name: first.shaped(entries) for name, entries in fields.items()}
        shaped = jax.tree.map(
            lambda a, b: jax.device_put((a if b.dtype.kind == "c" else a.real).astype(b.dtype)), shaped, like
        )
        levels = tuple(one.result._replace(evaluations=one.spent) for one in self.levels)
        return first.result._replace(**shaped, rule=None, evaluations=self.total - self.left, levels=levels)
