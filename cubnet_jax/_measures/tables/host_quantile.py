"""The quantile of a distribution on the host, checked against its distribution function.

SciPy's quantiles can be far off in the tails: that of beta(0.5, 3) by a factor of 1e7 at the probability 2e-8.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

Function = Callable[[np.ndarray], np.ndarray]

LEAST_REACH = 7  # in z: a quantile that fails sooner would lose over 1e-12 of the probability
_LEAST_MENDED = 1e-20  # some distribution functions are quadratures, too slow to invert further out
_SLACK = 1e-12  # relative, in x and in the probability
_QUADRATURE_SLACK = 1e-7  # the same, where the distribution function is itself a numerical integral


def against_z(distribution: Any, low: float, high: float) -> Function:
    """z -> x within the support from ``low`` to ``high``, by the nearer tail; NaN where the distribution fails."""

    def method(*names: str) -> Any:
        return next((getattr(distribution, name) for name in names if hasattr(distribution, name)), None)

    lower, cdf, sf = method("ppf", "icdf"), method("cdf"), method("sf", "ccdf")
    upper = method("isf", "iccdf") or (lambda q: lower(1 - q))
    # The upper tail is the lower one of -x.
    tails = (1, lower, cdf, low), (-1, upper, sf and (lambda x: sf(-x)), -high)
    tiny, slack = np.finfo(float).tiny, _QUADRATURE_SLACK if _by_quadrature(distribution) else _SLACK

    def quantile(z: np.ndarray) -> np.ndarray:
        x = np.empty(z.shape)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            for side, (sign, inverse, forward, end) in zip((z <= 0, z > 0), tails, strict=True):
                if side.any():
                    q = special.ndtr(-np.abs(z[side]))
                    found = sign * np.array(_guarded(inverse, q), float)
                    if forward:
                        found = _mended(found, q, forward, end, sign * float(inverse(np.array(0.75))), slack)
                    x[side] = sign * found
        return np.clip(np.where(np.isfinite(x), x, np.nan), low or tiny, high or -tiny)

    return quantile


def _by_quadrature(distribution: Any) -> bool:
    """Whether it is one of SciPy's newer laws, with a formula for its quantile alone."""

    def has_formula(name: str) -> bool:
        try:
            getattr(distribution, name)(0.5 if name == "icdf" else distribution.median(), method="formula")
        except (AttributeError, NotImplementedError, TypeError):
            return False
        return True

    return has_formula("icdf") and not has_formula("cdf")


def _guarded(inverse: Function, q: np.ndarray) -> np.ndarray:
    """Root finders give up in the far tails, for the whole array."""
    try:
        return inverse(q)
    except (ArithmeticError, RuntimeError, ValueError):
        if q.min() > special.ndtr(-LEAST_REACH):
            raise
        return np.concatenate([_guarded(inverse, half) for half in np.array_split(q, 2)]) if len(q) > 1 else q * np.nan


def _mended(x: np.ndarray, q: np.ndarray, cdf: Function, low: float, high: float, allowed: float) -> np.ndarray:
    """Where cdf(x) is not q, the root, if ``cdf`` itself resolves q there. In the far tail NaN, to end the table."""
    far = q < _LEAST_MENDED
    slack = np.where(far, 1e-6, allowed)
    step = slack * np.abs(x) + 4 * np.finfo(float).tiny
    left, right = cdf(x - step), cdf(x + step)
    wrong = ~((left <= q * (1 + slack)) & (right >= q * (1 - slack)))
    x[wrong & far & (right > left)] = np.nan
    wrong &= ~far
    if wrong.any():
        root = _root(cdf, q[wrong], low, high)
        reached = cdf(root)
        # A cdf that rounds in steps is flat about its chance hits, and no judge of a quantile.
        resolved = (np.abs(reached / q[wrong] - 1) < _SLACK) & (cdf(root + 1e-9 * np.abs(root)) > reached)
        x[wrong] = np.where(resolved, root, x[wrong])
    return x


def _root(cdf: Function, q: np.ndarray, low: float, high: float) -> np.ndarray:
    """Bisection among all floats for the exponent and eight digits, then secants."""
    below, above = (_ordered(np.full(len(q), end).view(np.int64)) for end in (low, high))
    for _ in range(20):
        middle = (below >> 1) + (above >> 1)
        reached = cdf(_ordered(middle).view(float)) >= q
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    last, x = (_ordered(end).view(float) for end in (below, above))
    last_miss = np.log(cdf(last) / q)
    for _ in range(5):
        miss = np.log(cdf(x) / q)
        step = miss * (x - last) / (miss - last_miss)
        last, last_miss, x = x, miss, x - np.where(np.isfinite(step), step, 0)
    return x


def _ordered(words: np.ndarray) -> np.ndarray:
    """Between the bits of floats and integers in the same order, either way."""
    return words ^ (words >> 63 & np.iinfo(np.int64).max)
