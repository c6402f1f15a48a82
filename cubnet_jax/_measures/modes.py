"""The mode of a log-density, and how far it reaches around that."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import matmul

LogDensity = Callable[[Array], Array]

_MOST_STEPS = 200  # a climb that takes more is on a slope with no top
# Multiples of a step that are tried at once. The long ones leave an exponential wall, where Newton's steps are short.
_LADDER = np.array([1.0, *2.0 ** np.array([1, 2, 4, 6, 10, -1, -2, -3, -4, -6, -8, -10, -13, -16, -20, -25, -32])])
_LONGEST = 1e3  # of a step, over 1 + |x|: where the curvature vanishes, Newton's step says nothing of the distance
_OCTAVES = 40  # a reach is sought within so many doublings of the curvature's, either way
_BISECTIONS = 14  # which find it to half a percent


class Summit(NamedTuple):
    """A point of the climb."""

    x: Array
    value: Array
    axes: Array  # columns of unit curvature in size, conjugate to each other
    decrement: Array  # the squared length of Newton's step in those units; infinite unless log_f is concave
    ended: Array
    steps: Array


def climb(log_f: LogDensity, x0: Array) -> Summit:
    """Newton's method on the sizes of the curvatures, with a line search that also tries a way off a saddle."""
    info, ladder = jnp.finfo(x0.dtype), _LADDER.astype(x0.dtype)[:, None]

    def step(at: Summit) -> Summit:
        gradient, axes, curvatures = _local(log_f, at.x)
        slopes = matmul(gradient, axes)
        concave = curvatures[0] > -(info.eps**0.5) * curvatures[-1]
        known = jnp.isfinite(at.value) & jnp.isfinite(slopes).all()
        decrement = jnp.where(concave & known, jnp.sum(slopes**2), jnp.inf)
        newton = _limited(matmul(axes, _limited(slopes, info.max**0.25)), _LONGEST * (1 + jnp.abs(at.x)))
        aside = jnp.where(known, _limited(axes[:, 0], 1 + jnp.abs(at.x)), 1 + jnp.abs(at.x))
        trials = at.x[None] + jnp.concatenate([ladder * way[None] for way in (newton, aside, -aside)])
        values = jax.vmap(lambda x: height(log_f, x))(trials)
        # Near the mode rounding hides the gain, and the gradient is the better judge.
        trusted = (decrement < jnp.minimum(at.decrement, 1)) & (values[0] >= values.max() - noise(at.value))
        trusted &= values[0] >= at.value - noise(at.value)
        best = jnp.where(trusted, 0, jnp.argmax(values))
        ended = (decrement < info.eps**0.75) | ~(trusted | (values[best] > at.value))
        x, value = jnp.where(ended, at.x, trials[best]), jnp.where(ended, at.value, values[best])
        return Summit(x, value, axes, decrement, ended, at.steps + 1)

    far = jnp.array(np.inf, x0.dtype)
    start = Summit(x0, height(log_f, x0), jnp.eye(len(x0), dtype=x0.dtype), far, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda at: ~at.ended & (at.steps < _MOST_STEPS), step, start)


def reach(log_f: LogDensity, top: Summit, axes: Array, sigmas: float, *, mass: bool) -> Array:
    """For each axis, the multiple on its wider side at which f has fallen like a normal density at ``sigmas``.

    With ``mass`` it is f times the distance that must fall, as a tail's mass does. NaN if it never falls.
    """
    ways = jnp.concatenate([axes.T, -axes.T])

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        octave, step = state
        heights = jax.vmap(lambda x: height(log_f, x))(top.x[None] + (sigmas * 2**octave)[:, None] * ways)
        lengths = np.log(2).item() * jnp.maximum(octave, 0) if mass else 0.0
        return jnp.where(top.value - heights - lengths < sigmas**2 / 2, octave + step, octave - step), step / 2

    start = jnp.zeros(len(ways), ways.dtype), jnp.array(_OCTAVES / 2, ways.dtype)
    octave = lax.fori_loop(0, _BISECTIONS, halve, start)[0].reshape(2, -1).max(0)
    return jnp.where(jnp.abs(octave) < _OCTAVES - 1, sigmas * 2**octave, jnp.nan)


def noise(value: Array) -> Array:
    """The rounding of a long sum."""
    return 8 * jnp.finfo(value.dtype).eps * abs(value)


def height(log_f: LogDensity, x: Array) -> Array:
    value = log_f(x)
    return jnp.where(jnp.isnan(value) | ~jnp.isfinite(x).all(), -jnp.inf, value)


def _limited(step: Array, most: Array | float) -> Array:
    return step / jnp.maximum(jnp.max(jnp.abs(step) / most), 1)


def _local(log_f: LogDensity, x: Array) -> tuple[Array, Array, Array]:
    """The gradient, the axes, and the rising curvatures of -log_f once its diagonal is scaled to one."""
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(log_f)(x),) * 2, has_aux=True)(x)
    hessian, info = jnp.where(jnp.isfinite(hessian), -hessian, 0), jnp.finfo(x.dtype)
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = lax.rsqrt(jnp.where(diagonal > info.tiny**0.75, diagonal, 1))
    curvatures, vectors = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    sizes = jnp.maximum(jnp.abs(curvatures), info.eps * jnp.maximum(jnp.abs(curvatures).max(), 1))
    # An eigenvector's sign is up to the solver. Fix it against a direction with no symmetry.
    flipped = matmul(jnp.sqrt(jnp.arange(1, len(x) + 1, dtype=x.dtype)), vectors) < 0
    axes = scale[:, None] * vectors * (jnp.where(flipped, -1, 1).astype(x.dtype) * lax.rsqrt(sizes))[None, :]
    return gradient, axes, jnp.where(curvatures == 0, info.tiny, curvatures)
