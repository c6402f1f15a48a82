"""Finite slopes at the end of a primitive's domain.

Where ``sqrt(maximum(v, 0))`` is flat, its derivative in v is zero times infinity. A map that moves the points with an
edge differentiates f in x, so this would spoil derivatives in parameters that have nothing to do with v. A huge
slope in place of the infinite one gives zero there, and leaves a derivative that is truly infinite plain to see.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .._base.smooth import smooth
from .jaxprs import as_call, in_smooth_function, rewritten
from .program import Traced, transformed
from .switches_table import is_real

# For each primitive, the size of the operand at which its slope is infinite.
_ENDS = {"sqrt": 0, "cbrt": 0, "pow": 0, "asin": 1, "asinpi": 1, "acos": 1, "acospi": 1, "acosh": 1}


def with_finite_slopes(traced: Traced) -> Traced:
    """The same function, with the same switches."""
    return transformed(traced, _finite_slopes)


def with_all_slopes(traced: Traced) -> Traced:
    """The same function and switches without ``stop_gradient``, which hides where a switch lies."""
    return transformed(traced, _all_slopes)


def _finite_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return rewritten(jaxpr, _equation)


def _all_slopes(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return rewritten(jaxpr, _unstopped)


def _unstopped(eqn: core.JaxprEqn) -> core.JaxprEqn | None:
    return as_call(eqn, jax.jit(jnp.copy)) if eqn.primitive.name == "stop_gradient" else None


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn | None:
    if eqn.primitive.name in _ENDS and is_real(eqn.invars[0]) and not in_smooth_function(eqn):
        return as_call(eqn, smooth(partial(_guarded, eqn.primitive, eqn.params)))
    return None


def _guarded(primitive: core.Primitive, params: dict[str, Any], v: Array, *power: Array) -> Array:
    """At the end of the domain, the value there with the derivatives of a point just inside."""
    name, info = primitive.name, jnp.finfo(v.dtype)
    exact = primitive.bind(*lax.stop_gradient((v, *power)), **params)
    at_end = (jnp.abs(v) == _ENDS[name]) & jnp.isfinite(exact)
    # This power leaves room for the second derivative of a root.
    step = float(info.tiny) ** 0.4 if not _ENDS[name] else float(info.eps) * (v if name == "acosh" else -v)
    y = primitive.bind(jnp.where(at_end, v + step, v), *power, **params)
    return jnp.where(at_end, exact + (y - lax.stop_gradient(y)), y)
