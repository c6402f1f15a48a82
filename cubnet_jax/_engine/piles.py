"""What an integral loses where its measure is piled up closer to a limit than floats can go.

That depends on f: x is as good as 0 below 1e-308, but ``x**0.001`` and ``log(x)`` are not. So f is evaluated at three
distances t from the limit and continued as ``a + b t**s``. If the probability goes like ``t**power``, the mean of that
within the gap g falls short of its value there by ``b g**s s / (power + s)``.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from .._base import random
from .._base.normal import normal_quantile
from .._measures.chart import Chart, Placed
from .._measures.piles import Piles, distances, matters
from .._tracing import Traced, search_jit

# The other coordinates are at so many random points, and at their mirror images.
_ANCHORS = 2
# So few points give only a rough mean.
_MARGIN = 3
# The rounding of a difference of two values of f, in units of eps.
_NOISE = 4
# At ``s = -power`` the integral diverges. Noise can show such an s, so s is held to this share of it.
_STEEPEST = 0.9


def at_piles(charted: Chart, piles: Piles) -> Chart:
    """The chart with two more coordinates: an axis, and the value that x is to have on it."""
    assert charted.gaussian

    def place(point: Array) -> Placed:
        placed = charted.place(point[:-2])
        return placed._replace(x=piles.moved(placed.x, point[-2].astype(np.int32), point[-1]))

    return charted._replace(place=place, piles=None)


def log_losses(traced: Traced, piles: Piles, eps: tuple[float, ...]) -> list[Array]:
    """For each value, the logarithm of the bound. ``traced`` is the integrand under `at_piles`, with these ``eps``."""
    return jax.block_until_ready(_log_losses(*lax.stop_gradient((traced, piles[:-1])), eps))


@search_jit(2)
def _log_losses(traced: Traced, piles: tuple[Array, ...], eps: tuple[float, ...]) -> list[Array]:
    dtype, count = traced.dtype, len(eps)
    nothing = [jnp.full(out.shape, -np.inf, jnp.finfo(out.dtype).dtype) for out in traced.outputs[:count]]

    def added(sums: list[Array], pile: tuple[Array, ...]) -> list[Array]:
        key, axis, limit, span, power, probability = pile
        z = normal_quantile(random.uniform(key, (_ANCHORS, traced.dim - 2), dtype))
        t = distances(limit, span, dtype)

        def at(z: Array, value: Array) -> list[Array]:
            return traced(jnp.concatenate([z, jnp.stack([axis, value])]))

        leaves = jax.vmap(jax.vmap(at, (0, None)), (None, 0))(jnp.concatenate([z, -z]), limit + jnp.sign(span) * t)
        logs = leaves[count:] or [jnp.zeros_like(y.real) for y in leaves]
        losses = map(partial(_log_loss, power, jnp.log(t[1] / t[0])), leaves, logs, eps)
        weight = jnp.log(_MARGIN * probability / (2 * _ANCHORS))
        return [
            jnp.logaddexp(total, logsumexp(own, 0) + weight.astype(total.dtype))
            for total, own in zip(sums, losses, strict=True)
        ]

    def step(sums: list[Array], pile: tuple[Array, ...]) -> tuple[list[Array], None]:
        *_, power, probability = pile
        return lax.cond(matters(power, probability, dtype), added, lambda sums, _: sums, sums, pile), None

    keys = random.split(jax.random.key(0), len(piles[0]))
    return lax.scan(step, nothing, (keys, *(field.astype(dtype) for field in piles)))[0]


def _log_loss(power: Any, step: Any, y: Array, logs: Array, eps: float) -> Array:
    """For each anchor, from the values ``y exp(logs)`` at three distances whose logarithms are a ``step`` apart."""
    power, step, shift = power.astype(logs.dtype), step.astype(logs.dtype), logs.max(0)
    y = y * jnp.exp(logs - shift[None]).astype(y.dtype)
    near, far, noise = abs(y[1] - y[0]), abs(y[2] - y[1]), _NOISE * eps * abs(y[1])
    s = jnp.maximum(jnp.log(jnp.maximum(far - noise, 0) / (near + noise)) / step, -_STEEPEST * power)
    loss = near * jnp.where(s == 0, 1 / step, s / jnp.expm1(s * step)) / (power + s)
    # Where f is not finite, the points of the run say so if they come there.
    return jnp.where((near > noise) & (loss > 0), jnp.log(loss) + shift, -np.inf)
