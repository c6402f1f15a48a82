"""A hashable description of a jaxpr, equal for jaxprs that compute the same thing."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .jaxprs import is_jaxpr, opened

# These carry their derivative rules as Python functions that are new in every trace.
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Describe everything but the values of the jaxpr's own constants, and custom derivative rules."""
    number: dict[core.Var, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, describe(np.asarray(var.val))
        return var.aval, number.setdefault(var, len(number))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = {"call": eqn.params["call_jaxpr"]} if eqn.primitive.name in CUSTOM_RULES else eqn.params
        described = tuple((name, describe(value)) for name, value in sorted(params.items()))
        return eqn.primitive, described, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def describe(value: Any) -> Hashable:
    """Describe a parameter of an equation. What cannot be compared is unequal to everything."""
    if is_jaxpr(value):
        jaxpr, consts = opened(value)
        return fingerprint(jaxpr), describe(consts)
    if isinstance(value, tuple | list):
        return tuple(map(describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(jax.random.key_data(value) if jnp.issubdtype(value.dtype, jax.dtypes.prng_key) else value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value).__name__, value
