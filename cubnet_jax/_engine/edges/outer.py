"""A rotation on top of a map that follows edges, compiled apart from it.

That map takes dozens of kernels, and a race tries it both with and without a rotation.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax import Array

from ..._maps.learnt import Map
from ..._maps.rotation import Rotation
from ..._tracing import lean_jit
from ..integrand import Integrand, weighed

# From an integrand, its maps and points (dim, a, b), to leaves (..., a * b).
Block = Callable[..., list[Array]]


def rotation_apart(block: Block) -> Block:
    """The same block, which shares its compiled code between maps that differ by such a rotation."""

    @wraps(block)
    def call(base: Integrand, maps: tuple[Map, ...], x: Array) -> list[Array]:
        if len(maps) < 2 or not (isinstance(maps[-1], Rotation) and maps[-2].follows_edges and maps[-2].gaussian):
            return block(base, maps, x)
        z, log_weights = _rotated(maps[-1], x)
        return _weighed(block(base, maps[:-1], z), log_weights, base.traits.scaled)

    return call


@lean_jit()
def _rotated(rotation: Rotation, x: Array) -> tuple[Array, Array]:
    spread: Any = jax.vmap(lambda point: rotation.place(point, lambda z: z[:0]), -1, -1)(x.reshape(len(x), -1))
    return spread.points.reshape(x.shape), spread.log_weights[0]


@lean_jit(2)
def _weighed(leaves: list[Array], log_weights: Array, scaled: bool) -> list[Array]:
    return jax.vmap(lambda own, log_weight: weighed(own, scaled, None, log_weight), -1, -1)(leaves, log_weights)
