"""Parting what a function does to each coordinate alone from the rest.

On nodes a coordinate takes few values, so that part can be done once, to the table of them. The table can also hold
further, neutral coordinates, which fill the last group of a sum at no cost; a pad inside the sum doubles its time.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from .jaxprs import called, last_uses, opened, variables
from .program import Traced
from .vectorize import FOLD_SIZES, holds_reduction

_ELEMENTWISE = frozenset(
    {"add", "sub", "neg", "mul", "div", "square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt", "abs", "sign"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv", "lgamma", "floor", "ceil"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
    | {"log2", "log2p1", "exp2m1", "one_minus_square", "polynomial", "fma", "fmuladd"}
    | {"sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi"}
    | {"max", "min", "clamp", "select_n", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"}
    | {"convert_element_type", "stop_gradient"}
)


class Parted(NamedTuple):
    """The function is ``rest(each(x))``, where the argument of ``rest`` is filled up to its ``dim`` with ``unit``."""

    each: Traced  # entry j of its one result depends on x[j] alone
    rest: Traced
    unit: float


def parted(traced: Traced) -> Parted | None:
    """``None`` if there is nothing to gain."""
    jaxpr = traced.program.jaxpr
    if jaxpr.effects:
        return None
    *inputs, x = jaxpr.invars
    cut, end, varying = _last_cut(jaxpr)
    eqns = [eqn for i, eqn in enumerate(jaxpr.eqns) if i >= end or varying.isdisjoint(eqn.outvars)]
    point, unit = cut, 0.0
    users = [i for i, eqn in enumerate(eqns) if cut in variables(eqn.invars)]
    # The coordinates that would fill the last group of a sum. A short sum is one group as it is.
    missing = min(-traced.dim % size for size in FOLD_SIZES) if traced.dim > FOLD_SIZES[0] else 0
    if missing and len(users) == 1 and cut not in variables(jaxpr.outvars) and _is_fold(eqns[users[0]]):
        unit = 1.0 if eqns[users[0]].primitive.name == "reduce_prod" else 0.0
        point, eqns[users[0]] = _lengthened(eqns[users[0]], cut, traced.dim + missing)
    if point is x:
        return None

    def part(name: str, argument: core.Var, results: list[Any], eqns: list[Any]) -> Traced:
        own = core.Jaxpr([], [*inputs, argument], results, eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
        return traced._replace(program=replace(traced.program, key=(traced.program.key, name), jaxpr=own))

    return Parted(part("each", x, [cut], jaxpr.eqns[:end]), part("rest", point, jaxpr.outvars, eqns), unit)


def _last_cut(jaxpr: core.Jaxpr) -> tuple[core.Var, int, set[core.Var]]:
    """The last elementwise image of x that all later work goes through; the equations up to it; and all such images."""
    x = jaxpr.invars[-1]
    last_use = last_uses(jaxpr)
    cut, end = x, 0
    varying = {x}
    live = [x]  # the images that later equations still read
    for i, eqn in enumerate(jaxpr.eqns):
        if varying.isdisjoint(variables(eqn.invars)):
            continue
        if not _is_elementwise(eqn, varying, x.aval):
            break
        varying.update(eqn.outvars)
        live = [var for var in (*live, *eqn.outvars) if last_use.get(var, -1) > i]
        if len(live) == 1 and live[0].aval == x.aval:
            cut, end = live[0], i + 1
    return cut, end, varying


def _is_elementwise(eqn: Any, varying: set[core.Var], like: Any) -> bool:
    if any(getattr(var.aval, "shape", None) != like.shape for var in eqn.outvars):
        return False
    if (body := called(eqn)) is None:
        return eqn.primitive.name in _ELEMENTWISE
    inner = opened(body)[0]
    own = {var for var, outer in zip(inner.invars, eqn.invars, strict=True) if varying & {*variables([outer])}}
    for step in inner.eqns:
        if not own.isdisjoint(variables(step.invars)):
            if not _is_elementwise(step, own, like):
                return False
            own.update(step.outvars)
    return True


def _is_fold(eqn: Any) -> bool:
    return eqn.primitive.name in ("reduce_sum", "reduce_prod", "dot_general") and holds_reduction(eqn, True)


def _lengthened(eqn: Any, vector: core.Var, length: int) -> tuple[core.Var, Any]:
    """A longer vector, and the same reduction of it. The other factor of a product is padded with zeros."""

    @jax.jit
    def reduction(*operands: Any) -> Any:
        padded = (one if len(one) == length else jnp.pad(one, (0, length - len(one))) for one in operands)
        return eqn.primitive.bind(*padded, **eqn.params)

    shapes = (
        jax.ShapeDtypeStruct((length,) if var is vector else var.aval.shape, var.aval.dtype) for var in eqn.invars
    )
    jaxpr = opened(jax.make_jaxpr(reduction)(*shapes))[0]
    longer = next(new for new, old in zip(jaxpr.invars, eqn.invars, strict=True) if old is vector)
    (call,) = jaxpr.eqns
    return longer, call.replace(invars=[longer if var is vector else var for var in eqn.invars], outvars=eqn.outvars)
