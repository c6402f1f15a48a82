"""A NumPy function as a JAX function of one point."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import checks
from ..._tracing.functions import Behaviour
from .call import CONTRACT, Call, Workers
from .ledger import Ledger, enrol, find


def from_numpy(
    g: Callable[..., Any],
    *,
    smooth: bool = False,
    like: Any = None,
    vectorized: bool = True,
    workers: Workers | None = None,
) -> Callable[..., Any]:
    """Make an integrand ``f(x, *args)`` from a NumPy function.

    Parameters
    ----------
    g
        ``g(X, *args)`` takes a read-only array of shape (n, dim), and returns an array of shape (n,) or (n, ...),
        or a pytree of those. It is called once for each block of points, without those that repeat. Masked entries
        count as NaN. JAX cannot differentiate it.
    smooth
        Promise that g has no jump or kink. Otherwise the error bound allows for them, which costs evaluations.
    like
        A value with the structure, shapes and dtypes of the output at one point. By default g is tried once, on up to
        three points of the unit cube, with stand-ins for its array arguments; if it refuses those, one real number
        for each point is assumed.
    vectorized
        If false, g takes one point of shape (dim,), and returns the output there.
    workers
        A number of threads, -1 for one on each CPU, or a function that acts as ``map`` does, such as the ``map`` of a
        process pool or of a cluster's executor. Each block is split among them.

    Examples
    --------
    >>> import math
    >>> import numpy as np
    >>> f = cn.from_numpy(lambda X: np.sin(X).sum(axis=1))
    >>> round(float(cn.average(f, cn.sobol(2, 12))), 2)
    0.92
    >>> f = cn.from_numpy(lambda x: math.sin(x[0]) + math.sin(x[1]), vectorized=False, workers=2)
    >>> round(float(cn.average(f, cn.sobol(2, 8))), 1)
    0.9
    """
    if not callable(g):
        raise TypeError(f"g must be a function, got {type(g).__name__}. {CONTRACT}.")
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized must be True or False, got {vectorized!r}. It says whether g takes many points.")
    checked_workers = _check_workers(workers)
    probed: dict[Hashable, Any] = {}

    def f(x: Array, *args: Any) -> Any:
        x = jnp.asarray(x)
        if x.ndim != 1:
            raise ValueError(f"A function from from_numpy takes one point x of shape (dim,), got shape {x.shape}.")
        leaves, tree = jax.tree.flatten(args)
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        fixed = tuple(None if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
        call = Call(g, bool(vectorized), checked_workers, tree, fixed)
        number = enrol()
        signature = tree, Behaviour(fixed, True), tuple((array.shape, array.dtype) for array in (x, *arrays))
        if like is None and signature not in probed:
            probed[signature] = _probe(call, x, arrays, find(number) or Ledger())
        examples, structure = jax.tree.flatten(probed[signature] if like is None else like)
        outputs = tuple(_output(np.asarray(example), x.dtype) for example in examples)
        on_device = _on_device(call._replace(structure=structure, outputs=outputs), smooth)
        return jax.tree.unflatten(structure, on_device(x, number, *arrays))

    return f


def _check_workers(workers: Any) -> Workers:
    if workers is None or callable(workers):
        return 1 if workers is None else workers
    advice = "Pass a number of threads, -1 for one on each CPU, or a function like map, such as pool.map."
    if isinstance(workers, bool) or not isinstance(workers, int | np.integer):
        raise TypeError(f"workers must be an integer or a function, got {type(workers).__name__}. {advice}")
    return (os.cpu_count() or 1) if workers == -1 else checks.integer("workers", workers, 1, 2**16, advice)


def _on_device(call: Call, smooth: bool) -> Callable[..., Any]:
    @jax.custom_jvp
    def on_host(*operands: Array) -> Any:
        return jax.pure_callback(partial(_callback, call), call.outputs, *operands, vmap_method="expand_dims")

    @on_host.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(
            "JAX cannot differentiate a function from from_numpy. Write it with jax.numpy, or let g return its "
            "derivative as a further output and integrate that."
        )

    def declared_smooth(*operands: Array) -> Any:  # The search for jumps knows this name.
        return on_host(*operands)

    return jax.jit(declared_smooth) if smooth else on_host


def _probe(call: Call, x: Array, arrays: list[Array], ledger: Ledger) -> Any:
    """An example of the output at one point."""
    dim = len(x)
    # Not dim, so that a sum over the wrong axis shows, and not one, whose axis SciPy drops.
    count = (3 if dim == 2 else 2) if call.vectorized else 1
    points = np.linspace(0.3, 0.7, count * dim).reshape(count, dim).astype(x.dtype)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            warnings.simplefilter("ignore")
            (result,) = call.answers([points], list(map(_stand_in, arrays)), ledger)
    except Exception as error:
        mistakes = (TypeError, NameError, AttributeError, ImportError) + (() if arrays else (IndexError,))
        if not isinstance(error, mistakes):
            return 0.0  # These points or arguments may lie outside g's domain. If not, the real ones will say so.
        shape = points.shape if call.vectorized else (dim,)
        error.add_note(f"from_numpy tried g on X of shape {shape}, to find its output; like= skips that.")
        raise
    if not jax.tree.leaves(result):
        raise TypeError("g returned no array. Is its return statement missing?")
    return jax.tree.map(lambda leaf: call.rows(leaf, count, None)[0], result)


def _stand_in(array: Array) -> np.ndarray:
    """A value that most functions accept: ones, or the identity for what may be a covariance."""
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    return np.eye(len(array), dtype=array.dtype) if square else np.ones(array.shape, array.dtype)


def _output(example: np.ndarray, real: np.dtype) -> jax.ShapeDtypeStruct:
    if example.dtype.kind not in "biufc":
        raise TypeError(f"g must return numbers, got dtype {example.dtype}.")
    dtype = real if example.dtype.kind in "iu" else jax.dtypes.canonicalize_dtype(example.dtype)
    return jax.ShapeDtypeStruct(example.shape, dtype)


def _callback(call: Call, x: Any, number: Any, *operands: Any) -> list[np.ndarray]:
    # Only with arguments can one block be several batches, which a ledger of its own keeps from repeating a point.
    ledger = find(np.asarray(number)) or Ledger(remember=bool(operands))
    try:
        return _block(call, ledger, np.asarray(x), list(map(np.asarray, operands)))
    except BaseException as error:
        ledger.error = ledger.error or error
        raise RuntimeError(f"Evaluating g, given to from_numpy, raised {error!r}.") from error


def _block(call: Call, ledger: Ledger, x: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Evaluate g. Each vmap has put one axis in front of every operand, of length one where it does not vary."""
    rank = x.ndim - 1
    cases = np.broadcast_shapes((1,) * rank, *(array.shape[:rank] for array in arrays))
    batch = np.broadcast_shapes(x.shape[:-1], cases)
    if math.prod(batch) and math.prod(cases) == 1:
        return _evaluate(call, ledger, x, [array.reshape(array.shape[rank:]) for array in arrays])
    # g takes one value of its arguments at a time.
    x = np.broadcast_to(x, (*batch, x.shape[-1]))
    arrays = [np.broadcast_to(array, cases + array.shape[rank:]) for array in arrays]
    results = [np.empty(batch + output.shape, output.dtype) for output in call.outputs]
    for case in np.ndindex(cases) if math.prod(batch) else ():
        where = tuple(i if size > 1 else slice(None) for i, size in zip(case, cases, strict=True))
        parts = _evaluate(call, ledger, x[where], [array[(*case, ...)] for array in arrays])
        for result, part in zip(results, parts, strict=True):
            result[where] = part
    return results


def _evaluate(call: Call, ledger: Ledger, x: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
    points = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
    arguments = tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)
    name = Behaviour(call, True), points.shape[1], points.dtype, arguments
    values = ledger.values(partial(call.values, arrays, ledger), name, points)
    return [value.reshape(x.shape[:-1] + value.shape[1:]) for value in values]
