"""Integration to a tolerance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike
from scipy.special import stdtrit

from .._base import checks, random
from .._base.arrays import flatten
from .._engine.integrand import Integrand, trace
from .._engine.integrate import Parts, check_confidence, count_work, run
from .._engine.mesh import check_mesh
from .._engine.result import Result, Status, warn_if_failed
from .._engine.rule import Rule
from .._engine.stream import MAX_M
from .._maps.chart import MeasureLike
from .._nets.sobol import sobol
from .progress import Report, progress_bar
from .tune import REPLICATES, pilot_budget, search

# Scrambled Sobol' at this size comes first: an easy integral ends there, after one compilation.
_FIRST_M = 10
# Each size costs compilations, so sizes are skipped, but by no more than this.
_LARGEST_STEP = 4
# Growth aims this far below the tolerance, since falling just short costs a further size.
_SAFETY = 2
# Tuning costs five runs, so it is not begun while Sobol', at its usual rate, is this few doublings short.
_SOBOL_RATE, _UNTUNED_STEP = 1.1, 5
# Tuning starts at the first size, and is given up if it chooses Sobol' at the second or above.
_TUNE_FROM, _GIVE_UP_FROM = 12, 14


class _Tolerance(NamedTuple):
    rtol: float
    atol: float
    of_magnitude: float  # relative to the mean of |f|


class _Stage(NamedTuple):
    """A finished run. ``goal`` is the tolerance of each entry, or twice its rounding if that is more."""

    result: Result
    goal: np.ndarray
    excess: float  # the largest error / goal
    met: bool
    reachable: bool


def quad(
    f: Callable[..., Any],
    dim: int,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: MeasureLike | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_evaluations: float = 2**27,
    confidence: float = 0.95,
    progress: bool = False,
    mesh: Mesh | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Tune a rule and grow it until ``error <= max(atol, rtol * |value|)`` for every output.

    Runs outside ``jit``. If the budget or rounding stops it first, it returns its best result, with a
    status and a warning that say which. Arguments not listed are those of `integrate`.

    Parameters
    ----------
    rtol, atol : float, optional
        One that is left out is 0. With neither, the tolerance is sqrt(eps) times the mean of ``|f|``:
        1.5e-8 in float64 and 3.5e-4 in float32, in a form that an integral of zero can meet too.
    max_evaluations : int
        Never exceeded. It covers tuning and every run, as does ``Result.evaluations``.
    progress : bool
        Show a bar, in a terminal or a notebook. Needs tqdm.

    Returns
    -------
    Result
        Its ``rule`` can be passed to `integrate`, under ``jit`` or ``grad``.

    Examples
    --------
    >>> res = cn.quad(lambda x: jnp.exp(x[0] * x[1]), 2, key=jax.random.key(0), rtol=1e-5)
    >>> res.success, round(float(res.value), 4)
    (True, 1.3179)
    """
    key, mesh, confidence = checks.prng_key(key), check_mesh(mesh), check_confidence(confidence)
    checks.outside_jit("quad", key, rtol, atol)
    integrand = trace(f, sobol(dim, 0).dim, checks.float_dtype(dtype), args, measure)
    checks.outside_jit("quad", integrand)
    default = math.sqrt(max(integrand.traits.eps)) if rtol is None and atol is None else 0.0
    tolerance = _Tolerance(_check_tolerance("rtol", rtol), _check_tolerance("atol", atol), default)
    if isinstance(max_evaluations, float) and max_evaluations.is_integer():
        max_evaluations = int(max_evaluations)
    budget = checks.integer("max_evaluations", max_evaluations, _plain_cost(integrand, 0), hint="One run takes that.")

    def attempt(rule: Rule) -> _Stage:
        result, parts = run(integrand, rule, random.child(key, rule.net.m), REPLICATES, confidence, mesh)
        return _judge(result._replace(rule=rule), parts, tolerance)

    with progress_bar(progress, budget) as report:
        stage, spent = _grow(integrand, attempt, key, budget, confidence, report)
    status = stage.result.status
    if not stage.met and status not in (Status.NONFINITE, Status.ALL_ZERO):
        status = Status.BUDGET_EXHAUSTED if stage.reachable else Status.ROUNDING_LIMIT
    elif status == Status.BIAS_DOMINATES:  # the tolerance is met, bias included
        status = Status.OK
    return warn_if_failed(stage.result._replace(_code=jax.device_put(np.int32(status)), evaluations=spent))


def _check_tolerance(name: str, value: Any) -> float:
    if value is None:
        return 0.0
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not 0 <= value < math.inf:
        raise ValueError(f"{name} must be one finite number, 0 or more, got {value!r}. Try {name}=1e-6.")
    return float(value)


def _plain_cost(integrand: Integrand, m: int) -> int:
    return count_work(integrand, m, None, REPLICATES).evaluations


def _judge(result: Result, parts: Parts, tolerance: _Tolerance) -> _Stage:
    value, error = (flatten(jax.tree.leaves(field)) for field in (result.value, result.error))
    magnitude, rounding = flatten(parts.magnitude), flatten(parts.rounding)
    if result.status == Status.NONFINITE:
        return _Stage(result, error, 0.0, False, False)
    floor = np.maximum(tolerance.atol, tolerance.of_magnitude * magnitude)
    wanted = np.maximum(floor, tolerance.rtol * np.abs(value))
    # Rounding is the obstacle only if it is so for any value within the bound.
    reachable = rounding <= 0.9 * np.maximum(floor, tolerance.rtol * (np.abs(value) + error))
    goal = np.where(reachable, wanted, np.maximum(wanted, 2 * rounding))
    return _Stage(result, goal, _excess(error, goal), bool(np.all(error <= wanted)), bool(reachable.all()))


def _excess(error: np.ndarray, goal: np.ndarray) -> float:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return float(np.minimum(np.where(error <= goal, 1, error / goal), 1e30).max(initial=1))


def _grow(
    integrand: Integrand,
    attempt: Callable[[Rule], _Stage],
    key: Array,
    budget: int,
    confidence: float,
    report: Report,
) -> tuple[_Stage, int]:
    """Run ever larger rules. Returns the best stage, and the evaluations of all."""
    error_per_rmse = float(stdtrit(REPLICATES - 1, (1 + confidence) / 2)) / math.sqrt(REPLICATES)

    def largest(spent: int, tuned: bool) -> int:
        costs = {m: _plain_cost(integrand, m) + tuned * (REPLICATES << m) for m in range(MAX_M + 1)}
        return max((m for m, cost in costs.items() if spent + cost <= budget), default=-1)

    m = min(_FIRST_M, largest(0, False))
    report(0, f"m={m}")
    best = attempt(Rule(sobol(integrand.dim, m)))
    spent, excess, tuning = best.result.evaluations, best.excess, True
    rate = 2.0  # binary digits gained for each doubling; a hope until it has been seen
    while best.excess > 1:
        report(spent, f"m={m}, error {excess:.2g} times the tolerance")
        digits = math.log2(_SAFETY * excess)
        wanted = m + min(math.ceil(digits / rate), _LARGEST_STEP)
        tuned = tuning and min(wanted, largest(spent, True)) >= _TUNE_FROM
        if m <= _FIRST_M and digits <= _SOBOL_RATE * _UNTUNED_STEP:
            wanted, tuned = m + math.ceil(digits / _SOBOL_RATE), False
        previous_m, previous_excess = m, excess
        m = min(wanted, largest(spent, tuned))
        if m <= previous_m:
            break
        rule = Rule(sobol(integrand.dim, m))
        if tuned:
            # Keep back the most that a run can cost, if the pilot is still left its least.
            limit = min(3 * _plain_cost(integrand, m) + 2**16, budget - spent - (REPLICATES << m))
            found = search(integrand, m, random.child(key, m), min(pilot_budget(m), budget - spent - limit), limit)
            rule, spent = found.rule, spent + found.tuning.evaluations
            tuning = found.tuning.choice != "Sobol'" or m < _GIVE_UP_FROM
            excess = _excess(error_per_rmse * found.rmse, best.goal)
            report(spent, f"m={m}, {found.tuning.choice}")
        # A run that the pilot shows will fail is skipped, unless it is the last one possible.
        if not tuned or excess < 2 or excess >= 1e30 or largest(spent, tuning) <= m:
            stage = attempt(rule)
            spent, excess = spent + stage.result.evaluations, stage.excess
            if excess <= 1 or _excess(flatten(jax.tree.leaves(best.result.error)), stage.goal) >= excess:
                best = stage
        rate = min(max(math.log2(previous_excess / excess) / (m - previous_m), 0.5), 1.75)
    report(spent, f"m={m}")
    return best, spent
