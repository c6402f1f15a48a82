"""Quantiles of distributions on the host, as tables against the normal coordinate z."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .host_quantile import LEAST_REACH, against_z

_DEGREE = 7  # of a piece: a lookup stays cheap, and a smooth law takes some hundred pieces
# Chebyshev extrema of twice the degree. The even ones are interpolated, and the odd ones measure the error.
POINTS = -np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))
POWERS = np.vander(POINTS, _DEGREE + 1)
_TOLERANCE = 1e-13  # of a piece, near the accuracy of SciPy's own quantiles
_REACH = 37  # beyond it the tail's probability underflows
_MOST_HALVINGS = 40  # a piece that is still rough then holds a jump
_MOST_PIECES = 2**15  # a quantile that needs more is noise
_MOST_ATOMS = 2**18  # the table is held in memory, and searched for every point
_MOST_GROWTH = 8.0  # of log |x| over a piece, so that it suits single precision too


class Table(NamedTuple):
    """Pieces in order of z. A row is the value of an atom, or (slope, anchor, logarithmic, *polynomial).

    With t = slope (z - start) - 1 in [-1, 1], x is anchor + polynomial(t), or anchor * exp(polynomial(t)).
    """

    starts: np.ndarray
    rows: np.ndarray
    support: tuple[float, float]
    smooth: bool


def continuous(distribution: Any, name: str) -> Table:
    """Halve pieces until each is accurate, or as accurate as the distribution's own quantile."""
    support = tuple(map(float, distribution.support())) if hasattr(distribution, "support") else (-np.inf, np.inf)
    quantile = against_z(distribution, *support)
    low, high = _reach(quantile, name)
    starts, before = np.arange(low, high, 0.5), np.full(int(2 * (high - low)), np.inf)
    kept, jumps = [], False
    for halvings in range(_MOST_HALVINGS + 1):
        width = 0.5 ** (halvings + 1)
        x = quantile(starts[:, None] + width * (POINTS + 1) / 2)
        rows, error = _fit(x, width)
        tail = special.ndtr(-np.minimum(np.abs(starts), np.abs(starts + width)))
        done = error <= _TOLERANCE
        if halvings >= 2:
            # Halving helps on one side of a kink, but on neither side in noise.
            stalled = (error > before / 8).reshape(2, -1).all(0)
            done |= np.tile(stalled, 2) & (error < 1e-3) & (error * tail * min(1, 1e4 * width) < 1e-11)
        if halvings >= 6:
            done |= (np.minimum(error, 1) * tail < 1e-15) & (tail < 1e-9) & np.isfinite(rows).all(1)
            done |= np.isnan(x).any(1) & (tail < 1e-12)
        if halvings == _MOST_HALVINGS:
            spread = np.ptp(quantile(np.array([-2.0, 2.0])))
            done[:], jumps = True, bool((np.ptp(x, axis=1) * tail > 1e-8 * spread).any())
        # The table ends where the far tail stops increasing.
        falls = starts[(np.diff(x) < -1e-9 * np.abs(x[:, 1:])).any(1) & done]
        low = (falls + width)[falls + width <= -LEAST_REACH].max(initial=low)
        high = falls[falls >= LEAST_REACH].min(initial=high)
        done |= (starts + width <= low) | (starts >= high)
        usable = done & np.isfinite(rows).all(1)  # over a piece that is left out, the one before keeps its last value
        kept.append(np.column_stack([starts, rows])[usable])
        starts, before = np.concatenate([starts[~done], starts[~done] + width / 2]), np.tile(error[~done], 2)
        if not len(starts):
            break
        if len(starts) + sum(map(len, kept)) > _MOST_PIECES:
            raise ValueError(
                f"{name} has a quantile too rough or too noisy for a table of {_MOST_PIECES} pieces. "
                "Give an object whose icdf is written with jax.numpy."
            )
    pieces = np.concatenate(kept)
    pieces = pieces[(low <= pieces[:, 0]) & (pieces[:, 0] < high)]
    pieces = pieces[np.argsort(pieces[:, 0])]
    return Table(pieces[:, 0], pieces[:, 1:], (support[0], support[1]), not jumps)


def discrete(distribution: Any, name: str) -> Table:
    """Each atom, from the z at which it starts. Less than 1e-17 of the probability is left out."""
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        atoms, masses = family.xk + (distribution.support()[0] - family.xk[0]), family.pk
    else:
        atoms, masses = _lattice(distribution, name)
    atoms, masses = atoms[masses > 0], masses[masses > 0] / masses.sum()
    below, above = np.append(0, np.cumsum(masses)[:-1]), np.cumsum(masses[::-1])[::-1]
    starts = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return Table(starts, atoms[:, None].astype(float), (-np.inf, np.inf), False)


def _lattice(distribution: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(distribution, "dist"):
        # SciPy subtracts the location again, which need not give a whole number.
        family, shapes, options = distribution.dist, distribution.args, dict(distribution.kwds)
        location = shapes[family.numargs] if len(shapes) > family.numargs else options.pop("loc", 0)
        if location:
            atoms, masses = _lattice(family(*shapes[: family.numargs], **options), name)
            return atoms + location, masses
    median, count = float(distribution.median()), 64
    while count <= _MOST_ATOMS:
        atoms = median + np.arange(-count // 2, count // 2)
        with np.errstate(all="ignore"):
            masses = np.asarray(distribution.pmf(atoms))
        if max(masses[:2].max(), masses[-2:].max()) * count < 1e-17 and abs(masses.sum() - 1) < 1e-6:
            return atoms, masses
        count *= 2
    raise ValueError(
        f"{name} is discrete and spreads over more than {_MOST_ATOMS} values, too many for an exact table. "
        "Truncate it, or use a continuous distribution."
    )


def _reach(quantile: Callable[[np.ndarray], np.ndarray], name: str) -> tuple[float, float]:
    """How far each way the quantile is finite and in order."""
    ends = []
    for sign in (-1, 1):
        z = sign * np.arange(0, _REACH + 0.5, 0.5)
        x = quantile(z)
        ordered = sign * np.diff(x) >= -1e-14 * np.abs(x[1:])
        ends.append(float(z[np.cumprod(ordered).sum()]))
        if abs(ends[-1]) < LEAST_REACH:
            raise ValueError(
                f"{name} has a quantile that is not finite and increasing beyond the probability "
                f"{special.ndtr(ends[-1]):.3g}. Check its parameters."
            )
    return ends[0], ends[1]


def _fit(x: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The row of each piece from its samples, and its relative error."""
    anchor = np.where(np.abs(x[:, 0]) < np.abs(x[:, -1]), x[:, 0], x[:, -1])[:, None]
    with np.errstate(all="ignore"):
        logs = np.log(x / anchor)
        forms = np.stack([x - anchor, logs])
        polynomials = forms[..., ::2] @ np.linalg.inv(POWERS[::2]).T
        errors = np.abs(polynomials @ POWERS.T - forms).max(-1)
        errors[0] /= np.maximum(np.abs(x).max(1), np.finfo(float).tiny)
        one_sign = (x > 0).all(1) | (x < 0).all(1)
        # A plain polynomial is for the neighbourhood of a zero, where the logarithm is singular.
        logarithmic = one_sign & ((errors[1] <= np.maximum(errors[0], _TOLERANCE)) | (logs.max(1) > 3))
        form, polynomial, error = (a[logarithmic.astype(int), np.arange(len(x))] for a in (forms, polynomials, errors))
        error = np.where(np.isnan(error) | (logarithmic & (logs.max(1) > _MOST_GROWTH)), np.inf, error)
        # Where the samples are ragged beside their rise, only a straight line is sure to increase.
        rise = form[:, -1] - form[:, 0]
        ragged = ~(np.abs(polynomial @ POWERS.T - form).max(1) <= 1e-3 * np.abs(rise))
        polynomial[ragged] = 0
        polynomial[ragged, -2:] = np.column_stack([rise / 2, form[:, 0] + rise / 2])[ragged]
    return np.column_stack([np.full(len(x), 2 / width), anchor, logarithmic, polynomial]), error
