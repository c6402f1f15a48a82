"""The switching functions of a traced function: where one changes sign, it may kink or jump."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .caches import per_jaxpr, per_program
from .distances import singular_orders
from .jaxprs import apply, live, nested_equations, opened, placeholders, scan_layout
from .joins import joined_comparisons
from .program import Program, Traced
from .switches_plan import FIRST_INPUT, STOPPED, Step, SwitchPlan, plan
from .switches_table import Form


class Group(NamedTuple):
    """Consecutive switches that one operation makes."""

    size: int
    jumps: bool  # whether f may jump there, or else only kink
    truth: int  # their sign where a comparison holds; 0 for other operations
    inputs: frozenset[int]  # the positions in ``traced.inputs`` that move them
    singular: bool = False  # whether they are the singularities of a smooth primitive
    order: float = 1  # the first derivative that their motion may spoil


@dataclass(frozen=True)
class SwitchLayout:
    """What is static about the switches."""

    groups: tuple[Group, ...]
    hidden: tuple[Group, ...]  # those that `switches` leaves out: in while loops, long sorts and callbacks
    elusive: bool  # whether following the switches' gradients may miss a jump
    reversible: bool  # whether `switches` has a reverse derivative
    has_distances: bool = False  # whether a smooth primitive is singular where its operand touches zero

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


def layout(traced: Traced) -> SwitchLayout:
    """Describe `switches` without tracing it."""
    return _layout(traced.program)


def is_singular(traced: Traced) -> bool:
    """Whether f, or a derivative in its inputs, may be rough where a smooth primitive is singular."""
    return traced.program.singular or layout(traced).has_distances


def probed(traced: Traced) -> Traced:
    """The same function, whose switches include poles, ends of domains and branch cuts, if it may be rough there.

    No map follows these, so the switches that a rule refers to by number leave them out.
    """
    program = traced.program
    if program.probed or not is_singular(traced):
        return traced
    wider = replace(program, key=(program.key, "probed"), probed=True)
    # A singularity may lie behind a function that has no derivative.
    narrow, wide = _layout(program), _layout(wider)
    gains = wide.count > narrow.count or (wide.count == narrow.count and len(wide.hidden) > len(narrow.hidden))
    return traced._replace(program=wider) if gains else traced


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


@per_program
def _layout(program: Program) -> SwitchLayout:
    whole = plan(program.jaxpr, program.probed)
    positions = range(len(program.jaxpr.invars) - 1)
    computed: list[Group] = []
    hidden: list[Group] = []
    distances = {} if program.singular else singular_orders(whole.closed)
    order = _orders(program, whole, distances)
    for form, marks in whole.sites:
        inputs = frozenset(i for i in positions if marks & FIRST_INPUT << i)
        group = Group(form.size, form.jumps or whole.equality, form.truth, inputs, form.singular, order(form))
        if form.values is None:
            hidden.append(group)
        else:
            computed.append(group)
    elusive = any(form.values is None or form.periodic or marks & STOPPED for form, marks in whole.sites)
    names = {inner.primitive.name for eqn in program.jaxpr.eqns for inner in nested_equations(eqn)}
    if computed and not names.isdisjoint(("while", "custom_vjp_call")) and not _has_slopes(program):
        return SwitchLayout((), tuple(computed + hidden), elusive=True, reversible=False, has_distances=bool(distances))
    return SwitchLayout(tuple(computed), tuple(hidden), elusive, "while" not in names, bool(distances))


def _orders(program: Program, whole: SwitchPlan, distances: dict[core.Var, int]) -> Callable[[Form], float]:
    """`Group.order`, for the form of any site."""
    joined = joined_comparisons(whole.closed) if any(form.truth for form, _ in whole.sites) else set()

    def order(form: Form) -> float:
        if form.singular:
            return 1 if program.singular else distances.get(form.result, math.inf)
        jumps = form.jumps and not (form.values and form.result in joined)
        return 1 if jumps or whole.equality else 2

    return order


def _has_slopes(program: Program) -> bool:
    """Whether the switches have a forward derivative in x. Those behind an adaptive ODE solver may have none."""

    def slopes(*inputs: Any) -> Any:
        own, consts = _switching(program.jaxpr, program.probed)
        return jax.jacfwd(lambda x: jax.core.eval_jaxpr(own, [], *consts, *inputs[:-1], x)[0])(inputs[-1])

    try:
        jax.eval_shape(slopes, *placeholders(program.jaxpr.invars))
    except Exception:  # f has traced already, so only its derivative is missing, which has no common type.
        return False
    return True


@per_jaxpr
def _switching(jaxpr: core.Jaxpr, probed: bool) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr from (constants, inputs, x) to the switches, and those constants."""
    shapes = placeholders(jaxpr.invars)

    def joined(*inputs: Any) -> Array:
        return jnp.concatenate(_run(plan(jaxpr, probed), inputs, shapes[-1].dtype)[1])

    made, consts = opened(jax.make_jaxpr(joined)(*shapes))
    names = made.debug_info.with_unknown_names()
    return live(core.Jaxpr([], [*made.constvars, *made.invars], made.outvars, made.eqns, made.effects, names)), consts


# For each site that has values, in turn, the offset of the overruled switch from the first of the site. It is in range
# at one site only. None if no switch is overruled.
_Offsets = Iterator[Array] | None


def _run(
    body: SwitchPlan, inputs: Sequence[Any], dtype: np.dtype, offsets: _Offsets = None
) -> tuple[list[Any], list[Array]]:
    """The outputs, and a vector for each site that has values."""
    jaxpr, consts = opened(body.closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    found: list[Array] = []

    def read(atom: Any) -> Any:
        return values[atom] if isinstance(atom, core.Var) else jnp.asarray(atom.val, atom.aval.dtype)

    for step in body.steps:
        results, more = _run_step(step, list(map(read, step.eqn.invars)), jaxpr, dtype, offsets)
        values.update(zip(step.eqn.outvars, results, strict=True))
        found += more
    return list(map(read, jaxpr.outvars)), found


def _run_step(
    step: Step, operands: list[Any], owner: core.Jaxpr, dtype: np.dtype, offsets: _Offsets
) -> tuple[list[Any], list[Array]]:
    eqn, name = step.eqn, step.eqn.primitive.name
    forms = [form for form, _ in step.sites if form.values]
    if offsets is not None and not forms:
        return apply(eqn, operands, owner), []
    if step.foreign:  # No switch with values depends on it.
        return [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars], []
    if not step.bodies:
        results = apply(eqn, operands, owner)
        if offsets is not None:
            hit = np.arange(forms[0].size, dtype=np.int32) == next(offsets)
            results = [_altered(y, hit.reshape(y.shape) if y.size == hit.size else hit.any()) for y in results]
        return results, [form.values(*operands).astype(dtype).ravel() for form in forms if form.values]
    if not step.sites and _runs_whole(step):
        return apply(eqn, operands, owner), []
    if name == "while":
        return _while(step, operands, dtype), []
    if name == "scan":
        return _scan(step, operands, dtype, offsets)
    if name == "cond":
        results, found = _cond(step, operands, dtype, offsets)
        return results, found if forms else []
    results, found = _run(step.bodies[0], operands, dtype, offsets)
    with_rule = name == "custom_jvp_call" and offsets is None and _runs_whole(step)
    return apply(eqn, operands, owner) if with_rule else results, found


def _altered(y: Array, hit: Array) -> Array:
    return jnp.where(hit, y + 1 + jnp.abs(y).astype(y.dtype) / 2 if jnp.issubdtype(y.dtype, jnp.inexact) else ~y, y)


def _taken(offsets: _Offsets, body: SwitchPlan) -> list[tuple[Array, int]]:
    """The next offsets, one for each site of a body, with the site's size."""
    return [] if offsets is None else [(next(offsets), form.size) for form, _ in body.sites if form.values]


def _runs_whole(step: Step) -> bool:
    """Whether an equation stays off the host, and has a forward derivative."""
    inside = (inner for body in step.bodies for inner in body.steps)
    plain = not (step.foreign or step.eqn.effects or step.eqn.primitive.name == "custom_vjp_call")
    return plain and all(map(_runs_whole, inside))


def _scan(step: Step, operands: list[Any], dtype: np.dtype, offsets: _Offsets) -> tuple[list[Any], list[Array]]:
    consts, carried = scan_layout(step.eqn)
    params = step.eqn.params
    turns = np.arange(params["length"], dtype=np.int32)
    each = [offset - size * turns for offset, size in _taken(offsets, step.bodies[0])]

    def advance(carry: list[Any], given: tuple[list[Any], list[Array]]) -> tuple[list[Any], Any]:
        slices, own = given
        inner = None if offsets is None else iter(own)
        results, found = _run(step.bodies[0], [*operands[:consts], *carry, *slices], dtype, inner)
        return results[:carried], (results[carried:], found)

    first, rest = operands[consts : consts + carried], operands[consts + carried :]
    last, (stacked, found) = lax.scan(advance, first, (rest, each), length=params["length"], reverse=params["reverse"])
    return [*last, *stacked], [part.ravel() for part in found]


def _while(step: Step, operands: list[Any], dtype: np.dtype) -> list[Any]:
    tested = step.eqn.params["cond_nconsts"]
    fixed = tested + step.eqn.params["body_nconsts"]
    test, body = step.bodies
    return lax.while_loop(
        lambda carry: _run(test, [*operands[:tested], *carry], dtype)[0][0],
        lambda carry: _run(body, [*operands[tested:fixed], *carry], dtype)[0],
        operands[fixed:],
    )


def _cond(step: Step, operands: list[Any], dtype: np.dtype, offsets: _Offsets) -> tuple[list[Any], list[Array]]:
    """The switches of a branch that is not taken are -1."""
    idle = [[np.full(form.size, -1, dtype) for form, _ in body.sites if form.values] for body in step.bodies]
    each = [[offset for offset, _ in _taken(offsets, body)] for body in step.bodies]

    def branch(index: int, *inputs: Any) -> tuple[list[Any], list[Any]]:
        inner = None if offsets is None else iter(each[index])
        results, found = _run(step.bodies[index], inputs, dtype, inner)
        return results, list(itertools.chain(*idle[:index], found, *idle[index + 1 :]))

    return lax.switch(operands[0], [partial(branch, index) for index in range(len(idle))], *operands[1:])
