"""Splitting the outputs of a graph into additive terms, each of which may be a peak of its own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .graph import JOINS, MOVES, Graph, Node
from .jaxprs import in_smooth_function
from .signed import POWERS, Evaluation, Signed, carried, total, vector_axes

# Each term is searched for peaks of its own, so their number caps that work. Further ones are summed.
MOST_TERMS = 32
# An output with more entries than this is wide: its entries share their terms.
_NARROW_ENTRIES = 4
# Nodes deeper than this stay whole, which keeps unrolled loops within Python's recursion limit.
_MOST_DEPTH = 64
_SAME_MAGNITUDE = ("neg", "abs", "convert_element_type", "custom")


@dataclass(frozen=True, eq=False)
class SumPart:
    """``count`` terms of an array. ``compute(evaluation, *logs of sources)`` gives their logs, (count, *shape)."""

    compute: Callable[..., Array]
    sources: tuple["SumPart", ...]
    count: int
    varies: bool
    covers: frozenset[Node]  # the exponentials that are factors of these terms


def log_sum(logs: Array, axes: Any) -> Array:
    """logsumexp, with a finite derivative where all terms are zero."""
    return total(Signed(jnp.ones_like(logs), logs), axes).log


def count(parts: Sequence[SumPart]) -> int:
    return sum(part.count for part in parts)


def compute(parts: Sequence[SumPart], evaluation: Evaluation) -> list[Array]:
    """The logs of each part."""
    done: dict[SumPart, Array] = {}

    def logs(part: SumPart) -> Array:
        if part not in done:
            done[part] = part.compute(evaluation, *map(logs, part.sources))
        return done[part]

    return list(map(logs, parts))


def split(graph: Graph, logs: Sequence[bool]) -> list[SumPart]:
    """The x-dependent terms of all outputs and then the deeper exponentials, as parts of shape (count,)."""
    splitter = _Splitter(graph, deep=False)
    parts = []
    for node, is_log in dict.fromkeys(zip(graph.outputs, logs, strict=True)):
        if node.size:
            terms = splitter.terms(node, 1.0 if is_log else None, 0)
            parts += [_summed(p, node.shape, range(len(node.shape)), _NARROW_ENTRIES) for p in terms if p.varies]
    covered = set().union(*(part.covers for part in parts))
    splitter = _Splitter(graph, deep=True)
    live = set(graph.outputs)
    for node in reversed(graph.nodes):
        if node not in live or not node.varies:
            continue
        live.update(node.operands)
        reduces = node.name in ("reduce_sum", "reduce_prod", "dot_general") and node in splitter.carried
        if node.size == 1 and count(parts) < MOST_TERMS and (reduces or node.name in ("exp", "exp2", "logaddexp")):
            terms = splitter.terms(node, 1.0 if node.name == "logaddexp" else None, 0)
            fresh = [part for part in terms if part.varies and part.covers - covered]
            parts += [_summed(part, node.shape, range(len(node.shape)), 1) for part in fresh]
            covered.update(*(part.covers for part in fresh))
    return parts if count(parts) <= MOST_TERMS else sorted(parts, key=lambda part: not part.covers)


def is_whole(graph: Graph, logs: Sequence[bool]) -> bool:
    """Whether `split` gives just the outputs that vary: none is a sum, not even with a constant."""
    splitter = _Splitter(graph, deep=False)
    varying = [pair for pair in dict.fromkeys(zip(graph.outputs, logs, strict=True)) if pair[0].varies and pair[0].size]
    single = all(count(splitter.terms(node, 1.0 if is_log else None, 0)) == 1 for node, is_log in varying)
    return single and count(split(graph, logs)) <= sum(min(node.size, _NARROW_ENTRIES) for node, _ in varying)


def _mapped(part: SumPart, function: Callable[[Evaluation, Array], Array], **changes: Any) -> SumPart:
    return replace(part, compute=function, sources=(part,), **changes)


def _summed(part: SumPart, shape: tuple[int, ...], axes: Sequence[int], most: int) -> SumPart:
    """The terms of a sum over axes: one for each summand, if those are at most ``most``."""
    length = math.prod(shape[axis] for axis in axes)
    shifted = tuple(axis + 1 for axis in axes)  # The logs have the terms along a first axis.
    if length > 1 and (length > most or part.count * length > MOST_TERMS):
        return _mapped(part, lambda _, logs: log_sum(logs, shifted))
    rest = [size for axis, size in enumerate(shape) if axis not in axes]
    front = tuple(range(1, len(axes) + 1))
    return _mapped(
        part, lambda _, logs: jnp.moveaxis(logs, shifted, front).reshape(-1, *rest), count=part.count * length
    )


def _spread(part: SumPart, shape: tuple[int, ...]) -> SumPart:
    return _mapped(part, lambda _, logs: jax.vmap(partial(jnp.broadcast_to, shape=shape))(logs))


def _product(left: Sequence[SumPart], right: Sequence[SumPart], shape: tuple[int, ...]) -> list[SumPart]:
    def add(_: Evaluation, a: Array, b: Array) -> Array:
        return (a[:, None] + b[None]).reshape(-1, *shape)

    return [
        SumPart(
            add, (_spread(a, shape), _spread(b, shape)), a.count * b.count, a.varies or b.varies, a.covers | b.covers
        )
        for a in left
        for b in right
    ]


def _factor_operands(node: Node) -> Sequence[Node]:
    """The operands whose exponential factors are factors of the node too."""
    if node.name in ("div", "pow"):
        return node.operands[:1]
    if node.name in ("mul", "integer_pow", "reduce_prod", "real", *POWERS, *MOVES, *JOINS):
        return node.operands
    return node.operands[-1:] if node.name in _SAME_MAGNITUDE else ()


class _Splitter:
    """Finds the terms of a node y, or with a ``power`` those of ``exp(power * y)``."""

    def __init__(self, graph: Graph, deep: bool) -> None:
        self.carried = carried(graph)
        self.deep = deep
        self.known: dict[tuple[Node, float | None], list[SumPart]] = {}
        self.factors: dict[Node, frozenset[Node]] = {}
        for node in graph.nodes:
            operands = _factor_operands(node)
            own = [node] if node.name in ("exp", "exp2") and node.varies else []
            self.factors[node] = frozenset(own).union(*(self.factors[operand] for operand in operands))

    def whole(self, node: Node, power: float | None) -> list[SumPart]:
        if power is None:
            return [SumPart(lambda e: e.signed(node).log[None], (), 1, node.varies, self.factors[node])]
        return [SumPart(lambda e: power * e.value(node).real[None], (), 1, node.varies, frozenset())]

    def terms(self, node: Node, power: float | None, depth: int) -> list[SumPart]:
        if (node, power) not in self.known:
            parts = None
            if node.varies and node.size and depth < _MOST_DEPTH:
                parts = self._of_value(node, depth + 1) if power is None else self._of_log(node, power, depth + 1)
            # Beyond this, a sum that is reused at every step of a loop would double its terms each time.
            self.known[node, power] = parts if parts and count(parts) <= 4 * MOST_TERMS else self.whole(node, power)
        return self.known[node, power]

    def _of_value(self, node: Node, depth: int) -> list[SumPart] | None:
        name, operands = node.name, node.operands
        terms = partial(self.terms, power=None, depth=depth)
        if name in ("add", "add_any", "sub"):
            return [_spread(part, node.shape) for operand in operands for part in terms(operand)]
        if name in ("exp", "exp2"):
            parts = self.terms(operands[0], 1.0 if name == "exp" else math.log(2), depth)
            return [replace(part, covers=part.covers | {node}) for part in parts]
        if name == "div":
            inverse = SumPart(lambda e: -e.signed(operands[1]).log[None], (), 1, operands[1].varies, frozenset())
            return _product(self._factors(operands, depth)[0], [inverse], node.shape)
        if name == "mul":
            return _product(*self._factors(operands, depth), node.shape)
        most = MOST_TERMS if node in self.carried else 1
        if name == "reduce_sum" and operands[0].size:
            parts, axes = terms(operands[0]), node.eqn.params["axes"]
            return [_summed(part, operands[0].shape, axes, most if part.covers else 1) for part in parts]
        if vector_axes(node) and node.shape == ():
            parts = _product(*self._factors(operands, depth), operands[0].shape)
            return [_summed(p, operands[0].shape, (0,), most) for p in parts] if any(p.covers for p in parts) else None
        return self._rearranged(node, None, depth)

    def _factors(self, operands: Sequence[Node], depth: int) -> tuple[list[SumPart], list[SumPart]]:
        """Both factors, split where that separates peaks or the other factor is constant."""
        sides = []
        for node, other in (operands, operands[::-1]):
            parts = self.terms(node, None, depth)
            sides.append(parts if any(p.covers for p in parts) or not other.varies else self.whole(node, None))
        if count(sides[0]) * count(sides[1]) > 4 * MOST_TERMS:
            fewer = 1 if count(sides[1]) < count(sides[0]) else 0
            sides[fewer] = self.whole(operands[fewer], None)
        return sides[0], sides[1]

    def _of_log(self, node: Node, power: float, depth: int) -> list[SumPart] | None:
        name, operands = node.name, node.operands
        if name == "logaddexp" and power > 0:
            parts = [_spread(part, node.shape) for y in operands for part in self.terms(y, power, depth)]
            return [replace(part, covers=part.covers | {node}) for part in parts]
        if name == "log" and power > 0 and operands[0] in self.carried:
            return [_mapped(part, lambda _, logs: power * logs) for part in self.terms(operands[0], None, depth)]
        if name == "sub" and self.deep and _is_shift(operands[1]):
            return [_spread(part, node.shape) for part in self.terms(operands[0], power, depth)]
        if name in ("add", "sub"):
            left = self.terms(operands[0], power, depth)
            right = self.terms(operands[1], power if name == "add" else -power, depth)
            splits = count(left) * count(right) > 1 or left[0].covers or right[0].covers
            return _product(left, right, node.shape) if splits and count(left) * count(right) <= MOST_TERMS else None
        if name == "neg":
            return self.terms(operands[0], -power, depth)
        if name in ("mul", "div"):
            y, scale = operands[::-1] if name == "mul" and operands[0].number else operands
            if scale.number and y.shape == node.shape:
                return self.terms(y, power * scale.number if name == "mul" else power / scale.number, depth)
        return None if name == "abs" else self._rearranged(node, power, depth)

    def _rearranged(self, node: Node, power: float | None, depth: int) -> list[SumPart] | None:
        name, operands = node.name, node.operands
        if name in _SAME_MAGNITUDE and jnp.issubdtype(node.aval.dtype, jnp.inexact):
            real = jnp.iscomplexobj(node.aval) == jnp.iscomplexobj(operands[-1].aval)
            parts = self.terms(operands[-1], power, depth)
            # A custom rule gives the better derivative, so its call is opened only to separate terms.
            return parts if real and (name != "custom" or count(parts) > 1) else None
        if name in MOVES and not any(index.varies for index in operands[1:]):
            parts = self.terms(operands[0], power, depth)
            return [_mapped(part, lambda e, logs: jax.vmap(partial(e.moved, node))(logs)) for part in parts]
        # The branches of a smooth function, such as ndtr, are one term. Apart, each would end at a cliff.
        if name == "select_n" and not (power is None and in_smooth_function(node.eqn)):
            cases = [(i, self.terms(y, power, depth)) for i, y in enumerate(operands[1:]) if y.varies]
            # A masked term has no slope where it is off, so it leaves its exponentials to be listed again.
            return [
                _mapped(part, partial(_masked, node, i), **({"covers": frozenset()} if power is None else {}))
                for i, parts in cases
                for part in parts
            ]
        return None


def _masked(node: Node, case: int, evaluation: Evaluation, logs: Array) -> Array:
    return jnp.where(lax.convert_element_type(evaluation.raw(node.operands[0]), "int32") == case, logs, -jnp.inf)


def _is_shift(node: Node) -> bool:
    """Whether a node is like the maximum that logsumexp subtracts, which would level the top of every term."""
    while node.name in MOVES:
        node = node.operands[0]
    return node.name == "stop_gradient"
