"""A jaxpr as a flat list of nodes, with its calls opened."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from .jaxprs import CUSTOM_RULES, called, jax_function, opened

# Primitives that only move the entries of their first operand, and those that join all their operands.
MOVES = frozenset(
    {"reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "dynamic_slice", "copy", "tile"}
    | {"split", "unstack", "gather"}
)
JOINS = frozenset({"concatenate", "stack", "pad"})


@dataclass(eq=False)
class Node:
    """One array.

    ``name`` is a primitive's, or "input", "constant", "logaddexp", "ndtr", or "custom" for a call with its own
    derivative rule. The last operand of a "custom" node is the same array, as the body of the call computes it.
    """

    name: str
    aval: Any
    operands: Sequence["Node"] = ()
    varies: bool = False  # whether it depends on x
    eqn: Any = None
    index: int = 0  # among the equation's results, or among the inputs
    constant: Any = None
    number: float | None = None  # the value of all entries, if the jaxpr spells it out
    siblings: list["Node"] = field(default_factory=list)  # all results of the equation

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Graph(NamedTuple):
    jaxpr: core.Jaxpr
    nodes: list[Node]  # operands come before their users
    outputs: list[Node]


def flattened(jaxpr: core.Jaxpr, varying: Sequence[bool] | None = None) -> Graph:
    """The graph of a jaxpr whose last input is x, or whose ``varying`` inputs depend on x."""
    varying = varying or [i == len(jaxpr.invars) - 1 for i in range(len(jaxpr.invars))]
    nodes = [Node("input", var.aval, varies=varying[i], index=i) for i, var in enumerate(jaxpr.invars)]
    return Graph(jaxpr, nodes, _inline(jaxpr, list(nodes), nodes))


def _inline(closed: Any, inputs: list[Node], nodes: list[Node]) -> list[Node]:
    jaxpr, consts = opened(closed)

    def constant(aval: Any, value: Any, number: float | None = None) -> Node:
        nodes.append(Node("constant", aval, constant=value, number=number))
        return nodes[-1]

    def read(atom: Any) -> Node:
        if isinstance(atom, core.Var):
            return known[atom]
        real = atom.aval.shape == () and np.asarray(atom.val).dtype.kind in "fi"
        return constant(atom.aval, atom.val, float(atom.val) if real else None)

    known = {var: constant(var.aval, value) for var, value in zip(jaxpr.constvars, consts, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))
    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, list(map(read, eqn.invars))
        body, inner = called(eqn), []
        function = None if body is None else jax_function(opened(body)[0].debug_info)
        if (name, function) in (("custom_jvp_call", "logaddexp"), ("jit", "ndtr")):
            name = str(function)
        elif body is not None and not eqn.effects:
            inner = _inline(body, operands, nodes)
            if name not in CUSTOM_RULES:
                known.update(zip(eqn.outvars, inner, strict=True))
                continue
            name = "custom"
        varies = any(operand.varies for operand in operands) or bool(eqn.effects)
        number = operands[0].number if name in ("convert_element_type", "broadcast_in_dim") else None
        results: list[Node] = []
        for i, var in enumerate(eqn.outvars):
            results.append(Node(name, var.aval, operands + inner[i : i + 1], varies, eqn, i, None, number, results))
        nodes.extend(results or [Node(name, None, operands, varies, eqn)])
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
