"""Comparing Python functions by what they would do, so that a lambda written inline finds its compiled code."""

import dataclasses
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np

# Functions that reach each other through more closures than this, as a recursive one does, count as different.
_MOST_CLOSURES = 12
# Arrays are compared so many entries at a time, so that large ones which differ are soon told apart.
_PIECE = 2**14
_IMMUTABLE = (bool, int, str, bytes, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)


class Behaviour:
    """A key for a function, equal to that of another with the same code, globals and closed-over values.

    Compiled code calls the first function that it saw, whose variables may since have been rebound. So they are
    read when two keys are compared, not when a key is made, and the hash is that of the code alone. Only a ``pure``
    function may read an equal array in place of its own.
    """

    def __init__(self, function: Any, pure: bool) -> None:
        self.function, self.pure = function, pure

    def __hash__(self) -> int:
        return hash(getattr(self.function, "__code__", type(self.function)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Behaviour) and self._same(self.function, other.function, _MOST_CLOSURES)

    def _same(self, a: Any, b: Any, depth: int) -> bool:
        if a is b:
            return True
        if type(a) is not type(b) or not depth:
            return False
        if isinstance(a, _IMMUTABLE):
            return bool(a == b)
        if isinstance(a, float | complex | np.generic) or (self.pure and type(a) is np.ndarray):
            return _same_bits(np.asarray(a), np.asarray(b))
        if isinstance(a, FunctionType) and (a.__code__ != b.__code__ or a.__globals__ is not b.__globals__):
            return False
        left, right = self._contents(a), self._contents(b)
        if left is None or right is None or len(left) != len(right):
            return False
        return all(self._same(p, q, depth - 1) for p, q in zip(left, right, strict=True))

    def _contents(self, value: Any) -> list[Any] | None:
        """All that decides how a value behaves, or None if only its identity does."""
        if isinstance(value, FunctionType):
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # a variable that is not bound yet
                return None
            return [value.__defaults__, *(value.__kwdefaults__ or {}).items(), *cells]
        if isinstance(value, partial):
            return [value.func, value.args, *value.keywords.items()]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, tuple) or (self.pure and type(value) is list):
            return list(value)
        if self.pure and type(value) is dict:
            return list(value.items())
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            frozen = value.__dataclass_params__.frozen  # type: ignore[attr-defined]
            return [getattr(value, field.name) for field in dataclasses.fields(value)] if frozen else None
        return None


def _same_bits(a: np.ndarray, b: np.ndarray) -> bool:
    if (a.dtype, a.shape) != (b.dtype, b.shape):
        return False
    a, b = a.reshape(-1), b.reshape(-1)
    return all(a[k : k + _PIECE].tobytes() == b[k : k + _PIECE].tobytes() for k in range(0, a.size, _PIECE))
