"""Whether a few points carry the integral, judged by the most extreme value of each replicate.

If the values have a tail P(|f| > t) ~ t**(-1 / xi), the mean of n of them falls short, more often than not, by about
``xi / (1 - xi)`` times what the largest adds to it. The variance is infinite from xi = 1/2, and the mean from 1.
"""

from typing import Any, NamedTuple

from ..._base.arrays import namespace

# Up to this xi, Student's interval with its term for skewness holds.
_LIGHT = 0.25
# From this one, no interval is to be trusted.
_HEAVY = 0.47
# The estimate of xi runs high with few replicates, and with fewer points than this, where extremes are not yet far out.
_MANY_POINTS = 1024
# With fewer replicates than this, or fewer points in each, the largest values are no extremes.
_LEAST_REPLICATES = 8
LEAST_POINTS = 16
# The multiple of the expected shortfall that is added to the bound, for the noise in xi and in the largest value.
_WIDENING = 6
# One point is too much if it is this share of the sum of |f|,
_SHARE = 0.05
# and this many times the mean of |f|.
_CONTRAST = 30


class Tail(NamedTuple):
    """For each entry."""

    error: Any  # to be added to the bound
    unresolved: Any


def judge_tail(
    estimates: Any,
    extremes: Any,
    magnitude: Any,
    height: Any,
    truncation: Any,
    points: Any,
    eps: float,
    untuned_nodes: bool,
    misfit: Any = 0.0,
) -> Tail:
    """From the replicates' means, (replicates, ...), and `Moments.extremes`, (2, replicates, ...).

    Extremes that a jump of the known ``height`` explains are rare hits, which the region of that jump covers. Nor does
    a tail matter that is dwarfed by the ``truncation`` in the bound. One that stays within a map's ``misfit`` only
    widens the bound. ``untuned_nodes`` are nodes in the cube that no tuning has checked against f.
    """
    xp, count = namespace(estimates), len(estimates)
    points = xp.asarray(points, magnitude.dtype)  # of one replicate, which may be traced
    centre = abs(estimates.mean(0)) if xp.iscomplexobj(estimates) else estimates.mean(0)
    unit = xp.where(magnitude > 0, magnitude, 1)
    excess = xp.maximum(extremes[0] - centre[None], extremes[1] + centre[None]) / unit[None]
    excess = xp.sort(xp.maximum(excess, eps), axis=0)[::-1]
    reach = excess[0] / (count * points)
    unexplained = excess[0] > 1.1 * height / unit
    carried = unexplained & (reach > _SHARE) & (excess[0] > _CONTRAST)
    if untuned_nodes:  # the replicates share their extremes, so what one of them shows is all that there is to see
        carried |= (
            unexplained & (count * reach > _SHARE / 2) & (excess[0] > 3 * _CONTRAST) & (excess[-1] > excess[0] / 2)
        )
    # Once the points fill the cells of a float, all replicates stop at the same place short of a singularity.
    filled = count * points * eps > 1 / 8
    cut_off = xp.where(filled, 4 * eps * xp.maximum(excess[0] - 2 * _CONTRAST, 0), 0)
    carried |= cut_off > _SHARE
    if count < _LEAST_REPLICATES:
        return Tail(unit * cut_off, carried)

    top = min(count // 2, 64)
    xi = xp.log(excess[:top] / excess[top][None]).mean(0)  # Hill's estimator
    # A good rule cancels its extremes against their neighbours, and bounded values tie at the top. But mirrored pairs
    # also cancel tails that have no mean, so one that is clearly heavy is never excused.
    spread = (estimates / unit[None].astype(estimates.dtype)).std(0)
    clearly_heavy = (xi > _HEAVY + top**-0.5) & (excess[0] > _CONTRAST)
    felt = unexplained & ((excess.std(0) / points < 2 * spread) | clearly_heavy)
    felt &= (excess[0] > 1.1 * excess[top // 2]) & (reach > eps) & (points >= LEAST_POINTS)
    # A tail is heavy if xi is clearly above the limit, and its largest value is not dwarfed by the rest of the bound.
    with_many, with_few = (xi > max(_HEAVY, least + top**-0.5) for least in (0.2, 0.3))
    heavy = (
        felt
        & xp.where(points >= _MANY_POINTS, with_many, with_few)
        & (10 * reach > spread / count**0.5)
        & (100 * reach > truncation / unit)
        & (excess[0] > misfit)
    )
    upper = xp.minimum(xi * (1 + top**-0.5), 0.8)
    shortfall = _WIDENING * reach * upper / (1 - upper) * xp.clip(2 * (xi / _LIGHT - 1), 0, 1)
    return Tail(unit * (xp.where(felt, shortfall, 0) + cut_off), carried | heavy)
