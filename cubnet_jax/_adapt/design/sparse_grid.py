"""Growing a sparse grid where its next terms promise most."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..._maps.surrogate import MAX_DEGREE, Index, Surrogate, by_order, nonzero, strides

# On a normal axis the knot of this degree is 11 deviations out, where many formulas overflow.
_MAX_NORMAL_DEGREE = 40
# The work of an interpolation goes with the sum of all degrees.
_MOST_TOTAL_DEGREE = 2**19
# Each batch adds this share to the grid.
_GROWTH = 0.3
# It is chosen in at least so many passes, each of which builds on what the last expects. There may be twice as many.
_PASSES = 3
# A pass takes the terms within this factor of the best.
_BAND = 30.0
# A pass visits every term. A small grid gets more passes, up to so many visits; on a large one the factor widens.
_PASS_WORK = 2**13
# This share of a batch goes to the lowest degrees.
_EXPLORED = 1 / 4
# A term this far above rounding, as a logarithm, is no exact zero.
_NONZERO = 5
# The most of `Surrogate.spread`: a normal axis is then three times as wide.
_MOST_SPREAD = 0.9


@cache
def leja_knots(gaussian: bool) -> np.ndarray:
    """Each maximises the weighted product of its distances from those before. All are exact in float32.

    The first is a little off the centre, where a symmetry of f would hide whole families of terms.
    """
    if gaussian:
        x, knots = np.arange(-(2**14), 2**14) / 2**10, [0.125]
        log_weight = -x * x / 4
    else:
        x, knots = np.round(2**22 * (1 - np.cos(np.pi * np.arange(8, 2**13 - 7) / 2**13))) / 2**23, [17 / 32]
        log_weight = np.log(x * (1 - x)) / 2
    with np.errstate(divide="ignore"):
        for _ in range(_MAX_NORMAL_DEGREE if gaussian else MAX_DEGREE):
            log_weight = log_weight + np.log(abs(x - knots[-1]))
            knots.append(x[np.argmax(log_weight)])
    return np.array(knots)


class SparseGrid:
    """``evaluate`` takes points (n, dim) to entries (n, entries), in units in which the entries count alike.

    The entry ``guide``, if there is one, gives an envelope.
    """

    enveloped = False  # whether terms are chosen for what the envelope leaves
    finished = False
    # The interpolants with their coefficients: the plain one, and one under the envelope if that is sound.
    fits: list[tuple[Surrogate, np.ndarray]]

    def __init__(
        self, dim: int, gaussian: bool, evaluate: Callable[[np.ndarray], np.ndarray], eps: float, guide: int | None
    ) -> None:
        self.gaussian, self.evaluate, self.eps, self.guide = gaussian, evaluate, eps, guide
        self.knots, self.degrees = leja_knots(gaussian), np.zeros((0, dim), np.uint8)
        self.evaluated: list[np.ndarray] = []
        self.sources = np.zeros(0, int)  # for each term, its place among the points that were evaluated
        self.barred = np.zeros(0, np.uint64)  # the keys of points where f is not finite

    def __len__(self) -> int:
        return len(self.degrees)

    @property
    def fit(self) -> tuple[Surrogate, np.ndarray]:
        """The one of the `fits` that is in use."""
        return self.fits[-1 if self.enveloped else 0]

    def grow(self, size: int, multiple: int = 1) -> None:
        """To at most ``size`` points, in batches of a ``multiple``, or until no term promises more than rounding.

        It starts with two degrees on each axis, since one without a slope may still bend.
        """
        dim = self.degrees.shape[1]
        if not len(self) and size > dim and not self.finished:
            bends = 2 * np.eye(dim if size > 2 * dim else 0, dim, dtype=np.uint8)
            self._add(np.vstack([np.eye(dim + 1, dim, -1, np.uint8), bends]))
        while len(self) and not self.finished and (room := (size - len(self)) // multiple * multiple) > 0:
            count = -(-int(_GROWTH * len(self) + 8) // multiple) * multiple
            degrees, _ = self._chosen(room if room < 1.5 * count else count, explore=True)
            self.finished = not len(degrees)
            if len(degrees):
                self._add(degrees)

    def _add(self, degrees: np.ndarray) -> None:
        start, steps = sum(map(len, self.evaluated)), strides(degrees.shape[1])
        self.evaluated.append(self.evaluate(self.knots[degrees]))
        good = np.isfinite(self.evaluated[-1]).all(1)
        self.barred = np.append(self.barred, degrees[~good] @ steps)
        for bad in degrees[~good]:
            good &= (degrees < bad).any(1)
        order = by_order(degrees := np.vstack([self.degrees, degrees[good]]))
        self.degrees, self.sources = degrees[order], np.append(self.sources, start + np.flatnonzero(good))[order]
        self.keys, self.values = self.degrees @ steps, np.concatenate(self.evaluated)[self.sources]
        self.finished = len(self) < 2 or self.degrees.sum() > _MOST_TOTAL_DEGREE
        if len(self) > 1:
            self._fit()

    def _fit(self) -> None:
        plain = Surrogate.of(self.degrees, self.knots, np.zeros(self.degrees.shape[1]), self.gaussian)
        with np.errstate(all="ignore"):
            self.fits = [(plain, terms := plain.coefficients(self.values))]
            if self.guide is not None and (under := plain.enveloped(plain.along_axes(terms[:, self.guide].real))):
                self.fits.append((under, under.coefficients(self.values)))
        # The terms of one axis make the envelope, so they keep their sizes under it.
        single = np.count_nonzero(self.degrees, axis=1)[:, None] == 1
        sizes = np.linalg.norm(np.where(single, self.fits[0][1], self.fit[1]), axis=1)
        self.sizes = np.log(sizes + 1e-300)
        self._noise = np.log(self.eps * np.median(np.linalg.norm(self.values, axis=1)) + 1e-300)
        self._rates = self._decay()

    def _decay(self) -> np.ndarray:
        """The logarithm of a term over the one below it, (2, dim): for an axis's first degree, and for its others."""
        dim = self.degrees.shape[1]
        terms, axes = nonzero(self.degrees)
        lower = Index(self.keys)(self.keys[terms] - strides(dim)[axes])
        sizes = np.maximum(self.sizes, self._noise)
        first = np.full(dim, self._noise)
        first[axes[lower == 0]] = sizes[terms[lower == 0]]
        # Until more is known, f is taken for an exponential that varies by about its own size.
        prior = np.stack([first - np.logaddexp.reduce(2 * first) / 2 - 1] * 2).ravel()
        # Zeros say little of other terms, but for the first of two axes: most pairs may not interact at all.
        pairs = (self.degrees.sum(1)[terms] == 2) & (self.degrees[terms, axes] == 1)
        self._pairing = min(np.median(np.append((sizes[terms] - sizes[lower] - prior[axes])[pairs], [0] * 8)), 0)
        telling = (lower > 0) & (np.minimum(sizes[terms], sizes[lower]) > self._noise + _NONZERO)
        axes, own, steps = (part[telling] for part in (axes, self.degrees[terms, axes], sizes[terms] - sizes[lower]))
        kinds = axes + dim * (own > 1)
        sums, counts = (np.bincount(kinds, part, 2 * dim).reshape(2, dim) for part in (steps - prior[kinds], None))
        shared = sums.sum(1, keepdims=True) / (counts.sum(1, keepdims=True) + 1)
        return np.minimum(prior.reshape(2, dim) + (sums + shared) / (counts + 1), 0)

    def _chosen(self, count: int, explore: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Up to so many new terms, and their expected sizes. Later passes build on what earlier ones expect.

        To ``explore``, the first takes the lowest degrees: a term may be large although those below it are small.
        """
        degrees, keys, sizes = self.degrees, self.keys, self.sizes
        for done in range(max(2 * _PASSES, _PASS_WORK // len(self))):
            if not (wanted := min(len(self) + count - len(keys), -(-count // _PASSES))):
                break
            band = np.inf if explore and not done else np.log(_BAND) * (1 + done * len(self) / _PASS_WORK * 4)
            wanted = int(_EXPLORED * count) + 1 if band == np.inf else wanted
            new, expected = self._best(degrees, keys, sizes, wanted, band)
            if not len(new):
                break
            degrees, sizes = np.vstack([degrees, new]), np.append(sizes, expected)
            keys = np.append(keys, new @ strides(new.shape[1]))
        return degrees[len(self) :], sizes[len(self) :]

    def _best(
        self, degrees: np.ndarray, keys: np.ndarray, sizes: np.ndarray, count: int, band: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Among the terms whose lower ones are all there. Each is expected to be the mean of what those predict."""
        steps, find = strides(degrees.shape[1]), Index(keys)
        terms, axes = nonzero(degrees)
        lower = find(keys[terms] - steps[axes])
        # If a term may rise on an axis, then each term below it has risen there.
        risen = np.zeros(degrees.shape, bool)
        risen[lower, axes] = True
        packed, starts = np.packbits(risen, axis=1), np.flatnonzero(np.diff(terms, prepend=0))
        free = np.bitwise_and.reduceat(packed[lower], starts) & ~packed[1:]
        bases, ways = nonzero(np.unpackbits(free, axis=1, count=len(steps)))
        # Each new term is made once, by a rise on its last axis.
        last = axes[np.append(starts[1:], len(axes)) - 1]
        bases, ways = (part[ways >= last[bases]] for part in (bases + 1, ways))
        new = keys[bases] + steps[ways]
        usable = (degrees[bases, ways] < len(self.knots) - 1) & ~np.isin(new, self.barred)
        bases, ways, new = bases[usable], ways[usable], new[usable]
        if not len(new):
            return degrees[:0], sizes[:0]
        orders = np.diff(starts, append=len(axes))[bases - 1]
        owners = np.repeat(np.arange(len(new)), orders)
        others = axes[np.arange(len(owners)) + np.repeat(starts[bases - 1] - np.cumsum(orders) + orders, orders)]
        entering = np.flatnonzero(degrees[bases, ways] == 0)
        owners, others = np.append(owners, entering), np.append(others, ways[entering])
        own = degrees[bases[owners], others] + (others == ways[owners]).astype(int)
        below = sizes[find(new[owners] - steps[others])]
        pairs = (np.bincount(owners, own) == 2) & (np.bincount(owners) == 2)
        votes = below + self._rates[np.minimum(own, 2) - 1, others] + self._pairing * pairs[owners]
        if len(zero := np.flatnonzero(below < self._noise + _NONZERO)):  # above a zero there are only zeros
            votes = np.where(np.isin(owners, owners[zero]), np.minimum(votes, self._noise + _NONZERO), votes)
        expected = np.bincount(owners, votes) / np.bincount(owners)
        if band == np.inf:
            best = np.lexsort((-expected, degrees.sum(1)[bases]))[:count]
        else:
            best = np.argsort(-expected)[:count]
            best = best[expected[best] > max(expected[best[0]] - band, self._noise - 2)]
        chosen = degrees[bases[best]]
        chosen[np.arange(len(best)), ways[best]] += 1
        return chosen, expected[best]

    def surrogate(self) -> Surrogate:
        """With the spread that suits the terms that would come next."""
        degrees, expected = self._chosen(len(self) // 4 + 4)
        if not len(degrees):
            degrees, expected = self.degrees[-1:], np.zeros(1)
        mean = np.average(degrees, 0, np.exp(2 * (expected - expected.max())))
        return self.fit[0]._replace(spread=np.minimum(mean / (mean + 1), _MOST_SPREAD))
