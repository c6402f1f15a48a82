"""The quantile of another library's distribution, held against its distribution function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks

# The probabilities at which the two are compared: in both tails, and off simple fractions, where atoms end.
_LEVELS = np.array([0.0013, 0.0227, 0.1587, 0.3085, 0.4602, 0.5793, 0.6915, 0.8413, 0.9773, 0.9987])
# They may differ by this much, which passes float32 and the usual approximations, and no wrong formula.
_SLACK = 1e-4
# The rounding of a quantile, in units of eps.
_ROUNDING = 16


def foreign_quantile(distribution: Any, u: Array) -> Array:
    """Of a pytree, in the precision of u."""
    floats = jax.tree.map(lambda leaf: leaf.astype(u.dtype) if _is_coarser(leaf, u) else leaf, distribution)
    return floats.icdf(u) if hasattr(floats, "icdf") else floats.ppf(u)


def discrete_quantile(distribution: Any, u: Array) -> Array:
    """Some interpolate between the integers, as NumPyro's DiscreteUniform does. The quantile is then the next one."""
    x = foreign_quantile(distribution, u)
    reached = _cdf(distribution, x)
    return x if reached is None else jnp.where(reached.astype(u.dtype) < u, jnp.ceil(x), x)


def check_inverse(distribution: Any, inverse: Callable[[Any], Any], name: str) -> None:
    """Refuse a quantile x of u unless ``cdf(x) >= u``, and ``cdf <= u`` below x. Traced parameters pass."""
    if not hasattr(distribution, "cdf") or checks.is_traced(distribution):
        return
    shape = getattr(distribution, "batch_shape", ())
    levels = np.concatenate([_LEVELS, _LEVELS + _SLACK / 16]).astype(jnp.result_type(float))
    u = np.broadcast_to(levels[:, None] if shape else levels, (len(levels), *shape))
    with jax.ensure_compile_time_eval():
        x = inverse(u)
        if checks.is_traced(x):
            return
        x, info = np.asarray(x, u.dtype), np.finfo(u.dtype)
        step = _ROUNDING * info.eps * (abs(x) + np.median(abs(x), 0)) + info.tiny
        sides = _cdf(distribution, np.concatenate([x - step, x + step]))
    if sides is None or checks.is_traced(sides):
        return
    below, above = np.split(np.asarray(sides), 2)
    wrong = (below > u + _SLACK) | (above < u - _SLACK)
    if getattr(distribution, "is_discrete", None) is False:
        # Steps in its cdf are then rounding, as in a normal that is truncated far out. Such a cdf is no judge.
        at, beside = np.split(above, 2)
        wrong &= ~((at == beside) & (at > 0) & (at < 1)).any(0)
    if wrong.any():
        raise ValueError(
            f"{name} is a {type(distribution).__name__} whose quantile and cdf disagree: the quantile of "
            f"{u[wrong][0]:.4g} is {x[wrong][0]:.6g}, where the cdf is {above[wrong][0]:.4g}. Correct one of them, or "
            "pass the same distribution from scipy.stats."
        )


def _cdf(distribution: Any, x: Any) -> Any:
    """None if there is none."""
    try:
        return distribution.cdf(x) if hasattr(distribution, "cdf") else None
    except (NotImplementedError, ImportError):
        return None


def _is_coarser(leaf: Any, u: Array) -> bool:
    return (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype.itemsize < u.dtype.itemsize
    )
