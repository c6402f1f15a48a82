"""What the remainder r = f - p adds to the variances of a polynomial p.

Each variance is a quadratic form Q, and ``Q(f) = Q(p) + 2 Q(p, r) + Q(r)``. The first term is exact. The second is a
plain mean over points A and B. Only the third, which is of second order, needs the points that take one input from B
and the rest from A, as in Saltelli et al. (2010). So the better p fits, the fewer of those are spent.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base import bits
from ..._engine.budget import power_of_two
from ..._nets.net import strings
from ..._nets.scramble import host_scrambles
from ..._nets.sobol import sobol
from .chaos import Chaos, basis
from .inputs import Inputs

# One sequence is cut into so many groups. Their spread overstates the error of the whole, in which their own errors
# partly cancel. Independent nets would be too small at the budgets of a costly model.
GROUPS = 8
# The entries of the largest array that is held at once.
_BLOCK_ENTRIES = 2**22

# From t of shape (n, dim), and stand-ins for values that overflow far out in a tail, to the outputs (n, outputs).
Model = Callable[[np.ndarray, np.ndarray], np.ndarray]


class LargestTerms(NamedTuple):
    """Of the sums, for each output. w is the weight of a point."""

    remainder: np.ndarray  # w |r|
    square: np.ndarray  # w r**2
    cross: np.ndarray  # w |r (p - mean)|
    variance: np.ndarray  # w (f - mean)**2


class Corrected(NamedTuple):
    """The last axis is that of the outputs."""

    means: np.ndarray  # (groups, outputs)
    variances: np.ndarray  # (groups, 2 dim + 1, outputs), in the order of `Chaos.parts`
    remainder: np.ndarray  # the mean square of r
    paired_remainder: np.ndarray  # the same at the points B that are paired
    seen: np.ndarray  # the variance of f at the points A and B alone
    peaks: LargestTerms
    points: int
    pairs: int


def sequence(dim: int, count: int, size: int, key: np.ndarray) -> Iterator[np.ndarray]:
    """So many scrambled Sobol' points on the host, in blocks (n, dim) of at most ``size``, a power of two."""
    net = strings(host_scrambles(sobol(dim, (count - 1).bit_length()), key, 1, "lms"))
    columns, inner = bits.join(net.columns)[0], size.bit_length() - 1
    low, offsets = bits.host_span(columns[:, :inner]).T, bits.host_span(columns[:, inner:]).T ^ bits.join(net.shift)
    for start, offset in zip(range(0, count, size), offsets, strict=False):
        yield (((low[: count - start] ^ offset) >> np.uint64(12)) + 0.5) * 2.0**-52


def _sizes(dim: int, misfit: float, evaluations: int) -> tuple[int, int]:
    """The points of A in each group, and those that are paired. One more of either gains alike."""
    share, each = min(math.sqrt(6 * misfit / dim), 1), evaluations // GROUPS
    paired = max(int(share * each / (2 + dim * share)), 1)
    return (each - dim * paired) // 2, paired


def corrected(model: Model, inputs: Inputs, chaos: Chaos, evaluations: int, key: np.ndarray) -> Corrected:
    """Within so many evaluations, which are at least ``GROUPS * (dim + 2)``."""
    dim, c = chaos.degrees.shape[1], chaos.coefficients
    points, paired = _sizes(dim, chaos.misfit, evaluations)
    size = power_of_two(_BLOCK_ENTRIES / ((2 + dim) * max(dim, *c.shape)))
    projections, own = np.zeros((GROUPS, *c.shape)), np.zeros((GROUPS, 2 * dim + 1, c.shape[1]))
    peaks, seen, swaps = np.zeros((4, c.shape[1])), np.zeros((2, c.shape[1])), np.eye(dim, dtype=bool)
    paired_remainder = np.zeros(c.shape[1])
    for number, u in enumerate(sequence(2 * dim, GROUPS * points, size, key)):
        index, (t, factors) = number * size + np.arange(len(u)), inputs.draw(u.reshape(-1, 2, dim))
        k, w = np.count_nonzero(index < GROUPS * paired), factors.prod(-1, keepdims=True)
        rows = np.vstack([t.reshape(-1, dim), np.where(swaps, t[:k, 1:], t[:k, :1]).reshape(-1, dim)])
        values = basis(chaos.degrees, rows, inputs.normal)
        p = values.T @ c
        r = model(rows, p) - p
        r, mixed = r[: w.size].reshape(len(u), 2, -1), r[w.size :].reshape(k, dim, c.shape[1])
        p, wr, groups = p[: w.size].reshape(r.shape) - c[0], w * r, index // points
        peaks = np.maximum(peaks, abs(np.stack([wr, wr * r, wr * p, w * (p + r) ** 2])).max((1, 2)))
        seen += np.stack([w * (p + r), w * (p + r) ** 2]).sum((1, 2)) / (2 * points * GROUPS)
        for group in np.unique(groups):
            start, end = np.searchsorted(groups, [group, group + 1])
            projections[group] += values[:, 2 * start : 2 * end] @ wr[start:end].reshape(-1, c.shape[1]) / (2 * points)
            own[group, -1] += (wr * r)[start:end].sum((0, 1)) / (2 * points)
        paired_remainder += (wr * r)[:k, 1].sum(0) / (paired * GROUPS)
        change = mixed - r[:k, :1]
        terms = np.concatenate([wr[:k, 1:] * change, factors[:k, 1, :, None] * change**2 / 2], 1)
        np.add.at(own[:, :-1], index[:k] // paired, w[:k, :1] * terms / paired)
    remainder, offset = own[:, -1].mean(0), projections[:, 0]
    own[:, -1] -= offset * offset.mean(0)
    variances = chaos.parts @ (c * (c + 2 * projections)) + own
    return Corrected(
        means=c[0] + offset,
        variances=variances,
        remainder=remainder,
        paired_remainder=paired_remainder,
        seen=seen[1] - seen[0] ** 2,
        peaks=LargestTerms(*peaks),
        points=2 * points * GROUPS,
        pairs=paired * GROUPS,
    )
