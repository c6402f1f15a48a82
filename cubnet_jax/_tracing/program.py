"""A function of one point, traced.

Compiled code is looked up by what a trace computes rather than by the identity of the function. So a changed
global is always seen, new arguments and closed-over arrays reuse the compiled code, and the function need not
be hashable.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .._base import checks
from .._base.pytree import Pytree
from .fingerprint import CUSTOM_RULES, describe, fingerprint
from .jaxprs import nested_equations, opened

# Primitives through which a function of x can jump, and those through which it can have a kink.
_JUMPS = frozenset(
    {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin", "atan2"}
    | {"lt_to", "le_to", "sort", "top_k", "pure_callback", "ffi_call"}
)
_KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"})


@dataclass(frozen=True)
class Program:
    """A jaxpr from (inputs, x) to a list of arrays. All other fields follow from ``key``."""

    key: Hashable
    jaxpr: core.Jaxpr = field(compare=False)
    width: int = field(compare=False)  # entries of the largest array that depends on x
    may_jump: bool = field(compare=False)
    smooth: bool = field(compare=False)  # neither a jump nor a kink is possible
    varies: tuple[bool, ...] = field(compare=False)  # for each output: whether it depends on x


class Traced(Pytree):
    """A function from a point x, shape (dim,), to a list of arrays. Its leaves are all other arrays it reads."""

    _leaves = ("inputs",)
    _static = ("program",)

    inputs: list[Any]
    program: Program

    def __call__(self, x: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.program.jaxpr, [], *self.inputs, x)

    @property
    def dim(self) -> int:
        return self._x.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self._x.dtype

    @property
    def outputs(self) -> list[Any]:
        """Shape and dtype of each output leaf."""
        return [var.aval for var in self.program.jaxpr.outvars]

    @property
    def _x(self) -> Any:
        return self.program.jaxpr.invars[-1].aval


def capture(function: Callable[[Any, Array], list[Array]], values: Any, dim: int, dtype: np.dtype) -> Traced:
    """Trace ``function(values, x)`` once. The leaves of ``values`` become the last inputs."""
    jaxpr, consts = opened(jax.make_jaxpr(function)(values, jax.ShapeDtypeStruct((dim,), dtype)))
    jaxpr, inputs = _without_constants(jaxpr), [*consts, *jax.tree.leaves(values)]
    _check_indices(jaxpr)
    varying, equations = _downstream(jaxpr)
    may_jump = any(map(_may_jump, equations))
    program = Program(
        key=(fingerprint(jaxpr), _derivative_key(jaxpr, inputs)),
        jaxpr=jaxpr,
        width=max(_size(var) for var in [*varying, *jaxpr.outvars, *(v for e in equations for v in e.outvars)]),
        may_jump=may_jump,
        smooth=not may_jump and not any(eqn.primitive.name in _KINKS for eqn in equations),
        varies=tuple(isinstance(var, core.Var) and var in varying for var in jaxpr.outvars),
    )
    return Traced._build(inputs=inputs, program=program)


def _without_constants(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The constants become leading inputs. A jaxpr may hold their values, which a cache must not keep alive."""
    names = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def _check_indices(jaxpr: core.Jaxpr) -> None:
    """Refuse ``x[7]`` in four dimensions, which JAX would silently read as ``x[3]``."""
    # A constant index i appears as select_n(i < 0, i, i + size), the start of a dynamic_slice.
    tested, written = {}, {}
    for eqn in (inner for outer in jaxpr.eqns for inner in nested_equations(outer)):
        name, first = eqn.primitive.name, next(iter(eqn.invars), None)
        if name == "lt" and all(isinstance(atom, core.Literal) for atom in eqn.invars):
            tested[id(eqn.outvars[0])] = cast(core.Literal, first).val
        elif name == "select_n" and id(first) in tested:
            written[id(eqn.outvars[0])] = tested[id(first)]
        elif name == "dynamic_slice":
            for size, start in zip(cast(Any, first).aval.shape, eqn.invars[1:], strict=True):
                index = written.get(id(start))
                if index is not None and not -size <= index < size:
                    raise IndexError(
                        f"f takes index {index} of an axis of size {size}. Raise the dimension, or mend f."
                    )


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _downstream(jaxpr: core.Jaxpr) -> tuple[set[core.Var], list[core.JaxprEqn]]:
    """The variables that depend on x, and the equations that make them, nested ones included."""
    varying = {jaxpr.invars[-1]}
    equations: list[core.JaxprEqn] = []
    for eqn in jaxpr.eqns:
        if any(isinstance(var, core.Var) and var in varying for var in eqn.invars):
            varying.update(eqn.outvars)
            if eqn.params.get("name") != "normal_quantile":
                equations.extend(nested_equations(eqn))
    return varying, equations


def _may_jump(eqn: Any) -> bool:
    """Whether an equation can step as a real input varies. Comparing indices cannot."""
    name = eqn.primitive.name
    truncates = name == "convert_element_type" and not jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact)
    return (truncates or name in _JUMPS) and any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in eqn.invars)


def _derivative_key(jaxpr: core.Jaxpr, inputs: list[Any]) -> Hashable:
    """Tell apart functions that differ only in a custom derivative rule, if they may be differentiated."""
    names = {inner.primitive.name for eqn in jaxpr.eqns for inner in nested_equations(eqn)}
    active = [i for i, v in enumerate(inputs) if checks.is_traced(v) and jnp.issubdtype(v.dtype, jnp.inexact)]
    if not active or names.isdisjoint(CUSTOM_RULES):
        return None

    def pullback(*values: Any) -> Any:
        def outputs(*chosen: Any) -> list[Array]:
            given = dict(zip(active, chosen, strict=True))
            merged = [given.get(i, value) for i, value in enumerate(values)]
            return jax.core.eval_jaxpr(jaxpr, [], *merged)

        primal, backward = jax.vjp(outputs, *(values[i] for i in active))
        return backward(primal)

    x: Any = jaxpr.invars[-1].aval
    try:
        return describe(jax.make_jaxpr(pullback)(*inputs, jax.ShapeDtypeStruct(x.shape, x.dtype)))
    except Exception:  # No reverse rule to compare, which is no fault unless one is asked for: share nothing.
        return object()
