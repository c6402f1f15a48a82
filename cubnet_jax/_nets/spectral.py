"""Nets designed on the host for any Walsh spectra.

The digits come in *groups*, such as those of one coordinate. A group's *spectrum* gives each set k of its digits a
weight: 1 for the empty set, with bit i of k for the group's i-th digit. A dual vector adds to the relative variance
the product of its sets' weights. As in `design`, the table W holds the total weight of the sets whose rows XOR to
each value. A digit gets the row h with the least sum, over the sets k of its group's earlier digits, of
``weight(k + digit) * W[h XOR row(k)]``.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import bits
from .net import DigitalNet, strings
from .nodes import Nodes, orthonormal, scores

# A light digit takes the best of this many pseudo-random rows, here and in `design`, which spares it a pass over W.
LIGHT_DRAWS = 128
# The remaining digits count as light once that would add less than this share to the variance.
LIGHT_SHARE = 5e-4
# After so many table entries visited, a heavy group searches only a sample of rows, to save time.
_FULL_SEARCH_WORK = 2**27
# The rows in that sample, for each digit.
_SAMPLED_ROWS = 2**14
# After so many table entries visited, all further groups count as light, which caps the time of a design.
_MOST_WORK = 2**30
# For more light digits than this, sorting the table may take less time than their draws.
_MANY_LIGHT_DIGITS = 2**12
# The spectra of nodes take exp(x) up to this degree. Its terms fall factorially, so later ones add little.
_DEGREE = 16


class DigitGroup(NamedTuple):
    """Consecutive digits of one coordinate."""

    coordinate: int
    first: int
    spectrum: np.ndarray

    @property
    def digits(self) -> int:
        return len(self.spectrum).bit_length() - 1


class Digits(NamedTuple):
    """Groups of one digit each, as arrays: there may be 52 for each of thousands of coordinates."""

    coordinates: np.ndarray
    digits: np.ndarray
    weights: np.ndarray


NO_DIGITS = Digits(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def walsh_transform(values: np.ndarray) -> np.ndarray:
    """The means of ``values[a] * (-1) ** popcount(a & h)`` over axis 0, for every h."""
    for _ in range(len(values).bit_length() - 1):
        values = np.concatenate([values[::2] + values[1::2], values[::2] - values[1::2]]) / 2
    return values


def node_groups(nodes: Sequence[Nodes], gamma: np.ndarray, curvature: np.ndarray | None = None) -> list[DigitGroup]:
    """A group for each coordinate, from the real spectra of its nodes; the weighted and the heaviest come first.

    Along coordinate j the integrand's n-th derivative is taken to be ``gamma[j] * curvature[j] ** (n - 1)``.
    """
    curvature = gamma if curvature is None else curvature
    known: dict[int, np.ndarray] = {}
    groups = []
    for j, one in enumerate(nodes):
        if id(one) not in known:
            known[id(one)] = _polynomial_spectra(one)
        spectrum = known[id(one)] @ np.append(1, gamma[j] ** 2 * curvature[j] ** (2 * np.arange(_DEGREE)))
        groups.append(DigitGroup(j, 0, spectrum / spectrum[0]))
    return sorted(groups, key=lambda group: (nodes[group.coordinate].weights is None, -gamma[group.coordinate]))


def _polynomial_spectra(nodes: Nodes) -> np.ndarray:
    """Squared Walsh coefficients, (2**p, degree + 1), of the orthogonal parts of exp(x) times the weight."""
    gaussian = scores(nodes) is not None
    n = np.arange(_DEGREE + 1)
    positions = np.asarray(scores(nodes) if gaussian else nodes.values, np.float64)
    factorial = np.array([float(math.factorial(k)) for k in range(2 * _DEGREE + 1)])
    size = factorial[n] ** -0.5 if gaussian else factorial[n] / factorial[2 * n] / np.sqrt(2 * n + 1)
    weights = np.ones(1) if nodes.weights is None else np.asarray(nodes.weights, np.float64) * 2**nodes.p
    parts = (size[:, None] * orthonormal(positions, _DEGREE, gaussian) * weights).T
    # A label's first digit is its highest bit.
    return walsh_transform(parts.reshape((2,) * nodes.p + (-1,)).T.reshape(_DEGREE + 1, -1).T) ** 2


def spectral_columns(
    groups: Sequence[DigitGroup], dim: int, m: int, antithetic: bool, last: Digits = NO_DIGITS
) -> tuple[np.ndarray, int]:
    """The arguments of `make_net`. Rows are chosen for the groups in their order, and then for the ``last`` digits."""
    digits = max([int(last.digits.max(initial=0)) + 1, *(group.first + group.digits for group in groups)])
    rows = np.zeros((dim, digits), np.int64)
    if m:
        designer = _Designer(m, antithetic)
        heavy = 0  # how many groups have entered W
        later = np.cumsum(np.append([group.spectrum[1:].sum() for group in groups], last.weights)[::-1])[::-1]
        for group in itertools.chain(
            groups, (DigitGroup(j, i, np.array([1, w])) for j, i, w in zip(*last, strict=True))
        ):
            if heavy % 4 == 0 and not designer.matters(later[heavy]):
                break
            rows[group.coordinate, group.first : group.first + group.digits] = designer.add(group.spectrum, True)
            heavy += 1
        singles = np.array([group[:2] for group in groups[heavy:] if group.digits == 1], int).reshape(-1, 2).T
        singles = np.hstack([singles, np.stack(last[:2])[:, max(heavy - len(groups), 0) :]])
        rows[*singles] = designer.drawn(singles.shape[1])
        for group in (group for group in groups[heavy:] if group.digits > 1):
            rows[group.coordinate, group.first : group.first + group.digits] = designer.add(group.spectrum, False)
    place = np.uint64(1) << np.arange(63, 63 - digits, -1).astype(np.uint64)
    columns = (rows[:, None, :] >> np.arange(m)[None, :, None] & 1).astype(np.uint64) @ place
    return bits.split(columns), digits


def spectral_variance(net: DigitalNet, groups: Sequence[DigitGroup]) -> float:
    """The criterion that `spectral_columns` lowers, for any net."""
    columns = bits.join(strings(net).columns)
    index = np.arange(2**net.m)
    table = (index == 0).astype(np.float64)
    variance = 0.0
    for group in groups:
        span = np.zeros(1, np.int64)
        for digit in range(group.first, group.first + group.digits):
            row = (columns[group.coordinate] >> np.uint64(63 - digit) & np.uint64(1)).astype(np.int64)
            span = np.concatenate([span, span ^ row @ (1 << np.arange(net.m))])
        variance += group.spectrum[1:] @ table[span[1:]]
        table = sum((w * table[index ^ row] for w, row in zip(group.spectrum[1:], span[1:], strict=True)), table)
    return variance


class _Designer:
    """The table W, and what the groups in it have cost."""

    def __init__(self, m: int, antithetic: bool) -> None:
        self.m = m
        # The point with index 1 flips every digit if all rows are odd. So an antithetic net takes every other row.
        self.antithetic = antithetic
        self.stride = 2 if antithetic else 1
        self.index = np.arange(2**m)
        self.table = (self.index == 0).astype(np.float64)
        self.total = 1.0  # the sum of W
        self.variance = 0.0
        self.work = 0  # table entries visited
        self.random = np.random.default_rng(0)

    def matters(self, later: float) -> bool:
        """Whether groups of total weight ``later`` are worth entering into W."""
        if self.variance == 0:
            return True
        given_up = later * (self.table[self.drawn(16)].mean() + later * self.total / 2**self.m)
        return given_up > LIGHT_SHARE * self.variance and self.work < _MOST_WORK

    def drawn(self, count: int) -> np.ndarray:
        """Rows that are each the best of a few."""
        if count > max(_MANY_LIGHT_DIGITS, 2**self.m // 8):
            # The rank of the best of those draws has a known law. Rows that tie are equally likely.
            rows = self.index[1 :: self.stride]
            rows = rows[np.argsort(self.table[rows], kind="stable")]
            _, starts, ties = np.unique(self.table[rows], return_index=True, return_counts=True)
            ranks = len(rows) * -np.expm1(np.log1p(-self.random.random(count)) / LIGHT_DRAWS)
            level = np.searchsorted(starts, ranks, "right") - 1
            return rows[starts[level] + self.random.integers(ties[level])]
        rows = self.random.integers(1, 2**self.m, (count, LIGHT_DRAWS))
        if self.antithetic:
            rows |= 1
        return np.take_along_axis(rows, self.table[rows].argmin(1)[:, None], 1)[:, 0]

    def add(self, spectrum: np.ndarray, heavy: bool) -> list[int]:
        """The rows of a group. A heavy one searches all rows, and enters W."""
        if len(spectrum) == 2:
            return [self._add_digit(spectrum[1])]
        # `span` has the rows of all sets so far, and `cosets` one row from each coset of them, from 0.
        span, cosets, rows = np.zeros(1, np.int64), self.index, []
        while len(span) < len(spectrum) and len(cosets) > 1:
            if not heavy:
                size = LIGHT_DRAWS * 2
            elif self.work > _FULL_SEARCH_WORK:
                size = _SAMPLED_ROWS // len(span)
            else:
                size = len(cosets)
            searched = cosets[1:] if size >= len(cosets) else cosets[self.random.integers(1, len(cosets), size)]
            candidates = span[:, None] ^ searched
            cost = _mixing(spectrum[len(span) : 2 * len(span)]) @ self.table.take(candidates)
            cost = np.where(candidates & 1, cost, np.inf) if self.antithetic else cost
            rows.append(int(candidates.flat[cost.argmin()]))
            self.variance += cost.min()
            self.work += cost.size
            pivot = 1 << int(searched[cost.argmin() % len(searched)]).bit_length() - 1
            span = np.concatenate([span, span ^ rows[-1]])
            cosets = cosets.reshape(-1, 2, int(np.searchsorted(cosets, pivot)))[:, 0].ravel()
        if heavy:
            members = span[:, None] ^ cosets
            self.table[members] = _mixing(spectrum[: len(span)]) @ self.table.take(members)
            self._count(spectrum.sum())
        return rows + self.drawn(len(spectrum).bit_length() - 1 - len(rows)).tolist()

    def _add_digit(self, weight: float) -> int:
        row = 1 + int(self.table[1 :: self.stride].argmin()) * self.stride
        self.variance += weight * self.table[row]
        moved = self.table.take(self.index ^ row)
        moved *= weight
        self.table += moved
        self._count(1 + weight)
        return row

    def _count(self, growth: float) -> None:
        self.work += 2**self.m
        self.total *= growth
        if self.total > 1e100:
            self.table /= self.total
            self.variance /= self.total
            self.total = 1.0


def _mixing(weights: np.ndarray) -> np.ndarray:
    """The matrix of convolution under XOR. All its terms are positive, so small sums keep their digits."""
    sets = np.arange(len(weights))
    return weights[sets[:, None] ^ sets]
