"""Equal-weight cubature nodes."""

import decimal
from decimal import Decimal
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._base import checks
from .._base.pytree import Pytree

MAX_P = 20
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
    """``2**p`` equal-weight nodes c_a in [0, 1], in label order.

    A coordinate whose leading p digits spell the label a is replaced by c_a.

    Attributes
    ----------
    values : array, shape (2**p,)
        Kept in float64 on the host until used, whatever JAX's precision.

    Examples
    --------
    >>> cn.Nodes([0.25, 0.75])
    Nodes(p=1, degree=1)
    """

    _leaves = ("values",)

    values: Any

    def __init__(self, values: ArrayLike) -> None:
        traced = checks.is_traced(values)
        array: Any = jnp.asarray(values) if traced else np.array(values)
        if array.ndim != 1 or array.dtype.kind not in "fiu":
            raise ValueError(f"values must be a vector of real nodes, got shape {array.shape} of {array.dtype}.")
        if len(array) < 2 or len(array) & (len(array) - 1) or len(array) > 2**MAX_P:
            raise ValueError(
                f"values has {len(array)} nodes, and p digits label 2**p. Give a power of two from 2 to 2**{MAX_P}."
            )
        if not traced:
            if not np.all((array >= 0) & (array <= 1)):
                raise ValueError(
                    f"values must lie in [0, 1], got {array.min()} to {array.max()}. "
                    "Map a rule on [-1, 1] with (values + 1) / 2."
                )
            array = array if array.dtype.kind == "f" else array.astype(np.float64)
            array.flags.writeable = False
        self._set(values=array)

    @property
    def p(self) -> int:
        """Number of digits in a label."""
        return self.values.shape[-1].bit_length() - 1

    @property
    def degree(self) -> int:
        """Highest degree up to which the rule integrates every polynomial, to rounding."""
        if is_kuperberg(self):  # from p = 7 their first error is itself below rounding
            return 2 * self.p + 1
        values = np.asarray(self.values)
        # Legendre polynomials are well conditioned, unlike monomials, and have slopes below degree**2.
        y, eps = 2 * values.astype(np.float64) - 1, np.finfo(values.dtype).eps
        previous, legendre, degree = np.ones_like(y), y, 0
        while abs(legendre.mean()) <= 32 * eps * (degree + 1) and degree < 2 * len(y) - 1:
            degree += 1
            previous, legendre = (
                legendre,
                ((2 * degree + 1) * y * legendre - degree * previous) / (degree + 1),
            )
        return degree

    def __repr__(self) -> str:
        if getattr(self.values, "ndim", 0) != 1:  # a stack, or whatever jax.tree.map put there
            return "Nodes(...)"
        return f"Nodes(p={self.p})" if checks.is_traced(self) else f"Nodes(p={self.p}, degree={self.degree})"


def check_nodes(nodes: Any) -> Nodes | None:
    """Return ``nodes`` if it is a single `Nodes` or ``None``."""
    if nodes is not None and not isinstance(nodes, Nodes):
        raise TypeError(
            f"nodes must be Nodes or None, got {type(nodes).__name__}. Use kuperberg_nodes(p) or Nodes(values)."
        )
    if nodes is not None and nodes.values.ndim != 1:
        raise ValueError(f"nodes is a stack of shape {nodes.values.shape[:-1]}. Map over it with jax.vmap.")
    return nodes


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


def is_kuperberg(nodes: Nodes) -> bool:
    """Whether the nodes are known to be Kuperberg's, and so linear in the digits of the label."""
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
