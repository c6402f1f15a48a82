"""Regions whose limits depend on the earlier coordinates."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .chart import Chart, Charted, Placed
from .intervals import Spanned, possibly_unbounded, weighted
from .parameters import check_count, parameter

Limit = ArrayLike | Callable[[Array], ArrayLike]


class Iterated(Charted):
    """The iterated Lebesgue integral, with one pair ``(lower, upper)`` for each coordinate, the outermost first.

    A limit is a number, infinite too, or a function of the vector of earlier coordinates. Where a pair is
    reversed the sign flips. To make a function's parameters leaves of the measure, use ``jax.tree_util.Partial``.

    Examples
    --------
    >>> triangle = cn.Iterated((0, 1), (0, lambda x: 1 - x[0]))
    >>> res = cn.integrate(lambda x: 24 * x.prod(), cn.Rule(cn.sobol(2, 10)), key=jax.random.key(0), measure=triangle)
    >>> round(float(res.value), 3)
    1.0
    """

    _leaves = ("limits",)

    limits: tuple[tuple[Any, Any], ...]

    def __init__(self, *limits: Sequence[Limit]) -> None:
        if not limits:
            raise ValueError("Iterated needs a pair (lower, upper) for each coordinate, and got none.")
        self._set(limits=tuple(_pair(j, pair) for j, pair in enumerate(limits)))

    def _chart(self, dim: int, log: bool = False) -> Chart:
        check_count("an Iterated", len(self.limits), dim)
        for j, pair in enumerate(self.limits):
            for side, limit in zip(("lower", "upper"), pair, strict=True):
                if callable(limit):
                    _check_indices(f"The {side} limit of coordinate {j}", limit, j)

        def place(u: Array) -> Placed:
            x, axes = u[:0], []
            for j, pair in enumerate(self.limits):
                axes.append(possibly_unbounded(u[j : j + 1], *(_value(limit, x) for limit in pair)))
                x = jnp.concatenate([x, axes[-1].x])
            _, widths, stretches = zip(*axes, strict=True)
            return weighted(Spanned(x, jnp.concatenate(widths), jnp.concatenate(stretches)), log)

        return Chart(False, place, pinched=True)

    def __repr__(self) -> str:
        pairs = (", ".join("<function>" if callable(limit) else str(limit) for limit in pair) for pair in self.limits)
        return f"Iterated({', '.join(f'({pair})' for pair in pairs)})"


def _pair(j: int, pair: Any) -> tuple[Any, Any]:
    if not (isinstance(pair, Sequence) or np.ndim(pair) == 1) or len(pair) != 2 or any(map(_is_nested, pair)):
        raise TypeError(
            f"The limits of coordinate {j} must be a pair (lower, upper) of numbers or functions, got {pair!r}. "
            "Write Iterated((0, 1), (0, lambda x: x[0])); for a list of pairs, Iterated(*pairs)."
        )
    return _limit(f"lower of coordinate {j}", pair[0]), _limit(f"upper of coordinate {j}", pair[1])


def _is_nested(limit: Any) -> bool:
    return isinstance(limit, Sequence)


def _limit(name: str, limit: Any) -> Any:
    if not callable(limit):
        return parameter(name, limit, 0, infinite=True)
    return jax.tree_util.Partial(limit) if jax.tree_util.all_leaves([limit]) else limit


def _check_indices(name: str, limit: Callable[[Any], Any], count: int) -> None:
    """Try a limit on a NumPy vector, which refuses an index that JAX would silently move into range."""
    try:
        with warnings.catch_warnings(action="ignore"):
            jax.eval_shape(lambda: limit(np.full(count, 0.5, jnp.result_type(float))))
    except IndexError as error:
        raise IndexError(
            f"{name} of Iterated takes an index out of range ({error}). It gets the earlier coordinates alone, "
            f"on an axis of size {count}. List the outermost pair first."
        ) from error
    except Exception:
        pass  # It may need a JAX array. Any other mistake shows when it gets one.


def _value(limit: Any, earlier: Array) -> Array:
    """A limit, shape (1,)."""
    try:
        value = jnp.asarray(limit(earlier) if callable(limit) else limit)
    except Exception as error:
        error.add_note(f"In Iterated, a limit of coordinate {len(earlier)} gets one vector, of shape {earlier.shape}.")
        raise
    if value.size != 1 or jnp.iscomplexobj(value):
        raise TypeError(
            f"A limit of coordinate {len(earlier)} must return one real number, got shape {value.shape} of "
            f"{value.dtype}. Its argument is the vector of all earlier coordinates."
        )
    return value.astype(earlier.dtype).reshape(1)
