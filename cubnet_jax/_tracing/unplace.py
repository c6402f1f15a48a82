"""Taking the device mesh out of a trace.

A trace records the mesh of each array and the mesh that was current. Inside ``shard_map`` both are another, and
JAX refuses to mix them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core, linear_util
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .jaxprs import is_jaxpr, opened
from .program import Traced

# Parameters that trace a custom derivative when it is asked for.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


class _Meshless(NamedTuple):
    """What a trace without a mesh holds."""

    mesh: Any
    context: Any
    call_mesh: Any


def unplaced(traced: Traced) -> Traced:
    """The same function, for inputs that are whole on each device."""
    program = traced.program
    if all(var.aval.sharding.mesh.empty for var in program.jaxpr.invars) and jax.sharding.get_abstract_mesh().empty:  # type: ignore[attr-defined]
        return traced
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        (call,) = jax.make_jaxpr(jax.jit(lax.neg))(np.float32(0)).eqns
    meshless = _Meshless(AbstractMesh((), ()), call.ctx, call.params.get("ctx_mesh"))
    return traced._replace(program=replace(program, key=(program.key, None), jaxpr=_rebuilt(program.jaxpr, meshless)))


def _rebuilt(closed: Any, meshless: _Meshless) -> Any:
    jaxpr, consts = opened(closed)
    renamed: dict[core.Var, core.Var] = {}

    def atom(old: Any) -> Any:
        aval = old.aval
        if type(aval) is jax.core.ShapedArray:
            aval = jax.core.ShapedArray(
                aval.shape,
                aval.dtype,
                aval.weak_type,
                sharding=NamedSharding(meshless.mesh, PartitionSpec(*[None] * aval.ndim)),
            )
        if isinstance(old, core.Literal):  # whose value may carry a type of its own
            return core.Literal(np.array(old.val, aval.dtype), aval)
        return renamed.setdefault(old, type(old)(aval))

    eqns = [
        eqn.replace(
            invars=list(map(atom, eqn.invars)),
            outvars=list(map(atom, eqn.outvars)),
            params={name: _parameter(name, value, meshless) for name, value in eqn.params.items()},
            ctx=meshless.context,
        )
        for eqn in jaxpr.eqns
    ]
    names = [list(map(atom, part)) for part in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars)]
    result = core.Jaxpr(*names, eqns, jaxpr.effects, jaxpr.debug_info)
    return core.ClosedJaxpr(result, consts) if consts or closed is not jaxpr else result


def _parameter(name: str, value: Any, meshless: _Meshless) -> Any:
    if is_jaxpr(value):
        return _rebuilt(value, meshless)
    if name == "branches":
        return tuple(_rebuilt(branch, meshless) for branch in value)
    if name in _RULES:

        def rule(*args: Any) -> tuple[Any, ...]:
            jaxpr, *rest = value.call_wrapped(*args)
            return _rebuilt(jaxpr, meshless), *rest

        return linear_util.wrap_init(rule, debug_info=value.debug_info)
    if name in ("sharding", "out_sharding") and isinstance(value, NamedSharding):
        return None
    return meshless.call_mesh if name == "ctx_mesh" else value
