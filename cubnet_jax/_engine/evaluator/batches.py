"""One compiled function on many small batches from the host, with few transfers to an accelerator."""

from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._tracing import integrand_jit
from ..sums import blocks

# A stack has one size whatever it holds, so that it is compiled for once: at most so many batches,
_MOST_BATCHES = 2**8
# and so many entries of their arguments and results.
_MOST_ENTRIES = 2**19


class _WithStatic(NamedTuple):
    """Unlike a ``partial``, it equals another of the same parts, and so finds its compiled code."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, *args: Any) -> Any:
        return self.function(*args, *self.static)


def in_batches(
    function: Callable[..., Any], shared: list[tuple[Any, ...]], batches: list[tuple[Any, ...]], *static: Hashable
) -> list[Any]:
    """For each batch, ``[function(*one, *batch, *static) for one in shared]`` on the host. All have the same shapes."""
    call = _WithStatic(function, static)
    if blocks.platform(None) == "cpu":
        # A callback that uses JAX would wait for ever behind batches that are queued on the same CPU.
        return [[jax.tree.map(np.asarray, call(*one, *batch)) for one in shared] for batch in batches]
    if not batches:
        return []
    shared = jax.device_put(shared)
    shapes, tree = jax.tree.flatten(jax.eval_shape(lambda: call(*shared[0], *batches[0])))
    size = min(_MOST_ENTRIES // sum(leaf.size for leaf in (*batches[0], *shapes)), _MOST_BATCHES)
    if size < 2:
        return jax.device_get([[call(*one, *batch) for one in shared] for batch in map(jax.device_put, batches)])
    filled = []
    for start in range(0, len(batches), size):
        own = batches[start : start + size]
        states = [_empty(size, tuple((one.shape, one.dtype) for one in shapes)) for _ in shared]
        stack = jax.device_put([np.stack(parts + parts[-1:] * (size - len(own))) for parts in zip(*own, strict=True)])
        for _ in own:  # The padding is sent, and never evaluated.
            states = [_next(call, one, stack, state) for one, state in zip(shared, states, strict=True)]
        filled.append([jax.tree.unflatten(tree, leaves) for _, leaves in states])
    filled = jax.device_get(filled)
    return [jax.tree.map(itemgetter(k % size), filled[k // size]) for k in range(len(batches))]


@partial(jax.jit, static_argnums=(0, 1))
def _empty(size: int, shapes: tuple[tuple[tuple[int, ...], Any], ...]) -> tuple[Array, list[Array]]:
    return jnp.zeros((), np.int32), [jnp.zeros((size, *shape), dtype) for shape, dtype in shapes]


@integrand_jit(0, donated=(3,))
def _next(
    function: Callable[..., Any], shared: tuple[Any, ...], stack: list[Array], state: tuple[Array, list[Array]]
) -> tuple[Array, list[Array]]:
    """The counter stays on the device. A compiled loop of open length would fetch its test at every step."""
    index, results = state
    leaves = jax.tree.leaves(function(*shared, *(lax.dynamic_index_in_dim(part, index, 0, False) for part in stack)))
    return index + 1, [lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in zip(results, leaves, strict=True)]
