"""A function of one point, traced.

Compiled code is looked up by what a trace computes rather than by the identity of the function. So a changed
global is always seen, new arguments and closed-over arrays reuse the compiled code, and the function need not
be hashable.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .._base import checks
from .._base.pytree import Pytree
from .assertions import passing_branch, without_assertions
from .caches import Origin, per_jaxpr
from .fingerprint import fingerprint
from .flow import JUMPS, KINKS, MASKED, VARIES, follow
from .jaxprs import FOREIGN_CALLS, is_assumed_smooth, nested_equations, opened, placeholders
from .precision import full_precision
from .rules import describe_rules


@dataclass(frozen=True)
class Program:
    """A jaxpr from (inputs, x) to a list of arrays. All other fields follow from ``key``."""

    key: Hashable
    jaxpr: core.Jaxpr = field(compare=False)
    origin: Origin = field(compare=False)  # with which its compiled code is kept
    width: int = field(compare=False)  # entries of the largest array that depends on x
    may_jump: bool = field(compare=False)
    smooth: bool = field(compare=False)  # neither a jump nor a kink is possible
    varies: tuple[bool, ...] = field(compare=False)  # for each output: whether it depends on x
    jumping: tuple[bool, ...] = field(compare=False)  # for each output: whether it may jump
    kept: int = field(compare=False)  # roughly, the entries that a reverse pass keeps for one point
    separable: bool = field(compare=False)  # no call or loop returns both what depends on x and what does not
    singular: bool = field(compare=False)  # it may be rough where a smooth primitive is singular
    probed: bool = field(default=False, compare=False)  # whether those places count among its switches

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Every cache on the way asks for it, and the key is as long as the jaxpr."""
        return hash(self.key)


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
    def abstract(self) -> "Traced":
        """With the types of the inputs in their place, to trace a function with."""
        return self._replace(inputs=placeholders(self.program.jaxpr.invars[:-1]))

    @property
    def _x(self) -> Any:
        return self.program.jaxpr.invars[-1].aval


def capture(
    function: Callable[[Any, Array], list[Array]], values: Any, dim: int, dtype: np.dtype, around: Traced | None = None
) -> Traced:
    """Trace ``function(values, x)`` once. The leaves of ``values`` become the last inputs.

    A function of the library's ``around`` another has no derivative rules that the other's key does not tell apart.
    """
    with full_precision():
        jaxpr, consts = opened(jax.make_jaxpr(function)(values, jax.ShapeDtypeStruct((dim,), dtype)))
    jaxpr = _without_constants(jaxpr)
    inputs = [*consts, *jax.tree.leaves(values)]
    _check_indices(jaxpr)
    flow = follow(jaxpr)
    jumping = tuple(bool(marks & JUMPS) for marks in flow.outputs)
    # A traced input may be differentiated, now or after an enclosing jit has been traced.
    active = _traced_floats(inputs)
    rules: Hashable = ()
    if active:
        rules = describe_rules(jaxpr, active) if around is None else around.program
    own = Origin(fingerprint(jaxpr), on_host=_calls_host(jaxpr))
    program = Program(
        key=(own, flow, rules),
        jaxpr=jaxpr,
        origin=own if around is None else around.program.origin,
        width=flow.width,
        may_jump=any(jumping),
        smooth=not any(marks & (JUMPS | KINKS) for marks in flow.outputs),
        varies=tuple(bool(marks & VARIES) for marks in flow.outputs),
        jumping=jumping,
        kept=flow.kept,
        separable=flow.separable,
        # A comparison also switches where its operand turns infinite or NaN.
        singular=any(marks & (MASKED | JUMPS) for marks in flow.outputs),
    )
    return Traced._build(inputs=inputs, program=program)


def for_derivatives(traced: Traced) -> Traced:
    """The same function, to pass to compiled code that differentiates it in x: its key covers the rules for x."""
    program = traced.program
    rules = describe_rules(program.jaxpr, [*_traced_floats(traced.inputs), len(traced.inputs)])
    keyed = replace(program, key=(program.key, rules)) if rules else program
    return Traced._build(inputs=traced.inputs, program=keyed)


def unasserted(traced: Traced) -> Traced:
    """The same function without its assertions, to evaluate at inputs that the user has not given."""
    return transformed(traced, without_assertions)


def transformed(traced: Traced, rewrite: Callable[[core.Jaxpr], core.Jaxpr]) -> Traced:
    """The function with its jaxpr rewritten. Itself if ``rewrite`` returns the jaxpr that it is given."""
    program = traced.program
    jaxpr = _changed(program.jaxpr, rewrite)
    if jaxpr is None:
        return traced
    return traced._replace(program=replace(program, key=(program.key, rewrite), jaxpr=jaxpr))


@per_jaxpr
def _changed(jaxpr: core.Jaxpr, rewrite: Callable[[core.Jaxpr], core.Jaxpr]) -> core.Jaxpr | None:
    result = rewrite(jaxpr)
    return None if result is jaxpr else result


def assumes_smoothness(traced: Traced) -> bool:
    """Whether the function is smooth, and some of it by the user's word."""
    equations = (inner for eqn in traced.program.jaxpr.eqns for inner in nested_equations(eqn))
    return traced.program.smooth and any(map(is_assumed_smooth, equations))


def traces(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the derivative of something that has traced already exists. A shape and dtype may stand for an array."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)}

    def call(given: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(tree, [given.get(*item) for item in enumerate(leaves)]))

    try:
        jax.eval_shape(call, shapes)
    except Exception:  # A missing derivative has no common type.
        return False
    return True


def _calls_host(jaxpr: core.Jaxpr) -> bool:
    """Other than to raise the error of an assertion."""
    return any(
        eqn.primitive.name in FOREIGN_CALLS or any(map(_calls_host, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
        if passing_branch(eqn) is None
    )


def _traced_floats(inputs: list[Any]) -> list[int]:
    return [i for i, value in enumerate(inputs) if checks.is_traced(value) and jnp.issubdtype(value.dtype, jnp.inexact)]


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
                        f"f takes index {int(index)} of an axis of size {size}. Raise the dimension, or mend f."
                    )
