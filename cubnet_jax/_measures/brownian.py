"""Brownian paths."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base import checks
from .._base.arrays import matmul, take
from .chart import Chart, Charted, Placed, framed
from .covariance import brownian_factor, check_covariance, covariance_factor, safe_sqrt
from .frame import Frame
from .parameters import check_count, check_dim, check_single, parameter


class Brownian(Charted):
    """The expectation over Brownian paths from W(0) = 0: ``f`` receives W at ``times``.

    Parameters
    ----------
    times : vector
        Non-negative and increasing, not necessarily even.
    method : {"pca", "bridge", "increments"}
        Principal components, bisection from the last time, or one coordinate for each step.
    cov : positive semidefinite matrix of shape (k, k), optional
        The covariance of k correlated paths at time 1. ``f`` then receives shape ``(len(times), k)``, and otherwise one
        standard path of shape ``(len(times),)``.

    Attributes
    ----------
    dim : int
        The dimension of the net, which is the size of what ``f`` receives.

    Examples
    --------
    >>> measure = cn.Brownian([0.5, 2.0])
    >>> res = cn.integrate(lambda w: w**2, cn.Rule(cn.sobol(2, 12)), key=jax.random.key(0), measure=measure)
    >>> res.value.round(2).tolist()
    [0.5, 2.0]
    """

    _leaves = ("times", "cov")
    _static = ("method",)

    times: Any
    method: str
    cov: Any = None

    def __init__(self, times: ArrayLike, *, method: str = "pca", cov: ArrayLike | None = None) -> None:
        times = parameter("times", times, 1)
        if np.ndim(times) == 0:
            raise ValueError("times must be a vector, got a scalar. For one time write [t].")
        if isinstance(times, np.ndarray) and np.any(np.diff(times, prepend=0) < 0):
            raise ValueError("times must be non-negative and increasing. Sort them.")
        if cov is not None:
            cov = parameter("cov", cov, 2)
            if np.ndim(cov) != 2 or len(set(np.shape(cov))) > 1:
                raise ValueError(
                    f"cov must be a square matrix, got shape {np.shape(cov)}. For independent paths use np.diag."
                )
            if isinstance(cov, np.ndarray):
                check_covariance("cov", cov)
        self._set(times=times, cov=cov, method=checks.choice("method", method, ("pca", "bridge", "increments")))

    @property
    def dim(self) -> int:
        return np.shape(self.times)[-1] * (1 if self.cov is None else np.shape(self.cov)[-1])

    def _chart(self, dim: int, log: bool = False) -> Chart:
        """``Z -> A Z B^T`` with A A^T = min(s, t) and B B^T = cov."""
        if self.cov is None:
            check_dim("Brownian", dim, self.times)
        check_single("Brownian", self.times, 1)
        check_count("a Brownian", self.dim, dim)
        times = jnp.asarray(self.times, float)
        if self.method == "increments":
            in_time = safe_sqrt(jnp.diff(times, prepend=jnp.zeros(1, times.dtype)))
        else:
            in_time = brownian_factor(times, self.method)
        if self.cov is None:
            return Chart(True, lambda z: Placed(_paths(in_time, z)))
        across = covariance_factor(jnp.asarray(self.cov), "pca")
        ranks = _ranks(in_time, across) if self.method == "pca" else None

        def place(frame: Frame, z: Array) -> Placed:
            drivers = z.reshape(len(times), -1) if frame.ranks is None else take(z, frame.ranks)
            return Placed(_paths(in_time, matmul(drivers, frame.factor.T.astype(z.dtype))))

        return framed(Frame(across, ranks), lambda frame: Chart(True, partial(place, frame)))

    def __repr__(self) -> str:
        return f"Brownian({self.times}, method={self.method!r}{'' if self.cov is None else f', cov={self.cov}'})"


def _paths(factor: Array, z: Array) -> Array:
    """From a matrix, or from the standard deviations of the steps."""
    factor = factor.astype(z.dtype)
    return matmul(factor, z) if factor.ndim == 2 else jnp.cumsum(factor.reshape(-1, *[1] * (z.ndim - 1)) * z, 0)


@jax.jit
def _ranks(in_time: Array, across: Array) -> Array:
    """The coordinate for each pair of principal components, in the order of their variances."""
    variances = lax.stop_gradient(jnp.outer((in_time**2).sum(0), (across**2).sum(0)))
    return jnp.argsort(jnp.argsort(-variances.ravel())).reshape(variances.shape).astype(np.int32)
