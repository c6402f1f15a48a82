"""A rough price of one evaluation, in time and in memory, read from the trace."""

import itertools
import math
from collections import Counter
from typing import Any

from jax.extend import core

from .assertions import passing_branch
from .caches import per_program
from .jaxprs import FOREIGN_CALLS, MEMBERS, entries, last_uses, scan_layout, variables
from .program import Program, Traced
from .vectorize import is_fusible

# The trace does not tell how often a while loop turns. Solvers commonly take about this many steps.
_WHILE_TURNS = 100
# Nor how many evaluations an inner `quad` takes. One of a smooth function takes about this many.
_INNER_EVALUATIONS = 2**13


def operations(traced: Traced) -> float:
    """Arithmetic operations at one point; infinite if the function calls the host, which may do anything."""
    return _of_program(traced.program)


def calls_host(traced: Traced) -> bool:
    """Whether each point costs a call of a function outside JAX."""
    return math.isinf(operations(traced))


def live_entries(traced: Traced) -> int:
    """The most entries that depend on the point and are held at once, if nothing is fused."""
    return _live_in_program(traced.program)


def is_streamed(traced: Traced) -> bool:
    """Whether every array that depends on the point is read once, by arithmetic or a sum, so that none is stored."""
    jaxpr = traced.program.jaxpr
    return is_fusible(traced) and _reads_once(jaxpr, jaxpr.invars[-1:])


def _reads_once(jaxpr: core.Jaxpr, inputs: list[core.Var]) -> bool:
    varying, reads = set(inputs), Counter[core.Var]()
    for eqn in jaxpr.eqns:
        if own := varying.intersection(variables(eqn.invars)):
            reads.update(own)
            varying.update(eqn.outvars)
            for body in core.jaxprs_in_params(eqn.params):
                if not _reads_once(body, [var for var in body.invars if entries(var) > 1]):
                    return False
    return all(count == 1 or entries(var) == 1 for var, count in reads.items())


@per_program
def _live_in_program(program: Program) -> int:
    return max(_live(program.jaxpr, [True], program.jaxpr.invars[-1:]), program.width)


def _live(jaxpr: core.Jaxpr, marks: list[bool], held: list[core.Var]) -> int:
    """Its last inputs vary as the ``marks`` say. Only those that are ``held`` count, and the caller has the rest."""
    varying = set(itertools.compress(jaxpr.invars[::-1], marks[::-1]))
    last_use = last_uses(jaxpr)
    most = 0
    for i, eqn in enumerate(jaxpr.eqns):
        own = [isinstance(atom, core.Var) and atom in varying for atom in eqn.invars]
        if any(own):
            # What a loop carries may start as a constant, and is held beside its next value.
            looping = eqn.primitive.name in ("scan", "while")
            if looping:
                count = len(eqn.outvars)
                first, count = scan_layout(eqn) if eqn.primitive.name == "scan" else (len(own) - count, count)
                own[first : first + count] = [True] * count
            made = sum(map(entries, eqn.outvars))
            carried = made if looping else 0
            inside = [_live(body, own, []) + carried for body in core.jaxprs_in_params(eqn.params)]
            held = [var for var in held if last_use.get(var, -1) >= i]
            most = max(most, sum(map(entries, held)) + max([made, *inside]))
            varying.update(eqn.outvars)
            held += eqn.outvars
    return most


@per_program
def _of_program(program: Program) -> float:
    return _of_jaxpr(program.jaxpr)


def _of_jaxpr(jaxpr: core.Jaxpr) -> float:
    """What does not depend on the point, the last input, is done once for a whole block and so is left out."""
    varying = set(jaxpr.invars[-1:])
    total = 0.0
    for eqn in jaxpr.eqns:
        if any(isinstance(atom, core.Var) and atom in varying for atom in eqn.invars):
            varying.update(eqn.outvars)
            total += _of_equation(eqn)
    return total


def _of_equation(eqn: Any) -> float:
    name = eqn.primitive.name
    if name in FOREIGN_CALLS:
        return math.inf
    if passing_branch(eqn) is not None:
        return 0
    if name == MEMBERS:
        return _INNER_EVALUATIONS * max(_of_jaxpr(eqn.params["task"].program.jaxpr), 1)
    inner = [_of_equation(one) for jaxpr in core.jaxprs_in_params(eqn.params) for one in jaxpr.eqns]
    if inner:
        return sum(inner) * max(eqn.params.get("length", _WHILE_TURNS if name == "while" else 1), 1)
    sizes = list(map(entries, (*eqn.outvars, *eqn.invars)))
    # A product of matrices takes the root of the product of its three sizes.
    return math.sqrt(math.prod(sizes)) if name == "dot_general" else max(sizes[: len(eqn.outvars)], default=0)
