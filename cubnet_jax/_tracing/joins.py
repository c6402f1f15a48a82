"""Comparisons whose branches join whatever the inputs are, as those of ``where(s > k, s - k, 0)`` do.

The proof puts one side of the comparison in place of the other, and finds that the branches are then one expression.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jax.extend import core

from .graph import Graph, Node
from .numbering import ENTRYWISE, KEEP_ZERO, Expression, Numbering, graphs

_COMPARISONS = frozenset({"gt", "ge", "lt", "le"})


def joined_comparisons(closed: Any) -> set[core.Var]:
    """Their results. One that is not among them may join all the same."""
    verdicts = [verdict for graph in graphs(closed) for verdict in _verdicts(graph)]
    return {var for var, joins in verdicts if joins} - {var for var, joins in verdicts if not joins}


def _verdicts(graph: Graph) -> Iterator[tuple[core.Var, bool]]:
    """A function that is called twice has two for each of its comparisons."""
    numbers = Numbering(graph)
    users: dict[int, list[Node]] = defaultdict(list)
    for node in graph.nodes:
        for operand in {numbers.of[one] for one in node.operands} - {numbers.of[node]}:
            users[operand].append(node)
    returned = {numbers.of[node] for node in graph.outputs}
    for node in graph.nodes:
        if node.name in _COMPARISONS:
            own = numbers.of[node]
            joins = own not in returned and all(_joins(numbers, own, user) for user in users[own])
            yield node.eqn.outvars[0], joins


def _joins(numbers: Numbering, comparison: int, user: Node) -> bool:
    """Whether a user of a comparison has one value on its edge, be the comparison true or false."""
    others = [numbers.of[one] for one in user.operands if numbers.of[one] != comparison]
    if user.name == "mul" and len(others) == 1:
        others.append(numbers.zero)
    elif not (user.name == "select_n" and len(others) == 2 and numbers.of[user.operands[0]] == comparison):
        return False
    first, second = _on_edge(numbers, comparison, others)
    return first == second


def _on_edge(numbers: Numbering, comparison: int, wanted: list[int]) -> list[int]:
    """The ``wanted`` arrays, in an entry in which the two sides of a comparison are equal."""
    expressions = numbers.expressions
    kept, replaced = sorted(expressions[comparison].operands, key=lambda n: (expressions[n].name != "number", n))
    changed = {replaced: kept}
    for number in range(replaced + 1, max(wanted) + 1):
        old = expressions[number]
        if old.name in ENTRYWISE and not changed.keys().isdisjoint(old.operands):
            new = old._replace(operands=tuple(changed.get(operand, operand) for operand in old.operands))
            changed[number] = _simplified(numbers, new)
    return [changed.get(number, number) for number in wanted]


def _simplified(numbers: Numbering, expression: Expression) -> int:
    """Zero times a pole is not zero, but a pole is a switch of its own."""
    name, operands, details = expression
    zero, first, last = numbers.zero, operands[0], operands[-1]
    vanishes = (
        (name == "sub" and first == last)
        or (name == "mul" and zero in operands)
        or (name == "div" and first == zero != last)
        or (name == "integer_pow" and first == zero and isinstance(details, int) and details > 0)
        or (name in KEEP_ZERO and first == zero)
    )
    if vanishes:
        return zero
    if name in ("add", "sub") and last == zero:
        return first
    if (name == "add" and first == zero) or (name == "select_n" and set(operands[1:]) == {last}):
        return last
    return numbers.number(expression)
