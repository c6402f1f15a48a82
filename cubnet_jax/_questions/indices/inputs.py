"""Independent inputs, each as a function of one uniform or one normal variable t."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import special

from ..._measures.chart import Chart, Placed, chart
from ..._measures.measures import Normal
from ..._measures.posterior import Posterior

# Normal variables are drawn wider than they are, since a polynomial strays in the tails. That may add this much to the
# logarithm of the weights' mean square.
_WIDENING = 0.7
# The widest scale, lest few inputs be drawn where f was never meant to go.
_WIDEST = 1.6
# A measure is looked at on so many levels of each coordinate.
_LEVELS = 17


class Inputs(NamedTuple):
    """Arrays of points have the axes last."""

    chart: Chart  # that of the measure, without its weight
    normal: np.ndarray  # (dim,): whether t is, or else uniform on (0, 1)
    scales: np.ndarray  # (dim,): of the normal draws

    def widened(self, importances: np.ndarray, share: float = 1.0) -> "Inputs":
        """Most on the axes that matter most, and in all by a share of what is allowed."""
        own = np.where(self.normal, np.sqrt(importances) + 1e-9, 0)
        square = np.exp(2 * _WIDENING * share * own / max(own.sum(), 1e-9))
        # Weights for a scale s have the mean square s**2 / sqrt(2 s**2 - 1).
        return self._replace(scales=np.minimum(np.sqrt(square + np.sqrt(square * (square - 1))), _WIDEST))

    def draw(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The t for points of the cube, and the weight of each coordinate."""
        t, weights, scales = u.copy(), np.ones_like(u), self.scales[self.normal]
        z = special.ndtri(u[..., self.normal])
        t[..., self.normal], weights[..., self.normal] = scales * z, scales * np.exp((1 - scales**2) * z * z / 2)
        return t, weights

    def coordinates(self, t: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Those of the measure."""
        gaussian = self.chart.gaussian
        x, other, gap = t.copy(), self.normal != gaussian, np.finfo(dtype).epsneg
        x[..., other] = (special.ndtri if gaussian else special.ndtr)(t[..., other])
        return x if gaussian else x.clip(gap, 1 - gap)


def orthonormal(t: np.ndarray, degree: int, normal: bool) -> np.ndarray:
    """Hermite's or Legendre's polynomials up to a degree, as (degree + 1, points)."""
    k = np.arange(degree + 1)[:, None]
    if normal:
        return hermite_e.hermevander(t, degree).T / np.sqrt(special.factorial(k))
    return legendre.legvander(2 * t - 1, degree).T * np.sqrt(2 * k + 1)


def independent_inputs(measure: Any, dim: int, dtype: np.dtype) -> Inputs:
    """Each takes the kind of t in which a cubic fits it better."""
    if isinstance(measure, Posterior):
        raise _dependent(measure)
    if isinstance(measure, Normal):  # principal components would reorder the inputs
        measure = measure._replace(method="cholesky")
    charted = Chart(False, Placed) if measure is None else chart(measure, dim, True)
    u = (np.arange(_LEVELS) + 0.5) / _LEVELS
    z = special.ndtri(u)
    levels = (z if charted.gaussian else u).astype(dtype)
    # All coordinates move together, and then each half of them alone, for halves that part any two.
    halves = np.arange(dim) >> np.arange((dim - 1).bit_length())[:, None] & 1 > 0
    moved = np.vstack([np.ones(dim, bool), halves, ~halves])[:, None]
    probe = jax.jit(jax.vmap(jax.vmap(charted.place)))
    x, *weights = jax.device_get(probe(np.where(moved, levels[:, None], levels[2])))
    if not isinstance(x, np.ndarray) or x.shape[2:] != (dim,):
        raise _dependent(measure)
    x, rounding = x.astype(float), 64 * np.finfo(dtype).eps
    coupled = abs(x - np.where(moved, x[0], x[0, 2])) > rounding * abs(x[0]).max(0)
    if coupled.any() or any(w is not None and np.ptp(w) > rounding * abs(w).max() for w in weights):
        raise _dependent(measure)
    line = np.nan_to_num(x[0] - x[0, 0], posinf=0, neginf=0)
    in_z, in_u = (np.polyfit(t, line, 3, full=True)[1] for t in (z, u))
    bare = Chart(charted.gaussian, lambda point: Placed(charted.place(point).x), piles=charted.piles)
    inputs = Inputs(bare, in_z < in_u, np.ones(dim))
    return inputs.widened(np.ones(dim))


def _dependent(measure: Any) -> ValueError:
    return ValueError(
        f"measure must give dim independent inputs of equal weight, and this {type(measure).__name__} does not. Pass "
        "Marginals, a finite Box or a Normal with a diagonal cov, or let f build its inputs from independent ones."
    )
