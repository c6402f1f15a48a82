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
from jax.scipy.linalg import solve_triangular

from .._base.arrays import matmul
from .._base.truncated import INFINITE, Interval, log_mass_and_mean
from .chart import Allowance
from .covariance import negativity_tolerance
from .slack_limits import slack_limits

# The tilt is good enough when its equations hold to so many conditional standard deviations.
_TILT_TOLERANCE = 1e-2
# Trial steps of Newton's method, those that are halved included. A nearly singular covariance can take dozens.
_MOST_TRIALS = 256


class Conditioning(NamedTuple):
    """Vectors are in the order of drawing."""

    limits: Interval  # of y, before the shift
    tilt: Array
    scale: Array  # the standard deviation of each coordinate, given the earlier ones. NaN for an invalid covariance.
    coupling: Array | None  # C; None for independent coordinates, which keep their order
    places: Array | None  # when each of the user's coordinates is drawn
    allowance: Allowance


class _Saddle(NamedTuple):
    """The best guess so far at the saddle point."""

    shifts: Array  # of each interval, by the earlier coordinates and by the tilt
    logs: Array  # of the probability of each interval after that
    means: Array  # of N(0, 1) on it
    height: Array  # of the function that it maximises
    misfit: Array
    step: Array  # to try next
    trials: Array


@jax.jit
def conditioning(mean: Array, cov: Array, lower: Array, upper: Array) -> Conditioning:
    """For vectors of one length and ``lower < upper``. ``cov`` is a matrix, or a vector of variances."""
    variances = jnp.diag(cov) if cov.ndim == 2 else cov
    deviations = jnp.sqrt(jnp.where(variances > 0, variances, np.nan))
    limits = _standardised(mean, deviations, lower, upper)
    if cov.ndim == 1:
        rounding, none = _rounding(*log_mass_and_mean(lax.stop_gradient(limits))), jnp.zeros(0, mean.dtype)
        return Conditioning(limits, jnp.zeros_like(mean), deviations, None, None, Allowance(rounding, none, none))
    correlation = cov / deviations[:, None] / deviations[None, :]
    order, means = _ordered(*lax.stop_gradient((correlation, limits)))
    factor = jnp.linalg.cholesky(correlation[order][:, order])
    pivots, least = jnp.diag(factor), negativity_tolerance(len(cov), cov.dtype)
    valid = (pivots**2 > least).all() & (abs(correlation - correlation.T) <= least * len(cov)).all()
    pivots = pivots * jnp.where(valid, 1, np.nan).astype(pivots.dtype)
    limits, coupling = Interval(*(part[order] / pivots for part in limits)), jnp.tril(factor / pivots[:, None], -1)
    fixed_coupling, fixed_limits = lax.stop_gradient((coupling, limits))
    saddle = _saddle_point(fixed_coupling, fixed_limits, means)
    tilt, rounding = matmul(saddle.means, fixed_coupling), _rounding(saddle.logs, saddle.means / pivots)
    allowance = Allowance(rounding, *slack_limits(fixed_coupling, fixed_limits, tilt, saddle.shifts, saddle.logs))
    return Conditioning(limits, tilt, deviations[order] * pivots, coupling, jnp.argsort(order), allowance)


def _rounding(logs: Array, slopes: Array) -> Array:
    """Of the weight, in eps. Its logarithm rounds in proportion to its terms.

    So does each correlation, in which the logarithm has about the product of its ``slopes`` in two limits as its slope.
    """
    return lax.stop_gradient((slopes**2 - logs).sum())


def _standardised(mean: Array, deviations: Array, lower: Array, upper: Array) -> Interval:
    """In standard deviations from the mean. A limit that is as good as infinite becomes a finite constant."""
    span = INFINITE * deviations
    low, high = lax.stop_gradient((jnp.minimum(upper, mean) - span, jnp.maximum(lower, mean) + span))
    lower, upper = jnp.where(lower < low, low, lower), jnp.where(upper > high, high, upper)
    return Interval((lower - mean) / deviations, (upper - mean) / deviations, (upper - lower) / deviations)


def _ordered(correlation: Array, limits: Interval) -> tuple[Array, Array]:
    """The order, and the means of y in it.

    Next comes the coordinate whose interval is the least likely, if those before are at their truncated means (Gibson,
    Glasbey and Elston 1994).
    """
    axes, eps = jnp.arange(len(correlation)), jnp.finfo(correlation.dtype).eps

    def choose(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        rest, centres, taken = state  # the conditional covariance and means
        scales = jnp.sqrt(jnp.maximum(jnp.diag(rest), eps))
        logs, means = log_mass_and_mean(Interval(*(part / scales for part in limits.less(centres))))
        k = jnp.argmin(jnp.where(taken, np.inf, jnp.nan_to_num(logs)))
        column = jnp.where(taken, 0, rest[k] / scales[k])
        return (rest - jnp.outer(column, column), centres + column * means[k], taken | (axes == k)), (k, means[k])

    start = (correlation, jnp.zeros_like(limits.upper), jnp.zeros(len(axes), bool))
    return lax.scan(choose, start, length=len(axes))[1]


def _saddle_point(coupling: Array, limits: Interval, means: Array) -> _Saddle:
    """For the tilt mu that makes the largest weight least (Botev 2017). It starts from the ``means`` without a tilt.

    At the saddle point y, with m the truncated means for the shifts ``s = C y + mu``, one has ``y = mu + m`` and
    ``mu = C^T m``. That leaves ``s = (C + C^T + C C^T) m(s)`` to be solved. Newton's steps for it climb the log of the
    weight at y, which is concave in y, so a step is halved until that rises.
    """
    mixing, identity = coupling + coupling.T + matmul(coupling, coupling.T), jnp.eye(len(means), dtype=means.dtype)

    def improved(best: _Saddle) -> _Saddle:
        shifts = best.shifts + best.step
        ones = jnp.ones_like(shifts)
        (logs, means), (_, slopes) = jax.jvp(lambda s: log_mass_and_mean(limits.less(s)), (shifts,), (ones,))
        residual = shifts - matmul(mixing, means)
        step = jnp.linalg.solve(identity - mixing * jnp.clip(slopes, -1, 0)[None], -residual)
        y = solve_triangular(coupling, shifts + means, lower=True, unit_diagonal=True)
        height = (logs + (means**2 - y**2) / 2).sum()
        new = _Saddle(shifts, logs, means, height, jnp.linalg.norm(residual), step, best.trials + 1)
        halved = best._replace(step=best.step / 2, trials=new.trials)
        # Near the top, rounding hides the rise. The misfit then falls as fast as Newton's method promises.
        better = (new.height > best.height) | (new.misfit < best.misfit / 2)
        return jax.tree.map(lambda one, other: jnp.where(better, one, other), new, halved)

    def unfinished(best: _Saddle) -> Array:
        moves = (abs(best.step) > jnp.finfo(means.dtype).eps * abs(best.shifts)).any()
        return (best.trials == 0) | (moves & (best.misfit > _TILT_TOLERANCE) & (best.trials < _MOST_TRIALS))

    zeros, far = jnp.zeros_like(means), jnp.full((), np.inf, means.dtype)
    start = _Saddle(matmul(coupling, means), zeros, zeros, -far, far, zeros, jnp.int32(0))
    return lax.while_loop(unfinished, improved, start)
