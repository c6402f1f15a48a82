"""The user's function, traced.

Every call traces ``f`` afresh, once, and compiled code is looked up by what the trace computes rather than
by the identity of ``f``. So a changed global is always seen, new ``args`` and closed-over arrays reuse the
compiled code, and ``f`` need not be hashable.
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

from . import _checks
from ._fingerprint import CUSTOM_RULES, describe, fingerprint, nested_equations
from ._measures import MeasureLike, cube_map
from ._pytree import Pytree

# Primitives through which a function of x can jump, and those through which it can have a kink.
_JUMPS = frozenset(
    {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin", "atan2"}
    | {"lt_to", "le_to", "sort", "top_k", "pure_callback", "ffi_call"}
)
_KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"})


@dataclass(frozen=True)
class Program:
    """What is static about an integrand. The jaxpr maps (constants, arguments, x) to the output leaves."""

    key: Hashable
    tree: Any
    jaxpr: core.Jaxpr = field(compare=False)
    width: int = field(compare=False)  # entries of the largest array that depends on x
    weighted: bool = field(compare=False)  # whether a measure's weight multiplies f
    may_jump: bool = field(compare=False)
    smooth: bool = field(compare=False)  # neither a jump nor a kink is possible
    discrete: tuple[bool, ...] = field(compare=False)  # for each leaf: integer or boolean, and varying
    eps: tuple[float, ...] = field(compare=False)  # for each leaf: the relative rounding unit


class Integrand(Pytree):
    """``x -> weight * f(map(x), *args)`` on the unit cube, with every output leaf made inexact."""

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

    def unflatten(self, leaves: list[Array]) -> Any:
        return jax.tree.unflatten(self.program.tree, leaves)


def trace(f: Callable[..., Any], dim: int, dtype: np.dtype, args: Any, measure: MeasureLike | None) -> Integrand:
    """Trace ``f`` at one point of the cube."""
    if not callable(f):
        raise TypeError(f"f must be a function of one point, f(x, *args), got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(a,).")
    mapping = None if measure is None else cube_map(measure, dim)
    leaves, _ = jax.tree.flatten((f, args))
    floats = (jax.Array, np.ndarray, np.inexact, float, complex)
    try:
        try:
            return _trace(f, dim, dtype, args, mapping, (*floats, int, np.integer, np.bool_))
        except (TypeError, IndexError):
            # An integer or flag may set a shape or pick a branch, which a traced value cannot.
            if not any(isinstance(leaf, int | np.integer | np.bool_) for leaf in leaves):
                raise
        return _trace(f, dim, dtype, args, mapping, floats)
    except Exception as error:
        error.add_note(
            f"cubnet_jax traces f(x, *args) at one point x of shape ({dim},), the dimension of the net. "
            "Write f with jax.numpy, and branch on x with jnp.where."
        )
        raise


def _trace(
    f: Callable[..., Any], dim: int, dtype: np.dtype, args: Any, mapping: Any, traced_types: tuple[type, ...]
) -> Integrand:
    leaves, tree = jax.tree.flatten((f, args))
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, traced_types)}
    dtypes: list[np.dtype] = []

    def on_cube(values: list[Any], x: Array) -> Any:
        given = dict(zip(traced, values, strict=True))
        function, arguments = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        x, weight = (x, None) if mapping is None else mapping(x)
        outputs, structure = jax.tree.flatten(function(x, *arguments))
        if not outputs:
            raise TypeError("f returned no array. Is its return statement missing?")
        outputs = list(map(jnp.asarray, outputs))
        dtypes.extend(y.dtype for y in outputs)
        return jax.tree.unflatten(structure, [_inexact(output, weight, dtype) for output in outputs])

    values = list(traced.values())
    closed, shapes = jax.make_jaxpr(on_cube, return_shape=True)(values, jax.ShapeDtypeStruct((dim,), dtype))
    jaxpr, inputs = _without_constants(closed.jaxpr), [*closed.consts, *values]
    _check_indices(jaxpr)
    varying, equations = _downstream(jaxpr)
    may_jump = any(map(_may_jump, equations))
    eps = [jnp.finfo(own if jnp.issubdtype(own, jnp.inexact) else dtype).eps for own in dtypes]
    discrete = [
        not jnp.issubdtype(own, jnp.inexact) and isinstance(var, core.Var) and var in varying
        for own, var in zip(dtypes, jaxpr.outvars, strict=True)
    ]
    program = Program(
        key=(fingerprint(jaxpr), _derivative_key(jaxpr, inputs)),
        tree=jax.tree.structure(shapes),
        jaxpr=jaxpr,
        width=max(_size(var) for var in [*varying, *jaxpr.outvars, *(v for e in equations for v in e.outvars)]),
        weighted=mapping is not None,
        may_jump=may_jump,
        smooth=not may_jump and not any(eqn.primitive.name in _KINKS for eqn in equations),
        discrete=tuple(discrete),
        eps=tuple(max(float(e), float(np.finfo(dtype).eps)) for e in eps),
    )
    return Integrand._build(inputs=inputs, program=program)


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


def _inexact(y: Array, weight: Any, dtype: np.dtype) -> Array:
    """A leaf in the dtype that it is summed in, times the measure's weight."""
    if not jnp.issubdtype(y.dtype, jnp.inexact) or (y.weak_type and not jnp.iscomplexobj(y)):
        y = y.astype(dtype)
    else:
        y = y.astype(y.dtype if y.dtype.itemsize >= 4 else np.float32)
    return y if weight is None else y * jnp.asarray(weight).astype(y.dtype)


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
    active = [i for i, v in enumerate(inputs) if _checks.is_traced(v) and jnp.issubdtype(v.dtype, jnp.inexact)]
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
