"""Whether integer arguments may be inputs of compiled code, where they have a fixed width and other operators."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .jaxprs import called, jax_function, last_uses, opened, variables
from .program import Traced

# On integers these do as Python's operators do, short of overflow. Each gives a bound on its result's size.
_EXACT: dict[str, Any] = {"mul": math.prod} | dict.fromkeys(("add", "sub", "neg", "abs", "max", "min"), sum)
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
# No operator of Python's leads to these, so f has handed its integer to JAX.
_HANDED = frozenset({"broadcast_in_dim", "reshape", "random_seed"})


def keeps_integers(traced: Traced, positions: Sequence[int]) -> bool:
    """Whether the function computes what it would from the integers at these positions of its inputs themselves.

    They are followed until they meet an array or become floats. From there on JAX's rules hold either way.
    """
    jaxpr = traced.program.jaxpr
    sizes = {jaxpr.invars[i]: abs(int(traced.inputs[i])) for i in positions}
    # One that is not read may have been asked for its type.
    if not set(last_uses(jaxpr)).issuperset(sizes) or not all(_fits(var, size) for var, size in sizes.items()):
        return False
    for eqn in jaxpr.eqns:
        operands, name = variables(eqn.invars), eqn.primitive.name
        if not any(var in sizes for var in operands):
            continue
        alone = all(var in sizes for var in operands)
        body = called(eqn)
        if any(True for _ in core.jaxprs_in_params(eqn.params)):
            # A loop or a function of the user's may close over the integer, and do anything to it.
            if alone or body is None or not jax_function(opened(body)[0].debug_info):
                return False
        elif alone and name not in _HANDED and not _is_inexact(eqn.outvars[0]):
            size = _size(eqn, [sizes[a] if isinstance(a, core.Var) else abs(int(a.val)) for a in eqn.invars])
            if size is None or not _fits(eqn.outvars[0], size):
                return False
            sizes[eqn.outvars[0]] = size
    return True


def _size(eqn: Any, operands: list[int]) -> int | None:
    """A bound on the size of the result, if it is sure to be Python's. Flags add and invert otherwise in JAX."""
    name = eqn.primitive.name
    if name in _COMPARISONS:
        return 1
    if name in ("select_n", "convert_element_type"):
        return max(operands)
    if any(atom.aval.dtype == bool for atom in eqn.invars):
        return None
    if name == "integer_pow" and eqn.params["y"] >= 0:
        return operands[0] ** eqn.params["y"]
    return _EXACT[name](operands) if name in _EXACT else None


def _is_inexact(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


def _fits(var: Any, size: int) -> bool:
    return var.aval.dtype == bool or (var.aval.dtype.kind == "i" and size <= np.iinfo(var.aval.dtype).max)
