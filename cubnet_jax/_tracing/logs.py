"""A traced function in the log domain, where a narrow peak has a slope far from its top."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import Array

from . import terms
from .graph import flattened
from .program import Traced
from .signed import Evaluation, carried


def log_magnitudes(traced: Traced, x: Array) -> list[Array]:
    """log|y| for each output y, in the dtype of x: finite where y only underflows, and -inf where it is zero."""
    graph = flattened(traced.program.jaxpr)
    with _numpy_promotion():
        evaluation = Evaluation(graph, [*traced.inputs, x])
        return [evaluation.signed(node).log.astype(x.dtype) for node in graph.outputs]


def may_underflow(traced: Traced) -> tuple[bool, ...]:
    """For each output, whether `log_magnitudes` can say more than the logarithm of its value."""
    graph = flattened(traced.program.jaxpr)
    chosen = carried(graph)
    return tuple(node in chosen for node in graph.outputs)


def log_terms(traced: Traced, x: Array, *, logs: tuple[bool, ...] | None = None) -> Array:
    """log|t| for the x-dependent additive terms t of the outputs, and then the operands of deeper exponentials.

    The shape is (`count_terms`,). Terms beyond the most that are allowed are summed into the last, and so are the
    entries of a wide output, term by term. An output y that ``logs`` marks stands for exp(y).
    """
    graph = flattened(traced.program.jaxpr)
    parts = terms.split(graph, logs or [False] * len(graph.outputs))
    if not parts:
        return jnp.zeros(0, x.dtype)
    with _numpy_promotion():
        joined = jnp.concatenate(terms.compute(parts, Evaluation(graph, [*traced.inputs, x]))).astype(x.dtype)
    last = terms.MOST_TERMS - 1
    return joined if len(joined) <= terms.MOST_TERMS else jnp.append(joined[:last], terms.log_sum(joined[last:], 0))


def count_terms(traced: Traced, logs: tuple[bool, ...] | None = None) -> int:
    """The length of `log_terms`, found without evaluating anything."""
    graph = flattened(traced.program.jaxpr)
    return min(terms.count(terms.split(graph, logs or [False] * len(graph.outputs))), terms.MOST_TERMS)


def hides_terms(traced: Traced, logs: tuple[bool, ...]) -> bool:
    """Whether `log_terms` shows more than the logarithms of the outputs would, underflow apart."""
    return not terms.is_whole(flattened(traced.program.jaxpr), logs)


@contextmanager
def _numpy_promotion() -> Iterator[None]:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
