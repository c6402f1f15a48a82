"""Equinox's runtime assertions, which diffrax, Optimistix and Lineax use too.

One is a conditional that either hands its operands on, or calls the host to raise an error. So wherever f has a value,
an assertion is the identity: it makes no edge, and calls nothing. It stays in the code that evaluates f for the user.
It is taken out where the library asks what f *would* do, with a branch overruled or a parameter moved.
"""

from functools import partial
from typing import Any

import jax
from jax.extend import core

from .jaxprs import as_call, called, is_jaxpr, live, opened

# The module whose callbacks raise. Should Equinox move them, an assertion counts as any other call of the host.
_RAISING_MODULE = "equinox._errors"


def passing_branch(eqn: core.JaxprEqn) -> Any:
    """If an equation is an assertion, the jaxpr that it runs when all is well; else None."""
    if eqn.primitive.name != "cond" or eqn.effects or len(eqn.params["branches"]) != 2:
        return None
    passing, failing = eqn.params["branches"]
    callbacks = (getattr(inner.params.get("callback"), "callback_func", None) for inner in opened(failing)[0].eqns)
    return passing if any(getattr(one, "__module__", None) == _RAISING_MODULE for one in callbacks) else None


def without_assertions(value: Any) -> Any:
    """A jaxpr or any other parameter, less its assertions and what only they read. Itself if it has none."""
    if type(value) is tuple:
        parts = tuple(map(without_assertions, value))
        return value if _same(parts, value) else parts
    if not is_jaxpr(value):
        return value
    jaxpr, _ = opened(value)
    eqns = list(map(_equation, jaxpr.eqns))
    if _same(eqns, jaxpr.eqns):
        return value
    rest = live(jaxpr.replace(eqns=eqns))
    return rest if jaxpr is value else value.replace(jaxpr=rest)


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if (branch := passing_branch(eqn)) is not None:
        return _calling(branch, eqn.replace(invars=eqn.invars[1:]))
    body = called(eqn)
    if eqn.primitive.name == "custom_jvp_call" and any(map(passing_branch, opened(body)[0].eqns)):
        # This is the assertion's own derivative rule, which would assert again.
        return _calling(without_assertions(body), eqn)
    params = {key: without_assertions(own) for key, own in eqn.params.items()}
    return eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _calling(body: Any, eqn: core.JaxprEqn) -> core.JaxprEqn:
    return as_call(eqn, jax.jit(partial(jax.core.eval_jaxpr, *opened(body))))


def _same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))
