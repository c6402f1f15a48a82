"""Nodes for the normal measure, and Gauss's weighted nodes for the cube."""

from functools import cache

import numpy as np
from scipy import special

from .._base import checks
from .nodes import Nodes, orthonormal

# Gauss-Hermite's 64 nodes have degree 127 already, and the outermost a weight below 1e-48.
MAX_WEIGHTED_P = 6
# For p = 1, 2, ...: the highest degree that 2**p equal weights reach from the quantile midpoints.
_EQUAL_WEIGHT_DEGREES = (3, 3, 5, 5, 5, 7, 7, 9, 9, 11)


def gaussian_nodes(p: int, *, weighted: bool = False) -> Nodes:
    """``2**p`` nodes for `Normal` and `Brownian`, which integrate polynomials in a normal variable exactly.

    Their ``values`` are Phi(z), so they lie in the cube like all nodes. Under a normal measure z itself is used.

    Parameters
    ----------
    p : int
        At most 10, or 6 if weighted.
    weighted : bool
        By default the weights are equal, and the degree is 3 from p = 1, 5 from p = 3, 7 from p = 6 and 9 from
        p = 8. The weighted nodes are Gauss-Hermite's, of degree ``2**(p + 1) - 1``. Weights add noise unless the
        net recovers the joint projection of the coordinates that carry them, so give them to a few only.

    Examples
    --------
    >>> nodes = [cn.gaussian_nodes(3, weighted=True), cn.gaussian_nodes(3)]
    >>> rule = cn.Rule(cn.sobol(2, 6), nodes)
    >>> res = cn.integrate(lambda z: z[0] ** 8 * z[1] ** 4, rule, key=jax.random.key(0), measure=cn.Normal())
    >>> round(float(res.value), 9)
    315.0
    """
    if not isinstance(weighted, bool | np.bool_):
        raise TypeError(f"weighted must be True or False, got {weighted!r}. For your own weights use Nodes.")
    most = MAX_WEIGHTED_P if weighted else len(_EQUAL_WEIGHT_DEGREES)
    return _gaussian_nodes(checks.integer("p", p, 1, most, "p is the exponent of the number of nodes."), bool(weighted))


@cache
def legendre_nodes(p: int) -> Nodes:
    """Gauss-Legendre's ``2**p`` nodes on [0, 1]."""
    y, weights = np.polynomial.legendre.leggauss(2**p)
    return Nodes((1 + y) / 2, weights / weights.sum() if p > 1 else None)


@cache
def midpoint_nodes(p: int) -> Nodes:
    """Normal nodes at even steps of probability, for a coordinate in whose probability the integrand is periodic."""
    values = (np.arange(2**p) + 0.5) / 2**p
    return Nodes(values)._replace(_scores=special.ndtri(values))


@cache
def _gaussian_nodes(p: int, weighted: bool) -> Nodes:
    z, weights = special.roots_hermitenorm(2**p) if weighted else (_matching_moments(p), None)
    z.flags.writeable = False
    values = np.minimum(special.ndtr(z), np.nextafter(1, 0))
    return Nodes(values, None if weights is None else weights / weights.sum())._replace(_scores=z)


def _matching_moments(p: int) -> np.ndarray:
    """Damped least-norm Newton steps from the quantile midpoints, on the positive half of symmetric nodes."""
    half = special.ndtri(0.5 + (np.arange(2 ** (p - 1)) + 0.5) / 2**p)
    even = np.arange(2, _EQUAL_WEIGHT_DEGREES[p - 1], 2)
    for _ in range(400):
        hermite = orthonormal(half, even[-1], gaussian=True)
        jacobian = np.sqrt(even)[:, None] * hermite[even - 1]
        step = np.linalg.lstsq(jacobian, hermite[even].sum(1), rcond=None)[0]
        half = np.sort(abs(half - step * min(1, 0.05 / max(abs(step).max(), 1e-300))))
        if abs(step).max() < 1e-15:
            break
    return np.concatenate([-half[::-1], half])
