"""Expectations over the simplex."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy import special

from .._base import checks
from .._base.smooth import smooth, strictly_between
from .chart import Chart, Charted, Placed
from .parameters import check_count, check_single, parameter
from .piles import Piles, gap, matters
from .tables.family import REACH, evaluate
from .tables.laws import LOG_GAMMA


class Dirichlet(Charted):
    """The expectation under a Dirichlet distribution: ``f`` receives ``len(alpha)`` shares that sum to 1.

    Parameters
    ----------
    alpha : vector
        Two or more concentrations, from 1e-5 to 1e9; all ones for the uniform distribution on the simplex. A traced one
        out of range gives NaN. With a small one, much of a share lies closer to 0 or 1 than floats go. It is placed on
        the nearest float inside, and the bound allows for how far ``f`` would change beyond, as ``log(x)`` does.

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

        def place(z: Array) -> Placed:
            return Placed(_shares(jnp.asarray(self.alpha, z.dtype), evaluate(tables, z)))

        return Chart(True, place, REACH, piles=partial(_piles, self.alpha))

    def __repr__(self) -> str:
        return f"Dirichlet({self.alpha})"


@smooth
def _shares(alpha: Array, logs: Array) -> Array:
    """``alpha * exp(logs)`` over its sum. With small concentrations all of its entries could underflow."""
    sizes = alpha * jnp.exp(logs - lax.stop_gradient(logs.max()))
    return strictly_between(sizes / sizes.sum(), *jnp.arange(2, dtype=sizes.dtype))


def _piles(alpha: Any, dtype: Any) -> Piles | None:
    """At both ends of each share, which has a beta distribution."""
    traced = checks.is_traced(alpha)
    xp, betaln = (jnp, jax.scipy.special.betaln) if traced else (np, special.betaln)
    alpha, count = xp.asarray(alpha, float), len(alpha)
    # Summed from both sides, since a small rest is lost in the total.
    rest = xp.pad(xp.cumsum(alpha[:-1]), (1, 0)) + xp.pad(xp.cumsum(alpha[:0:-1])[::-1], (0, 1))
    limits, powers = np.repeat([0.0, 1.0], count), xp.concatenate([alpha, rest])
    logs = powers * xp.asarray(np.log(gap(limits, dtype)), float) - xp.log(powers) - xp.tile(betaln(alpha, rest), 2)
    probabilities = xp.exp(xp.minimum(logs, 0))
    kept = np.ones(2 * count, bool) if traced else matters(powers, probabilities, dtype)
    if not kept.any():
        return None
    axes, limits = np.tile(np.arange(count), 2)[kept], limits[kept]
    return Piles(axes, limits, 1 - 2 * limits, powers[kept], probabilities[kept], _moved)


def _moved(x: Array, axis: Array, value: Array) -> Array:
    """The other shares fill what the limit leaves. They do not follow the value, whose effect alone is wanted."""
    others, info = x.at[axis].set(0), jnp.finfo(x.dtype)
    left = jnp.where(value < 0.5, 1 - info.eps, info.eps)
    return jnp.maximum(others / others.sum() * left, info.tiny).at[axis].set(value)
