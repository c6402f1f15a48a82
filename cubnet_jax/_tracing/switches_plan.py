"""Which equations of a jaxpr switch as x varies, and which inputs move their switches."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from .assertions import without_assertions
from .jaxprs import (
    FOREIGN_CALLS,
    called,
    in_function_with_poles,
    in_smooth_function,
    is_assumed_smooth,
    is_smooth_call,
    live,
    nested_equations,
    opened,
    scan_layout,
    union,
)
from .switches_table import Form, form, is_infinite, is_real, singular_form

# The marks of a value, each a bit of one integer.
VARIES = 1  # It has a slope in x.
FOREIGN = 2  # It comes from the host.
STOPPED = 4  # Its derivative in x was stopped.
FIRST_INPUT = 8  # It has a slope in the first input. Each higher bit says so of one further input.

_STEPS = frozenset({"floor", "ceil", "round", "sign"})


class Site(NamedTuple):
    """The switches of one equation. Without ``form.values`` they are known to exist, but cannot be computed."""

    form: Form
    marks: int


class Step(NamedTuple):
    eqn: Any
    sites: list[Site]  # its own, or all those inside it
    bodies: Sequence["SwitchPlan"] = ()
    foreign: bool = False  # whether it must not be run


class SwitchPlan(NamedTuple):
    closed: Any
    steps: list[Step]
    outputs: list[int]
    equality: bool  # whether floats are tested for equality, which turns a kink into a jump

    @property
    def sites(self) -> list[Site]:
        return [site for step in self.steps for site in step.sites]


def plan(jaxpr: core.Jaxpr, probed: bool) -> SwitchPlan:
    """For a jaxpr whose last input is x. With ``probed``, the singularities of smooth primitives are sites too."""
    marks = [FIRST_INPUT << i for i in range(len(jaxpr.invars) - 1)] + [VARIES]
    made = (var for eqn in jaxpr.eqns for inner in nested_equations(eqn) for var in inner.outvars)
    if not all(isinstance(var.aval, jax.core.ShapedArray) for var in made):  # Values flow through references.
        return SwitchPlan(jaxpr, [Step(None, [_hidden(union(marks))])], [], False)
    return _plan(live(without_assertions(jaxpr)), marks, probed)


def _plan(closed: Any, inputs: Sequence[int], probed: bool) -> SwitchPlan:
    jaxpr, _ = opened(closed)
    marks = {var: _kept(var, mark) for var, mark in zip(jaxpr.invars, inputs, strict=True)}
    tests = [eqn for eqn in jaxpr.eqns if eqn.primitive.name in ("eq", "ne") and any(map(is_infinite, eqn.invars))]
    tested = {id(atom) for eqn in tests for atom in eqn.invars}
    steps, equality = [], False

    def read(atom: Any) -> int:
        return marks.get(atom, 0) if isinstance(atom, core.Var) else 0

    for eqn in jaxpr.eqns:
        if not eqn.outvars:
            continue
        operands = list(map(read, eqn.invars))
        step, outputs = _step(eqn, operands, probed)
        if step.sites and in_smooth_function(eqn) and not (probed and in_function_with_poles(eqn)):
            step = Step(eqn, [])
            outputs = [union(operands)] * len(outputs)
        if eqn.primitive.name == "abs" and id(eqn.outvars[0]) in tested:  # isinf
            step = step._replace(sites=[])
        equality |= any(body.equality for body in step.bodies) or bool(union(operands) & VARIES and _equates(eqn))
        marks.update((var, _kept(var, mark)) for var, mark in zip(eqn.outvars, outputs, strict=True))
        steps.append(step)
    return SwitchPlan(closed, steps, list(map(read, jaxpr.outvars)), equality)


def _step(eqn: Any, operands: list[int], probed: bool) -> tuple[Step, list[int]]:
    """The step, and the marks of its results."""
    name, params = eqn.primitive.name, eqn.params
    joined = union(operands)
    count = len(eqn.outvars)
    if is_smooth_call(eqn):
        foreign = any(inner.primitive.name in FOREIGN_CALLS for inner in nested_equations(eqn))
        return Step(eqn, [], foreign=foreign), [joined | FOREIGN if foreign else joined] * count
    if (body := called(eqn)) is not None:
        inner = _plan(body, operands, probed)
        if is_assumed_smooth(eqn):
            outputs = [joined | marks & FOREIGN for marks in inner.outputs]
            return Step(eqn, [], [_without_sites(inner)._replace(equality=False)]), outputs
        # A rule of its own may give a slope to what has none.
        slopes = joined if name.startswith("custom") else 0
        return Step(eqn, inner.sites, [inner]), [marks | slopes for marks in inner.outputs]
    if name == "scan":
        inner = _settled(params["jaxpr"], operands, *scan_layout(eqn), probed)
        sites = [Site(one._replace(size=one.size * params["length"]), marks) for one, marks in inner.sites]
        return Step(eqn, sites, [inner]), inner.outputs
    if name == "cond":
        bodies = [_plan(branch, operands[1:], probed) for branch in params["branches"]]
        outputs = [operands[0] | union(marks) for marks in zip(*(body.outputs for body in bodies), strict=True)]
        sites = [site for body in bodies for site in body.sites]
        return Step(eqn, [_hidden(site.marks) for site in sites] if operands[0] else sites, bodies), outputs
    inside = list(nested_equations(eqn))
    if eqn.effects or any(inner.primitive.name in FOREIGN_CALLS for inner in inside):
        sites = [_hidden(joined)] if joined & VARIES else []
        return Step(eqn, sites, foreign=True), [joined | FOREIGN] * count
    if name == "while":
        return _while(eqn, operands, probed)
    if name == "stop_gradient":
        stopped = STOPPED if joined & VARIES else 0
        return Step(eqn, []), [joined & (VARIES | FOREIGN) | stopped]
    own = form(eqn)
    moving = joined  # the marks of the operands that move its switches
    if probed and (singular := singular_form(eqn)):
        own = singular
        moving = operands[1] if name == "div" else operands[0]
    sites = []
    if moving & VARIES and own is not None:
        sites = [Site(own._replace(values=None if moving & FOREIGN else own.values, result=eqn.outvars[0]), moving)]
    elif joined & VARIES:  # No switch is computed inside any other primitive.
        forms = [one for inner in inside[1:] if (one := form(inner)) and not in_smooth_function(inner)]
        sites = [_hidden(joined, any(one.jumps for one in forms))] if forms else []
    return Step(eqn, sites), [joined & FOREIGN if name in _STEPS else joined] * count


def _while(eqn: Any, operands: list[int], probed: bool) -> tuple[Step, list[int]]:
    """Its turns cannot be counted, so its switches are hidden. A clock that does not depend on x makes none."""
    tested, consts = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    body = _settled(eqn.params["body_jaxpr"], operands[tested:], consts, len(eqn.outvars), probed)
    test = _plan(eqn.params["cond_jaxpr"], [*operands[:tested], *body.outputs], probed)
    sites = [Site(one._replace(values=None, size=0), marks) for one, marks in test.sites + body.sites]
    outputs = [marks | test.outputs[0] for marks in body.outputs]
    return Step(eqn, sites, [_without_sites(test), _without_sites(body)]), outputs


def _without_sites(body: SwitchPlan) -> SwitchPlan:
    """A plan that only runs the equations."""
    steps = [step._replace(sites=[], bodies=list(map(_without_sites, step.bodies))) for step in body.steps]
    return body._replace(steps=steps)


def _settled(body: Any, operands: list[int], consts: int, carried: int, probed: bool) -> SwitchPlan:
    """The plan of a loop's body, once the marks of the carry stay as they are."""
    while True:
        inner = _plan(body, operands, probed)
        before = operands[consts : consts + carried]
        after = list(map(operator.or_, before, inner.outputs))
        if after == before:
            return inner._replace(outputs=[*after, *inner.outputs[carried:]])
        operands = [*operands[:consts], *after, *operands[consts + carried :]]


def _equates(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "convert_element_type":
        return jnp.issubdtype(eqn.params["new_dtype"], jnp.bool_)
    if name not in ("eq", "ne") or eqn.invars[0] is eqn.invars[1] or any(map(is_infinite, eqn.invars)):
        return False
    return is_real(eqn.invars[0]) and not in_smooth_function(eqn)


def _hidden(marks: int, jumps: bool = True) -> Site:
    return Site(Form(None, 0, jumps), marks)


def _kept(var: Any, marks: int) -> int:
    """Integers and booleans have no slope."""
    return marks if jnp.issubdtype(var.aval.dtype, jnp.inexact) else marks & FOREIGN
