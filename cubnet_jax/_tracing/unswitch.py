"""Moving a choice that is the same at all points out of the loop over them, where it would stop XLA from fusing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .jaxprs import opened, placeholders
from .program import Traced

# A switch is moved if a jit of this name gives its index. Its branch 0 must then serve wherever branch 1 does.
_MARK = "takes_shortcut"


def unswitched(function: Callable[[Traced], Any], traced: Traced) -> Any:
    """``function(traced)``, compiled once with a marked shortcut taken and once without."""
    jaxpr = traced.program.jaxpr
    marked = [eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "jit" and eqn.params["name"] == _MARK][:1]
    indices = [eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "clamp" and eqn.invars[1:2] == marked]
    found = [i for i, eqn in enumerate(jaxpr.eqns) if eqn.primitive.name == "cond" and eqn.invars[:1] == indices]
    if not found:
        return function(traced)
    position, eqn = found[0], jaxpr.eqns[found[0]]

    def taking(branch: int) -> Any:
        body = jax.jit(partial(jax.core.eval_jaxpr, *opened(eqn.params["branches"][branch])))
        (call,) = jax.make_jaxpr(body)(*placeholders(eqn.invars[1:])).eqns
        eqns = list(jaxpr.eqns)
        eqns[position] = eqn.replace(primitive=call.primitive, params=call.params, invars=eqn.invars[1:])
        program = replace(traced.program, key=(traced.program.key, branch), jaxpr=jaxpr.replace(eqns=eqns))
        return function(traced._replace(program=program))

    test = jaxpr.replace(eqns=jaxpr.eqns[:position], outvars=marked, debug_info=jaxpr.debug_info.with_unknown_names())
    (index,) = jax.core.eval_jaxpr(test, [], *lax.stop_gradient(traced.inputs), jnp.zeros(traced.dim, traced.dtype))
    return lax.switch(_least_in_batch(index), [partial(taking, 0), partial(taking, 1)])


@custom_vmap
def _least_in_batch(index: Array) -> Array:
    """One index for all members of a vmap, which would otherwise run both branches."""
    return index


_least_in_batch.def_vmap(lambda size, batched, index: (_least_in_batch(index.min(initial=1)), False))
