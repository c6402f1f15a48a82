"""Expectations over the simplex."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base.smooth import smooth
from .chart import Chart, Charted, Placed
from .parameters import check_count, check_single, parameter
from .tables.family import REACH, evaluate
from .tables.laws import LOG_GAMMA


class Dirichlet(Charted):
    """The expectation under a Dirichlet distribution: ``f`` receives ``len(alpha)`` shares that sum to 1.

    Parameters
    ----------
    alpha : vector
        Two or more concentrations, from 1e-5 to 1e9; all ones for the uniform distribution on the simplex. A traced one
        out of range gives NaN. With a small one a share may underflow to 0, so write ``x * log(x)`` with ``xlogy``.

    Attributes
    ----------
    dim : int
        The dimension of the net: one normal coordinate for each share.

    Examples
    --------
    >>> measure = cn.Dirichlet([1.0, 3.0, 6.0])
    >>> res = cn.integrate(lambda x: x, cn.Rule(cn.sobol(measure.dim, 10)), key=jax.random.key(0), measure=measure)
    >>> res.value.round(3).tolist()
    [0.1, 0.3, 0.6]
    """

    _leaves = ("alpha",)

    alpha: Any

    def __init__(self, alpha: ArrayLike) -> None:
        alpha = parameter("alpha", alpha, 1)
        if np.size(alpha) < 2:
            raise ValueError(f"alpha must have two or more entries, got {np.size(alpha)}. For n equal ones: [a] * n.")
        LOG_GAMMA.check("alpha", alpha, "Concentrations are positive; leave out a share that is always zero.")
        self._set(alpha=alpha)

    @property
    def dim(self) -> int:
        return np.shape(self.alpha)[-1]

    def _chart(self, dim: int, log: bool = False) -> Chart:
        """Independent gamma variables over their sum."""
        check_count("a Dirichlet", self.dim, dim)
        check_single("Dirichlet", self.alpha, 1)
        tables = LOG_GAMMA.tables(self.alpha)
        return Chart(True, lambda z: Placed(_shares(jnp.asarray(self.alpha, z.dtype), evaluate(tables, z))), REACH)

    def __repr__(self) -> str:
        return f"Dirichlet({self.alpha})"


@smooth
def _shares(alpha: Array, logs: Array) -> Array:
    """``alpha * exp(logs)`` over its sum. With small concentrations all of its entries could underflow."""
    sizes = alpha * jnp.exp(logs - lax.stop_gradient(logs.max()))
    return sizes / sizes.sum()
