"""A sparse expansion in orthonormal polynomials, by greedy least squares.

Unlike an interpolant it is not thrown by a kink or a jump, and its coefficients give its variance term by term.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .inputs import orthonormal

# On one axis. Beyond it a polynomial is large only where the points of a fit are too sparse to hold it.
_MAX_DEGREE = 40
# A term enters only if the points see this much of its square beside the terms that are there. The rest of it lies
# where nothing holds the fit.
_SEEN = 0.25
# The best of k useless terms explains up to about 2 log k times what one does.
_CHANCE = 1.6
# Each step adds up to this share of terms, so that the steps are few.
_STEP = 0.25
# They come from a shortlist so many times as long, since its scores are rough.
_SHORTLIST = 4
# In so many dimensions, a product of two inputs is tried whether or not either matters alone.
_PAIRED = 64


class Chaos(NamedTuple):
    """The first term is the constant."""

    degrees: np.ndarray  # (terms, dim)
    coefficients: np.ndarray  # (terms, outputs)
    misfit: float  # the largest share of an output's variance that it leaves

    @property
    def parts(self) -> np.ndarray:
        """(2 dim + 1, terms): those that count for each first-order index, each total one, and the variance."""
        used = self.degrees.T > 0
        return np.vstack([used & (used.sum(0) == 1), used, used.any(0)]).astype(float)


def basis(degrees: np.ndarray, t: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The terms at points (n, dim), as (terms, n)."""
    values = np.ones((len(degrees), len(t)))
    for j in np.flatnonzero(degrees.any(0)):
        rows = np.flatnonzero(degrees[:, j])
        values[rows] *= orthonormal(t[:, j], degrees[:, j].max(), normal[j])[degrees[rows, j]]
    return values


def fit(t: np.ndarray, weights: np.ndarray, y: np.ndarray, normal: np.ndarray, most: int, noise: np.ndarray) -> Chaos:
    """At most so many terms for values (n, outputs), whose rounding is ``noise``.

    A term enters if it explains more than the best of as many useless ones would.
    """
    (count, dim), root, rng = t.shape, np.sqrt(weights / weights.sum()), np.random.default_rng(0)
    target = root[:, None] * (y - root**2 @ y)
    scales = np.maximum(np.linalg.norm(target, axis=0), noise) + np.finfo(float).tiny
    residual, degrees, columns, frame = target / scales, np.zeros((1, dim), np.int8), root[None], root[None]
    # A rise by two degrees finds what a symmetry hides from a rise by one.
    rises = np.vstack([orthonormal(t[:, j], 2, normal[j])[1:] for j in range(dim)])
    seeds = np.eye(dim if dim <= _PAIRED else 0, dim, dtype=np.int8)
    seeded, refused = root * basis(seeds, t, normal), {degrees[0].tobytes()}
    while len(degrees) < most and np.any(np.linalg.norm(residual, axis=0) > noise / scales):
        room, size = min(int(_STEP * len(degrees)) + 8, most - len(degrees)), len(degrees)
        mixed = residual @ rng.normal(size=residual.shape[1])
        scores = abs(np.vstack([columns, seeded]) * mixed @ rises.T)
        shortlist = _neighbours(np.vstack([degrees, seeds]), scores, refused, _SHORTLIST * room + 32)
        values = root * basis(shortlist, t, normal)
        rest = values - values @ frame.T @ frame
        chance = _CHANCE * math.log(scores.size) / (count - size)
        chosen, unfit = _forward(rest @ rest.T, rest @ residual, (residual**2).sum(), chance, room)
        refused.update(term.tobytes() for term in shortlist[unfit])
        if not chosen and 2 * unfit.sum() <= len(shortlist):
            break
        if chosen:
            units = np.linalg.qr(rest[chosen].T)[0].T
            degrees, columns = np.vstack([degrees, shortlist[chosen]]), np.vstack([columns, values[chosen]])
            frame, residual = np.vstack([frame, units]), residual - units.T @ (units @ residual)
    # Terms that are each seen may still combine into one that is not. The inverse of their Gram matrix shows that, and
    # its trace gives the error away from the points. The fit is cut where that error is least.
    inverse, projections = np.linalg.inv(np.triu(frame @ columns.T)), frame @ (target / scales)
    later = np.cumsum(projections[::-1] ** 2, 0)[::-1]
    left = (residual**2).sum(0) + np.vstack([later[1:], 0 * later[:1]])
    inflation = (count + np.cumsum((inverse**2).sum(0))) / (count - 1 - np.arange(len(degrees)))
    size = 1 + int(np.argmin(left.sum(1) * inflation))
    coefficients = inverse[:size, :size] @ projections[:size] * scales
    coefficients[0] += root**2 @ y
    return Chaos(degrees[:size], coefficients, left[size - 1].max() * inflation[size - 1])


def _forward(gram: np.ndarray, products: np.ndarray, left: float, chance: float, room: int) -> tuple[list[int], Any]:
    """Terms that each explain over the share ``chance`` of what is ``left``; and those never to be tried again."""
    chosen: list[int] = []
    floor = 1e-12 * left  # below it, these updates are lost to rounding
    while len(chosen) < min(room, len(gram)) and left > floor:
        gains = (products**2).sum(1) / np.where(gram.diagonal() < _SEEN, np.inf, gram.diagonal())
        if not gains[best := int(np.argmax(gains))] > chance * left:
            break
        overlap, left = gram[best] / gram[best, best], left - gains[best]
        gram, products = gram - np.outer(overlap, gram[best]), products - np.outer(overlap, products[best])
        chosen.append(best)
    return chosen, gram.diagonal() < _SEEN


def _neighbours(bases: np.ndarray, scores: np.ndarray, refused: set[bytes], count: int) -> np.ndarray:
    """The best new terms. ``scores[k, 2 j + i]`` is for term k with its degree on axis j raised by i + 1."""
    found: dict[bytes, np.ndarray] = {}
    for index in np.argsort(-scores, axis=None).tolist():
        base, rise = divmod(index, scores.shape[1])
        term = bases[base].copy()
        term[rise // 2] += 1 + rise % 2
        if term[rise // 2] <= _MAX_DEGREE and term.tobytes() not in refused:
            found[term.tobytes()] = term
            if len(found) == count:
                break
    return np.array(list(found.values()), np.int8).reshape(-1, bases.shape[1])
