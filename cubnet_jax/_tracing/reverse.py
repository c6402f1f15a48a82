"""A reverse pass over a block that stores none of its points, on a CPU.

Writing a block to memory costs more than making it twice. So the pass makes its own copy of the points, and XLA fuses
that with their products with the cotangent.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._base.arrays import matmul

_CHEAP = frozenset({"gather", "add", "sub", "mul", "neg", "broadcast_in_dim", "reshape", "transpose"})
# Terms in one short sum. With more, LLVM stops unrolling.
_SHORT_SUM_TERMS = 8


def remade(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, whose reverse pass repeats its lookups and cheap steps. XLA never repeats a lookup itself."""
    return jax.checkpoint(function, policy=lambda primitive, *_, **__: primitive.name not in _CHEAP)


def product(a: Array, x: Array) -> Array:
    """``a @ x`` for a vector and a block (dim, rows, columns). Only its transpose in ``a`` is special."""
    return _product.bind(a, x)


def _plain(a: Array, x: Array) -> Array:
    return matmul(a, x.reshape(len(a), -1)).reshape(x.shape[1:])


def _transpose(cotangent: Array, a: Any, x: Any) -> list[Any]:
    if type(cotangent) is ad.Zero:
        return [None, None]
    if ad.is_undefined_primal(x):
        return [None, a[:, None, None] * cotangent[None]]
    if x.shape[1] % _SHORT_SUM_TERMS:
        return [matmul(x.reshape(len(x), -1), cotangent.ravel()), None]
    terms = (x * cotangent[None]).reshape(len(x), -1, _SHORT_SUM_TERMS, x.shape[2])
    # Spelt as a subtraction, the sum is not recognised as one that a library kernel could take.
    return [lax.reduce(terms, np.zeros((), x.dtype), lambda a, b: a - (-b), (2,)).sum((1, 2)), None]


_product = core.Primitive("cubnet_product")
_product.def_impl(_plain)
_product.def_abstract_eval(lambda a, x: jax.core.ShapedArray(x.shape[1:], x.dtype))
mlir.register_lowering(_product, mlir.lower_fun(_plain, multiple_results=False))
batching.primitive_batchers[_product] = lambda operands, axes: (jax.vmap(_plain, tuple(axes))(*operands), 0)
ad.defjvp(_product, lambda dot, a, x: product(dot, x), lambda dot, a, x: product(a, dot))
ad.primitive_transposes[_product] = _transpose
