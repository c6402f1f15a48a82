"""Given marginal distributions, joined by a Gaussian copula or by Student's."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import checks
from .._base.arrays import matmul
from .._base.smooth import smooth
from .chart import Chart, Charted, Placed, chart, framed
from .covariance import check_covariance, covariance_factor
from .frame import Frame
from .marginals import Marginals
from .parameters import check_count, check_single, parameter
from .tables.family import REACH, evaluate
from .tables.laws import LOG_GAMMA, STUDENT_SCORE

_DIAGONAL_SLACK = 1e-4  # more than the rounding of a correlation estimated in float32


class Copula(Charted):
    """The expectation over variables with the given marginal distributions, and a Gaussian or Student's copula.

    Parameters
    ----------
    correlation : matrix of shape (n, n)
        Of the underlying normal variables: positive semidefinite, with ones on its diagonal. The coordinates are its
        principal components. A traced one cannot be checked in advance, and gives NaN if it is invalid.
    marginals : Marginals, or what it takes
        One distribution for all variables, or one for each. Tabulating takes time, so to vary the other parameters
        build a `Marginals` once.
    df : float, optional
        The degrees of freedom of Student's copula, from 0.2 to 1e6. It is differentiable, as ``correlation`` is.

    Attributes
    ----------
    dim : int
        The dimension of the net: ``n``, and one more with ``df``.

    Examples
    --------
    >>> from scipy import stats
    >>> measure = cn.Copula([[1.0, 0.5], [0.5, 1.0]], [stats.expon(), stats.uniform()], df=4)
    >>> res = cn.integrate(lambda x: x, cn.Rule(cn.sobol(measure.dim, 10)), key=jax.random.key(0), measure=measure)
    >>> res.value.round(2).tolist()
    [1.0, 0.5]
    """

    _leaves = ("correlation", "marginals", "df")

    correlation: Any
    marginals: Marginals
    df: Any

    def __init__(self, correlation: ArrayLike, marginals: Any, *, df: ArrayLike | None = None) -> None:
        correlation = parameter("correlation", correlation, 2)
        if np.ndim(correlation) != 2 or len(set(np.shape(correlation))) > 1:
            raise ValueError(
                f"correlation must be a square matrix, got shape {np.shape(correlation)}. For two variables write "
                "[[1, r], [r, 1]]."
            )
        if not checks.is_traced(correlation):
            if np.abs(np.diag(correlation) - 1).max() > _DIAGONAL_SLACK:
                raise ValueError(
                    f"correlation must have ones on its diagonal, got {np.diag(correlation)}. Divide a covariance by "
                    "np.outer(s, s), for the standard deviations s, and give the scales to the marginals."
                )
            check_covariance("correlation", correlation)
        if df is not None:
            df = parameter("df", df, 0, infinite=True)
            STUDENT_SCORE.check("df", df, "For the Gaussian copula leave it out.")
        marginals = marginals if isinstance(marginals, Marginals) else Marginals(marginals)
        if marginals.columns is not None and (count := sum(map(len, marginals.columns))) != len(correlation):
            raise ValueError(
                f"marginals has {count} distributions, and correlation {len(correlation)} rows. Give one for each "
                "row, or a single one outside a list for all."
            )
        self._set(correlation=correlation, marginals=marginals, df=df)

    @property
    def dim(self) -> int:
        count = np.shape(self.correlation)[-1]
        return count if self.df is None else count + 1

    def _chart(self, dim: int, log: bool = False) -> Chart:
        """Marginals take normal scores, so the Gaussian copula needs no distribution function."""
        check_count("a Copula", self.dim, dim)
        check_single("Copula", self.correlation, 2)
        return framed(Frame(_factor(jnp.asarray(self.correlation))), self._in)

    def _in(self, frame: Frame) -> Chart:
        margins, factor = chart(self.marginals, len(self.correlation)), frame.factor
        if self.df is None:
            return margins._replace(place=lambda z: margins.place(matmul(factor.astype(z.dtype), z)))
        df = self.df if hasattr(self.df, "reshape") else np.asarray(self.df)
        radii, scores = LOG_GAMMA.tables(df.reshape(1) / 2), STUDENT_SCORE.tables(df.reshape(1))

        def place(z: Array) -> Placed:
            normals, log_variance = matmul(factor.astype(z.dtype), z[1:]), -evaluate(radii, z[:1])[0]
            return margins.place(evaluate(scores, _near_score(normals, log_variance, jnp.asarray(df, z.dtype))))

        return margins._replace(place=place, reach=min(margins.reach, REACH))

    def __repr__(self) -> str:
        return f"Copula({self.correlation}, {self.marginals!r}, df={self.df})"


@jax.jit
def _factor(correlation: Array) -> Array:
    """Its rows have length 1 however the diagonal is rounded or moved, so that the marginals stay as given."""
    diagonal = jnp.diag(correlation).astype(float)
    lengths = jnp.where(jnp.abs(diagonal - 1) <= _DIAGONAL_SLACK, jnp.sqrt(diagonal), jnp.nan)
    return covariance_factor(correlation, "pca") / lengths[:, None]


@smooth
def _near_score(y: Array, log_variance: Array, df: Array) -> Array:
    """sign(t) sqrt(df log(1 + t**2 / df)) for t = y exp(log_variance / 2), which may itself overflow."""
    info, log = jnp.finfo(y.dtype), log_variance - jnp.log(df)
    held = jnp.minimum(log, math.log(info.max) / 3)
    root = y * jnp.exp(held / 2)
    square = root * root
    # About zero the root of the logarithm has no derivative, though the whole has.
    small = square < float(info.eps) ** 0.25
    r, large = jnp.where(small, square, 0), jnp.where(small, 1, square)
    series = root * jnp.sqrt(1 - r * (1 / 2 - r * (1 / 3 - r / 4)))
    return jnp.sqrt(df) * jnp.where(small, series, jnp.sign(y) * jnp.sqrt(jnp.log1p(large) + (log - held)))
