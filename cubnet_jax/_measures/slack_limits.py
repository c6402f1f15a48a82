"""Limits of a box that few points feel, and what the bound must allow for them.

If the earlier coordinates nearly fix a later one, its limit acts like a jump: the weight is level, and then falls to 0.
Where that happens to few points, a run may meet none of them, and its replicates agree on too large a value.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._base.normal import normal_cdf
from .._base.truncated import Interval, log_mass_and_mean

# A limit is steep if the earlier coordinates can move it by so many conditional standard deviations, for one of their
# own. A gentler one slopes far enough for the points to see it: on one-factor boxes, false bounds began at about 2.
_STEEP = 1.25
# The weight falls over so many conditional standard deviations. It is a jump to points that miss this layer.
_LAYER = 8
# Chernoff's exponent is sought up to this, at which a normal tail is below any rounding,
_MOST_EXPONENT = 10.0
# by so many bisections of its logarithm.
_BISECTIONS = 8


def slack_limits(coupling: Array, limits: Interval, tilt: Array, shifts: Array, logs: Array) -> tuple[Array, Array]:
    """For each lower and upper limit: the probability of a point on its slope, and the share of the mass that it cuts.

    The y of `Conditioning` are taken as independent, each with its law at the saddle point, where its interval is
    moved by ``shifts`` and has the log probability ``logs``. Both numbers then follow from the exponential tilt by
    theta that puts the mean of ``C y + e`` on the limit, where e is the coordinate's own normal term. The mass is 0 for
    a limit that is not steep.
    """
    rows, lengths = jnp.concatenate([-coupling, coupling]), jnp.tile(jnp.linalg.norm(coupling, axis=1), 2)
    own, margins = jnp.concatenate([-tilt, tilt]), jnp.concatenate([-limits.lower, limits.upper])
    margins = margins - own - (rows * tilt[None]).sum(1)
    intervals = Interval(*(jnp.broadcast_to(part, rows.shape) for part in limits.less(shifts)))

    def cumulant(theta: Array) -> tuple[Array, Array]:
        """The log of the mean of ``exp(theta C (y - tilt))``, and its slope."""
        moves = theta[:, None] * rows
        moved, means = log_mass_and_mean(intervals.less(moves))
        return (moves**2 / 2 + moved - logs[None]).sum(1), (rows * (moves + means)).sum(1)

    def bisected(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        low, high = state
        theta = jnp.sqrt(low * high)
        value, slope = cumulant(theta)
        short = slope + theta < margins
        # The divergence of the tilted y from the plain ones, and Chernoff's bound on the mass.
        exponents = theta * slope - value, theta * margins - value - theta**2 / 2
        return (jnp.where(short, theta, low), jnp.where(short, high, theta)), exponents

    ends = 1 / (_MOST_EXPONENT * (1 + lengths)), jnp.full_like(lengths, _MOST_EXPONENT)
    exponents = lax.scan(bisected, ends, length=_BISECTIONS)[1]
    probability, mass = (normal_cdf(-math.sqrt(2) * jnp.sqrt(jnp.maximum(one[-1], 0))) for one in exponents)
    return probability * jnp.minimum(_LAYER / lengths, 1), jnp.where(lengths > _STEEP, mass, 0)
