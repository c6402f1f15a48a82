"""Integrands written with NumPy or SciPy, which run on the host."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_CONTRACT = "g(X, *args) takes points X of shape (n, dim) and returns arrays of shape (n,) or (n, ...)"


class _Call(NamedTuple):
    """All that the host needs. Equal calls share their compiled code."""

    g: Callable[..., Any]
    tree: Any  # of the arguments
    fixed: tuple[Any, ...]  # their leaves, with None for each that comes from the device
    structure: Any = None  # of the output
    outputs: tuple[jax.ShapeDtypeStruct, ...] = ()  # at one point

    def __call__(self, points: np.ndarray, arrays: list[np.ndarray]) -> Any:
        given = iter(arrays)
        leaves = [next(given)[()] if leaf is None else leaf for leaf in self.fixed]
        return self.g(points, *jax.tree.unflatten(self.tree, leaves))


def from_numpy(g: Callable[..., Any], *, smooth: bool = False, like: Any = None) -> Callable[..., Any]:
    """Make an integrand ``f(x, *args)`` from a NumPy function of many points.

    Parameters
    ----------
    g
        ``g(X, *args)`` takes a read-only array of shape (n, dim), and returns an array of shape (n,) or (n, ...),
        or a pytree of those. It is called once for each block of points. JAX cannot differentiate it.
    smooth
        Promise that g has no jump or kink. Otherwise the error bound allows for them, which costs evaluations.
    like
        A value with the structure, shapes and dtypes of the output at one point. By default g is tried on a few
        points of the unit cube, with stand-ins for its array arguments; if it refuses those, one real number for
        each point is assumed.

    Examples
    --------
    >>> import numpy as np
    >>> f = cn.from_numpy(lambda X: np.sin(X).sum(axis=1))
    >>> round(float(cn.average(f, cn.sobol(2, 12))), 2)
    0.92
    """
    if not callable(g):
        raise TypeError(f"g must be a function, got {type(g).__name__}. {_CONTRACT}.")

    def f(x: Array, *args: Any) -> Any:
        x = jnp.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"A function from from_numpy takes one point x of shape (dim,), got shape {x.shape}.")
        leaves, tree = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        call = _Call(g, tree, tuple(None if isinstance(leaf, jax.Array) else leaf for leaf in leaves))
        examples, structure = jax.tree.flatten(_probe(call, x, arrays) if like is None else like)
        outputs = tuple(_output(np.asarray(example), x.dtype) for example in examples)
        on_device = _on_device(call._replace(structure=structure, outputs=outputs), smooth)
        return jax.tree.unflatten(structure, on_device(x, *arrays))

    return f


def _on_device(call: _Call, smooth: bool) -> Callable[..., Any]:
    @jax.custom_jvp
    def on_host(*operands: Array) -> Any:
        return jax.pure_callback(partial(_block, call), call.outputs, *operands, vmap_method="expand_dims")

    @on_host.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "JAX cannot differentiate a function from from_numpy. Write it with jax.numpy, or let g return its "
            "derivative as a further output and integrate that."
        )

    def declared_smooth(*operands: Array) -> Any:  # The search for jumps knows this name.
        return on_host(*operands)

    return jax.jit(declared_smooth) if smooth else on_host


def _probe(call: _Call, x: Array, arrays: list[Array]) -> Any:
    """An example of the output at one point."""
    dim = len(x)
    count = 5 if dim == 3 else 3  # Not dim, so that a sum over the wrong axis shows.
    points = np.linspace(0.3, 0.7, count * dim).reshape(count, dim).astype(x.dtype)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            result = call(points, list(map(_stand_in, arrays)))
    except Exception as error:
        mistakes = (TypeError, NameError, AttributeError, ImportError) + (() if arrays else (IndexError,))
        if not isinstance(error, mistakes):
            return 0.0  # These points or arguments may lie outside g's domain. If not, the real ones will say so.
        error.add_note(f"from_numpy tried g on X of shape {points.shape}, to find its output; like= skips that.")
        raise
    if not jax.tree.leaves(result):
        raise TypeError("g returned no array. Is its return statement missing?")
    return jax.tree.map(lambda leaf: _checked(leaf, count, None)[0], result)


def _stand_in(array: Array) -> np.ndarray:
    """A value that most functions accept: ones, or the identity for what may be a covariance."""
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    return np.eye(len(array), dtype=array.dtype) if square else np.ones(array.shape, array.dtype)


def _output(example: np.ndarray, real: np.dtype) -> jax.ShapeDtypeStruct:
    if example.dtype.kind not in "biufc":
        raise TypeError(f"g must return numbers, got dtype {example.dtype}.")
    dtype = real if example.dtype.kind in "iu" else jax.dtypes.canonicalize_dtype(example.dtype)
    return jax.ShapeDtypeStruct(example.shape, dtype)


def _checked(leaf: Any, count: int, shape: tuple[int, ...] | None) -> np.ndarray:
    """An output leaf for ``count`` points, each with the given shape if that is known."""
    leaf = np.asarray(leaf)
    if count == 1 and shape is not None and leaf.size == math.prod(shape):
        return leaf.reshape(1, *shape)  # SciPy drops an axis of length one.
    if leaf.shape[:1] != (count,):
        raise ValueError(f"g returned shape {leaf.shape} for {count} points. {_CONTRACT}: reduce with axis=1.")
    if shape is not None and leaf.shape[1:] != shape:
        raise ValueError(f"g returned shape {leaf.shape}, not {(count, *shape)}. Give from_numpy its output as like=.")
    return leaf


def _block(call: _Call, x: Any, *operands: Any) -> list[np.ndarray]:
    """Evaluate g. Each vmap has put one axis in front of every operand, of length one where it does not vary."""
    x, arrays, rank = np.asarray(x), list(map(np.asarray, operands)), x.ndim - 1
    cases = np.broadcast_shapes((1,) * rank, *(array.shape[:rank] for array in arrays))
    batch = np.broadcast_shapes(x.shape[:-1], cases)
    if math.prod(cases) == 1:
        return _evaluate(call, x, [array[(0,) * rank] for array in arrays])
    # g takes one value of its arguments at a time.
    x = np.broadcast_to(x, (*batch, x.shape[-1]))
    arrays = [np.broadcast_to(array, cases + array.shape[rank:]) for array in arrays]
    results = [np.empty(batch + output.shape, output.dtype) for output in call.outputs]
    for case in np.ndindex(cases):
        where = tuple(i if size > 1 else slice(None) for i, size in zip(case, cases, strict=True))
        for result, part in zip(results, _evaluate(call, x[where], [a[(*case, ...)] for a in arrays]), strict=True):
            result[where] = part
    return results


def _evaluate(call: _Call, x: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    points = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
    try:
        leaves, structure = jax.tree.flatten(call(points, list(map(np.asarray, arrays))))
    except Exception as error:
        raise RuntimeError(f"g, given to from_numpy, raised {error!r} on X of shape {points.shape}.") from error
    if structure != call.structure:
        raise ValueError(f"g returned {structure}, not {call.structure}. Give from_numpy its output as like=.")
    results = []
    for leaf, output in zip(leaves, call.outputs, strict=True):
        leaf = _checked(leaf, len(points), output.shape)
        if not np.can_cast(leaf.dtype, output.dtype, "same_kind"):
            raise TypeError(f"g returned dtype {leaf.dtype}, not {output.dtype}. Give from_numpy its output as like=.")
        results.append(leaf.astype(output.dtype, copy=False).reshape(x.shape[:-1] + output.shape))
    return results
