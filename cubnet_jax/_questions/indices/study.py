"""The entry point, and the bound."""

import itertools
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy import special

from ..._base import checks, keys
from ..._base.arrays import flatten
from ..._engine.bound.error_budget import ErrorBudget, Region, missable
from ..._engine.bound.regions import ROUGH_SHARE
from ..._engine.bound.sampling import interval, student
from ..._engine.budget import Budget, check_evaluations, power_of_two
from ..._engine.edges.heights import jump_cost, jump_heights
from ..._engine.edges.jumps import Jumps
from ..._engine.evaluator.sampler import Sampler
from ..._engine.host import Ledger
from ..._engine.integrand import AnyMeasure, Integrand, trace
from ..._engine.integrate import check_confidence
from ..._engine.result import Result, Status, warn_if_failed, with_status
from ..._engine.work import is_costly
from ..._nets.sobol import MAX_DIM
from .chaos import Chaos, fit
from .correction import GROUPS, Corrected, corrected, sequence
from .inputs import Inputs, independent_inputs
from .tails import input_tails

# The budget by default without a tolerance, all of which is spent.
_DEFAULT_BUDGET = 2**14
# With a tolerance it is only a limit.
_DEFAULT_LIMIT = 2**24
# The evaluations of the first round towards a tolerance: few, since a model may be costly.
_FIRST_ROUND = 2**9
# The polynomial is fitted by dense least squares, so its points are limited.
_MOST_FIT_POINTS = 2**12
# And so are its terms.
_MOST_TERMS = 2**9
# Its terms times all evaluations, since it is evaluated wherever f is.
_MOST_WORK = 2**30
# The fewest points of a fit, which allow five terms.
_LEAST_FIT_POINTS = 16
# A fit that leaves less than this share of the variance is close, and its points double.
_CLOSE = 0.1
# They also double while each doubling leaves less than this share of the misfit.
_GAIN = 0.7
# A polynomial in normal variables leaves a remainder with heavy tails. So if it leaves more than this share of the
# variance, one in uniform variables is tried.
_ROUGH = 0.003
# That one is taken even if it leaves so many times more.
_HANDICAP = 2
# The variance is unresolved if one point has more than this share of it, or if all the fresh ones show less.
_LOPSIDED = 0.3
# So many deviations out, a formula may fail that is sound wherever a plain sample would go.
_FAR = 5.5
_UNRESOLVED = (
    "An output was constant at all points, or a few points, a rare jump or a heavy tail may carry its variance, which "
    "may be infinite. So the bounds of its indices are not to be trusted. Raise max_evaluations, or study a tamer "
    "output, such as a logarithm."
)


def sobol_indices(
    f: Callable[..., Any],
    dim: int,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    atol: float | None = None,
    max_evaluations: float | None = None,
    confidence: float = 0.95,
    dtype: DTypeLike | None = None,
) -> Result:
    """First-order and total Sobol' indices: the share of the variance of ``f`` that each input explains.

    Up to half of the evaluations fit a polynomial, whose indices are known. Fresh points correct those for
    what it leaves out, and give the bounds, so ``f`` need not be smooth. Jumps that no point meets are searched for as
    in `integrate`, if that takes at most half of the evaluations. Eight more for each input follow f far into its
    tails; if it grows too fast there to have a variance, the status is `Status.UNRESOLVED`. Runs outside ``jit``.
    Arguments not listed are those of `integrate`.

    Parameters
    ----------
    measure : Marginals, a finite Box, or a Normal with diagonal covariance, optional
        The inputs must be independent. By default they are uniform on the unit cube.
    atol : float, optional
        Stop once every index has a bound this small. Without it, the whole budget is spent.
    max_evaluations : int, optional
        Never exceeded. By default ``2**14``, or ``2**24`` with ``atol``.

    Returns
    -------
    Result
        Its value is a dict of ``"first"``, ``"total"``, ``"mean"`` and ``"variance"``, each with the structure of f's
        output. The indices have a last axis of length ``dim``.

    References
    ----------
    A. Saltelli et al., Variance based sensitivity analysis of model output, Comput. Phys. Commun. 181 (2010).

    Examples
    --------
    >>> res = cn.analysis.sobol_indices(lambda x: x[0] + x[0] * x[1], 2, key=jax.random.key(0), measure=cn.Normal())
    >>> res.value["first"].round(6).tolist(), res.value["total"].round(6).tolist()
    ([0.5, 0.0], [1.0, 0.5])
    """
    key, confidence, real = checks.prng_key(key), check_confidence(confidence), checks.float_dtype(dtype)
    dim = checks.integer("dim", dim, 1, MAX_DIM // 2)
    checks.outside_jit("sobol_indices", key, args, measure, atol)
    if atol is not None and not (isinstance(atol, numbers.Real) and 0 <= atol < math.inf):
        raise ValueError(f"atol must be one number, 0 or more, for all indices; got {atol!r}. Try atol=0.01.")
    inputs = independent_inputs(measure, dim, real)
    with Ledger() as ledger:
        base = trace(f, dim, real, args, inputs.chart)
    if any(out.dtype.kind == "c" for out in base.outputs):
        raise TypeError("f returned a complex value. Return its real and imaginary parts, or its modulus.")
    for_piles = 0 if base.log_losses is None else ledger.calls
    least, given = _least_evaluations(dim) + for_piles, max_evaluations
    default = max(_DEFAULT_BUDGET if atol is None else _DEFAULT_LIMIT, 8 * least)
    total = check_evaluations(default if given is None else given, least, f"{dim} inputs take that.")
    size = total if atol is None else max(_FIRST_ROUND, power_of_two(2 * least))
    with ledger.raising(), np.errstate(all="ignore"):
        study = _Study(base, inputs, Budget(total, 0, ledger), key)
        while True:
            study.search_for_jumps(size)
            last = 4 * size > study.budget.left
            result, worst = study.round(study.budget.left if last else size, confidence)
            if atol is None or result.status == Status.NONFINITE or (result.success and worst <= atol):
                return warn_if_failed(result)
            if result.success and (last or study.at_rounding):
                status = Status.ROUNDING_LIMIT if study.at_rounding else Status.BUDGET_EXHAUSTED
                return warn_if_failed(with_status(result, status))
            if last:
                return warn_if_failed(result)
            size *= 2 if worst < 2 * atol else 4


def _least_evaluations(dim: int) -> int:
    """For one round."""
    return 4 * GROUPS * (dim + 2)


def _among_pairs(sums: Corrected, sampling: np.ndarray, confidence: float) -> ErrorBudget:
    """Of the parts of the variance. Only the pairs share the remainder out among the inputs, and they are few.

    They may lack a typical pair or two, and all of the remainder that the other points have seen and they have not.
    """
    highest = np.maximum(sums.peaks.square, np.finfo(float).tiny)
    unmet = np.maximum(sums.remainder - sums.paired_remainder, 0)
    regions = [Region(2 * sums.remainder, 1 / sums.pairs), Region(highest, unmet / highest)]
    return ErrorBudget(sampling, regions=regions, missable=missable(sums.pairs, confidence))


class _Study:
    """The points of the fit are kept from round to round. Those that correct it are fresh."""

    def __init__(self, base: Integrand, inputs: Inputs, budget: Budget, key: Array) -> None:
        self.base, self.inputs, self.budget, self.sampler = base, inputs, budget, Sampler(base, (), budget)
        self.eps = np.repeat(base.traits.eps, [out.size for out in base.outputs])
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.keys = (rng.integers(2**32, size=2, dtype=np.uint32) for _ in itertools.count())
        self.design = next(sequence(base.dim, _MOST_FIT_POINTS, _MOST_FIT_POINTS, next(self.keys)))
        self.t, self.weights, self.y = np.zeros((0, base.dim)), np.zeros(0), np.zeros((0, len(self.eps)))
        self.finite, self.at_rounding = True, False
        self.misfit = 0.0  # at the fresh points of the last round, which may have met what those of the fit have not
        self.jumps: Jumps | None = None  # until they have been searched for
        self.tails = input_tails(partial(self.values, inputs), inputs, self.design[0], self.eps)
        self.lost = 0.0 if base.log_losses is None else np.exp(flatten(base.log_losses))

    def search_for_jumps(self, evaluations: int) -> None:
        """Once, with at most half of the budget. Of a costly f, with at most half of a round's ``evaluations``."""
        if self.jumps is not None or not self.base.traits.may_jump:
            return
        cost, left = jump_cost(self.base, ()), self.budget.left
        spare = min(evaluations, left) if is_costly(self.base) else left
        if cost <= min(spare // 2, left - _least_evaluations(self.base.dim)):
            self.budget.spend(cost)
            found = jump_heights(self.base, (), [], keys.from_data(next(self.keys)))
            self.jumps = Jumps([flatten(found.left)], [flatten(found.largest)], found.probability)

    def values(self, inputs: Inputs, t: np.ndarray) -> np.ndarray:
        leaves = self.sampler.at(inputs.coordinates(t, self.base.dtype).T)
        return flatten([np.moveaxis(leaf, -1, 0) for leaf in leaves], 1)

    def model(self, inputs: Inputs, t: np.ndarray, stand_ins: Any) -> np.ndarray:
        y = self.values(inputs, t)
        self.finite &= bool((np.isfinite(y).all(1) | (abs(t).max(1) > _FAR)).all())
        return np.where(np.isfinite(y), y, stand_ins)

    def learn(self, count: int, terms: int) -> tuple[Chaos, Inputs]:
        """A polynomial from the first ``count`` points of the design, and its variables."""
        if len(u := self.design[len(self.t) : count]):
            t, factors = self.inputs.draw(u)
            y = self.model(self.inputs, t, np.nan)
            lost = np.isnan(y).any(1)
            self.t, self.weights = (
                np.vstack([self.t, t]),
                np.append(self.weights, np.where(lost, 0, factors.prod(1)) + 1e-300),
            )
            self.y = np.vstack([self.y, np.nan_to_num(y)])
        noise = self.eps * np.sqrt(np.average(self.y**2, 0, self.weights))
        terms, normal = min(terms, len(self.t) // 3), self.inputs.normal
        chaos = fit(self.t, self.weights, self.y, normal, terms, noise)
        shares = chaos.parts[self.base.dim :] @ chaos.coefficients**2
        self.inputs = self.inputs.widened(
            np.nan_to_num(shares[:-1] / shares[-1]).max(1), 1 / (1 + (chaos.misfit / _CLOSE) ** 2)
        )
        if normal.any() and chaos.misfit > _ROUGH:
            uniform = self.inputs._replace(normal=np.zeros_like(normal))
            other = fit(
                np.where(normal, special.ndtr(self.t), self.t), self.weights, self.y, uniform.normal, terms, noise
            )
            if other.misfit < _HANDICAP * chaos.misfit:
                return other, uniform
        return chaos, self.inputs

    def round(self, evaluations: int, confidence: float) -> tuple[Result, float]:
        """The result from so many more evaluations, and the widest bound of an index."""
        end, terms = self.budget.spent + evaluations, int(np.clip(_MOST_WORK // evaluations, 32, _MOST_TERMS))
        most = min(power_of_two(0.55 * evaluations), _MOST_FIT_POINTS)
        count = max(most // 8, len(self.t), _LEAST_FIT_POINTS)
        (chaos, inputs), pays = self.learn(count, terms), True
        while pays and count < most and self.finite:
            count, before = 2 * count, chaos.misfit
            chaos, inputs = self.learn(count, terms)
            pays = chaos.misfit < max(_CLOSE, _GAIN * before)
        left, chaos = end - self.budget.spent, chaos._replace(misfit=max(chaos.misfit, self.misfit))
        sums = corrected(
            partial(self.model, inputs), inputs, chaos, left - left % self.sampler.multiple, next(self.keys)
        )
        self.misfit = float(np.nan_to_num(sums.remainder / sums.seen).clip(0, 1).max())
        return self.judged(sums, confidence)

    def judged(self, sums: Corrected, confidence: float) -> tuple[Result, float]:
        mean, variance = sums.means.mean(0), sums.variances[:, -1].mean(0)
        deviation, shares = np.sqrt(abs(variance)), np.nan_to_num(sums.variances.mean(0)[:-1] / variance)
        shifts = np.nan_to_num((sums.variances[:, :-1] - shares * sums.variances[:, -1:]) / variance)
        estimates = np.concatenate([shares.clip(0, 1) + shifts, sums.variances[:, -1:], sums.means[:, None]], 1)
        value = np.vstack([shares.clip(0, 1), variance, mean])
        stderr, width = interval(estimates, abs(value), student(len(estimates), confidence))

        rounding = 4 * self.eps * (abs(mean) + deviation) + self.lost
        of_mean, of_variance = self.budgets(sums, width, deviation, rounding, confidence)
        # An index is a part of the variance, and has its regions and its rounding.
        of_parts = (
            _among_pairs(sums, width[:-2] * variance, confidence).total + of_variance._replace(sampling=0.0).total
        )
        error = np.vstack([of_parts / variance, of_variance.total, of_mean.total])
        resolved = (error[-2] < variance) & (sums.seen > _LOPSIDED * variance)
        resolved &= sums.peaks.variance < _LOPSIDED * sums.points * np.fmax(variance, sums.seen)
        error[:-2] = np.where(resolved, np.fmin(error[:-2], 1), 1)
        self.at_rounding = bool(np.all(error[:-2] < 4 * rounding / deviation))

        if not (self.finite and np.isfinite(value).all()):
            status, error = Status.NONFINITE, np.full_like(error, np.inf)
            value, estimates = value * np.nan, estimates * np.nan
        else:
            status = Status.OK if resolved.all() else Status.UNRESOLVED
        fields = {
            "value": value,
            "error": error,
            "stderr": stderr,
            "bias": np.zeros_like(value),
            "estimates": estimates,
        }
        shaped = jax.device_put({name: self._shaped(array) for name, array in fields.items()})
        result = Result._build(**shaped, rule=None, evaluations=self.budget.spent, confidence=confidence)
        return with_status(result, status, _UNRESOLVED if status == Status.UNRESOLVED else None), error[:-2].max()

    def budgets(
        self, sums: Corrected, width: np.ndarray, deviation: np.ndarray, rounding: np.ndarray, confidence: float
    ) -> tuple[ErrorBudget, ErrorBudget]:
        """Those of the mean and of the variance. ``rounding`` is that of a value of f."""

        def squared(change: np.ndarray) -> np.ndarray:
            """What a change of f adds to its squared distance from the mean."""
            return change * (change + 2 * deviation)

        regions = [] if self.jumps is None else list(self.jumps.regions(0))
        mean, peaks = sums.means.mean(0), sums.peaks
        if not self.base.traits.smooth:
            # Beyond an edge that no point met, f may leave even a polynomial that fits exactly.
            regions.append(Region(ROUGH_SHARE * np.sqrt(peaks.variance), 1 / sums.points))
        in_mean = [*regions, *self.tails.regions(mean, peaks.remainder, sums.points, 1)]
        in_variance = [one._replace(height=squared(one.height)) for one in regions]
        in_variance += self.tails.regions(mean, peaks.square + peaks.cross, sums.points, 2)
        most = missable(sums.points, confidence)
        return (
            ErrorBudget(sampling=width[-1], rounding=rounding, regions=in_mean, missable=most),
            ErrorBudget(sampling=width[-2], rounding=squared(rounding), regions=in_variance, missable=most),
        )

    def _shaped(self, array: np.ndarray) -> dict[str, Any]:
        """From (..., 2 dim + 2, outputs)."""
        dim, outputs = self.base.dim, self.base.outputs
        parts = np.split(array.astype(self.base.dtype), np.cumsum([out.size for out in outputs])[:-1], -1)
        leaves = [
            np.moveaxis(part.reshape(*array.shape[:-1], *out.shape), array.ndim - 2, -1)
            for part, out in zip(parts, outputs, strict=True)
        ]
        places: dict[str, Any] = {"first": slice(dim), "total": slice(dim, 2 * dim), "variance": -2, "mean": -1}
        return {name: self.base.traits.tree.unflatten([y[..., at] for y in leaves]) for name, at in places.items()}
