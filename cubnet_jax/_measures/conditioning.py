"""How to draw a normal vector in a box, one coordinate after another: in which order, and with which tilt.

With ``x = mean + scale * (I + C) y`` for a strictly lower triangular C, coordinate k of a standard normal y must lie
in an interval that the earlier ones shift by ``(C y)[k]``. Any order and any tilt give the same integral. So both are
constants to JAX, and the derivatives of the integral stay right to any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import matmul
from .._base.truncated import Interval, log_mass
from .covariance import negativity_tolerance

# So many standard deviations stand for infinity. The density is 0 there, and so are its derivatives.
_INFINITE = 1e6
# The tilt is good enough when its equations hold to so many conditional standard deviations.
_TILT_TOLERANCE = 1e-2
# Trial steps of Newton's method, those that are halved included. It commonly takes two to ten.
_MOST_TRIALS = 60


class Conditioning(NamedTuple):
    """Vectors are in the order of drawing."""

    limits: Interval  # of y, before the shift
    tilt: Array
    scale: Array  # the standard deviation of each coordinate, given the earlier ones. NaN for an invalid covariance.
    coupling: Array | None  # C; None for independent coordinates, which keep their order
    places: Array | None  # when each of the user's coordinates is drawn


@jax.jit
def conditioning(mean: Array, cov: Array, lower: Array, upper: Array) -> Conditioning:
    """For vectors of one length and ``lower < upper``. ``cov`` is a matrix, or a vector of variances."""
    variances = jnp.diag(cov) if cov.ndim == 2 else cov
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, np.nan))
    limits = _standardised(mean, deviations, lower, upper)
    if cov.ndim == 1:
        return Conditioning(limits, jnp.zeros_like(mean), deviations, None, None)
    correlation = cov / deviations[:, None] / deviations[None, :]
    order, means = _ordered(*lax.stop_gradient((correlation, limits)))
    factor = jnp.linalg.cholesky(correlation[order][:, order])
    pivots, least = jnp.diag(factor), negativity_tolerance(len(cov), cov.dtype)
    valid = (pivots**2 > least).all() & (abs(correlation - correlation.T) <= least * len(cov)).all()
    pivots = pivots * jnp.where(valid, 1, np.nan).astype(pivots.dtype)
    limits, coupling = Interval(*(part[order] / pivots for part in limits)), jnp.tril(factor / pivots[:, None], -1)
    tilt = _minimax_tilt(*lax.stop_gradient((coupling, limits)), means)
    return Conditioning(limits, tilt, deviations[order] * pivots, coupling, jnp.argsort(order))


def _standardised(mean: Array, deviations: Array, lower: Array, upper: Array) -> Interval:
    """In standard deviations from the mean. A limit that is as good as infinite becomes a finite constant."""
    span = _INFINITE * deviations
    low, high = lax.stop_gradient((jnp.minimum(upper, mean) - span, jnp.maximum(lower, mean) + span))
    lower, upper = jnp.where(lower < low, low, lower), jnp.where(upper > high, high, upper)
    return Interval((lower - mean) / deviations, (upper - mean) / deviations, (upper - lower) / deviations)


def _truncated_means(limits: Interval, shifts: Array) -> tuple[Array, Array]:
    """The log of each probability after the shift; and its slope, which is the mean of N(0, 1) on that interval."""
    return jax.jvp(lambda shifts: log_mass(limits.less(shifts)), (shifts,), (jnp.ones_like(shifts),))


def _ordered(correlation: Array, limits: Interval) -> tuple[Array, Array]:
    """The order, and the means of y in it.

    Next comes the coordinate whose interval is the least likely, if those before are at their truncated means (Gibson,
    Glasbey and Elston 1994).
    """
    axes, eps = jnp.arange(len(correlation)), jnp.finfo(correlation.dtype).eps

    def choose(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        rest, centres, taken = state  # the conditional covariance and means
        scales = jnp.sqrt(jnp.maximum(jnp.diag(rest), eps))
        logs, means = _truncated_means(Interval(*(part / scales for part in limits)), centres / scales)
        k = jnp.argmin(jnp.where(taken, np.inf, jnp.nan_to_num(logs)))
        column = jnp.where(taken, 0, rest[k] / scales[k])
        return (rest - jnp.outer(column, column), centres + column * means[k], taken | (axes == k)), (k, means[k])

    start = (correlation, jnp.zeros_like(limits.upper), jnp.zeros(len(axes), bool))
    return lax.scan(choose, start, length=len(axes))[1]


def _minimax_tilt(coupling: Array, limits: Interval, means: Array) -> Array:
    """The tilt mu that makes the largest weight least (Botev 2017), starting from the ``means`` without one.

    At the saddle point y, with m the truncated means for the shifts ``s = C y + mu``, one has ``y = mu + m`` and
    ``mu = C^T m``. That leaves ``s = (C + C^T + C C^T) m(s)`` to be solved.
    """
    mixing, identity = coupling + coupling.T + matmul(coupling, coupling.T), jnp.eye(len(means), dtype=means.dtype)

    class Trial(NamedTuple):
        shifts: Array  # the best so far
        means: Array
        misfit: Array
        step: Array  # to try next
        count: Array

    def improved(best: Trial) -> Trial:
        shifts = best.shifts + best.step
        means, slopes = jax.jvp(lambda s: _truncated_means(limits, s)[1], (shifts,), (jnp.ones_like(shifts),))
        residual = shifts - matmul(mixing, means)
        step = jnp.linalg.solve(identity - mixing * jnp.clip(slopes, -1, 0)[None], -residual)
        new = Trial(shifts, means, jnp.linalg.norm(residual), step, best.count + 1)
        halved = best._replace(step=best.step / 2, count=new.count)
        return jax.tree.map(lambda one, other: jnp.where(new.misfit < best.misfit, one, other), new, halved)

    zeros = jnp.zeros_like(means)
    start = Trial(matmul(coupling, means), zeros, jnp.full((), np.inf, means.dtype), zeros, jnp.int32(0))
    best = lax.while_loop(lambda best: (best.misfit > _TILT_TOLERANCE) & (best.count < _MOST_TRIALS), improved, start)
    return matmul(best.means, coupling)
