"""Finite slopes at the end of a primitive's domain.

Where ``sqrt(maximum(v, 0))`` is flat, its derivative in v is zero times infinity. A map that moves the points with an
edge differentiates f in x, so this would spoil derivatives in parameters that have nothing to do with v. A huge
slope in place of the infinite one gives zero there, and leaves a derivative that is truly infinite plain to see.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from .._base.smooth import smooth
from .jaxprs import CUSTOM_RULES, in_smooth_function, is_jaxpr, is_smooth_call, opened
from .program import Program, Traced
from .switches_table import is_real

# For each primitive, the size of the operand at which its slope is infinite.
_ENDS = {"sqrt": 0, "cbrt": 0, "pow": 0, "asin": 1, "acos": 1, "acosh": 1}


def with_finite_slopes(traced: Traced) -> Traced:
    """The same function, with the same switches."""
    return traced._replace(program=_program(traced.program))


@lru_cache(maxsize=64)
def _program(program: Program) -> Program:
    jaxpr = _rewritten(program.jaxpr)
    return program if jaxpr is program.jaxpr else replace(program, key=(program.key, "finite slopes"), jaxpr=jaxpr)


def _rewritten(value: Any) -> Any:
    """A parameter of an equation, itself if there is nothing to change in it."""
    if type(value) is tuple:
        parts = tuple(map(_rewritten, value))
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    if not is_jaxpr(value):
        return value
    jaxpr, _ = opened(value)
    eqns = list(map(_equation, jaxpr.eqns))
    if all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True)):
        return value
    return jaxpr.replace(eqns=eqns) if jaxpr is value else value.replace(jaxpr=jaxpr.replace(eqns=eqns))


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    name = eqn.primitive.name
    if name in _ENDS and is_real(eqn.invars[0]) and not in_smooth_function(eqn):
        avals: list[Any] = [atom.aval for atom in eqn.invars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
        (call,) = jax.make_jaxpr(smooth(partial(_guarded, eqn.primitive, eqn.params)))(*shapes).eqns
        return call.replace(invars=eqn.invars, outvars=eqn.outvars)
    if name in CUSTOM_RULES or is_smooth_call(eqn):
        return eqn
    params = {key: _rewritten(value) for key, value in eqn.params.items()}
    return eqn if all(params[key] is value for key, value in eqn.params.items()) else eqn.replace(params=params)


def _guarded(primitive: core.Primitive, params: dict[str, Any], v: Array, *power: Array) -> Array:
    """At the end of the domain, the value there with the derivatives of a point just inside."""
    name, info = primitive.name, jnp.finfo(v.dtype)
    exact = primitive.bind(*lax.stop_gradient((v, *power)), **params)
    at_end = (jnp.abs(v) == _ENDS[name]) & jnp.isfinite(exact)
    # This power leaves room for the second derivative of a root.
    step = float(info.tiny) ** 0.4 if not _ENDS[name] else float(info.eps) * (v if name == "acosh" else -v)
    y = primitive.bind(jnp.where(at_end, v + step, v), *power, **params)
    return jnp.where(at_end, exact + (y - lax.stop_gradient(y)), y)
