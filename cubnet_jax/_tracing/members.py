"""A call that takes over its own ``vmap`` and its own derivatives.

Under ``vmap`` a ``while_loop`` runs every member of the batch until the last has ended, and it has no reverse mode.
``custom_vmap`` has no reverse mode either, and ``custom_vjp`` no forward mode. So the call is a primitive. It gathers
all vmaps around it into one axis of *members*, and its task is traced only when it is compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .jaxprs import MEMBERS
from .program import Program


class MemberTask(Protocol):
    """It is hashable. All but `run` concern one member, and ``None`` stands for a derivative of zero."""

    @property
    def program(self) -> Program:
        """The function that it evaluates, of its first operands and a point."""

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]: ...

    @property
    def differentiable(self) -> list[bool]:
        """For each result."""

    def run(self, operands: Sequence[Any], batched: tuple[bool, ...], size: int) -> list[Any]:
        """For ``size`` members, which run along axis 0 of the results and of the operands that are ``batched``."""

    def report(self, results: list[Any]) -> None:
        """Gets the results wherever they have values."""

    def tangents(self, operands: list[Any], results: list[Any], tangents: list[Any]) -> list[Any]:
        """Of the results."""

    def cotangents(self, operands: list[Any], linear: list[int], cotangents: list[Any]) -> list[Any]:
        """Of the operands in which it is ``linear``. Those are zeros among the ``operands``."""


_call = core.Primitive(MEMBERS)
_call.multiple_results = True


def for_members(task: MemberTask, operands: Sequence[Any]) -> list[Any]:
    """The task's results for one member."""
    results = _call.bind(*map(jnp.asarray, operands), task=task, batched=(False,) * len(operands), size=1)
    return [jax.lax.squeeze(result, (0,)) for result in results]


def _run(*operands: Any, task: MemberTask, batched: tuple[bool, ...], size: int) -> list[Any]:
    if size == 0:
        return [jnp.zeros((0, *one.shape), one.dtype) for one in task.results]
    return task.run(operands, batched, size)


def _run_now(*operands: Any, task: MemberTask, **members: Any) -> list[Any]:
    results = _run(*operands, task=task, **members)
    task.report(results)
    return results


def _types(*_: Any, task: MemberTask, batched: tuple[bool, ...], size: int) -> tuple[list[Any], Any]:
    return [jax.core.ShapedArray((size, *one.shape), one.dtype) for one in task.results], task.program.jaxpr.effects


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, task: MemberTask, batched: tuple[bool, ...], size: int
) -> tuple[list[Any], list[int]]:
    count = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def joined(x: Any, axis: int | None, inner: bool) -> Any:
        if axis is None and not inner:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = x if inner else x[:, None]
        return jnp.broadcast_to(x, (count, size, *x.shape[2:])).reshape(count * size, *x.shape[2:])

    marks = tuple(inner or axis is not None for axis, inner in zip(axes, batched, strict=True))
    results = _call.bind(*map(joined, operands, axes, batched), task=task, batched=marks, size=count * size)
    return [result.reshape(count, size, *result.shape[1:]) for result in results], [0] * len(results)


def _each(function: Callable[..., Any], axes: tuple[Any, ...], size: int, *arguments: Any) -> Any:
    return jax.vmap(function, axes, axis_size=size)(*arguments)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, task: MemberTask, batched: tuple[bool, ...], size: int
) -> tuple[list[Any], list[Any]]:
    results, axes = _call.bind(*primals, task=task, batched=batched, size=size), _axes(batched)
    dots = _each(task.tangents, (axes, 0, axes), size, list(primals), results, _nonzero(tangents))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [zero if dot is None else dot for dot, zero in zip(dots, zeros, strict=True)]


def _transpose(
    cotangents: Sequence[Any], *operands: Any, task: MemberTask, batched: tuple[bool, ...], size: int
) -> list[Any]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    point = [ad.instantiate_zeros(ad.Zero(x.aval)) if i in linear else x for i, x in enumerate(operands)]

    def of_one(point: list[Any], cotangents: list[Any]) -> list[Any]:
        return task.cotangents(point, linear, cotangents)

    found = dict(zip(linear, _each(of_one, (_axes(batched), 0), size, point, _nonzero(cotangents)), strict=True))
    return [own if (own := found.get(i)) is None or each else own.sum(0) for i, each in enumerate(batched)]


def _axes(batched: tuple[bool, ...]) -> list[int | None]:
    return [0 if each else None for each in batched]


def _nonzero(derivatives: Sequence[Any]) -> list[Any]:
    return [None if type(one) is ad.Zero else one for one in derivatives]


_call.def_impl(_run_now)
# From JAX 0.12 some primitives, such as ``custom_root``, are expanded before lowering, with all that holds them.
_call.to_lojax = _run  # type: ignore[method-assign]
_call.def_effectful_abstract_eval(_types)
mlir.register_lowering(_call, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
