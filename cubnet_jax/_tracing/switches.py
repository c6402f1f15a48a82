"""The switching functions of a traced function: where one changes sign, it may kink or jump."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .jaxprs import apply, nested_equations, opened, scan_layout
from .program import Program, Traced
from .switches_plan import FIRST_INPUT, STOPPED, Plan, Step, live, plan


class Group(NamedTuple):
    """Consecutive switches that one operation makes."""

    size: int
    jumps: bool  # whether f may jump there, or else only kink
    truth: int  # their sign where a comparison holds; 0 for other operations
    inputs: frozenset[int]  # the positions in ``traced.inputs`` that move them
    singular: bool = False  # whether they are the singularities of a smooth primitive


@dataclass(frozen=True)
class Layout:
    """What is static about the switches."""

    groups: tuple[Group, ...]
    hidden: tuple[Group, ...]  # those that `switches` leaves out: in while loops, long sorts and callbacks
    elusive: bool  # whether following the switches' gradients may miss a jump
    reversible: bool  # whether `switches` has a reverse derivative

    @property
    def count(self) -> int:
        return sum(group.size for group in self.groups)

    @property
    def jumps(self) -> np.ndarray:
        """For each switch, whether f may jump there."""
        return self.each([group.jumps for group in self.groups]).astype(bool)

    def each(self, values: Sequence[Any]) -> np.ndarray:
        """From a value for each group to one for each switch."""
        return np.repeat(np.array(values), np.array([group.size for group in self.groups], int))


def layout(traced: Traced) -> Layout:
    """Describe `switches` without tracing it."""
    return _layout(traced.program)


def probed(traced: Traced) -> Traced:
    """The same function, whose switches include poles, ends of domains and branch cuts, if it may be rough there.

    No map follows these, so the switches that a rule refers to by number leave them out.
    """
    program = traced.program
    if program.probed or not program.singular:
        return traced
    wider = replace(program, key=(program.key, "probed"), probed=True)
    # A singularity may lie behind a function that has no derivative.
    return traced if _layout(wider).count <= _layout(program).count else traced._replace(program=wider)


def overruled(traced: Traced, x: Array, switch: Array) -> list[Array]:
    """The outputs, had the operation that makes a switch given another result there. For -1, none has."""
    whole = plan(traced.program.jaxpr, traced.program.probed)
    sizes = [form.size for form, _ in whole.sites if form.values]
    starts = itertools.accumulate(sizes, initial=0)
    return _run(whole, [*traced.inputs, x], traced.dtype, (switch - start for start in starts))[0]


def switches(traced: Traced, x: Array) -> Array:
    """Shape (count,), differentiable in x and in the inputs. The sides of a switch are ``s > 0`` and ``s <= 0``.

    An entry may be infinite or NaN, as in a branch that f does not take.
    """
    if not layout(traced).count:
        return jnp.zeros(0, traced.dtype)
    jaxpr, consts = _switching(traced.program.jaxpr, traced.program.probed)
    return jax.core.eval_jaxpr(jaxpr, [], *consts, *traced.inputs, x)[0]


@lru_cache(maxsize=64)
def _layout(program: Program) -> Layout:
    whole, positions = plan(program.jaxpr, program.probed), range(len(program.jaxpr.invars) - 1)
    groups: dict[bool, list[Group]] = {True: [], False: []}
    for form, marks in whole.sites:
        inputs = frozenset(i for i in positions if marks & FIRST_INPUT << i)
        group = Group(form.size, form.jumps or whole.equality, form.truth, inputs, form.singular)
        groups[form.values is None].append(group)
    elusive = any(form.values is None or form.periodic or marks & STOPPED for form, marks in whole.sites)
    names = {inner.primitive.name for eqn in program.jaxpr.eqns for inner in nested_equations(eqn)}
    if groups[False] and not names.isdisjoint(("while", "custom_vjp_call")) and not _has_slopes(program):
        return Layout((), tuple(groups[False] + groups[True]), True, False)
    return Layout(tuple(groups[False]), tuple(groups[True]), elusive, "while" not in names)


def _has_slopes(program: Program) -> bool:
    """Whether the switches have a forward derivative in x. Those behind an adaptive ODE solver may have none."""

    def slopes(*inputs: Any) -> Any:
        own, consts = _switching(program.jaxpr, program.probed)
        return jax.jacfwd(lambda x: jax.core.eval_jaxpr(own, [], *consts, *inputs[:-1], x)[0])(inputs[-1])

    try:
        jax.eval_shape(slopes, *_shapes(program.jaxpr))
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        return False
    return True


def _shapes(jaxpr: core.Jaxpr) -> list[Any]:
    avals: list[Any] = [var.aval for var in jaxpr.invars]
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]


@lru_cache(maxsize=16)
def _switching(jaxpr: core.Jaxpr, probed: bool) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr from (constants, inputs, x) to the switches, and those constants."""
    shapes = _shapes(jaxpr)

    def joined(*inputs: Any) -> Array:
        return jnp.concatenate(_run(plan(jaxpr, probed), inputs, shapes[-1].dtype)[1])

    made, consts = opened(jax.make_jaxpr(joined)(*shapes))
    names = made.debug_info.with_unknown_names()
    return live(core.Jaxpr([], [*made.constvars, *made.invars], made.outvars, made.eqns, made.effects, names)), consts


# For `overruled`: for each site that has values, in turn, the position of the switch among its own.
_Aims = Iterator[Array] | None


def _run(body: Plan, inputs: Sequence[Any], dtype: np.dtype, aims: _Aims = None) -> tuple[list[Any], list[Array]]:
    """The outputs, and a vector for each site that has values."""
    jaxpr, consts = opened(body.closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    found: list[Array] = []

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else jnp.asarray(atom.val, atom.aval.dtype)

    for step in body.steps:
        results, more = _run_step(step, list(map(read, step.eqn.invars)), jaxpr, dtype, aims)
        values.update(zip(step.eqn.outvars, results, strict=True))
        found += more
    return list(map(read, jaxpr.outvars)), found


def _run_step(
    step: Step, operands: list[Any], owner: core.Jaxpr, dtype: np.dtype, aims: _Aims
) -> tuple[list[Any], list[Array]]:
    eqn, name = step.eqn, step.eqn.primitive.name
    forms = [form for form, _ in step.sites if form.values]
    if aims is not None and not forms:
        return apply(eqn, operands, owner), []
    if step.foreign:  # No switch with values depends on it.
        return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars], []
    if not step.bodies:
        results = apply(eqn, operands, owner)
        if aims is not None:
            hit = np.arange(forms[0].size, dtype=np.int32) == next(aims)
            results = [_altered(y, hit.reshape(y.shape) if y.size == hit.size else hit.any()) for y in results]
        return results, [form.values(*operands).astype(dtype).ravel() for form in forms if form.values]
    if not step.sites and _runs_whole(step):
        return apply(eqn, operands, owner), []
    if name == "scan":
        return _scan(step, operands, dtype, aims)
    if name == "cond":
        results, found = _cond(step, operands, dtype, aims)
        return results, found if forms else []
    results, found = _run(step.bodies[0], operands, dtype, aims)
    with_rule = name == "custom_jvp_call" and aims is None and _runs_whole(step)
    return apply(eqn, operands, owner) if with_rule else results, found


def _altered(y: Array, hit: Array) -> Array:
    return jnp.where(hit, y + 1 + jnp.abs(y).astype(y.dtype) / 2 if jnp.issubdtype(y.dtype, jnp.inexact) else ~y, y)


def _taken(aims: _Aims, body: Plan) -> list[tuple[Array, int]]:
    """The next aims, one for each site of a body, with the site's size."""
    return [] if aims is None else [(next(aims), form.size) for form, _ in body.sites if form.values]


def _runs_whole(step: Step) -> bool:
    """Whether an equation stays off the host, and has a forward derivative."""
    inside = (inner for body in step.bodies for inner in body.steps)
    plain = not (step.foreign or step.eqn.effects or step.eqn.primitive.name == "custom_vjp_call")
    return plain and all(map(_runs_whole, inside))


def _scan(step: Step, operands: list[Any], dtype: np.dtype, aims: _Aims) -> tuple[list[Any], list[Array]]:
    (consts, carried), params = scan_layout(step.eqn), step.eqn.params
    turns = np.arange(params["length"], dtype=np.int32)
    each = [aim - size * turns for aim, size in _taken(aims, step.bodies[0])]

    def advance(carry: list[Any], given: tuple[list[Any], list[Array]]) -> tuple[list[Any], Any]:
        results, found = _run(step.bodies[0], [*operands[:consts], *carry, *given[0]], dtype, aims and iter(given[1]))
        return results[:carried], (results[carried:], found)

    first, rest = operands[consts : consts + carried], operands[consts + carried :]
    last, (stacked, found) = lax.scan(advance, first, (rest, each), length=params["length"], reverse=params["reverse"])
    return [*last, *stacked], [part.ravel() for part in found]


def _cond(step: Step, operands: list[Any], dtype: np.dtype, aims: _Aims) -> tuple[list[Any], list[Array]]:
    """The switches of a branch that is not taken are -1."""
    idle = [[np.full(form.size, -1, dtype) for form, _ in body.sites if form.values] for body in step.bodies]
    each = [[aim for aim, _ in _taken(aims, body)] for body in step.bodies]

    def branch(index: int, *inputs: Any) -> tuple[list[Any], list[Any]]:
        results, found = _run(step.bodies[index], inputs, dtype, aims and iter(each[index]))
        return results, list(itertools.chain(*idle[:index], found, *idle[index + 1 :]))

    return lax.switch(operands[0], [partial(branch, index) for index in range(len(idle))], *operands[1:])
