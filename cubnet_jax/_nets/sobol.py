"""Sobol' nets from Joe and Kuo's direction numbers."""

from functools import cache
from importlib.resources import files

import numpy as np

from .._base import checks
from .._base.bits import DIGITS, RANDOM_DIGITS, split
from .net import DigitalNet, make_net

# Joe and Kuo's table ends here.
MAX_DIM = 21201
# More points would differ only in digits that a scramble does not keep.
MAX_M = RANDOM_DIGITS


def sobol(dim: int, m: int) -> DigitalNet:
    """The first ``2**m`` points of the Sobol' sequence, unscrambled; the first point is the origin.

    Parameters
    ----------
    dim : int
        Dimension, at most 21201.
    m : int
        Exponent of the number of points, at most 52.

    References
    ----------
    S. Joe and F. Y. Kuo, Constructing Sobol sequences with better two-dimensional projections,
    SIAM J. Sci. Comput. 30 (2008).

    Examples
    --------
    >>> cn.points(cn.sobol(2, 2)).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """
    m = checks.exponent(m, MAX_M)
    return make_net(host_columns(dim, m), max(m, 1))


def host_columns(dim: int, m: int) -> np.ndarray:
    """The digit strings of `sobol`, without a passage through the device."""
    return split(_joe_kuo_columns(dim, m))


def scipy_sobol(dim: int, m: int, *, seed: int | None = None, rng: int | None = None, bits: int = 30) -> DigitalNet:
    """The scrambled net of ``scipy.stats.qmc.Sobol(dim, bits=bits, seed=seed)``, or of ``rng=rng``.

    Give exactly one of ``seed`` and ``rng``: SciPy draws different points from the two. In float64,
    ``points(net, order="gray")`` equals SciPy's ``random_base2(m)`` bit for bit, for ``bits`` up to 53.

    Examples
    --------
    >>> from scipy.stats import qmc
    >>> ours = cn.points(cn.scipy_sobol(3, 4, rng=7), order="gray")
    >>> np.array_equal(ours, qmc.Sobol(3, rng=7).random_base2(4))
    True
    """
    bits = checks.integer("bits", bits, 1, DIGITS)
    m = checks.exponent(m, MAX_M)
    if m > bits:
        raise ValueError(f"m={m} is above bits={bits}, and SciPy has 2**bits points. Raise bits or lower m.")
    if (seed is None) == (rng is None):
        raise TypeError("Give exactly one of seed= and rng=, the integer that SciPy was given under that name.")
    columns = _joe_kuo_columns(dim, m)
    if rng is None:
        generator = np.random.default_rng(checks.integer("seed", seed, 0))
    else:
        generator = np.random.default_rng(checks.integer("rng", rng, 0)).spawn(1)[0]

    # SciPy's two draws, in its order and dtype: the shift, lowest digit first, then the matrices.
    dtype = np.uint32 if bits <= 32 else np.uint64
    place = np.uint64(1) << np.arange(63, 63 - bits, -1).astype(np.uint64)
    shift = generator.integers(2, size=(dim, bits), dtype=dtype) @ place[::-1]
    lower = np.tril(generator.integers(2, size=(dim, bits, bits), dtype=dtype), -1)
    scrambled = columns.copy()
    for digit in range(m):
        scrambled ^= np.where(columns & place[digit], (lower[:, :, digit] @ place)[:, None], np.uint64(0))
    return make_net(split(scrambled), bits, split(shift))


def direction_columns(polynomials: np.ndarray, initial: np.ndarray, m: int) -> np.ndarray:
    """Sobol's recurrence: (dim, m) columns as uint64, the highest bit the top row.

    ``polynomials`` (dim,) include their leading and constant terms, and ``initial`` (dim, degree) holds the
    odd numbers m_1, m_2, ... The polynomial 1 stands for the identity matrix.
    """
    polynomials = polynomials.astype(np.int64)
    degree = np.frexp(polynomials)[1] - 1
    columns = np.zeros((len(polynomials), m), np.uint64)
    for k in range(m):
        column = np.zeros(len(polynomials), np.uint64)
        for back in range(1, min(k, degree.max()) + 1):
            earlier = columns[:, k - back]
            term = np.where(degree == back, earlier ^ (earlier >> np.uint64(back)), earlier)
            column ^= term * ((degree >= back) & (polynomials >> np.maximum(degree - back, 0) & 1 == 1))
        if k < initial.shape[1]:
            column = np.where(k < degree, initial[:, k].astype(np.uint64) << np.uint64(63 - k), column)
        columns[:, k] = np.where(degree == 0, np.uint64(1 << (63 - k)), column)
    return columns


def _joe_kuo_columns(dim: int, m: int) -> np.ndarray:
    dim = checks.integer("dim", dim, 1, MAX_DIM, "Joe and Kuo's table has no other dimensions.")
    polynomials, initial = joe_kuo_table()
    return direction_columns(polynomials[:dim], initial[:dim], m)


@cache
def joe_kuo_table() -> tuple[np.ndarray, np.ndarray]:
    """The shipped polynomials and initial numbers, as `direction_columns` takes them."""
    with (files("cubnet_jax") / "data" / "joe_kuo.npz").open("rb") as stream:
        table = np.load(stream)
        return table["polynomials"], table["initial"]
