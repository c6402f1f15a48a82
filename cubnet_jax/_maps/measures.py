"""Measures: maps from the unit cube, with weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import checks
from .._base.arrays import matmul
from .chart import Chart, Charted, Measure, Placed  # noqa: F401 (released pickles look for Measure here)
from .covariance import brownian_factor, covariance_factor, negativity_tolerance, safe_sqrt


class Box(Charted):
    """The Lebesgue integral from ``lower`` to ``upper``, each a scalar or a vector of length dim.

    Each coordinate whose limits are reversed flips the sign.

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
        hint = "For an unbounded domain use Normal, dividing f by its density, or a map of your own."
        lower, upper = _parameter("lower", lower, 1, hint), _parameter("upper", upper, 1, hint)
        if np.ndim(lower) and np.ndim(upper) and np.shape(lower) != np.shape(upper):
            raise ValueError(f"lower has shape {np.shape(lower)} and upper {np.shape(upper)}. Make them equal.")
        self._set(lower=lower, upper=upper)

    def _chart(self, dim: int) -> Chart:
        """``u -> (lower + (upper - lower) u, volume)``."""
        _check_dim("Box", dim, self.lower, self.upper)

        def place(u: Array) -> Placed:
            lower, upper = (jnp.asarray(limit, u.dtype) for limit in (self.lower, self.upper))
            width = jnp.broadcast_to(upper - lower, (dim,))
            volume = jnp.prod(width)
            # A volume that underflows would pass for an exact zero.
            return Placed(lower + width * u, volume * jnp.where((volume == 0) & (width != 0).all(), jnp.nan, 1))

        return Chart(False, place)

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
        mean, cov = _parameter("mean", mean, 1), _parameter("cov", cov, 2)
        if len({*np.shape(mean), *np.shape(cov)}) > 1:
            raise ValueError(f"mean has shape {np.shape(mean)} and cov {np.shape(cov)}. Give (dim,) and (dim, dim).")
        if isinstance(cov, np.ndarray):
            _check_covariance(cov)
        self._set(mean=mean, cov=cov, method=checks.choice("method", method, ("pca", "cholesky")))

    def _chart(self, dim: int) -> Chart:
        """``z -> mean + A z`` with A A^T = cov."""
        _check_dim("Normal", dim, self.mean, self.cov)
        cov = jnp.asarray(self.cov)
        factor = covariance_factor(cov, self.method) if cov.ndim == 2 else safe_sqrt(cov)

        def place(z: Array) -> Placed:
            a = factor.astype(z.dtype)
            return Placed(jnp.asarray(self.mean, z.dtype) + (matmul(a, z) if a.ndim == 2 else a * z))

        return Chart(True, place)

    def __repr__(self) -> str:
        return f"Normal({self.mean}, {self.cov}, method={self.method!r})"


class Brownian(Charted):
    """The expectation over standard Brownian paths from W(0) = 0: ``f`` receives W at ``times``.

    Parameters
    ----------
    times : vector of length dim
        Non-negative and increasing, not necessarily even.
    method : {"pca", "bridge", "increments"}
        Principal components, bisection from the last time, or one coordinate for each step.

    Examples
    --------
    >>> measure = cn.Brownian([0.5, 2.0])
    >>> res = cn.integrate(lambda w: w**2, cn.Rule(cn.sobol(2, 12)), key=jax.random.key(0), measure=measure)
    >>> res.value.round(2).tolist()
    [0.5, 2.0]
    """

    _leaves = ("times",)
    _static = ("method",)

    times: Any
    method: str

    def __init__(self, times: ArrayLike, *, method: str = "pca") -> None:
        times = _parameter("times", times, 1)
        if np.ndim(times) == 0:
            raise ValueError("times must be a vector, got a scalar. For one time write [t].")
        if isinstance(times, np.ndarray) and np.any(np.diff(times, prepend=0) < 0):
            raise ValueError("times must be non-negative and increasing. Sort them.")
        self._set(times=times, method=checks.choice("method", method, ("pca", "bridge", "increments")))

    def _chart(self, dim: int) -> Chart:
        """``z -> A z`` with A A^T = min(s, t)."""
        _check_dim("Brownian", dim, self.times)
        times = jnp.asarray(self.times)
        if self.method == "increments":
            steps = safe_sqrt(jnp.diff(times, prepend=jnp.zeros(1, times.dtype)))
            return Chart(True, lambda z: Placed(jnp.cumsum(steps.astype(z.dtype) * z)))
        factor = brownian_factor(times, self.method)
        return Chart(True, lambda z: Placed(matmul(factor.astype(z.dtype), z)))

    def __repr__(self) -> str:
        return f"Brownian({self.times}, method={self.method!r})"


def _parameter(name: str, value: Any, max_ndim: int, hint: str = "") -> Any:
    traced = checks.is_traced(value)
    array = jnp.asarray(value) if traced else np.array(value)
    if array.dtype.kind not in "fiu" or array.ndim > max_ndim or array.size == 0:
        kinds = "scalar or vector" if max_ndim == 1 else "scalar, vector or matrix"
        raise ValueError(
            f"{name} must be a real {kinds}, got shape {array.shape} of {array.dtype}. For a batch use jax.vmap."
        )
    if not traced and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array}. {hint}".rstrip())
    return array if array.dtype.kind == "f" else array.astype(float)


def _check_dim(kind: str, dim: int, *parameters: Any) -> None:
    for shape in map(np.shape, parameters):
        if set(shape) - {dim}:
            raise ValueError(
                f"measure is a {kind} with a parameter of shape {shape}, but the dimension is {dim}. "
                f"Use a net of dimension {shape[-1]}, or jax.vmap for a stack of measures."
            )


def _check_covariance(cov: np.ndarray) -> None:
    variances = np.diag(cov) if cov.ndim == 2 else cov
    if np.any(variances < 0):
        raise ValueError(f"cov must be positive semidefinite, but holds the variance {variances.min()}.")
    if cov.ndim == 2:
        scale = np.sqrt(np.where(variances > 0, variances, 1), dtype=np.float64)
        correlation = cov / np.outer(scale, scale)
        values = np.linalg.eigvalsh(correlation)
        tolerance = negativity_tolerance(len(cov), jax.dtypes.canonicalize_dtype(cov.dtype)) * values[-1]
        if np.abs(correlation - correlation.T).max() > tolerance:
            raise ValueError("cov must be symmetric. Pass the covariance, not a factor of it, or (cov + cov.T) / 2.")
        if values[0] < -tolerance:
            raise ValueError(
                f"cov must be positive semidefinite, but is indefinite: its correlation matrix has the "
                f"eigenvalue {values[0]:.3g}. Clip the negative eigenvalues, or add to the diagonal."
            )
