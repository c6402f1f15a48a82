"""A rough price of one evaluation, read from the trace."""

import math
from functools import lru_cache
from typing import Any

from jax.extend import core

from .program import Program, Traced

# The trace does not tell how often a while loop turns. Solvers commonly take about this many steps.
_TURNS = 100


def operations(traced: Traced) -> float:
    """Arithmetic operations at one point; infinite if the function calls the host, which may do anything."""
    return _of_program(traced.program)


def calls_host(traced: Traced) -> bool:
    """Whether each point costs a call of a function outside JAX."""
    return math.isinf(operations(traced))


@lru_cache(maxsize=64)
def _of_program(program: Program) -> float:
    return _of_jaxpr(program.jaxpr)


def _of_jaxpr(jaxpr: core.Jaxpr) -> float:
    """What does not depend on the point, the last input, is done once for a whole block and so is left out."""
    varying, total = set(jaxpr.invars[-1:]), 0.0
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
            total += _of_equation(eqn)
    return total


def _of_equation(eqn: Any) -> float:
    name = eqn.primitive.name
    if name in ("pure_callback", "io_callback", "ffi_call"):
        return math.inf
    inner = [_of_equation(one) for jaxpr in core.jaxprs_in_params(eqn.params) for one in jaxpr.eqns]
    if inner:
        return sum(inner) * max(eqn.params.get("length", _TURNS if name == "while" else 1), 1)
    sizes = [math.prod(getattr(var.aval, "shape", ())) for var in (*eqn.outvars, *eqn.invars)]
    # A product of matrices takes the root of the product of its three sizes.
    return math.sqrt(math.prod(sizes)) if name == "dot_general" else max(sizes[: len(eqn.outvars)], default=0)
