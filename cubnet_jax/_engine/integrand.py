"""The user's function and its measure, as one function on the cube."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.pytree import Pytree
from .._maps.chart import MeasureLike, chart
from .._maps.quantile import normal_quantile
from .._tracing import Traced, capture


class Traits(NamedTuple):
    """What is static about an integrand."""

    tree: Any
    weighted: bool  # whether a measure's weight multiplies f
    may_jump: bool
    smooth: bool  # neither a jump nor a kink is possible
    discrete: tuple[bool, ...]  # for each leaf: integer or boolean, and varying
    eps: tuple[float, ...]  # for each leaf: the relative rounding unit


class Integrand(Pytree):
    """``x -> weight * f(map(x), *args)`` on the unit cube, with every output leaf made inexact."""

    _leaves = ("traced",)
    _static = ("traits",)

    traced: Traced
    traits: Traits

    def __call__(self, x: Array) -> list[Array]:
        return self.traced(x)

    @property
    def dim(self) -> int:
        return self.traced.dim

    @property
    def dtype(self) -> np.dtype:
        return self.traced.dtype

    @property
    def outputs(self) -> list[Any]:
        """Shape and dtype of each output leaf."""
        return self.traced.outputs

    @property
    def width(self) -> int:
        """Entries of the largest array that depends on x."""
        return self.traced.program.width

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(self.traits.tree, leaves)


def trace(f: Callable[..., Any], dim: int, dtype: np.dtype, args: Any, measure: MeasureLike | None) -> Integrand:
    """Trace ``f`` at one point of the cube."""
    if not callable(f):
        raise TypeError(f"f must be a function of one point, f(x, *args), got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(a,).")
    mapping = None if measure is None else chart(measure, dim)
    leaves, _ = jax.tree.flatten((f, args))
    floats = (jax.Array, np.ndarray, np.inexact, float, complex)
    try:
        try:
            return _trace(f, dim, dtype, args, mapping, (*floats, int, np.integer, np.bool_))
        except (TypeError, IndexError):
            # An integer or flag may set a shape or pick a branch, which a traced value cannot.
            if not any(isinstance(leaf, int | np.integer | np.bool_) for leaf in leaves):
                raise
        return _trace(f, dim, dtype, args, mapping, floats)
    except Exception as error:
        error.add_note(
            f"cubnet_jax traces f(x, *args) at one point x of shape ({dim},), the dimension of the net. "
            "Write f with jax.numpy, and branch on x with jnp.where."
        )
        raise


def _trace(
    f: Callable[..., Any], dim: int, dtype: np.dtype, args: Any, mapping: Any, traced_types: tuple[type, ...]
) -> Integrand:
    leaves, tree = jax.tree.flatten((f, args))
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, traced_types)}
    dtypes: list[np.dtype] = []
    structures = []

    def on_cube(values: list[Any], x: Array) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        function, arguments = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        weight = None
        if mapping is not None:
            x, weight, log_weight = mapping.place(normal_quantile(x) if mapping.gaussian else x)
            if log_weight is not None:
                weight = jnp.exp(log_weight) * (1 if weight is None else weight)
        outputs, structure = jax.tree.flatten(function(x, *arguments))
        if not outputs:
            raise TypeError("f returned no array. Is its return statement missing?")
        outputs = list(map(jnp.asarray, outputs))
        dtypes.extend(y.dtype for y in outputs)
        structures.append(structure)
        return [_inexact(output, weight, dtype) for output in outputs]

    captured = capture(on_cube, list(traced.values()), dim, dtype)
    program, inexact = captured.program, [jnp.issubdtype(own, jnp.inexact) for own in dtypes]
    eps = [jnp.finfo(own if real else dtype).eps for own, real in zip(dtypes, inexact, strict=True)]
    traits = Traits(
        tree=structures[0],
        weighted=mapping is not None,
        may_jump=program.may_jump,
        smooth=program.smooth,
        discrete=tuple(varies and not real for varies, real in zip(program.varies, inexact, strict=True)),
        eps=tuple(max(float(e), float(np.finfo(dtype).eps)) for e in eps),
    )
    return Integrand._build(traced=captured, traits=traits)


def _inexact(y: Array, weight: Any, dtype: np.dtype) -> Array:
    """A leaf in the dtype that it is summed in, times the measure's weight."""
    if not jnp.issubdtype(y.dtype, jnp.inexact) or (y.weak_type and not jnp.iscomplexobj(y)):
        y = y.astype(dtype)
    else:
        y = y.astype(y.dtype if y.dtype.itemsize >= 4 else np.float32)
    return y if weight is None else y * jnp.asarray(weight).astype(y.dtype)
