"""The sum of the corrections beyond the finest level, from how the last few shrink."""

from typing import NamedTuple

import numpy as np

# The corrections that it takes to judge a rate.
JUDGED = 3
# A ratio of one correction to the last is taken to be at least the first, which is second order with halved steps.
# From the second on, they do not shrink. Those that are lost in their noise are taken to shrink by the third.
_FASTEST, _SLOWEST, _USUAL = 0.25, 0.9, 0.5
# Only this share of the observed order is trusted, since a term of lower order may yet take over.
_TRUSTED = 0.75
# A correction stands out from its noise by this many bounds.
_CLEAR = 1.5


class Remainder(NamedTuple):
    """For each entry."""

    estimate: np.ndarray
    bound: np.ndarray  # infinite if the corrections do not shrink


def remainder(values: np.ndarray, errors: np.ndarray, negligible: np.ndarray) -> Remainder:
    """A geometric tail for corrections of shape (levels, entries). Those below ``negligible`` need show no rate.

    Ratios span two levels and the tail starts from the worst of three, so one correction near zero does not fool it.
    """
    if len(values) < JUDGED:
        return Remainder(np.zeros_like(values[0]), np.full(errors.shape[1], np.inf))
    values, errors = values[-JUDGED - 1 :], errors[-JUDGED - 1 :]
    upper, clear = abs(values) + errors, abs(values) > _CLEAR * errors + negligible
    ratios = np.sqrt(upper[2:] / (upper[:-2] + np.finfo(float).tiny))
    ratio = np.where(clear[2:], ratios, np.fmin(ratios, _USUAL)).max(0).clip(_FASTEST, _SLOWEST)
    cautious = ratio**_TRUSTED
    start = (upper[-JUDGED:] * cautious ** np.arange(JUDGED)[::-1, None]).max(0)
    bound = np.where(ratio < _SLOWEST, start * cautious / (1 - cautious), np.inf)
    return Remainder(values[-1] * ratio / (1 - ratio), bound)
