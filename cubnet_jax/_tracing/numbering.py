"""Value numbering: arrays that a graph computes in the same way get the same number."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .graph import Graph, Node, flattened
from .jaxprs import called, scan_layout

# Continuous functions of one operand that are zero where it is.
KEEP_ZERO = frozenset({"neg", "abs", "square", "sqrt", "cbrt", "sin", "sinh", "tanh", "atan", "erf", "expm1", "log1p"})
# Each entry of their result depends on the same entry of their operands, and on no other.
ENTRYWISE = KEEP_ZERO | {"add", "sub", "mul", "div", "max", "min", "pow", "integer_pow", "exp", "log", "select_n"}


class Expression(NamedTuple):
    """An operation on the arrays with these numbers."""

    name: str
    operands: tuple[int, ...] = ()
    details: Hashable = ()  # all else that decides its value


class Numbering:
    """Operands have lower numbers than their users."""

    def __init__(self, graph: Graph) -> None:
        self.expressions: list[Expression] = []
        self._numbers: dict[Expression, int] = {}
        self.zero = self.number(Expression("number", (), 0.0))
        self.of: dict[Node, int] = {}
        for node in graph.nodes:
            self.of[node] = self.of[node.operands[-1]] if _repeats(node) else self.number(self._expression(node))

    def number(self, expression: Expression) -> int:
        if expression not in self._numbers:
            self._numbers[expression] = len(self.expressions)
            self.expressions.append(expression)
        return self._numbers[expression]

    def _expression(self, node: Node) -> Expression:
        if node.number is not None:
            return Expression("number", (), node.number)
        if node.eqn is None or node.eqn.effects:
            return Expression("unknown", (), node)
        operands = tuple(self.of[operand] for operand in node.operands)
        if node.name in ENTRYWISE:
            return Expression(node.name, operands, node.eqn.params.get("y"))
        types = tuple(operand.aval for operand in node.operands)
        return Expression(node.name, operands, (tuple(node.eqn.params.items()), types, node.index))


def _repeats(node: Node) -> bool:
    """Whether a node has the entries of its last operand, but for rounding."""
    if node.name == "convert_element_type":
        return jnp.issubdtype(node.aval.dtype, jnp.floating) and not jnp.iscomplexobj(node.operands[0].aval)
    return node.name == "custom" or (node.name == "broadcast_in_dim" and node.operands[-1].shape == ())


def graphs(closed: Any, varying: Sequence[bool] | None = None) -> Iterator[Graph]:
    """That of a jaxpr, and those of the scans and branches in it. ``varying`` is as in `flattened`."""
    yield (graph := flattened(closed, varying))
    for node in graph.nodes:
        if node.eqn is None or node.index > 0:
            continue
        flags = [operand.varies for operand in node.operands]
        if node.name == "scan":
            consts, carried = scan_layout(node.eqn)
            flags[consts : consts + carried] = [node.varies] * carried
            yield from graphs(node.eqn.params["jaxpr"], flags)
        elif node.name == "cond":
            for branch in node.eqn.params["branches"]:
                yield from graphs(branch, flags[1:])
        elif node.eqn.effects and called(node.eqn) is not None:
            yield from graphs(called(node.eqn), flags)
