"""Moving a trace onto another device mesh.

A trace records the mesh of each array and the mesh that was current. Inside ``shard_map`` both are another, and
JAX refuses to mix them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core, linear_util
from jax.sharding import NamedSharding, PartitionSpec

from .jaxprs import is_jaxpr, opened
from .program import Traced

# Parameters that trace a custom derivative when it is asked for.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


class _Surroundings(NamedTuple):
    """What a trace records of its surroundings."""

    mesh: Any
    context: Any
    call_mesh: Any


def on_current_mesh(traced: Traced) -> Traced:
    """The same function as if it had been traced here, inside ``shard_map``."""
    program = traced.program
    names: list[Any] = [*program.jaxpr.invars, *(var for eqn in program.jaxpr.eqns for var in eqn.outvars)]
    meshes = [var.aval.sharding.mesh for var in names if type(var.aval) is jax.core.ShapedArray]
    meshes += map(_current_mesh, program.jaxpr.eqns)
    if all(mesh.empty for mesh in meshes):
        return traced
    (call,) = jax.make_jaxpr(jax.jit(lax.neg))(np.float32(0)).eqns
    surroundings = _Surroundings(jax.sharding.get_abstract_mesh(), call.ctx, call.params.get("ctx_mesh"))
    return traced._replace(
        program=replace(program, key=(program.key, surroundings.mesh), jaxpr=_rebuilt(program.jaxpr, surroundings))
    )


def _current_mesh(eqn: core.JaxprEqn) -> Any:
    """When an equation was written."""
    with eqn.ctx.manager:
        return jax.sharding.get_abstract_mesh()


def _rebuilt(closed: Any, surroundings: _Surroundings) -> Any:
    jaxpr, consts = opened(closed)
    renamed: dict[core.Var, core.Var] = {}

    def atom(old: Any) -> Any:
        aval = old.aval
        if type(aval) is jax.core.ShapedArray:
            aval = jax.core.ShapedArray(
                aval.shape,
                aval.dtype,
                aval.weak_type,
                sharding=NamedSharding(surroundings.mesh, PartitionSpec(*[None] * aval.ndim)),
            )
        if isinstance(old, core.Literal):  # whose value may carry a type of its own
            return core.Literal(np.array(old.val, aval.dtype), aval)
        return renamed.setdefault(old, type(old)(aval))

    eqns = [
        eqn.replace(
            invars=list(map(atom, eqn.invars)),
            outvars=list(map(atom, eqn.outvars)),
            params={name: _parameter(eqn, name, surroundings) for name in eqn.params},
            ctx=surroundings.context,
        )
        for eqn in jaxpr.eqns
    ]
    constants, inputs, outputs = [list(map(atom, part)) for part in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars)]
    result = core.Jaxpr(constants, inputs, outputs, eqns, jaxpr.effects, jaxpr.debug_info)
    return core.ClosedJaxpr(result, consts) if consts or closed is not jaxpr else result


def _parameter(eqn: core.JaxprEqn, name: str, surroundings: _Surroundings) -> Any:
    value = eqn.params[name]
    if is_jaxpr(value):
        return _rebuilt(value, surroundings)
    if name == "branches":
        return tuple(_rebuilt(branch, surroundings) for branch in value)
    if name in _RULES:

        def rule(*args: Any) -> tuple[Any, ...]:
            with eqn.ctx.manager:
                jaxpr, *rest = value.call_wrapped(*args)
            return _rebuilt(jaxpr, surroundings), *rest

        return linear_util.wrap_init(rule, debug_info=value.debug_info)
    if name in ("sharding", "out_sharding") and isinstance(value, NamedSharding):
        return None
    return surroundings.call_mesh if name == "ctx_mesh" else value
