"""A measure that is placed on the mode of its integrand."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base import checks
from .._base.arrays import matmul
from .._base.smooth import smooth
from .._base.warning import IntegrationWarning
from .chart import Chart, Charted, Placed
from .modes import LogDensity, Summit, climb, reach
from .other_modes import Fence, other_mode, ray_heights
from .parameters import check_count, parameter

# The width over Laplace's is 1 + _WIDER / dim. Tuned on logistic and Poisson models in 1 to 25 dimensions: the noise
# that it adds grows with the dimension.
_WIDER = 0.7
_GROWTH = 0.01  # over sqrt(dim), the least growth; tuned on the same models
_CORE = 2.0  # the standard deviations at which the width is compared with that of f
_TAIL = 5.0  # those at which the growth is matched to f
_MARGIN = 1.5  # on the growth that matches the tail of f, so that the weighted f falls there
_MISFIT = 1.5  # the most by which the curvature's width may differ from that of the core
_MOST_DECREMENT = 0.25  # half a standard deviation from the mode, for gradients that are mostly rounding
_MOST_EXPONENT = 30.0  # of the growth, so that a point and its square fit in float32


class Laplace(Charted):
    """The Lebesgue integral over all of space, by x = mode + axes @ (z exp(growth z**2)). Made by `laplace`.

    The growth of each axis gives it tails like a power of x.
    """

    _leaves = ("mode", "axes", "growth", "log_volume")

    mode: Array  # shaped as f takes it
    axes: Array
    growth: Array
    log_volume: Array  # log |det axes|

    def _chart(self, dim: int, log: bool = False) -> Chart:
        check_count("a laplace", jnp.size(self.mode), dim)

        # Any mode, axes and growth make an exact change of variables, but only with the volume of those very axes.
        coarse = jnp.result_type(self.log_volume) != jnp.result_type(float)
        exact = jnp.linalg.slogdet(jnp.asarray(self.axes, float))[1] if coarse else self.log_volume
        leaves = self.mode, self.axes, self.growth, exact

        def place(z: Array) -> Placed:
            mode, axes, growth, log_volume = (jnp.asarray(leaf, z.dtype) for leaf in leaves)
            s, log_slope = _grown(z, growth)
            x = mode + matmul(axes, s).reshape(mode.shape)
            return Placed(x, None, (log_slope + z * z / 2).sum() + (log_volume + dim * math.log(2 * math.pi) / 2))

        return Chart(True, place)

    def __repr__(self) -> str:
        return f"laplace(<mode {self.mode}>)"


@smooth
def _grown(z: Array, growth: Array) -> tuple[Array, Array]:
    """z exp(growth z**2), which goes on as a line before it can overflow, and the logarithm of its slope."""
    exponent = growth * z * z
    held = jnp.minimum(exponent, _MOST_EXPONENT)
    return z * jnp.exp(held), held + jnp.log(1 + 2 * jnp.where(exponent < _MOST_EXPONENT, exponent, 0))


def laplace(log_f: Callable[..., ArrayLike], x0: ArrayLike, *, args: Sequence[Any] = ()) -> Laplace:
    """A measure for the Lebesgue integral over all of space, placed on the mode of ``log_f(x, *args)``.

    It is a little wider than the Laplace approximation, with tails as heavy as those of ``log_f`` along its
    axes. It suits one peak, and may miss a second. It works under ``jit``, ``vmap`` and ``grad``; the placement
    is held constant under differentiation, since the integral does not depend on it.

    Parameters
    ----------
    log_f : function
        Returns a real scalar, and has two derivatives. It may be ``-inf`` in places.
    x0 : scalar or vector
        Where the search starts. The integrand gets points of this shape; of shape (1,) if ``log_f`` takes no scalar.
    args : tuple, optional

    Raises
    ------
    ValueError
        If no mode is found, or ``log_f`` does not fall away from it. Under a transformation integrals are NaN instead.

    Warns
    -----
    IntegrationWarning
        Outside a transformation, if rays from the mode lead to a second one. Silence is no proof that there is none.

    Examples
    --------
    >>> def log_f(x):
    ...     return -0.5 * ((x - 100) / 0.1) ** 2
    >>> rule, measure = cn.Rule(cn.sobol(1, 8)), cn.laplace(log_f, 0.0)
    >>> res = cn.integrate(lambda x: jnp.exp(log_f(x)), rule, key=jax.random.key(0), measure=measure)
    >>> round(float(res.value), 3)
    0.251
    """
    if not callable(log_f):
        raise TypeError(f"log_f must be a function of one point, log_f(x, *args), got {type(log_f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(a,).")
    start = jnp.asarray(parameter("x0", x0, 1))
    try:
        function, inputs = _closed(log_f, start, args)
    except (IndexError, TypeError, ValueError):
        if start.ndim:
            raise
        start = start[None]
        function, inputs = _closed(log_f, start, args)
    flat, inputs = lax.stop_gradient((start.ravel(), inputs))
    eager = checks.is_eager(flat, inputs)

    # One program climbs to the mode, and to any other behind a fence.
    @jax.jit
    def ascend(x: Array, fence: Fence, inputs: list) -> Summit:
        return climb(lambda x: jnp.where(matmul(fence.normal, x) < fence.level, -jnp.inf, function(x, *inputs)), x)

    @jax.jit
    def fit(top: Summit, inputs: list) -> tuple[Laplace, Array | None]:
        def log_f(x: Array) -> Array:
            return function(x, *inputs)

        return _fit(log_f, top), ray_heights(log_f, top) if eager else None

    top = ascend(flat, Fence(np.zeros(flat.shape, flat.dtype), np.zeros((), flat.dtype)), inputs)
    measure, heights = fit(top, inputs)
    if not checks.is_traced(measure) and np.isnan(measure.log_volume):
        raise ValueError(
            "laplace found no mode of log_f from x0, or log_f does not fall away from it in every direction. Start "
            "nearer, where log_f is finite; check that the integral exists; transform a bounded variable to the line."
        )
    if heights is not None and (other := other_mode(top, heights, partial(ascend, inputs=inputs))):
        warnings.warn(
            f"log_f has a second mode at {other[0].reshape(start.shape)}, with roughly {other[1]:.2g} times the mass "
            f"of the one at {np.reshape(top.x, start.shape)}. laplace is placed on one peak, so an integral may miss "
            "the other and still have a small bound. Split the integral, or use quad under a Box that covers both.",
            IntegrationWarning,
            stacklevel=2,
        )
    return measure._replace(mode=measure.mode.reshape(start.shape))


def _closed(log_f: Callable[..., ArrayLike], start: Array, args: Sequence[Any]) -> tuple[Callable[..., Array], list]:
    """``log_f`` of a vector and of all that may be differentiated, which can then be held constant."""

    def scalar(x: Array) -> Array:
        value = jnp.asarray(log_f(x.reshape(start.shape), *args))
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                f"log_f must return a real scalar, got shape {value.shape} of {value.dtype}. Sum its terms."
            )
        return value.reshape(()).astype(x.dtype)

    return jax.closure_convert(scalar, start.ravel())


def _fit(log_f: LogDensity, top: Summit) -> Laplace:
    dim = len(top.x)
    # At a flat top or a kink the curvature misleads.
    core = reach(log_f, top, top.axes, _CORE, mass=False) / _CORE
    axes = top.axes * jnp.clip(1.0, core / _MISFIT, core * _MISFIT)[None, :] * (1 + _WIDER / dim)
    excess = jnp.maximum(jnp.log(reach(log_f, top, axes, _TAIL, mass=True) / _TAIL), 0)
    growth = _MARGIN * excess / _TAIL**2 + _GROWTH / math.sqrt(dim)
    # On a line, a point from which no step rises is a mode, also at a kink or an edge. In space it may be on a ridge.
    found = top.ended & jnp.isfinite(top.value) & ((top.decrement < _MOST_DECREMENT) | (dim == 1))
    found &= jnp.isfinite(growth).all()
    mode, log_volume = (jnp.where(found, value, jnp.nan) for value in (top.x, jnp.linalg.slogdet(axes)[1]))
    return Laplace._build(mode=mode, axes=axes, growth=growth, log_volume=log_volume)
