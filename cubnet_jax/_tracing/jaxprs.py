"""Reading jaxprs in the same way on every supported JAX."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core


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
