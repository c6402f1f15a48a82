"""The functions that an integrand itself differentiates."""

import jax
from jax.extend import core

from .caches import per_jaxpr
from .jaxprs import last_uses, variables
from .program import Traced, capture
from .switches_table import is_real


def differentiated(traced: Traced) -> Traced | None:
    """The values of the functions to which f applies ``jax.grad``, as a function of x; None if there are none.

    JAX names the equations that it traced under a derivative, and leaves the value in the jaxpr even if it is unused.
    """
    jaxpr = _values(traced.program.jaxpr)
    if jaxpr is None:
        return None
    return capture(
        lambda inputs, x: jax.core.eval_jaxpr(jaxpr, [], *inputs, x), traced.inputs, traced.dim, traced.dtype
    )


@per_jaxpr
def _values(jaxpr: core.Jaxpr) -> core.Jaxpr | None:
    stacks = [str(eqn.source_info.name_stack) for eqn in jaxpr.eqns]
    forward = [
        eqn for eqn, stack in zip(jaxpr.eqns, stacks, strict=True) if "jvp(" in stack and "transpose(" not in stack
    ]
    inside = [eqn for eqn, stack in zip(jaxpr.eqns, stacks, strict=True) if "jvp(" in stack]
    read = set(variables(atom for eqn in inside for atom in eqn.invars))
    ends = [var for eqn in forward for var in eqn.outvars if var not in read and is_real(var)]
    if len(forward) == len(inside) and len(ends) > 1:
        # In forward mode the tangents are among these, and may jump at a mere kink. Only a dropped end is a value.
        used = last_uses(jaxpr)
        ends = [var for var in ends if var not in used]
    if not ends:
        return None
    # An unused result is a placeholder, which cannot be read.
    named = {var: core.Var(var.aval) for var in ends if type(var) is not core.Var}
    eqns = [eqn.replace(outvars=[named.get(var, var) for var in eqn.outvars]) for eqn in jaxpr.eqns]
    outputs = [named.get(var, var) for var in ends]
    return core.Jaxpr([], jaxpr.invars, outputs, eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
