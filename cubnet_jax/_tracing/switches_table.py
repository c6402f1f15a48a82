"""The switching functions of single primitives. The two sides of a switch s are ``s > 0`` and ``s <= 0``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .primitives import CUT_ALONG_REAL, JUMP, NONE, has_branch_cut, roughness

# A longer sort has too many pairs to follow.
_LONGEST_SORT = 16
# These switch at single values, or where `singular_form` says.
_POINTWISE = frozenset({"eq", "ne", "eq_to", "is_finite", "convert_element_type"})
_PAIRWISE = frozenset({"gt", "le", "lt", "ge", "lt_to", "le_to", "max", "min", "rem", "atan2", "atan2pi"})
# The operand in which a smooth primitive is singular, and a function of it that vanishes there.
_SINGULAR: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "div": (1, jnp.positive),
    "tan": (0, jnp.cos),
    "tanpi": (0, lambda a: jnp.cos(np.pi * a)),
    "acosh": (0, lambda a: a - 1),
    **dict.fromkeys(("integer_pow", "pow", "sqrt", "rsqrt", "cbrt", "log", "log2"), (0, jnp.positive)),
    **dict.fromkeys(("log1p", "log2p1"), (0, lambda a: a + 1)),
    **dict.fromkeys(("asin", "asinpi", "acos", "acospi", "atanh", "erf_inv"), (0, lambda a: 1 - jnp.abs(a))),
}


class Form(NamedTuple):
    """How a primitive switches."""

    values: Callable[..., Array] | None  # of its operands; None if there are too many
    size: int
    jumps: bool
    truth: int = 0  # the sign of the switch where a comparison holds
    periodic: bool = False
    singular: bool = False  # whether the primitive is smooth, and only infinite or undefined there
    result: Any = None  # the first variable that its equation defines


def form(eqn: Any) -> Form | None:
    """None if an equation is smooth, or has no surface to switch at."""
    used = [i for i, var in enumerate(eqn.outvars) if type(var) is core.Var] or range(len(eqn.outvars))
    rough = max((roughness(eqn, i) for i in used), default=NONE)
    if rough == NONE:
        return None
    name = eqn.primitive.name
    if name == "clamp":
        return _clamp(eqn)
    if name in _PAIRWISE and any(map(is_infinite, eqn.invars)):
        return None
    found = _listed(eqn) if is_real(eqn.invars[0]) else None
    # The modulus of a complex number vanishes on no surface, as a rule.
    if found is None and name not in _POINTWISE and name != "abs":
        return Form(None, 0, rough == JUMP)
    return found if found is None or found.size else None


def singular_form(eqn: Any) -> Form | None:
    """The poles, the ends of the domain or the branch cut of a primitive that is smooth elsewhere."""
    name = eqn.primitive.name
    where = _SINGULAR.get(name) if name != "integer_pow" or eqn.params["y"] < 0 else None
    if has_branch_cut(eqn):
        where = (0, jnp.imag if name in CUT_ALONG_REAL else jnp.real)
    elif where is None or not is_real(eqn.invars[0]):
        return None
    operand, switch = where
    shape = eqn.outvars[0].aval.shape

    def values(*operands: Array) -> Array:
        return jnp.broadcast_to(switch(operands[operand]), shape)

    return Form(values, eqn.outvars[0].aval.size, True, singular=not has_branch_cut(eqn))


def _listed(eqn: Any) -> Form | None:
    name, params = eqn.primitive.name, eqn.params
    size, operand = eqn.outvars[0].aval.size, eqn.invars[0].aval
    match name.removesuffix("_to"):
        case "gt" | "le":
            return Form(jnp.subtract, size, True, 1 if name == "gt" else -1)
        case "lt" | "ge":
            return Form(lambda a, b: b - a, size, True, -1 if name == "ge" else 1)
        case "max" | "min":
            return Form(jnp.subtract, size, False)
        case "abs" | "sign" | "bitcast_convert_type":
            return Form(lambda a: a, operand.size, name != "abs")
        case "atan2" | "atan2pi":
            return Form(lambda a, b: jnp.broadcast_to(a, eqn.outvars[0].aval.shape), size, True)
        case "floor" | "ceil":
            return Form(_whole, size, True, periodic=True)
        case "convert_element_type" if jnp.issubdtype(params["new_dtype"], jnp.integer):
            return Form(_whole, size, True, periodic=True)
        case "round":
            return Form(lambda a: _whole(a + 0.5), size, True, periodic=True)
        case "rem":
            return Form(lambda a, b: _whole(a / b), size, True, periodic=True)
        case "reduce_max" | "reduce_min" | "argmax" | "argmin":
            leads = partial(_leads, axes=tuple(params["axes"]), sign=1 if name.endswith("max") else -1)
            count = operand.size if operand.size > size else 0  # The extreme of one entry cannot switch.
            return Form(leads, count, name.startswith("arg"))
        case "cummax" | "cummin" if operand.size:
            count = operand.size - operand.size // operand.shape[params["axis"]]
            return Form(partial(_records, running=getattr(lax, name), **params), count, False)
        case "sort" | "top_k" if operand.size:
            axis = params.get("dimension", params.get("axis", -1))
            length = operand.shape[axis]
            pairs = partial(_pairs, axis=axis) if length <= _LONGEST_SORT else None
            return Form(pairs, operand.size * (length - 1) // 2, len(eqn.outvars) > 1)
    return None


def is_real(atom: Any) -> bool:
    """Whether an atom holds real floating-point numbers."""
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.floating)


def is_infinite(atom: Any) -> bool:
    """Whether an atom spells out a number that nothing crosses."""
    return isinstance(atom, core.Literal) and is_real(atom) and not np.isfinite(np.asarray(atom.val, float)).any()


def _clamp(eqn: Any) -> Form:
    return Form(lambda low, a, high: jnp.stack([a - low, high - a]), 2 * eqn.outvars[0].aval.size, False)


def _whole(a: Array) -> Array:
    """Changes sign at each integer, and is straight between the half-integers."""
    nearest = lax.stop_gradient(jnp.round(a))
    return (a - nearest) * (1 - 2 * (nearest % 2))


def _leads(a: Array, axes: tuple[int, ...], sign: int) -> Array:
    """By how much each entry exceeds all the others."""
    a = jnp.moveaxis(sign * a, axes, range(len(axes)))
    a = a.reshape(-1, *a.shape[len(axes) :])
    best = lax.broadcasted_iota(np.int32, a.shape, 0) == lax.argmax(a, 0, np.int32)[None]
    return a - jnp.where(best, jnp.where(best, -jnp.inf, a).max(0, keepdims=True), a.max(0, keepdims=True))


def _records(a: Array, running: Callable[..., Array], axis: int, reverse: bool) -> Array:
    """Each entry less the extreme of those before it."""
    a = jnp.moveaxis(a, axis, 0)[:: -1 if reverse else 1]
    return a[1:] - running(a, 0)[:-1]


def _pairs(a: Array, *_: Array, axis: int) -> Array:
    a = jnp.moveaxis(a, axis, 0)
    first, second = np.triu_indices(len(a), 1)
    return a[first] - a[second]
