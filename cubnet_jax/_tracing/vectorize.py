"""Evaluating an integrand on a block of points.

A block has shape (dim, a, b) and the outputs (..., a, b): the point axes come last, so that vector
instructions run along points.

On a CPU, XLA hands ``x @ a``, ``jnp.sum`` and ``jnp.prod`` to library kernels, so the block is first
written to memory, and that write costs more than the arithmetic. Here such a reduction is cut into short
ones, which XLA fuses with the generation of the points, unrolls and vectorises. On an accelerator only
products go to a library; ``x @ a`` and those of thin matrices become products and sums.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from .jaxprs import last_uses, nested_equations, opened, variables
from .program import Traced
from .reverse import product

# Terms in one short reduction, by preference. Beyond 8 LLVM runs out of registers, and beyond 12 it stops unrolling.
FOLD_SIZES = (8, 7, 6, 5, 9, 10, 11, 12)
# XLA's own running sums are not vectorised over the points, so they become loops with this operation and start.
_RUNNING = {"cumsum": (lax.add, 0), "cumprod": (lax.mul, 1), "cummax": (lax.max, -np.inf), "cummin": (lax.min, np.inf)}
# Longer ones are left to XLA, whose tree rounds less.
_LONGEST_RUN = 1024
# On an accelerator, a matrix with at most so many rows or columns is not worth storing its operand and its result for.
_THIN_SIDE = 8
_STORING = {*_RUNNING, "dot_general", "conv_general_dilated", "scan", "while", "cond", "sort", "fft", "pure_callback"}


def evaluate(traced: Traced, x: Array, fused: bool) -> list[Array]:
    """The output leaves at every point of the block ``x``; ``fused`` selects the CPU's way."""
    # A value wrongly given point axes would turn a cond on it into a select, whose idle branch can spoil a derivative.
    if not (traced.program.separable and _understood(traced.program.jaxpr)):
        return _over_points(traced, [True], True, fused and _has_loop(traced.program.jaxpr.eqns))(x)
    marks = [False] * len(traced.inputs) + [True]
    return _interpret(traced.program.jaxpr, [*traced.inputs, x], marks, x.shape[1:], fused)


def is_fusible(traced: Traced) -> bool:
    """Whether nothing in the function, such as a matrix product or a loop, needs a block of its points in memory."""
    return is_elementary(traced.program.jaxpr)


def is_elementary(jaxpr: core.Jaxpr) -> bool:
    """`is_fusible` for a jaxpr."""
    equations = (inner for eqn in jaxpr.eqns for inner in nested_equations(eqn))
    storing = (eqn.primitive.name in _STORING and not holds_reduction(eqn, False) for eqn in equations)
    return _understood(jaxpr) and not any(storing)


def _understood(jaxpr: core.Jaxpr) -> bool:
    """Whether the jaxpr may be cut into pieces: it has no effects, and holds arrays only, not references."""
    equations = [inner for eqn in jaxpr.eqns for inner in nested_equations(eqn)]
    arrays = all(type(var.aval) is jax.core.ShapedArray for eqn in equations for var in (*eqn.invars, *eqn.outvars))
    return arrays and not jaxpr.effects


def _has_loop(eqns: Sequence[core.JaxprEqn]) -> bool:
    return any(inner.primitive.name in ("scan", "while") for eqn in eqns for inner in nested_equations(eqn))


def _over_points(function: Callable[..., Any], inputs: Sequence[bool], outputs: Any, flat: bool) -> Callable[..., Any]:
    """vmap over the last two axes of the inputs and outputs that are marked.

    Made ``flat`` they take one vmap, which is traced and compiled sooner, but is not fused with what comes before.
    A single row loses nothing by that.
    """
    in_axes, out_axes = jax.tree.map(lambda marked: -1 if marked else None, (tuple(inputs), outputs))
    once = jax.vmap(function, in_axes, out_axes)

    def on_flat(*args: Any) -> list[Array]:
        block = args[list(inputs).index(True)].shape[-2:]
        results = once(*(lax.collapse(x, x.ndim - 2) if mark else x for x, mark in zip(args, inputs, strict=True)))
        marks = [True] * len(results) if outputs is True else outputs
        return [y.reshape(*y.shape[:-1], *block) if mark else y for y, mark in zip(results, marks, strict=True)]

    def on_block(*args: Any) -> list[Array]:
        one_row = args[list(inputs).index(True)].shape[-2] == 1
        return (on_flat if flat or one_row else jax.vmap(once, in_axes, out_axes))(*args)

    return on_block


def _interpret(
    jaxpr: Any, inputs: Sequence[Any], marks: Sequence[bool], block: tuple[int, ...], cpu: bool
) -> list[Array]:
    """Evaluate a jaxpr whose marked inputs have point axes. All outputs get them."""
    names = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(names, inputs, strict=True))
    varying = set(itertools.compress(names, marks))
    for eqn in jaxpr.eqns:
        if varying.intersection(variables(eqn.invars)):
            varying.update(eqn.outvars)
    products = {
        eqn.outvars[0]: eqn.invars
        for eqn in jaxpr.eqns
        if eqn.primitive.name == "mul" and all(v.aval.ndim == 1 and v.aval == eqn.outvars[0].aval for v in eqn.invars)
    }
    # A later sum may read the factors of a product in its place, so they are kept to the end.
    kept = variables(itertools.chain.from_iterable(products.values()))
    last_use = last_uses(jaxpr) | dict.fromkeys(kept, len(jaxpr.eqns))

    def varies(var: Any) -> bool:
        return isinstance(var, core.Var) and var in varying

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else values[var]

    def spread(var: Any) -> Array:
        value = jnp.asarray(read(var), var.aval.dtype)
        return value if varies(var) else jnp.broadcast_to(value[..., None, None], value.shape + block)

    def is_special(item: tuple[int, core.JaxprEqn]) -> bool:
        eqn = item[1]
        picks = cpu and _picks_entries(eqn) and not varies(eqn.invars[1])
        thin = not cpu and _is_thin(eqn) and not varies(eqn.invars[0])
        return any(map(varies, eqn.invars)) and (picks or thin or holds_reduction(eqn, cpu))

    for special, group in itertools.groupby(enumerate(jaxpr.eqns), is_special):
        positions, eqns = zip(*group, strict=True)
        if not special:
            made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
            needs = [var for var in dict.fromkeys(v for e in eqns for v in variables(e.invars)) if var not in made]
            gives = [var for var in made if last_use.get(var, -1) > positions[-1]]
            part = core.Jaxpr([], needs, gives, eqns, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
            function: Callable[..., Any] = partial(jax.core.eval_jaxpr, part, [])
            if any(map(varies, needs)):
                marked_in, marked_out = list(map(varies, needs)), list(map(varies, gives))
                function = _over_points(function, marked_in, marked_out, cpu and _has_loop(eqns))
            values.update(zip(gives, function(*map(read, needs)), strict=True))
            continue
        for eqn in eqns:
            if eqn.primitive.name == "jit":
                inner, consts = opened(eqn.params["jaxpr"])
                marked = [False] * len(consts) + list(map(varies, eqn.invars))
                results = _interpret(inner, [*consts, *map(read, eqn.invars)], marked, block, cpu)
            elif eqn.primitive.name == "gather":
                results = [_picked(read(eqn.invars[0]), read(eqn.invars[1]), eqn.params)]
            elif not cpu:
                results = [_summed_products(*map(spread, eqn.invars))]
            elif eqn.primitive.name in _RUNNING:
                results = [_running(read(eqn.invars[0]), *_RUNNING[eqn.primitive.name], **eqn.params)]
            else:
                factors = eqn.invars
                if eqn.primitive.name == "reduce_sum" and factors[0] in products:  # jnp.sum(x * a) is x @ a
                    factors = products[factors[0]]
                factors = sorted(factors, key=varies)
                if len(factors) == 2 and not varies(factors[0]):
                    results = [_dot(*map(read, factors))]
                else:
                    terms = functools.reduce(lax.mul, map(spread, factors))
                    results = [_fold(terms, eqn.primitive.name == "reduce_prod")]
            values.update(zip(eqn.outvars, results, strict=True))
    return [spread(var) for var in jaxpr.outvars]


def holds_reduction(eqn: Any, cpu: bool) -> bool:
    """Whether an equation accumulates, or reduces real vectors to a scalar, or is a jitted call around such."""
    if eqn.primitive.name == "jit":
        return any(holds_reduction(inner, cpu) for inner in opened(eqn.params["jaxpr"])[0].eqns)
    if not cpu and eqn.primitive.name != "dot_general":
        return False
    if eqn.primitive.name in _RUNNING:
        result = eqn.outvars[0].aval
        return result.dtype in (np.float32, np.float64) and 1 < result.shape[eqn.params["axis"]] <= _LONGEST_RUN
    if eqn.primitive.name not in ("reduce_sum", "reduce_prod", "dot_general"):
        return False
    result = eqn.outvars[0].aval
    vectors = all(v.aval.ndim == 1 and v.aval.size > 1 and v.aval.dtype == result.dtype for v in eqn.invars)
    return vectors and result.shape == () and result.dtype in (np.float32, np.float64)


def _is_thin(eqn: Any) -> bool:
    """Whether an equation multiplies a real matrix with few rows or columns by a vector."""
    if eqn.primitive.name != "dot_general":
        return False
    matrix, vector, result = (var.aval for var in (*eqn.invars, *eqn.outvars))
    plain = (matrix.ndim, vector.ndim) == (2, 1) and eqn.params["dimension_numbers"] == (((1,), (0,)), ((), ()))
    real = matrix.dtype == vector.dtype == result.dtype and result.dtype in (np.float32, np.float64)
    return plain and real and 0 < min(matrix.shape) <= _THIN_SIDE


def _summed_products(left: Array, right: Array) -> Array:
    """A vector or a thin matrix times a vector, with point axes. Row by row, XLA takes all sums in one pass."""
    if left.ndim == right.ndim:
        return lax.mul(left, right).sum(0)
    if len(right) <= _THIN_SIDE:
        return functools.reduce(lax.add, (left[:, k] * right[k][None] for k in range(len(right))))
    return jnp.stack([_summed_products(row, right) for row in left])


def _picks_entries(eqn: Any) -> bool:
    """Whether an equation takes entries of a vector by a vector of indices."""
    if eqn.primitive.name != "gather" or (eqn.invars[0].aval.ndim, eqn.invars[1].aval.ndim) != (1, 2):
        return False
    return eqn.params["dimension_numbers"] == lax.GatherDimensionNumbers((), (0,), (0,))


def _picked(block: Array, indices: Array, params: dict[str, Any]) -> Array:
    """Whole rows of points. ``vmap`` would put the points first, and pick one number at a time."""
    numbers = lax.GatherDimensionNumbers((1, 2), (0,), (0,))
    params = params | {"dimension_numbers": numbers, "slice_sizes": (1, *block.shape[1:])}
    return lax.gather(block, indices, **params)


def _running(terms: Array, operation: Callable[[Array, Array], Array], unit: float, axis: int, reverse: bool) -> Array:
    """A cumulative operation as a loop, whose every step takes all points."""
    terms = jnp.moveaxis(terms, axis, 0)
    start = lax.full_like(terms[0], unit)
    return jnp.moveaxis(
        lax.scan(lambda total, term: (operation(total, term),) * 2, start, terms, reverse=reverse)[1], 0, axis
    )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _fold(terms: Array, multiply: bool) -> Array:
    """The sum or product over axis 0, as a tree of short reductions."""
    unit = np.array(1 if multiply else 0, terms.dtype)
    # Spelt as a subtraction, the sum is not recognised as one that a library kernel could take.
    operation = (lambda a, b: a * b) if multiply else (lambda a, b: a - (-b))

    def reduce(terms: Array, axis: int) -> Array:
        return lax.reduce(terms, unit, operation, (axis,))

    while len(terms) > FOLD_SIZES[0]:
        rows = reduce(_grouped(terms, unit), 1)
        # XLA would fuse a second reduction into the first, into loops too deep to vectorise. Slices of
        # the first keep the two apart, which an optimisation barrier does not in JAX 0.10.
        rows = rows[None] if len(rows) <= FOLD_SIZES[0] else _grouped(rows, unit)
        terms = functools.reduce(operation, jnp.unstack(lax.optimization_barrier(rows), axis=1))
    return terms[0] if len(terms) == 1 else reduce(terms, 0)


def _grouped(terms: Array, unit: np.ndarray) -> Array:
    """Axis 0 cut into groups, of the size that needs the least padding."""
    size = min(FOLD_SIZES, key=lambda size: -len(terms) % size)
    return lax.pad(terms, unit, [(0, -len(terms) % size, 0), (0, 0, 0), (0, 0, 0)]).reshape(-1, size, *terms.shape[1:])


@_fold.defjvp
def _fold_jvp(multiply: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    plain = partial(jnp.prod if multiply else jnp.sum, axis=0)
    return _fold(primals[0], multiply), jax.jvp(plain, primals, tangents)[1]


@jax.custom_jvp
def _dot(a: Array, x: Array) -> Array:
    """``a @ x`` over axis 0, for a vector ``a`` that is the same at all points."""
    return _fold(a[:, None, None] * x, False)


@partial(_dot.defjvp, symbolic_zeros=True)
def _dot_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # A factor that does not move adds no term: its zero tangent times an infinite entry would be NaN.
    (a, x), (da, dx) = primals, tangents
    terms = [product(*pair) for pair in ((da, x), (a, dx)) if not any(isinstance(v, SymbolicZero) for v in pair)]
    value = _dot(a, x)
    return value, functools.reduce(lax.add, terms) if terms else jnp.zeros_like(value)
