"""Singularities at which an operand touches zero without changing sign, as a distance does.

Nearly every smooth function divides, or takes a root or a logarithm, and its operand then stays clear of zero. An
absolute value, a square or a sum of such has no reason to.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend import core

from .graph import JOINS, MOVES, Graph, Node
from .numbering import KEEP_ZERO, Numbering, graphs

_POWERS = {"sqrt": 1 / 2, "cbrt": 1 / 3, "rsqrt": -1 / 2, "square": 2}
# These vanish where their one operand that depends on x does.
_SCALINGS = MOVES | {"neg", "mul", "div", "dot_general", "triangular_solve", "convert_element_type"}
# These vanish only where all their terms do,
_SUMS = frozenset({"add", "add_any", "max", "reduce_sum", "reduce_max", "cumsum"})
# and these wherever one does.
_PRODUCTS = JOINS | {"mul", "min", "reduce_min", "reduce_prod"}


class Contact(NamedTuple):
    """How a value touches zero."""

    degree: float  # it goes like the distance to this power
    summed: bool  # whether several terms must vanish at once, which they do on less than a surface
    shifted: bool  # whether what vanishes is a difference, whose zero may lie anywhere


def singular_orders(closed: Any) -> dict[core.Var, int]:
    """For the result of each such primitive, the first derivative that may have no variance if its zero moves."""
    orders: dict[core.Var, int] = {}
    for var, order in (found for graph in graphs(closed) for found in _orders(graph)):
        orders[var] = min(order, orders.get(var, order))
    return orders


def _orders(graph: Graph) -> Iterator[tuple[core.Var, int]]:
    numbers = Numbering(graph)
    contacts: dict[Node, Contact] = {}
    for node in graph.nodes:
        if not (node.varies and node.operands):
            continue
        if contact := _contact(node, contacts, numbers):
            contacts[node] = contact
        power, base = _power(node), contacts.get(node.operands[-1 if node.name == "div" else 0])
        if power is None or base is None or not (base.summed or base.shifted):
            continue
        # A whole power is smooth, or else has no integral across a surface, which must then lie outside the domain.
        if power != 0 and power % 1 == 0 and (power > 0 or not base.summed):
            continue
        # Across a surface, the k-th derivative of r**q has a power above -1/2 up to k = q + 1/2.
        yield node.eqn.outvars[0], math.floor(max(power * base.degree, 0) + 1 / 2) + 1


def _power(node: Node) -> float | None:
    """That to which a node raises an operand. It is 0 for a logarithm, and for one that the jaxpr does not give."""
    match node.name:
        case "integer_pow":
            return node.eqn.params["y"]
        case "pow":
            return node.operands[1].number or 0
        case "div":
            return -1
        case "log":
            return 0
    return _POWERS.get(node.name)


def _contact(node: Node, contacts: dict[Node, Contact], numbers: Numbering) -> Contact | None:
    name, first, power = node.name, node.operands[0], _power(node)
    if name == "custom":
        return contacts.get(node.operands[-1])
    if name == "abs" or (power is not None and power > 0):
        if first in contacts:
            return contacts[first]._replace(degree=contacts[first].degree * (power or 1))
        return _even(first, power or 1, False) if power is None or power % 2 == 0 else None
    if (scaled := _scaled(node)) is not None:
        contact = contacts.get(scaled)
        return contact._replace(summed=True) if contact and name == "dot_general" else contact
    known = [contacts[one] for one in node.operands if one in contacts]
    if name in ("mul", "dot_general") and not known:
        is_square = len({numbers.of[_source(one)] for one in node.operands}) == 1
        return _even(first, 2, name == "dot_general") if is_square else None
    is_sum = name in _SUMS and all(one in contacts or one.number == 0 for one in node.operands)
    if not known or not (is_sum or name in _PRODUCTS):
        return None
    degrees, summed, shifted = zip(*known, strict=True)
    return Contact(min(degrees), is_sum or any(summed), any(shifted))


def _even(operand: Node, degree: float, summed: bool) -> Contact | None:
    """For an even function of an operand."""
    source = _source(operand).name
    return None if source in ("exp", "logistic") else Contact(degree, summed, source in ("add", "sub", "cos"))


def _scaled(node: Node) -> Node | None:
    """The operand of which a node is a linear function, if it has one."""
    varying = [one for one in node.operands if one.varies]
    linear = node.name in _SCALINGS and len(varying) == 1 and (node.name != "div" or node.operands[0].varies)
    return varying[0] if linear else None


def _source(node: Node) -> Node:
    """The earliest node that a node vanishes with."""
    while (earlier := node.operands[0] if node.name in KEEP_ZERO else _scaled(node)) is not None:
        node = earlier
    return node
