"""A hashable description of a jaxpr, equal for jaxprs that compute the same thing."""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .functions import Behaviour
from .jaxprs import CUSTOM_RULES, is_jaxpr, opened

# Digests of constants, by the id of a living owner that does not change.
_DIGESTS: dict[int, Hashable] = {}


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Describe everything but the values of the jaxpr's own constants, and custom derivative rules."""
    number: dict[core.Var, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, _digest(np.asarray(var.val))
        return var.aval, number.setdefault(var, len(number))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        return eqn.primitive, _parameters(eqn), tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _parameters(eqn: core.JaxprEqn) -> Hashable:
    name = eqn.primitive.name
    if name in CUSTOM_RULES:
        return describe(eqn.params["call_jaxpr"])
    return tuple(
        (key, Behaviour(value, name == "pure_callback") if key == "callback" else describe(value))
        for key, value in sorted(eqn.params.items())
        if (name, key) != ("reduce", "computation")  # Its jaxpr stands beside it.
    )


def describe(value: Any) -> Hashable:
    """Describe a parameter of an equation. What cannot be compared is unequal to everything."""
    if is_jaxpr(value):
        jaxpr, consts = opened(value)
        return fingerprint(jaxpr), _remembered(value, lambda: describe(consts)) if consts else ()
    if isinstance(value, tuple | list):
        return tuple(map(describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array):
        return _remembered(value, lambda: _digest(value))
    if isinstance(value, np.ndarray):
        return _digest(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value).__name__, value


def _digest(value: Any) -> Hashable:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return str(value.dtype) if is_key else array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()


def _remembered(owner: Any, compute: Callable[[], Hashable]) -> Hashable:
    """``compute()``, once in the life of ``owner``: hashing a large array costs more than a small integral."""
    if id(owner) not in _DIGESTS:
        digest = compute()
        weakref.finalize(owner, _DIGESTS.pop, id(owner), None)
        _DIGESTS[id(owner)] = digest
    return _DIGESTS[id(owner)]
