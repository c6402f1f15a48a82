"""Cubature nodes."""

import decimal
import itertools
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._base import checks
from .._base.pytree import Pytree

# Nodes are looked up in a table of 2**p values, which compiled code holds whole.
MAX_P = 20
# Kuperberg's nodes are summed one by one in decimal arithmetic, so their time doubles with each further digit.
_MAX_KUPERBERG_P = 16

# The paper's appendix.
_YOSHIKI = {
    3: (
        0.05093265814548453, 0.20573326961409688, 0.29319949903096630, 0.45191153984582166,
        0.54808846015417834, 0.70680050096903370, 0.79426673038590312, 0.94906734185451547,
    ),
    4: (
        0.02500000000000000, 0.10768136111123704, 0.14031474924487128, 0.22187628135877777,
        0.30000000000000000, 0.32142317232938330, 0.40993454388816797, 0.48000000000000000,
        0.52000000000000000, 0.59006545611183203, 0.67857682767061670, 0.70000000000000000,
        0.77812371864122223, 0.85968525075512872, 0.89231863888876296, 0.97500000000000000,
    ),
}  # fmt: skip


class Nodes(Pytree):
    """``2**p`` nodes c_a in [0, 1], in label order, with equal weights or their own.

    A coordinate whose leading p digits spell the label a is replaced by c_a.

    Attributes
    ----------
    values : array, shape (2**p,)
        Kept in float64 on the host until used, whatever JAX's precision.
    weights : array of shape (2**p,), or None
        Not negative, with sum 1. A point's weight is the product, over its coordinates, of ``2**p`` times these.

    Examples
    --------
    >>> cn.Nodes([0.25, 0.75])
    Nodes(p=1, degree=1)
    >>> cn.Nodes([0, 1 / 3, 2 / 3, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8])
    Nodes(p=2, degree=3, weighted)
    """

    _leaves = ("values", "weights", "_scores")

    values: Any
    weights: Any = None
    _scores: Any = None  # Phi^-1(values), for nodes that were made for the normal measure

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        array = _vector("values", values)
        if len(array) < 2 or len(array) & (len(array) - 1) or len(array) > 2**MAX_P:
            raise ValueError(
                f"values has {len(array)} nodes, and p digits label 2**p. Give a power of two from 2 to 2**{MAX_P}."
            )
        if isinstance(array, np.ndarray) and not np.all((array >= 0) & (array <= 1)):
            raise ValueError(
                f"values must lie in [0, 1], got {array.min()} to {array.max()}. "
                "Map a rule on [-1, 1] with (values + 1) / 2."
            )
        self._set(values=array, weights=None if weights is None else _check_weights(weights, len(array)))

    @property
    def p(self) -> int:
        """Number of digits in a label."""
        return self.values.shape[-1].bit_length() - 1

    @property
    def degree(self) -> int:
        """Highest degree up to which the rule integrates every polynomial, to rounding.

        For `gaussian_nodes` these are polynomials in the normal variable.
        """
        if is_kuperberg(self):  # from p = 7 their first error is itself below rounding
            return 2 * self.p + 1
        gaussian = self._scores is not None
        x = np.asarray(self._scores if gaussian else self.values)
        weights = np.full(len(x), 1 / len(x)) if self.weights is None else np.asarray(self.weights, np.float64)
        # Orthogonal polynomials are well conditioned, unlike monomials, and have slopes below degree**2.
        for degree, polynomial in enumerate(_orthonormal(x.astype(np.float64), gaussian)):
            if degree == 2 * len(x) or (degree and abs(weights @ polynomial) > 64 * np.finfo(x.dtype).eps * degree):
                break
        return degree - 1

    def __repr__(self) -> str:
        if getattr(self.values, "ndim", 0) != 1:  # a stack, or whatever jax.tree.map put there
            return "Nodes(...)"
        degree = "" if checks.is_traced(self) else f", degree={self.degree}"
        normal = "" if self._scores is None else ", normal"
        weighted = "" if self.weights is None else ", weighted"
        return f"Nodes(p={self.p}{degree}{normal}{weighted})"


class NodeSets(Pytree):
    """One `Nodes` for each coordinate, as `Rule` holds them: a sequence, whose ``p`` is the largest."""

    _leaves = ("sets",)
    _static = ("index",)

    sets: tuple[Nodes, ...]  # each distinct one once
    index: tuple[int, ...]

    def __init__(self, nodes: Sequence[Nodes]) -> None:
        def content(one: Nodes) -> Any:
            return id(one) if checks.is_traced(one) else tuple(np.asarray(a).tobytes() for a in jax.tree.leaves(one))

        contents = {id(one): content(one) for one in {id(one): one for one in nodes}.values()}
        distinct = {contents[id(one)]: one for one in nodes}
        places = {name: i for i, name in enumerate(distinct)}
        self._set(sets=tuple(distinct.values()), index=tuple(places[contents[id(one)]] for one in nodes))

    @property
    def p(self) -> int:
        """The most digits in a label."""
        return max(one.p for one in self.sets)

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Nodes]:
        return (self.sets[i] for i in self.index)

    def __getitem__(self, coordinate: Any) -> Any:
        return list(self)[coordinate]

    def __repr__(self) -> str:
        return "[" + ", ".join(f"{self.index.count(i)} of {one!r}" for i, one in enumerate(self.sets)) + "]"


AnyNodes = Nodes | NodeSets
NodesLike = Nodes | NodeSets | Sequence[Nodes]


def scores(nodes: Nodes) -> Any:
    """The normal variables of `gaussian_nodes`; ``None`` for other nodes."""
    return nodes._scores


def for_each_coordinate(nodes: AnyNodes, dim: int) -> list[Nodes]:
    """The nodes as a list of length ``dim``."""
    return list(nodes) if isinstance(nodes, NodeSets) else [nodes] * dim


def check_nodes(nodes: Any, dim: int) -> AnyNodes | None:
    """Return ``nodes`` if it is ``None``, a single `Nodes`, or one for each of ``dim`` coordinates."""
    if nodes is None:
        return None
    several = isinstance(nodes, NodeSets | list | tuple)
    given = nodes if several else [nodes]
    for one in nodes.sets if isinstance(nodes, NodeSets) else given:
        if not isinstance(one, Nodes):
            where = " in a list" if several else ""
            raise TypeError(
                f"nodes must be Nodes, a list with one Nodes for each coordinate, or None, got {type(one).__name__}"
                f"{where}. Use kuperberg_nodes(p), gaussian_nodes(p) or Nodes(values)."
            )
        if one.values.ndim != 1:
            raise ValueError(f"nodes is a stack of shape {one.values.shape[:-1]}. Map over it with jax.vmap.")
    if several and len(nodes) != dim:
        raise ValueError(f"nodes has {len(nodes)} entries and the net {dim} coordinates. Give one for each.")
    return NodeSets(nodes) if isinstance(nodes, list | tuple) else nodes


def orthonormal(x: np.ndarray, degree: int, gaussian: bool) -> np.ndarray:
    """Hermite's polynomials for the normal measure or Legendre's for [0, 1], shape (degree + 1, len(x))."""
    return np.array([values for values, _ in zip(_orthonormal(x, gaussian), range(degree + 1), strict=False)])


def _orthonormal(x: np.ndarray, gaussian: bool) -> Iterator[np.ndarray]:
    """P_0, P_1, ... by the three-term recurrence b_n P_n = y P_{n-1} - b_{n-1} P_{n-2}."""
    y = x if gaussian else 2 * x - 1
    previous, current = np.zeros_like(x), np.ones_like(x)
    previous_b = 0.0
    for n in itertools.count(1):
        yield current
        b = n**0.5 if gaussian else n / (4 * n * n - 1) ** 0.5
        previous, current = current, (y * current - previous_b * previous) / b
        previous_b = b


def _vector(name: str, values: Any) -> Any:
    traced = checks.is_traced(values)
    array: Any = jnp.asarray(values) if traced else np.array(values)
    if array.ndim != 1 or array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a vector of real numbers, got shape {array.shape} of {array.dtype}.")
    if not traced:
        array = array if array.dtype.kind == "f" else array.astype(np.float64)
        array.flags.writeable = False
    return array


def _check_weights(weights: Any, count: int) -> Any:
    array = _vector("weights", weights)
    if len(array) != count:
        raise ValueError(f"weights has {len(array)} entries and values {count}. Give one for each node.")
    if isinstance(array, np.ndarray):
        if not np.all(array >= 0):
            raise ValueError(f"weights must not be negative or NaN, got {array.min()}. Use a rule such as Gauss's.")
        if not abs(array.sum(dtype=np.float64) - 1) <= 64 * np.finfo(array.dtype).eps:
            raise ValueError(f"weights must sum to 1, got {array.sum()}. Pass weights / weights.sum().")
    return array


def yoshiki_nodes(p: int) -> Nodes:
    """The paper's nodes: 8 of degree 7 for ``p=3``, and 16 of degree 11 for ``p=4``.

    References
    ----------
    T. Yoshiki, Digital Nets on Cubature Nodes, appendix A.

    Examples
    --------
    >>> cn.yoshiki_nodes(4)
    Nodes(p=4, degree=11)
    """
    return Nodes(np.array(_YOSHIKI[checks.integer("p", p, 3, 4, "For other p use kuperberg_nodes(p).")]))


def kuperberg_nodes(p: int) -> Nodes:
    """The nodes 1/2 ± z_1 ± ... ± z_p, of degree 2p + 1, for p from 1 to 16.

    The label's i-th digit is the sign of z_i. The nodes are thus linear in the digits, as the plain binary
    value is, and add no Walsh frequencies of their own.

    References
    ----------
    G. Kuperberg, Numerical cubature using error-correcting codes, SIAM J. Numer. Anal. 44 (2006).

    Examples
    --------
    >>> cn.kuperberg_nodes(6)
    Nodes(p=6, degree=13)
    """
    p = checks.integer("p", p, 1, _MAX_KUPERBERG_P, "p is the exponent of the number of nodes, 2**p.")
    return Nodes(_kuperberg_values(p))


def is_kuperberg(nodes: AnyNodes) -> bool:
    """Whether the nodes are known to be Kuperberg's, and so linear in the digits of the label."""
    if isinstance(nodes, NodeSets) or len(jax.tree.leaves(nodes)) > 1:
        return False
    if checks.is_traced(nodes) or nodes.p > _MAX_KUPERBERG_P:
        return False
    return np.array_equal(nodes.values, _kuperberg_values(nodes.p).astype(nodes.values.dtype))


@cache
def _kuperberg_values(p: int) -> np.ndarray:
    """The (2 z_i)**2 are the roots of x**p - x**(p-1)/3 + x**(p-2)/(3*15) - x**(p-3)/(3*15*63) + ..."""
    with decimal.localcontext(decimal.Context(prec=60)):
        coefficients = [Decimal(1)]
        for k in range(1, p + 1):
            coefficients.append(-coefficients[-1] / (4**k - 1))
        roots: list[Decimal] = []
        for _ in range(p):
            # All roots are real, so from above Newton's method falls to the largest one not yet divided out.
            x = roots[-1] * Decimal("0.9") if roots else Decimal(1)
            for _ in range(60):
                value = slope = Decimal(0)
                for coefficient in coefficients:
                    value, slope = value * x + coefficient, slope * x + value
                x -= value / (slope - value * sum(1 / (x - root) for root in roots))
            roots.append(x)
        nodes = [Decimal("0.5")]
        for z in (root.sqrt() / 2 for root in roots):
            nodes = [node + sign * z for node in nodes for sign in (-1, 1)]
        return np.array(nodes, np.float64)
