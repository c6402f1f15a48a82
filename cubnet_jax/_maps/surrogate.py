"""A polynomial through the values of f on a sparse grid, whose integral is known: a control variate.

A *term* has a degree on each axis. Its point has ``knots[degree]`` there, and its polynomial is the product over the
axes of Newton's ``N_k(x) = s_0 (x - knots[0]) ... s_(k-1) (x - knots[k - 1])``. With each term the grid holds all
lower ones, so it is interpolated by elimination along one axis at a time. The same code runs in NumPy and in JAX.

Many integrands are nearly a product of their values along the axes, and so have many terms. An *envelope* is such a
product, learnt once. Then f over the envelope is interpolated, which is still linear in f.

References
----------
A. Chkifa, A. Cohen and C. Schwab, High-dimensional adaptive sparse polynomial interpolation and applications to
parametric PDEs, Found. Comput. Math. 14 (2014).
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

from .._base.arrays import namespace, take
from .._base.pytree import Pytree

# Of a term on one axis, so that it fits a byte.
MAX_DEGREE = 255
# Of all terms together, which the work of the elimination goes with.
MAX_TOTAL_DEGREE = 2**23
# So many doublings of the degree share a kernel, which saves passes over memory. Each doubles that kernel's work.
_FUSED_JUMPS = 3
# Forming a term takes as long as so many steps of a matrix product.
_GATHER = 48
# Compiled, such a product stores its operands, and each of their rows costs as much as so many terms.
_STORED = 3
# On the host so many numbers stay in the cache.
_CHUNK = 2**17
# Fewer points would not repay NumPy's calls.
_LEAST_CHUNK = 32
# An envelope stays well within the range of float32.
_MOST_LOG_HEIGHT = 60


class Surrogate(Pytree):
    """The rule is ``I(p) + mean(w (f - p))`` for the interpolant p, and so is linear in f and unbiased.

    The remainder is largest where the measure is thin. So the net's points are spread towards the tails or the faces
    of the axes with high degrees, with the weight w.
    """

    _leaves = ("degrees", "knots", "spread", "means", "factors", "jumps", "links", "sweeps", "envelope", "heights")
    _static = ("gaussian",)

    degrees: Any  # (terms, dim), by rising number of axes
    knots: Any
    spread: Any  # (dim,), from 0 for none to below 1
    gaussian: bool  # whether it takes standard normal coordinates, or else those of the cube
    # The rest follows from those. A *row* is one N_k on one axis, and row 0 is the constant 1.
    means: Any  # (terms,): the integral of each
    factors: Any  # three of (rows,): the axis, the knot and the s of the last factor
    jumps: Any  # (log2 of the top degree, rows): the row 1, 2, 4, ... degrees lower
    # For the terms on 1, 2, ... axes. Each is a row times its *parent*, a term with one axis fewer. Three arrays: the
    # parents, each with its own parent and row, (3, parents); the rows in use; each term's place in both, (2, terms).
    links: Any
    sweeps: Any  # the targets, sources and multiples of the elimination, each (steps, width); then the last scaling
    envelope: Any = None  # (rows,): each axis has the factor 1 + the sum of its rows times these
    heights: Any = None  # (terms,): the envelope at the points

    @classmethod
    def of(cls, degrees: np.ndarray, knots: np.ndarray, spread: np.ndarray, gaussian: bool) -> "Surrogate":
        """For terms that `by_order` has sorted."""
        top = degrees.max(0).astype(np.int32)
        knots = np.asarray(knots[: top.max() + 1], np.float64)
        scales, gram, _ = newton_basis(knots.tobytes(), gaussian)
        firsts, axes = np.cumsum(top) - top, np.repeat(np.arange(len(top), dtype=np.int32), top)
        own = np.append(0, np.arange(len(axes)) - firsts[axes] + 1)
        steps = 2 ** np.arange(max(int(top.max()) - 1, 1).bit_length())[:, None]
        terms, columns = nonzero(degrees)
        orders, keys = np.bincount(terms, minlength=len(degrees)), degrees @ strides(len(top))
        last = np.cumsum(orders)[1:] - 1  # of each term but the constant
        axis, degree = columns[last], degrees[terms[last], columns[last]]
        parents = Index(keys)(keys[1:] - strides(len(top))[axis] * degree)
        links = np.stack([parents - np.searchsorted(orders, orders[1:] - 1), firsts[axis] + degree]).astype(np.int32)
        products = np.ones(len(degrees))
        np.multiply.at(products, terms, gram[0, degrees[terms, columns]])
        return cls._build(
            degrees=degrees,
            knots=knots,
            spread=spread,
            gaussian=gaussian,
            means=products,
            factors=(axes, knots[own[1:] - 1], scales[own[1:] - 1]),
            jumps=np.where(own > steps, np.arange(len(own)) - steps, 0).astype(np.int32),
            links=tuple(_linked([links[:, orders[1:] == k] for k in range(1, orders[-1] + 1)])),
            sweeps=sweeps(degrees, knots, gaussian),
            envelope=None,
            heights=None,
        )

    def enveloped(self, envelope: np.ndarray) -> "Surrogate | None":
        """The same grid under an envelope, unless that vanishes or overflows on it."""
        _, gram, table = newton_basis(self.knots.tobytes(), self.gaussian)
        axes, every = self.factors[0], np.arange(self.degrees.shape[1])
        factors = np.eye(1, len(table)).repeat(len(every), 0)
        factors[axes, np.arange(len(axes)) - np.searchsorted(axes, axes) + 1] = envelope[1:]
        with np.errstate(all="ignore"):
            heights, means = ((factors @ part)[every, self.degrees].prod(1) for part in (table.T, gram))
            usable = np.all(abs(np.log(abs(heights))) < _MOST_LOG_HEIGHT) and np.isfinite(means).all()
        return self._replace(envelope=np.append(0, envelope[1:]), heights=heights, means=means) if usable else None

    def along_axes(self, coefficients: np.ndarray) -> np.ndarray:
        """The envelope that equals the plain interpolant with these, (terms,), on the axes through the first point."""
        _, rows, (_, places) = self.links[0]
        with np.errstate(all="ignore"):
            return np.bincount(rows[places], coefficients[1 : len(rows) + 1] / coefficients[0])

    @property
    def size(self) -> int:
        """Points of the grid."""
        return len(self.degrees)

    def points(self, dtype: Any) -> Any:
        """Shape (terms, dim)."""
        return take(self.knots.astype(dtype), self.degrees.astype(np.int32))

    def coefficients(self, values: Any) -> Any:
        """From values of shape (terms, entries). An entry that is not finite on all the grid goes without."""
        xp = namespace(self, values)
        if self.envelope is not None:
            values = values / self.heights.astype(values.dtype)[:, None]
        return eliminate(xp.where(xp.isfinite(values).all(0, keepdims=True), values, 0), self.sweeps)

    def integral(self, coefficients: Any) -> Any:
        """Shape (entries,). The small terms are added first."""
        parts = self.means.astype(coefficients.dtype)[:, None] * coefficients
        return parts[0] + parts[1:].sum(0)

    def variation(self, coefficients: Any, x: Any) -> Any:
        """``p(x) - I(p)``, of shape (entries, ...), at points of shape (dim, ...). On the host, (dim, n)."""
        means, shape = self.means.astype(coefficients.dtype), (-1, *(1,) * (x.ndim - 1))
        constant, mean = coefficients[0].reshape(shape), (means[1:, None] * coefficients[1:]).sum(0).reshape(shape)
        levels = list(self._levels(coefficients))

        def at(x: Any) -> Any:
            rest = _added(levels, rows := self._rows(x))
            if self.envelope is None:
                return rest - mean
            height = self._height(rows).astype(rest.dtype)[None]
            return height * rest - mean + (height - means[0]) * constant

        if namespace(self, coefficients, x) is not np:
            return at(x)
        step = max(_CHUNK // max(self.jumps.shape[1], *(link[0].shape[1] for link in self.links)), _LEAST_CHUNK)
        return np.concatenate([at(x[:, k : k + step]) for k in range(0, x.shape[1], step)], 1)

    def _height(self, rows: Any) -> Any:
        """The envelope. Running sums along each axis end at its last row."""
        xp, tops = namespace(self, rows), self.degrees.max(0).astype(np.int32)
        parts = rows * self.envelope.astype(rows.dtype).reshape(-1, *(1,) * (rows.ndim - 1))
        sums = _repeated(lambda sums, lower: sums + take(sums, lower), parts, self.jumps, _FUSED_JUMPS)
        return (1 + take(sums, xp.where(tops > 0, xp.cumsum(tops), 0))).prod(0)

    def _rows(self, x: Any) -> Any:
        xp, (axes, knots, scales) = namespace(self, x), self.factors
        knots, scales = (part.astype(x.dtype).reshape(-1, *(1,) * (x.ndim - 1)) for part in (knots, scales))
        rows = xp.concatenate([xp.ones_like(x[:1]), (take(x, axes) - knots) * scales])
        return _repeated(lambda rows, lower: rows * take(rows, lower), rows, self.jumps, _FUSED_JUMPS)

    def _levels(self, coefficients: Any) -> Iterator[tuple[Any, ...]]:
        """Each link with its coefficients: (terms, entries), or (parents, rows, entries) where that is quicker."""
        xp, start = namespace(self, coefficients), 1
        for parents, rows, pairs in self.links:
            own, start = coefficients[start : start + pairs.shape[1]], start + pairs.shape[1]
            shape = (parents.shape[1], len(rows), own.shape[1])
            if math.prod(shape) <= _GATHER * len(own) and (xp is np or _STORED * sum(shape[:2]) <= len(own)):
                if xp is np:
                    table = np.zeros(shape, own.dtype)
                    table[tuple(pairs)] = own
                    own = table
                else:
                    own = jnp.zeros(shape, own.dtype).at[tuple(pairs)].set(own, unique_indices=True)
            yield parents, rows, pairs, own

    def place(self, point: Any) -> tuple[Any, Any]:
        """Where f is evaluated for points of shape (dim, ...), and their weights."""
        xp = namespace(self, point)
        spread = self.spread.astype(point.dtype).reshape(-1, *(1,) * (point.ndim - 1))
        if self.gaussian:  # the precision falls from 1 to 1 - spread
            x = point / xp.sqrt(1 - spread)
            return x, xp.exp(-(spread * x * x + xp.log1p(-spread)).sum(0) / 2)
        # A blend with 3 u**2 - 2 u**3, kept as far inside as the points of a net.
        x, gap = point + spread * point * (1 - point) * (2 * point - 1), xp.finfo(point.dtype).epsneg
        return xp.clip(x, gap, 1 - gap), (1 + spread * (6 * point * (1 - point) - 1)).prod(0)

    def __repr__(self) -> str:
        envelope = "" if self.envelope is None else " under an envelope"
        return f"<a sparse grid of {self.size:,} points{envelope}>"


def _linked(links: list[np.ndarray]) -> Iterator[tuple[np.ndarray, ...]]:
    """`Surrogate.links`, from each term's parent among all terms with one axis fewer, and its row."""
    above, earlier = np.zeros((2, 1), int), np.zeros(1, int)
    for link in links:
        (parents, first), (rows, second) = (np.unique(part, return_inverse=True) for part in link)
        made = parents, np.searchsorted(earlier, above[0, parents]), above[1, parents]
        yield tuple(np.array(part, np.int32) for part in (made, rows, (first, second)))
        above, earlier = link, parents


def _added(levels: list[tuple[Any, ...]], rows: Any) -> Any:
    """The sum of all terms but the constant. Few terms are parents, and in a table only those are formed."""
    xp, terms, formed, parts = namespace(levels, rows), rows[:1], rows[:1], []
    dot = np.tensordot if xp is np else partial(jnp.tensordot, precision=lax.Precision.HIGHEST)
    for (place, lower, row), used, pairs, own in levels:
        before, terms = formed, take(terms, lower) * take(rows, row)
        if own.ndim == 2:
            # Where the parents have been formed among all terms, XLA then stores none of them.
            parents = take(terms, pairs[0]) if before is None else take(before, take(place, pairs[0]))
            formed = parents * take(rows, take(used, pairs[1]))
            parts.append(dot(own, xp.asarray(formed, own.dtype), (0, 0)))
        else:
            sides = xp.asarray(terms, own.dtype), xp.asarray(take(rows, used), own.dtype)
            long, formed = int(len(used) > len(terms)), None
            sums, short = dot(own, sides[long], (long, 0)), sides[1 - long]
            parts.append(np.einsum("ken,kn->en", sums, short) if xp is np else (sums * short[:, None]).sum(0))
    return sum(parts)


def nonzero(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.nonzero``, which is many times faster on a flat array of booleans."""
    return np.divmod(np.flatnonzero(table != 0), table.shape[1])


def by_order(degrees: np.ndarray) -> np.ndarray:
    """The permutation that sorts terms by their number of axes."""
    return np.argsort(np.count_nonzero(degrees, axis=1), kind="stable")


@lru_cache(maxsize=64)
def newton_basis(knots: bytes, gaussian: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The s that give each N_k a mean square near 1; the means of their products; and ``N_k(knots[i])`` at [i, k]."""
    at = np.frombuffer(knots)
    x, weights = special.roots_hermitenorm(len(at) + 1) if gaussian else special.roots_sh_legendre(len(at) + 1)
    x, weights = np.append(x, at), weights / weights.sum()
    columns, scales = [np.ones_like(x)], []
    for knot in at[:-1]:
        column = columns[-1] * (x - knot)
        # A power of two is exact in either precision.
        scales.append(2.0 ** -round(math.log2(weights @ column[: len(weights)] ** 2) / 2))
        columns.append(column * scales[-1])
    table = np.stack(columns, 1)
    inner = table[: len(weights)]
    gram = (weights * inner.T) @ inner
    return np.array(scales), gram / gram[0, 0], table[len(weights) :]  # an envelope takes that 1 to the power dim


@lru_cache(maxsize=16)
def strides(dim: int) -> np.ndarray:
    """A term's *key* is its degrees times these, modulo 2**64. Two of a million terms share one with chance 3e-8."""
    return np.random.default_rng(0).integers(2**64, size=dim, dtype=np.uint64)


class Index:
    """Finds terms by their keys."""

    def __init__(self, keys: np.ndarray) -> None:
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        """The positions, or -1."""
        found = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[found] == keys, self._order[found], -1)


def sweeps(degrees: np.ndarray, knots: np.ndarray, gaussian: bool) -> tuple[np.ndarray, ...]:
    """For each axis and each k, the terms of degree k are eliminated from those above them. Then all are scaled.

    Raises
    ------
    ValueError
        If a lower term is missing.
    """
    table, steps = newton_basis(knots.tobytes(), gaussian)[2], strides(degrees.shape[1])
    terms, axes = nonzero(degrees)
    own, keys, pivots = degrees[terms, axes].astype(int), np.zeros(len(degrees), np.uint64), np.ones(len(degrees))
    np.add.at(keys, terms, steps[axes] * own.astype(np.uint64))
    np.multiply.at(pivots, terms, np.diag(table)[own])
    lower = np.arange(own.sum()) - np.repeat(np.cumsum(own) - own, own)
    targets, axes, own = (np.repeat(part, own) for part in (terms, axes, own))
    sources = Index(keys)(keys[targets] - steps[axes] * (own - lower).astype(np.uint64))
    if np.any(sources < 0) or len(np.unique(keys)) < len(keys):
        raise ValueError("its sparse grid lacks a lower term, or repeats one")
    # A step may not read what it writes, so each axis and degree starts a row of its own. Padding subtracts 0.
    _, groups, counts = np.unique(axes * (MAX_DEGREE + 1) + lower, return_inverse=True, return_counts=True)
    order, width = np.argsort(groups, kind="stable"), max(len(targets) // max(len(counts), 1), 1)
    padding = -counts % width
    places = np.arange(len(order)) + (np.cumsum(padding) - padding)[groups[order]]

    def laid_out(part: np.ndarray) -> np.ndarray:
        rows = np.zeros(len(order) + padding.sum(), part.dtype)
        rows[places] = part[order]
        return rows.reshape(-1, width)

    multiples = table[own, lower] / table[lower, lower]
    return laid_out(targets.astype(np.int32)), laid_out(sources.astype(np.int32)), laid_out(multiples), 1 / pivots


def eliminate(values: Any, steps: tuple[Any, ...]) -> Any:
    """The coefficients, (terms, entries), from the values and `sweeps`."""

    def subtract(values: Any, step: Any) -> Any:
        targets, sources, multiples = step
        change = multiples.astype(values.dtype)[:, None] * take(values, sources)
        if namespace(values) is not np:
            return values.at[targets].add(-change, mode="promise_in_bounds")
        values[targets] -= change
        return values

    return _repeated(subtract, values.copy(), steps[:-1]) * steps[-1].astype(values.dtype)[:, None]


def _repeated(step: Any, state: Any, inputs: Any, unroll: int = 1) -> Any:
    """``state = step(state, row)`` for each row of an array, or of a tuple of them."""
    if namespace(state, inputs) is not np:
        return lax.scan(lambda state, row: (step(state, row), None), jnp.asarray(state), inputs, unroll=unroll)[0]
    return reduce(step, zip(*inputs, strict=True) if isinstance(inputs, tuple) else inputs, state)
