"""Evaluating a graph as signs and logarithms of magnitudes, which neither underflow nor overflow."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, log_ndtr

from .graph import JOINS, MOVES, Graph, Node
from .jaxprs import apply

POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "square": 2}
# Primitives whose result may leave the range of floats though their operands are of ordinary size.
_SOURCES = frozenset({"exp", "exp2", "logistic", "erfc", "ndtr", "pow", "reduce_prod", "cumprod"})
_CARRIERS = frozenset(
    {"mul", "div", "neg", "abs", "add", "add_any", "sub", "reduce_sum", "integer_pow", "select_n", "max", "min"}
    | {"convert_element_type", "real", "imag", "conj", "custom", "stop_gradient", *POWERS, *MOVES, *JOINS}
)
# A product of this many factors counts as long: so many of size 1e-5 underflow in float32.
_LONG_PRODUCT = 8


class Signed(NamedTuple):
    """``sign * exp(log)``. The sign of a complex number is its phase; that of zero is arbitrary."""

    sign: Array
    log: Array


def carried(graph: Graph) -> set[Node]:
    """The nodes whose logarithm can say more than their value."""
    factors: dict[Node, float] = {}
    for node in graph.nodes:
        counts = [factors[operand] for operand in node.operands]
        if not _is_inexact(node) or node.size == 0:
            count: float = 0
        elif node.name in _SOURCES:
            count = _LONG_PRODUCT
        elif node.name in ("mul", "div") or vector_axes(node):
            count = sum(counts)
        elif node.name in ("integer_pow", "square"):
            count = counts[0] * abs(node.eqn.params.get("y", 2))
        elif node.name in _CARRIERS:
            count = counts[-1] if node.name == "custom" else max(counts)
        else:
            count = 1 if node.number is None else 0
        factors[node] = min(count, _LONG_PRODUCT)
    return {node for node, count in factors.items() if count == _LONG_PRODUCT}


def vector_axes(node: Node) -> tuple[int, int] | None:
    """For a dot product with a vector, the axis of each operand that is summed over."""
    if node.name != "dot_general":
        return None
    (left, right), (batch, _) = node.eqn.params["dimension_numbers"]
    vector = any(len(operand.shape) == 1 and operand.size > 0 for operand in node.operands)
    return (left[0], right[0]) if vector and len(left) == 1 and not batch else None


def _is_inexact(node: Node) -> bool:
    return hasattr(node.aval, "dtype") and jnp.issubdtype(node.aval.dtype, jnp.inexact)


def signed(value: Array) -> Signed:
    """The sign and logarithm of a value. At zero their derivatives are zero."""
    zero = value == 0
    safe = jnp.where(zero, 1, value)
    return Signed(jnp.sign(safe), jnp.where(zero, -jnp.inf, jnp.log(jnp.abs(safe))))


def total(terms: Signed, axes: Any) -> Signed:
    """The sum over some axes."""
    top = lax.stop_gradient(jnp.max(terms.log, axes, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0)
    scaled = signed(jnp.sum(terms.sign * jnp.exp(terms.log - top), axes))
    return Signed(scaled.sign, scaled.log + top.reshape(scaled.log.shape))


class Evaluation:
    """The values and logarithms of all nodes at one point. It needs NumPy's promotion of ranks and dtypes."""

    def __init__(self, graph: Graph, inputs: Sequence[Any]) -> None:
        self.dtype = inputs[-1].dtype
        self._values: dict[Node, Any] = {}
        self._logs: dict[Node, Signed] = {}
        chosen = carried(graph)
        for node in graph.nodes:
            if node.eqn is None:
                self._values[node] = inputs[node.index] if node.name == "input" else node.constant
            elif node.index == 0:
                operands = [self._values[operand] for operand in node.operands[: len(node.eqn.invars)]]
                self._values.update(zip(node.siblings, apply(node.eqn, operands, graph.jaxpr), strict=True))
            if node in chosen:
                sign, log = (jnp.broadcast_to(a, node.shape) for a in self._rule(node))
                self._logs[node] = Signed(sign, log)
                if node.name in ("sqrt", "rsqrt", "pow", "div"):  # Their derivatives divide by what underflowed.
                    self._values[node] = (sign * jnp.exp(log)).astype(node.aval.dtype)
            elif node.name == "log" and node.operands[0] in chosen and not jnp.iscomplexobj(node.aval):
                sign, log = self._logs[node.operands[0]]
                self._values[node] = jnp.where((sign < 0) & (log > -jnp.inf), jnp.nan, log).astype(node.aval.dtype)

    def value(self, node: Node) -> Array:
        """A node's value, in the precision of x unless its own is higher."""
        value = jnp.asarray(self._values[node])
        return value.astype(jnp.promote_types(value.dtype, self.dtype))

    def raw(self, node: Node) -> Any:
        """A node's value in its own dtype, as an index needs it."""
        return self._values[node]

    def signed(self, node: Node) -> Signed:
        return self._logs[node] if node in self._logs else signed(self.value(node))

    def _rule(self, node: Node) -> tuple[Any, Any]:
        name, params, operands = node.name, node.eqn.params, node.operands
        if name in ("exp", "exp2", "logistic", "erfc", "ndtr"):
            return self._exponential(node)
        if name == "custom":
            return self.signed(operands[-1])
        if name == "select_n":
            cases = zip(*map(self.signed, operands[1:]), strict=True)
            sign, log = (lax.select_n(self.raw(operands[0]), *_alike(parts)) for parts in cases)
            return sign, log
        if name in MOVES or name in JOINS:
            count = 1 if name in MOVES else len(operands)
            arrays = zip(*map(self.signed, operands[:count]), strict=True)
            sign, log = (self.moved(node, *_alike(parts)) for parts in arrays)
            return sign, log
        a = self.signed(operands[0])
        if name in POWERS or name in ("integer_pow", "pow"):
            power = self.value(operands[1]) if name == "pow" else POWERS.get(name, params.get("y"))
            return _power(a, power)
        return _binary(node, a, self.signed(operands[1])) if len(operands) == 2 else _unary(node, a)

    def moved(self, node: Node, *arrays: Array) -> Array:
        """Rearrange other arrays as the node rearranges its leading operands."""
        indices = map(self.raw, node.operands[len(arrays) :])
        result = node.eqn.primitive.bind(*arrays, *indices, **node.eqn.params)
        return result[node.index] if node.eqn.primitive.multiple_results else result

    def _exponential(self, node: Node) -> tuple[Any, Any]:
        y, one = self.value(node.operands[0]), jnp.ones((), self.dtype)
        if node.name in ("exp", "exp2"):
            y = y * math.log(2) if node.name == "exp2" else y
            return (jnp.exp(1j * y.imag), y.real) if jnp.iscomplexobj(y) else (one, y)
        if jnp.iscomplexobj(y):
            return signed(self.value(node))
        if node.name == "logistic":
            return one, -jnp.logaddexp(0, -y)
        if node.name == "ndtr":
            return one, log_ndtr(y)
        tail = math.log(2) + log_ndtr(-math.sqrt(2) * jnp.maximum(y, 1), series_order=5)
        return one, jnp.where(y > 5, tail, jnp.log(erfc(jnp.where(y > 5, 5, y))))


def _alike(arrays: Sequence[Array]) -> list[Array]:
    return [array.astype(jnp.result_type(*arrays)) for array in arrays]


def _power(a: Signed, power: Any) -> tuple[Any, Any]:
    zero = a.log == -jnp.inf
    log = jnp.where(zero, 0, a.log)
    real = jnp.real(power)
    at_zero = jnp.where(real == 0, 0, jnp.where(real > 0, -jnp.inf, jnp.inf))
    if jnp.iscomplexobj(power):
        exponent = power * (log + jnp.log(a.sign))
        return jnp.exp(1j * exponent.imag), jnp.where(zero, at_zero, exponent.real)
    sign = jnp.where(zero, 1, a.sign) ** power
    sign = sign if jnp.iscomplexobj(sign) else lax.stop_gradient(sign)
    return sign, jnp.where(zero, at_zero, jnp.where(jnp.isnan(sign), jnp.nan, power * log))


def _unary(node: Node, a: Signed) -> tuple[Any, Any]:
    name, params = node.name, node.eqn.params
    if name == "reduce_sum":
        return total(a, params["axes"]) if node.operands[0].size else signed(jnp.zeros((), a.log.dtype))
    if name == "reduce_prod":
        return jnp.prod(a.sign, params["axes"]), jnp.sum(a.log, params["axes"])
    if name == "cumprod":
        along = params["axis"], params["reverse"]
        return lax.cumprod(a.sign, *along), lax.cumsum(a.log, *along)
    if name == "stop_gradient":
        return lax.stop_gradient(a)
    if name == "abs":
        return jnp.ones_like(a.log), a.log
    if jnp.iscomplexobj(a.sign) and not jnp.iscomplexobj(node.aval):
        part = signed(a.sign.imag if name == "imag" else a.sign.real)
        return part.sign, part.log + a.log
    if name == "neg":
        return -a.sign, a.log
    if name == "conj":
        return jnp.conj(a.sign), a.log
    return a


def _binary(node: Node, a: Signed, b: Signed) -> tuple[Any, Any]:
    if node.name == "mul":
        return a.sign * b.sign, a.log + b.log
    if node.name == "div":
        return a.sign / b.sign, a.log - b.log
    if axes := vector_axes(node):
        a, b = (Signed(*(jnp.moveaxis(part, axis, -1) for part in c)) for c, axis in zip((a, b), axes, strict=True))
        return total(Signed(a.sign * b.sign, a.log + b.log), -1)
    sides = zip(a, Signed(b.sign if node.name in ("add", "add_any") else -b.sign, b.log), strict=True)
    combined = total(Signed(*(jnp.stack([jnp.broadcast_to(p, node.shape) for p in pair]) for pair in sides)), 0)
    if node.name not in ("max", "min"):
        return combined
    first = (combined.sign.real > 0) == (node.name == "max")
    return jnp.where(first, a.sign, b.sign), jnp.where(first, a.log, b.log)
