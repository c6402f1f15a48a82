"""A call that is traced anew whenever ``vmap`` or a derivative changes the memory that it needs.

A function under ``jit`` is traced before it can know of the transformations around it, and ``custom_vmap`` has no
reverse mode. So the call is a primitive, whose batch, tangent and cotangent are again calls of that primitive.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .jaxprs import opened
from .precision import full_precision


class Demand(NamedTuple):
    """What the transformations around a call ask of it."""

    copies: int = 1  # the product of the sizes of all vmaps
    differentiated: bool = False


class _Task(NamedTuple):
    function: Callable[[Demand, Sequence[Any]], list[Any]]
    demand: Demand
    # If this is another task's tangent: that task, and which of its operands have the tangents that follow them.
    primal: "_Task | None" = None
    moving: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return repr(self.demand)


_call = core.Primitive("cubnet_on_demand")
_call.multiple_results = True


def on_demand(function: Callable[..., Any], *args: Any) -> Any:
    """``function(demand, *args)``. It has no effects, closes over no tracer, and has one result for any demand."""
    leaves, tree = jax.tree.flatten(args)
    trees: list[Any] = []

    def flat(demand: Demand, operands: Sequence[Any]) -> list[Any]:
        results, structure = jax.tree.flatten(function(demand, *jax.tree.unflatten(tree, operands)))
        trees[:] = [structure]
        return results

    results = _bind(_Task(flat, Demand()), leaves)
    return jax.tree.unflatten(trees[0], results)


def _bind(task: _Task, operands: Sequence[Any]) -> list[Any]:
    operands = list(map(jnp.asarray, operands))
    with full_precision():
        body = jax.make_jaxpr(lambda xs: task.function(task.demand, xs))(operands)
    return _call.bind(*operands, task=task, body=body)


def _evaluate(*operands: Any, task: _Task, body: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*opened(body), *operands)


def _batch(operands: Sequence[Any], axes: Sequence[Any], *, task: _Task, body: Any) -> tuple[list[Any], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def batched(demand: Demand, operands: Sequence[Any]) -> list[Any]:
        return jax.vmap(lambda *xs: task.function(demand, xs), tuple(axes))(*operands)

    # An exported program may leave the size open.
    copies = task.demand.copies * (max(size, 1) if isinstance(size, int) else 1)
    results = _bind(_Task(batched, task.demand._replace(copies=copies)), operands)
    return results, [0] * len(results)


def _of_some(
    task: _Task, demand: Demand, operands: Sequence[Any], moving: Sequence[int], wanted: Sequence[bool]
) -> Any:
    """The wanted results as a function of the moving operands."""

    def function(*moved: Any) -> list[Any]:
        given = dict(zip(moving, moved, strict=True))
        return list(
            itertools.compress(task.function(demand, [given.get(*item) for item in enumerate(operands)]), wanted)
        )

    return function


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, task: _Task, body: Any) -> tuple[list[Any], list[Any]]:
    moving = tuple(i for i, dot in enumerate(tangents) if type(dot) is not ad.Zero)
    results, count = _call.bind(*primals, task=task, body=body), len(primals)
    everything = [True] * len(results)

    def tangent(demand: Demand, operands: Sequence[Any]) -> list[Any]:
        function = _of_some(task, demand, operands[:count], moving, everything)
        return jax.jvp(function, [operands[i] for i in moving], list(operands[count:]))[1]

    derived = _Task(tangent, task.demand._replace(differentiated=True), task, moving)
    return results, _bind(derived, [*primals, *(tangents[i] for i in moving)])


def _transpose(cotangents: Sequence[Any], *operands: Any, task: _Task, body: Any) -> list[Any]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    # A result without a cotangent stays out: its zero times an infinite derivative would be NaN.
    wanted = [type(ct) is not ad.Zero for ct in cotangents]
    if not any(wanted):
        return [None] * len(operands)
    count = len(operands) - len(task.moving)
    if task.primal is not None and min(linear) >= count:
        source, moving, point = task.primal, [task.moving[i - count] for i in linear], list(operands[:count])
    else:
        source, moving = task, linear
        point = [ad.instantiate_zeros(ad.Zero(x.aval)) if i in linear else x for i, x in enumerate(operands)]
    known = len(point)

    def cotangent(demand: Demand, operands: Sequence[Any]) -> list[Any]:
        function = _of_some(source, demand, operands[:known], moving, wanted)
        return list(jax.vjp(function, *(operands[i] for i in moving))[1](list(operands[known:])))

    results = _bind(_Task(cotangent, task.demand), [*point, *itertools.compress(cotangents, wanted)])
    return list(map(dict(zip(linear, results, strict=True)).get, range(len(operands))))


_call.def_impl(_evaluate)
# From JAX 0.12 some primitives, such as ``custom_root``, are expanded before lowering, with all that holds them.
_call.to_lojax = _evaluate  # type: ignore[method-assign]
_call.def_abstract_eval(lambda *_, task, body: [var.aval for var in opened(body)[0].outvars])
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
