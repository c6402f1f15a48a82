"""Following x through a jaxpr and the calls, loops and branches inside it."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from .assertions import passing_branch
from .jaxprs import (
    MEMBERS,
    called,
    entries,
    in_function_with_poles,
    in_smooth_function,
    is_assumed_smooth,
    is_smooth_call,
    last_uses,
    nested_equations,
    opened,
    scan_layout,
    union,
    variables,
)
from .primitives import JUMP, KINK, NONE, roughness

# The marks of a value, each a bit of one integer.
VARIES = 1  # It depends on x.
JUMPS = 2  # It may jump as x varies.
KINKS = 4  # It may have a kink.
POLES = 8  # It may have a pole.
MASKED = 16  # It may be rough, though finite, at a singularity of a smooth primitive, as arctan(1 / x) is.

_MARKS = {NONE: 0, KINK: KINKS, JUMP: JUMPS}
# These have a finite limit at infinity, at one end or both.
_SATURATING = frozenset(
    {"atan", "atanpi", "tanh", "logistic", "erf", "erfc", "exp", "exp2", "expm1", "exp2m1", "igamma", "igammac"}
)


class Flow(NamedTuple):
    outputs: tuple[int, ...]  # the marks of each output
    width: int  # entries of the largest array that depends on x
    kept: int  # entries that depend on x and that a reverse pass may keep
    rebuilt: int = 0  # the most that a checkpoint recomputes at once, on top of those
    separable: bool = True  # no equation has both results that depend on x and used results that do not


def follow(jaxpr: core.Jaxpr) -> Flow:
    """The flow from the last input, x."""
    flow = _through(jaxpr, [0] * (len(jaxpr.invars) - 1) + [VARIES])
    width = max(flow.width, *map(entries, [jaxpr.invars[-1], *jaxpr.outvars]))
    return flow._replace(width=width, kept=max(flow.kept + flow.rebuilt, width), rebuilt=0)


def _through(closed: Any, inputs: Sequence[int]) -> Flow:
    jaxpr, _ = opened(closed)
    marks = dict(zip(jaxpr.invars, inputs, strict=True))
    used = last_uses(jaxpr)
    width = kept = rebuilt = 0
    separable = True
    squares: set[core.Var] = set()
    signs = {eqn.outvars[0]: eqn.invars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "sign"}

    def read(atom: Any) -> int:
        return marks.get(atom, 0) if isinstance(atom, core.Var) else 0

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if not any(operands):
            continue
        if eqn.primitive.name == "lt" and in_smooth_function(eqn):
            # With weights, logsumexp tests the sign of its sum only to return NaN.
            operands = [read(signs.get(var, var)) for var in variables(eqn.invars)]
        references = [var for var in variables(eqn.invars) if not isinstance(var.aval, jax.core.ShapedArray)]
        step = _opaque(eqn, operands) if references else _step(eqn, operands)
        if union(step.outputs) & ~union(operands) & (JUMPS | KINKS) and in_smooth_function(eqn):
            own = _smoothly(operands) | (POLES if in_function_with_poles(eqn) else 0)
            step = step._replace(outputs=tuple(own if found else 0 for found in step.outputs))
        if _keeps_square(eqn, squares):
            squares.update(eqn.outvars)
        elif eqn.primitive.name in ("sqrt", "rsqrt", "cbrt", "pow") and not squares.isdisjoint(variables(eqn.invars)):
            step = step._replace(outputs=(step.outputs[0] | MASKED,))
        marks.update(zip(eqn.outvars, step.outputs, strict=True))
        marks.update(dict.fromkeys(references, union([*operands, *step.outputs])))
        width = max([width, step.width, *(entries(var) for var in eqn.outvars if marks[var])])
        kept += step.kept
        rebuilt = max(rebuilt, step.rebuilt)
        separable &= all(marks[var] for var in eqn.outvars if var in used)
        separable &= step.separable or eqn.primitive.name != "jit"
    return Flow(tuple(map(read, jaxpr.outvars)), width, kept, rebuilt, separable)


def _step(eqn: Any, operands: list[int]) -> Flow:
    name, params = eqn.primitive.name, eqn.params
    if is_smooth_call(eqn):
        return Flow((_smoothly(operands),) * len(eqn.outvars), 0, sum(map(entries, eqn.outvars)))
    if (branch := passing_branch(eqn)) is not None:
        return _through(branch, operands[1:])
    if (body := called(eqn)) is not None:
        flow = _through(body, operands)
        if is_assumed_smooth(eqn):
            return flow._replace(outputs=tuple(_smoothly(operands) if marks else 0 for marks in flow.outputs))
        if name in ("remat2", "checkpoint"):
            saved = sum(entries(atom) for atom, marks in zip(eqn.invars, operands, strict=True) if marks)
            return flow._replace(kept=saved, rebuilt=flow.kept + flow.rebuilt)
        return flow
    if name == "scan":
        consts, carried = scan_layout(eqn)
        flow = _loop(params["jaxpr"], operands, consts, carried)
        return flow._replace(kept=params["length"] * flow.kept)
    if name == "while":
        tested, consts = params["cond_nconsts"], params["body_nconsts"]
        flow = _loop(params["body_jaxpr"], operands[tested:], consts, len(eqn.outvars))
        test = _through(params["cond_jaxpr"], [*operands[:tested], *flow.outputs])
        outputs = tuple(marks | test.outputs[0] for marks in flow.outputs)
        if test.outputs[0]:  # The number of steps depends on x, and with it all that the loop carries.
            flow = _through(params["body_jaxpr"], [*operands[tested : tested + consts], *outputs])
        return flow._replace(outputs=outputs, width=max(flow.width, test.width))
    if name == MEMBERS:  # An inner integral is as rough as its integrand. Its bound and its status jump.
        inner = params["task"].program.jaxpr
        flow = _through(inner, [*operands[: len(inner.invars) - 1], VARIES])
        smooth, own = params["task"].differentiable, union([*operands, *flow.outputs])
        return Flow(tuple(own if flag else own | JUMPS for flag in smooth), flow.width, 0)
    if name == "cond":
        flows = [_through(branch, operands[1:]) for branch in params["branches"]]
        outputs = tuple(operands[0] | union(marks) for marks in zip(*(f.outputs for f in flows), strict=True))
        return Flow(outputs, max(f.width for f in flows), sum(f.kept for f in flows), max(f.rebuilt for f in flows))
    return _opaque(eqn, operands)


def _smoothly(operands: list[int]) -> int:
    """The marks of a smooth function of these. It may have a finite limit at a pole."""
    joined = union(operands)
    return joined | MASKED if joined & POLES else joined


def _loop(body: Any, operands: list[int], consts: int, carried: int) -> Flow:
    """The flow through one step, once the marks of the carry have settled."""
    while True:
        flow = _through(body, operands)
        before = operands[consts : consts + carried]
        after = list(map(operator.or_, before, flow.outputs))
        if after == before:
            return flow._replace(outputs=(*after, *flow.outputs[carried:]))
        operands = [*operands[:consts], *after, *operands[consts + carried :]]


def _opaque(eqn: Any, operands: list[int]) -> Flow:
    """Any other equation: each result may depend on each operand, by way of all the equations inside."""
    equations = list(nested_equations(eqn))
    marks = union([*operands, *(_roughness(inner, i) for inner in equations[1:] for i in range(len(inner.outvars)))])
    marks |= _singularity(eqn, operands)
    outputs = tuple(marks | _MARKS[roughness(eqn, i)] for i in range(len(eqn.outvars)))
    width = max((entries(var) for inner in equations for var in inner.outvars), default=0)
    return Flow(outputs, width, sum(map(entries, eqn.outvars)))


def _roughness(eqn: Any, result: int) -> int:
    """Of an equation inside another."""
    marks = _MARKS[roughness(eqn, result)]
    return 0 if marks and in_smooth_function(eqn) else marks


def _singularity(eqn: Any, operands: list[int]) -> int:
    """Whether an equation may make a pole, or make one finite."""
    name, joined = eqn.primitive.name, union(operands)
    pole = POLES | MASKED if joined & KINKS else POLES  # 0 / 0 along a kink is a jump
    if name == "div" and operands[1]:
        return 0 if in_smooth_function(eqn) else pole
    if name in ("tan", "tanpi", "rsqrt", "pow") or (name == "integer_pow" and eqn.params["y"] < 0):
        return pole
    if joined & POLES and (name in _SATURATING or roughness(eqn)):
        return MASKED
    return 0


def _keeps_square(eqn: Any, squares: set[core.Var]) -> bool:
    """Whether each entry of the result is the square of one number, so that its root has a kink."""
    name, operands = eqn.primitive.name, variables(eqn.invars)
    if name in ("reduce_sum", "reshape", "squeeze"):
        return squares.issuperset(operands) and entries(eqn.invars[0]) == entries(eqn.outvars[0])
    if name == "mul":
        return eqn.invars[0] is eqn.invars[1] or not squares.isdisjoint(operands)
    return name == "square" or (name == "integer_pow" and eqn.params["y"] % 2 == 0)
