"""Choosing the levels, and sharing the tolerance among them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._base import checks
from ..._engine.budget import check_evaluations
from ..._engine.integrate import check_confidence
from ..._engine.result import Result, Status, warn_if_failed, with_status
from ..._engine.tolerance import make_tolerance
from .ladder import Ladder, LevelFunction
from .remainder import JUDGED

# A level's first budget holds the least run that `quad` trusts.
_FIRST = 640
# A later one is at most so many times the last.
_GROWTH = 16
# A level's error is planned to fall like its evaluations to minus this power.
_RATE = 0.75
# Levels are added until the remainder is within this share of the tolerance.
_REMAINDER = 2 / 3
# Before that, the corrections that it is judged by are known to this share of themselves.
_RESOLVED = 1 / 4
# One that is near zero need only be known to this share of the tolerance.
_FLOOR = 1 / 8
# Corrections may grow at first, but not up to this level.
_PATIENCE = 6
# A level whose tails look heavy gets so many evaluations before that is believed.
_CONFIRMING = 2**13
_STALLED = (
    "The corrections do not shrink, so there may be no limit. Check that level(l) returns the fine value minus the "
    "coarse one, from the same random input. If the scheme converges only on finer grids, start from a finer one."
)
_TOO_COARSE = (
    "At max_level the discretisation error is still above the tolerance; the bound includes it. Raise max_level, use a "
    "scheme of higher order, or loosen rtol or atol (a limit near zero needs atol)."
)
_VANISHED = (
    "The finest corrections of some output were zero. The scheme may be exact, or every level so far may step over a "
    "jump, which the bound allows for. Raise max_level, or loosen rtol or atol. If a level is exact, pass it to quad."
)


def multilevel(
    level: LevelFunction,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    rtol: Any = None,
    atol: Any = None,
    cost: Callable[[int], float] | None = None,
    max_level: int = 12,
    max_evaluations: float = 2**27,
    confidence: float = 0.95,
    dtype: DTypeLike | None = None,
) -> Result:
    """The limit of ``E P_l`` as a discretisation is refined, from ``E P_0`` and the means of ``P_l - P_(l-1)``.

    It chooses the levels and shares the tolerance among them, and `quad` tunes each as far as that pays. Where the last
    corrections fall steadily, the rest are extrapolated. The bound includes the discretisation error that remains, on
    the assumption that they go on shrinking geometrically. Runs outside ``jit``. Arguments not listed are those of
    `quad`.

    Parameters
    ----------
    level : callable
        ``level(l)`` returns ``(f, dim, measure)``. ``f(x, *args)`` is the coarsest value at level 0, and else the fine
        value minus the coarse one, both from the same x.
    rtol, atol : optional
        With neither, ``rtol=1e-3``.
    cost : callable, optional
        The price of one evaluation at level l, in any unit. By default it is read from the trace, or is ``2**l`` if
        level 0 calls NumPy.
    max_level : int
        At least 3, which is also the least that is run.

    Returns
    -------
    Result
        ``levels`` has the result of each level, with all the evaluations spent there. If the corrections do not
        shrink, the status is `Status.UNRESOLVED`. One that may jump, and is zero at every point, is bounded as a rare
        jump of the size of f at level 0. If that is zero too, the status is `Status.ALL_ZERO`. Corrections of
        zero are no sign of convergence, since finer steps may yet meet a jump: the discretisation error is then taken
        to halve with each level.

    References
    ----------
    M. B. Giles and B. J. Waterhouse, Multilevel quasi-Monte Carlo path simulation, Radon Series Comp. Appl. Math. 8
    (2009).
    """
    key, confidence, real = checks.prng_key(key), check_confidence(confidence), checks.float_dtype(dtype)
    checks.outside_jit("multilevel", key, args, rtol, atol)
    if not callable(level) or not (cost is None or callable(cost)):
        raise TypeError("level must be a function l -> (f, dim, measure), and cost one l -> price, or None.")
    max_level = checks.integer("max_level", max_level, JUDGED, hint="It takes three corrections to judge their rate.")
    total = check_evaluations(max_evaluations, 2 * _FIRST * (JUDGED + 1), "The first four levels take that.")
    ladder = Ladder(level, cost, {"args": args, "confidence": confidence, "dtype": real}, key, total)
    tolerance = make_tolerance(ladder.levels[0].integrand, 1e-3 if rtol is None and atol is None else rtol, atol)
    with np.errstate(all="ignore"):
        status, advice = _climb(ladder, lambda size: tolerance.wanted(size, size), max_level)
        return warn_if_failed(with_status(ladder.result(), status, advice))


def _climb(ladder: Ladder, wanted: Callable[[np.ndarray], np.ndarray], max_level: int) -> tuple[Status, str | None]:
    """Add a level or refine one, until the tolerance is met or something stops that."""
    levels, eps = ladder.levels, max(ladder.levels[0].integrand.traits.eps)
    ladder.run(0, ladder.negligible, _FIRST)
    while True:
        if (failed := ladder.having(Status.NONFINITE)).any():
            return Status.NONFINITE, f"At level {failed.argmax()}, {Status.NONFINITE.message}"
        values, errors, sampling = ladder.field("value"), ladder.field("error"), ladder.budget().total
        size, finest = abs(values.sum(0) + ladder.rest().value), len(levels) - 1
        goal = wanted(np.fmax(size, np.nan_to_num(sampling, posinf=0)))
        ladder.negligible = np.fmax(1e-3 * goal, 64 * eps * abs(values).max(0))
        rest, spent = ladder.rest().error, np.array([one.latest for one in levels])
        unresolved = ladder.having(Status.UNRESOLVED)
        met, outcome = np.all(sampling + rest <= wanted(size)), None
        short = ~(rest <= _REMAINDER * goal)
        targets = np.where(short, np.fmax(_RESOLVED * abs(values), _FLOOR * goal), np.inf)
        # Coarse levels wait for their share, unless the budget may end before they get it.
        targets[: finest + 1 - JUDGED] = goal if ladder.left < 4 * _GROWTH * spent.max() else np.inf
        # A first run has no tolerance of its own to miss.
        stuck = ladder.having(Status.ROUNDING_LIMIT) & [one.runs > 1 for one in levels]

        if (unsure := unresolved & (spent < _CONFIRMING) & met).any():
            targets = np.where(unsure[:, None], errors / 2, np.inf)
        elif met:
            return _verdict(ladder, Status.OK, None)
        elif finest < JUDGED or not np.any(errors[~stuck] > targets[~stuck]):
            if np.isinf(rest).any() and finest >= min(_PATIENCE, max_level):
                return _verdict(ladder, Status.UNRESOLVED, _STALLED)
            if np.any(short & (rest > 256 * eps * size)) and finest < max_level:
                if ladder.left < 2 * _FIRST:
                    return _verdict(ladder, Status.BUDGET_EXHAUSTED, None)
                ladder.add()
                ladder.run(finest + 1, _FLOOR * _RESOLVED * goal, _FIRST)
                continue
            # Beside a remainder that is too large, there is no use in a far smaller sampling error.
            allowed = np.where(rest < goal, np.fmax(goal - rest, goal / 16), rest / 4)
            advice = _VANISHED if np.any(short & ladder.vanished()[-JUDGED:].all(0)) else _TOO_COARSE
            outcome = (Status.BUDGET_EXHAUSTED, advice) if finest == max_level else (Status.ROUNDING_LIMIT, None)
            work = spent * np.array([one.price for one in levels], float)
            targets = _shares(errors, work, allowed * np.hypot.reduce(errors) / sampling)
            targets = np.where(sampling > allowed, targets, np.inf)

        excess = np.where((errors > targets) & ~stuck[:, None], errors / targets, 0).max(1)
        if not excess.any():
            return _verdict(ladder, *(outcome if outcome and not stuck.any() else (Status.ROUNDING_LIMIT, None)))
        # The cheapest goes first, since a tuned rule may beat its target and leave more to the others.
        growth = np.clip(2 * excess**2, 3, _GROWTH)
        number = int(np.argmin(np.where(excess > 0, [one.price for one in levels] * spent * growth, np.inf)))
        if ladder.left < 2 * spent[number]:
            return _verdict(ladder, Status.BUDGET_EXHAUSTED, None)
        atol = np.nan_to_num(np.fmin(0.9 * targets[number], errors[number] + ladder.negligible), posinf=0)
        ladder.run(number, atol, max(spent[number], _FIRST) * growth[number])


def _shares(errors: np.ndarray, work: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The errors, ``allowed`` in quadrature, that take least work. A level that is within its share keeps its error."""
    weights = work[:, None] ** (_RATE / (1 + 2 * _RATE)) * np.fmin(errors, 1e150) ** (1 / (1 + 2 * _RATE))
    kept = np.zeros(errors.shape, bool)
    for _ in errors:
        room = allowed * np.sqrt(np.fmax(1 - (np.where(kept, errors / allowed, 0) ** 2).sum(0), 0))
        shares = np.where(kept, np.inf, room * weights / np.hypot.reduce(np.where(kept, 0, weights)))
        kept |= errors <= shares
    return shares


def _verdict(ladder: Ladder, status: Status, advice: str | None) -> tuple[Status, str | None]:
    """A level that cannot be trusted comes before any other cause."""
    if (unresolved := ladder.having(Status.UNRESOLVED)).any():
        return Status.UNRESOLVED, f"Level {unresolved.argmax()} is unresolved. {Status.UNRESOLVED.message}"
    if (blank := ladder.all_zero()).any():
        return Status.ALL_ZERO, f"At level {blank.argmax()}, for some output, {Status.ALL_ZERO.message}"
    if ladder.vanished().all(0).any():
        return Status.ALL_ZERO, f"At every level, for some output, {Status.ALL_ZERO.message}"
    return status, advice
