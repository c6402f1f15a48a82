"""Scans that take several short steps at a time, for an accelerator.

Each turn of a loop there is a launch, which reads and writes what is carried for all points. Within a group of steps
that stays in registers, and a reverse pass keeps only the start of each group.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from .flow import follow
from .jaxprs import as_call, nested_equations, opened, rewritten, scan_layout
from .program import Traced, transformed
from .vectorize import is_elementary

# The equations in a group, beyond which it takes long to compile.
_MOST_EQUATIONS = 192


def with_grouped_steps(traced: Traced) -> Traced:
    """The same function."""
    grouped = transformed(traced, _grouped_steps)
    if grouped is traced:
        return traced
    return grouped._replace(program=replace(grouped.program, kept=follow(grouped.program.jaxpr).kept))


def _grouped_steps(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return rewritten(jaxpr, _equation)


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn | None:
    if eqn.primitive.name != "scan" or eqn.params["unroll"] != 1:
        return None
    body = opened(eqn.params["jaxpr"])[0]
    equations = sum(1 for _ in nested_equations(eqn))
    size = min(math.isqrt(eqn.params["length"]), _MOST_EQUATIONS // equations)
    return as_call(eqn, jax.jit(partial(_in_groups, eqn, size))) if size > 1 and is_elementary(body) else None


def _in_groups(eqn: core.JaxprEqn, size: int, *operands: Any) -> list[Any]:
    consts, carried = scan_layout(eqn)
    carry = list(operands[consts : consts + carried])
    length = eqn.params["length"]
    whole = length // size * size  # the steps that lie in full groups

    def in_order(stacks: Any) -> list[Any]:
        return [jnp.flip(one, 0) if eqn.params["reverse"] else one for one in stacks]

    def steps(count: int, carry: list[Any], xs: list[Any]) -> tuple[list[Any], list[Any]]:
        ys = []
        for i in range(count):
            results = jax.core.eval_jaxpr(*opened(eqn.params["jaxpr"]), *operands[:consts], *carry, *(x[i] for x in xs))
            carry = results[:carried]
            ys.append(results[carried:])
        return carry, [jnp.stack(parts) for parts in zip(*ys, strict=True)]

    xs = in_order(operands[consts + carried :])
    grouped = [x[:whole].reshape(whole // size, size, *x.shape[1:]) for x in xs]
    carry, ys = lax.scan(jax.checkpoint(partial(steps, size), prevent_cse=False), carry, grouped, whole // size)
    ys = [y.reshape(whole, *y.shape[2:]) for y in ys]
    if whole < length:
        carry, rest = steps(length - whole, carry, [x[whole:] for x in xs])
        ys = [jnp.concatenate(parts) for parts in zip(ys, rest, strict=True)]
    return [*carry, *in_order(ys)]
