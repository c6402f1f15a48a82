"""An integrand less its surrogate. The same code runs in NumPy and in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from .._base.arrays import constant, namespace
from .._maps.learnt import Map
from .._maps.surrogate import Surrogate
from .bound.evidence import Evidence
from .bound.regions import ROUGH_SHARE, is_rough
from .integrand import Integrand, Traits, halves
from .sums.moments import Moments, in_units, largest_log, rescaled

# Entries of f's widest array over the points of the grid that are evaluated at once.
_GRID_ENTRIES = 2**22
# The largest remainder of all is up to about this many times a replicate's usual largest. Beyond that it lies on the
# foot of a peak, whose top is taken to be higher again by the same factor.
_USUAL_RATIO = 4
# But by no more than this one.
_MOST_STEEP = 30


class Fit(NamedTuple):
    """The interpolant of one leaf, in units of ``exp(shift)`` if the integrand is scaled."""

    coefficients: Any  # (terms, entries)
    integral: Any  # with the shape of the leaf, as has the shift
    shift: Any


def fit(surrogate: Surrogate, leaves: list[Any], scaled: bool) -> list[Fit]:
    """From an integrand's leaves on the grid, whose points run along axis 0."""
    fits = []
    for y, s in zip(*(halves(leaves) if scaled else (leaves, [None] * len(leaves))), strict=True):
        shift = None if s is None else largest_log(s, 0)
        coefficients = surrogate.coefficients((y if s is None else in_units(y, s, shift)).reshape(len(y), y[0].size))
        integral = surrogate.integral(coefficients).reshape(y.shape[1:])
        fits.append(Fit(coefficients, integral, None if shift is None else shift[0]))
    return fits


def remainders(surrogate: Surrogate, fits: list[Fit], x: Any, weight: Any, leaves: list[Any]) -> list[Any]:
    """Twice the leaves: ``I(p) + w (f - p)`` for each, and then the same with p constant, for the bound.

    The points x have shape (dim, ...), and the leaves those trailing axes.
    """
    xp, scaled = namespace(fits, x, leaves), fits[0].shift is not None
    values, logs = halves(leaves) if scaled else (leaves, [None] * len(leaves))
    ours, raw, shifts = [], [], []
    for one, y, s in zip(fits, values, logs, strict=True):
        shape = (*one.integral.shape, *(1,) * (x.ndim - 1))
        variation, integral = surrogate.variation(one.coefficients, x).reshape(y.shape), one.integral.reshape(shape)
        if scaled:
            shifts.append(xp.maximum(constant(s), one.shift.reshape(shape)))
            factor = xp.exp(one.shift.reshape(shape) - shifts[-1]).astype(y.dtype)
            y, variation, integral = in_units(y, s, shifts[-1]), factor * variation, factor * integral
        w = weight.reshape((1,) * (y.ndim - weight.ndim) + weight.shape).astype(y.dtype)
        # So far out, a formula may overflow that is sound wherever the measure has mass.
        y = xp.where((abs(w) < np.finfo(y.dtype).eps) & ~xp.isfinite(y), integral, y)
        ours.append(integral + w * (y - integral - variation))
        raw.append(integral + w * (y - integral))
    return [*ours, *raw, *shifts, *shifts]


def evidence_of(moments: list[Moments], traits: Traits, maps: tuple[Map, ...]) -> Evidence:
    """From the moments of `remainders`: the mean of the remainder, with the magnitude and the extremes of f.

    A remainder always has a few large values, and the bound allows for more like the largest. Only f's own tails can
    be heavy.
    """
    xp, (ours, raw) = namespace(moments), halves(moments)
    joined = [b._replace(means=xp.stack([a.means[0], b.means[1]])) for a, b in zip(ours, raw, strict=True)]
    heights = []
    for own, whole in zip(*([rescaled(constant(one), -1) for one in part] for part in (ours, raw)), strict=True):
        # The polynomial is continuous, so a jump of f is one of the remainder.
        edge = xp.maximum(own.extremes.max(-1).sum(0), ROUGH_SHARE * whole.extremes.max(-1).sum(0))
        steep = remainder_height(own)
        heights.append(xp.maximum(edge, steep) if is_rough(traits, maps) else steep)
    return Evidence(joined, remainders=heights)


def remainder_height(moments: Moments) -> Any:
    """How far a remainder may be from its mean where no point has been."""
    xp, centre = namespace(moments), moments.value.mean(-1, keepdims=True)
    centre = abs(centre) if xp.iscomplexobj(centre) else centre
    sizes = xp.sort(xp.maximum(moments.extremes[0] - centre, moments.extremes[1] + centre), axis=-1)
    worst, usual = sizes[..., -1], _USUAL_RATIO * sizes[..., sizes.shape[-1] // 2]
    return worst * xp.clip(worst / xp.where(usual > 0, usual, 1), 1, _MOST_STEEP)


def controlled(integrand: Integrand, surrogate: Surrogate) -> Integrand:
    """Evaluate the grid, and return the `remainders` as an integrand."""
    points = surrogate.points(integrand.dtype)
    leaves = lax.map(integrand, points, batch_size=min(max(_GRID_ENTRIES // integrand.width, 1), len(points)))

    def at_point(inner: Integrand, data: tuple[Surrogate, list[Fit]], point: Array) -> list[Array]:
        x, weight = data[0].place(point)
        return remainders(*data, x, weight, inner(x))

    return integrand.derived(at_point, (surrogate, fit(surrogate, leaves, integrand.traits.scaled)))
