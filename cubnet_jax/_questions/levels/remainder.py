"""The sum of the corrections beyond the finest level, from how the last few shrink.

Corrections and their bounds have shape (levels, entries).
"""

from typing import NamedTuple

import numpy as np

# The corrections that it takes to judge a rate.
JUDGED = 3
# A ratio of one correction to the last is taken to be at least this, which is second order with halved steps.
_FASTEST = 0.25
# Unless they fall steadily it is at least this, which is first order.
_USUAL = 0.5
# From this ratio on, they do not shrink.
_SLOWEST = 0.9
# The order may yet change by this factor, either way, as another term takes over.
_TRUSTED = 0.75
# A correction stands out from its noise by this many bounds.
_CLEAR = 1.5
# A drifting ratio may mean a change of sign ahead. The bound grows by this many finest corrections for each e-fold.
_DRIFT = 4


class Extrapolation(NamedTuple):
    """The sum of the corrections that were not run, for each entry."""

    value: np.ndarray
    error: np.ndarray  # infinite if the corrections do not shrink


def remainder(values: np.ndarray, errors: np.ndarray, negligible: np.ndarray) -> Extrapolation:
    """Extrapolated where the corrections fall steadily, and else zero. Those below ``negligible`` need show no rate."""
    nothing = np.zeros(values.shape[1], values.dtype)
    if len(values) < JUDGED:
        return Extrapolation(nothing, np.full(len(nothing), np.inf))
    with np.errstate(all="ignore"):
        clear = abs(values) > _CLEAR * errors + negligible
        bound = _envelope((abs(values) + errors)[-JUDGED - 1 :], clear[-JUDGED - 1 :])
        steady = _extrapolated(values[-JUDGED:], errors[-JUDGED:])
    better = clear[-JUDGED:].all(0) & (steady.error < bound) & np.isfinite(bound)
    return Extrapolation(np.where(better, steady.value, nothing), np.where(better, steady.error, bound))


def concealed(values: np.ndarray, vanished: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The size that each correction that has ``vanished`` stands for, and zero for the others.

    Two levels agree exactly if both are exact, but also if a jump lies between the steps of both. So such a correction
    shows no convergence. The sizes are taken to go on falling at first order, from the last that did not vanish or from
    the ``height`` of level 0; or faster, if the last two did.
    """
    sizes, last, ratio = np.zeros(values.shape), height, np.full(len(height), _USUAL)
    for k, size in enumerate(abs(values)):
        with np.errstate(all="ignore"):
            seen = np.where(vanished[k - 1], _USUAL, np.fmin(size / last, _USUAL)) if k else ratio
        ratio = np.where(vanished[k], ratio, seen)
        sizes[k] = last = np.where(vanished[k], ratio * last, size)
    return np.where(vanished, sizes, 0)


def _tail(ratio: np.ndarray) -> np.ndarray:
    """``ratio + ratio**2 + ...``"""
    return np.where(ratio < _SLOWEST**_TRUSTED, ratio / (1 - ratio), np.inf)


def _envelope(sizes: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Ratios span two levels and the tail starts from the worst of three, so one near zero does not fool it."""
    ratios = np.sqrt(sizes[2:] / (sizes[:-2] + np.finfo(float).tiny))
    ratio = np.where(clear[2:], ratios, 0).max(0).clip(_USUAL, 1) ** _TRUSTED
    return (sizes[-JUDGED:] * ratio ** np.arange(JUDGED)[::-1, None]).max(0) * _tail(ratio)


def _extrapolated(values: np.ndarray, errors: np.ndarray) -> Extrapolation:
    """The middle of the range between the fastest and the slowest geometric tail that the corrections allow."""
    ratios, noise = values[1:] / values[:-1], np.hypot(*(errors / abs(values))[[[0, 1], [1, 2]]])
    slowest = (abs(ratios) * np.exp(noise)).max(0).clip(_FASTEST) ** _TRUSTED
    fastest = (abs(ratios) * np.exp(-noise)).min(0) ** (1 / _TRUSTED)
    size = abs(values[-1])
    low, high = (size - errors[-1]) * _tail(fastest), (size + errors[-1]) * _tail(slowest)
    drift = np.fmax(abs(np.log(abs(ratios[1] / ratios[0]))) - noise.sum(0) / 2, 0)
    error = (high - low) / 2 + _DRIFT * drift * size + high * abs(np.angle(ratios)).max(0) * (1 + _tail(slowest))
    return Extrapolation(values[-1] / size * (high + low) / 2, error)
