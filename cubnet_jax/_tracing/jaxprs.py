"""Reading jaxprs in the same way on every supported JAX."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

_JAX_MATHEMATICS = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part, "")
    for part in ("numpy", "scipy", "nn", "ops", "lax", "third_party")
)
# These carry their derivative rules as Python functions that are new in every trace.
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# Primitives that call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"} | dict.fromkeys(
    ("closed_call", *CUSTOM_RULES), "call_jaxpr"
)


def opened(jaxpr: Any) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr and the values of its constants. Before JAX 0.12 a wrapper holds the two."""
    if isinstance(jaxpr, core.Jaxpr):
        return jaxpr, list(getattr(jaxpr, "consts", ()))
    return jaxpr.jaxpr, list(jaxpr.consts)


def is_jaxpr(value: Any) -> bool:
    """Whether `opened` takes ``value``."""
    return isinstance(value, core.Jaxpr) or isinstance(getattr(value, "jaxpr", None), core.Jaxpr)


def nested_equations(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """An equation, and all those inside it."""
    yield eqn
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from nested_equations(inner)


def called(eqn: core.JaxprEqn) -> Any:
    """The jaxpr that an equation merely calls on its operands, or None."""
    return eqn.params[_CALLS[eqn.primitive.name]] if eqn.primitive.name in _CALLS else None


def variables(atoms: Iterable[Any]) -> list[core.Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def apply(eqn: core.JaxprEqn, operands: Sequence[Any], owner: core.Jaxpr) -> list[Any]:
    """Evaluate one equation of ``owner``, with its custom derivative rules."""
    given = {var: value for var, value in zip(eqn.invars, operands, strict=True) if isinstance(var, core.Var)}
    alone = core.Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, owner.debug_info.with_unknown_names())
    return jax.core.eval_jaxpr(alone, [], *given.values())


def jax_function(debug_info: Any) -> str | None:
    """The name of a traced function, if it is one of JAX's own mathematical functions."""
    name, _, place = (getattr(debug_info, "func_src_info", None) or "").partition(" at ")
    return name if place.startswith(_JAX_MATHEMATICS) else None
