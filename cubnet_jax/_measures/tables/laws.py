"""The gamma law and Student's against the normal one, for any shape."""

import numpy as np
from scipy import special

from .family import Family
from .pieces import polynomial

_NEGLIGIBLE = -40.0  # the logarithm of a term that is lost beside 1
_LARGE_SHAPE = np.exp(12)  # From here SciPy's series fails in the tails, and the expansion is exact to rounding.


def _log_gamma_quantile(shape: np.ndarray, z: np.ndarray) -> np.ndarray:
    """log(x / shape), for the x that has the probability Phi(z)."""
    # Near zero, where x may underflow, the probability is x**shape / shape!.
    log = (special.log_ndtr(z) + special.gammaln(1 + shape)) / shape
    large, result = shape > _LARGE_SHAPE, log - np.log(shape)
    for side, inverse in ((z < 0, special.gammaincinv), (z >= 0, special.gammainccinv)):
        where = side & (log > _NEGLIGIBLE) & ~large
        result[where] = np.log(inverse(shape[where], special.ndtr(-np.abs(z[where]))) / shape[where])
    result[large] = _expansion(shape[large], z[large])
    return result


def _expansion(shape: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Temme's inversion for a large shape, in the eta with eta**2 / 2 = x / shape - 1 - log(x / shape)."""
    eta = z / np.sqrt(shape)
    first = polynomial((5 / 18144, -7 / 6480, 1 / 1620, 1 / 36, -1 / 3), eta)
    eta = eta + (first + polynomial((533 / 204120, -7 / 2592, -7 / 405), eta) / shape) / shape
    return polynomial((-139 / 5443200, 1 / 17010, 1 / 4320, -1 / 270, 1 / 36, -1 / 6, 1, 0), eta)


def _student_score(df: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The normal score of Student's t, against v = sign(t) sqrt(df log(1 + t**2 / df)), which is close to it."""
    half, log = df / 2, -v * v / df
    # The two tails together have the probability I(exp(log); half, 1/2). Each form keeps its digits in one range.
    log_tails = half * log - np.log(half) - special.betaln(half, 0.5)
    near, middle = log > -0.5, (log <= -0.5) & (log > _NEGLIGIBLE)
    log_tails[near] = np.log(special.betaincc(0.5, half[near], -np.expm1(log[near])))
    log_tails[middle] = np.log(special.betainc(half[middle], 0.5, np.exp(log[middle])))
    return -np.sign(v) * special.ndtri_exp(log_tails - np.log(2))


LOG_GAMMA = Family(_log_gamma_quantile, 1e-5, 1e9)
STUDENT_SCORE = Family(_student_score, 0.2, 1e6)
