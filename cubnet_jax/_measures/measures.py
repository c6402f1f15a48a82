"""Boxes and normal distributions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import checks
from .._base.arrays import matmul
from .brownian import Brownian
from .chart import Chart, Charted, Placed, framed
from .covariance import check_covariance, covariance_factor, safe_sqrt
from .frame import Frame
from .intervals import onto_box
from .parameters import check_dim, parameter

# Pickles from the second release look for Brownian here.
__all__ = ["Box", "Brownian", "Normal"]


class Box(Charted):
    """The Lebesgue integral from ``lower`` to ``upper``, each a scalar or a vector of length dim.

    Each coordinate whose limits are reversed flips the sign. Any limit may be infinite; half of the points of
    such an axis then lie within about 1 of its finite limit, or of 0. No point lies on a limit. Where two limits
    are equal the integral is 0, whatever f is there.

    Examples
    --------
    >>> rule = cn.Rule(cn.sobol(2, 10))
    >>> res = cn.integrate(lambda x: x[0], rule, key=jax.random.key(0), measure=cn.Box(0, [2, 3]))
    >>> round(float(res.value), 3)
    6.0
    """

    _leaves = ("lower", "upper")

    lower: Any
    upper: Any

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = parameter("lower", lower, 1, infinite=True), parameter("upper", upper, 1, infinite=True)
        if np.ndim(lower) and np.ndim(upper) and np.shape(lower) != np.shape(upper):
            raise ValueError(f"lower has shape {np.shape(lower)} and upper {np.shape(upper)}. Make them equal.")
        self._set(lower=lower, upper=upper)

    def _chart(self, dim: int, log: bool = False) -> Chart:
        check_dim("Box", dim, self.lower, self.upper)
        limits = self.lower, self.upper
        unbounded = not checks.is_traced(limits) and any(np.isinf(limit).any() for limit in limits)
        empty = checks.is_traced(limits) or bool(np.any(np.equal(*limits)))
        return Chart(False, lambda u: onto_box(u, limits, log), unbounded=unbounded, may_be_empty=empty)

    def __repr__(self) -> str:
        return f"Box({self.lower}, {self.upper})"


class Normal(Charted):
    """The expectation under a normal distribution.

    Parameters
    ----------
    mean : scalar or vector
    cov : scalar, vector of variances, or positive semidefinite matrix
        A traced ``cov`` cannot be checked in advance, and gives NaN if it is invalid. At a singular ``cov``
        derivatives leave out the directions that would raise its rank.
    method : {"pca", "cholesky"}
        How a matrix is factorised. Principal components put most variance on the first coordinates.

    Examples
    --------
    >>> measure = cn.Normal(0.0, [[1.0, 0.5], [0.5, 1.0]])
    >>> res = cn.integrate(jnp.prod, cn.Rule(cn.sobol(2, 12)), key=jax.random.key(0), measure=measure)
    >>> round(float(res.value), 2)
    0.5
    """

    _leaves = ("mean", "cov")
    _static = ("method",)

    mean: Any
    cov: Any
    method: str

    def __init__(self, mean: ArrayLike = 0.0, cov: ArrayLike = 1.0, *, method: str = "pca") -> None:
        mean, cov = parameter("mean", mean, 1), parameter("cov", cov, 2)
        if len({*np.shape(mean), *np.shape(cov)}) > 1:
            raise ValueError(f"mean has shape {np.shape(mean)} and cov {np.shape(cov)}. Give (dim,) and (dim, dim).")
        if isinstance(cov, np.ndarray):
            check_covariance("cov", cov)
        self._set(mean=mean, cov=cov, method=checks.choice("method", method, ("pca", "cholesky")))

    def _chart(self, dim: int, log: bool = False) -> Chart:
        """``z -> mean + A z`` with A A^T = cov."""
        check_dim("Normal", dim, self.mean, self.cov)
        cov = jnp.asarray(self.cov)
        factor = covariance_factor(cov, self.method) if cov.ndim == 2 else safe_sqrt(cov.astype(float))
        return framed(Frame(factor), self._in) if cov.ndim == 2 and self.method == "pca" else self._in(Frame(factor))

    def _in(self, frame: Frame) -> Chart:
        def place(z: Array) -> Placed:
            a = frame.factor.astype(z.dtype)
            return Placed(jnp.asarray(self.mean, z.dtype) + (matmul(a, z) if a.ndim == 2 else a * z))

        return Chart(True, place)

    def __repr__(self) -> str:
        return f"Normal({self.mean}, {self.cov}, method={self.method!r})"
