"""Spreading independent pieces of work over a device mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..._base import checks

_T = TypeVar("_T")


def check_mesh(mesh: Any) -> Mesh | None:
    """Return ``mesh`` if it is a mesh of devices or ``None``."""
    if mesh is not None and (not isinstance(mesh, Mesh) or mesh.empty):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. "
            'Pass mesh=jax.make_mesh((jax.device_count(),), ("replicates",)).'
        )
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return mesh
    # Explicit axes would enter the types of the results, which then could not be used outside jax.set_mesh.
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)


def fit_for(mesh: Mesh | None, tree: _T) -> _T:
    """With no array committed to other devices than the mesh's. JAX refuses to move one by itself."""
    if mesh is None:
        return tree
    movable = checks.is_eager() and not mesh.is_multi_process  # A jit has chosen its devices already.

    def fit(leaf: Any) -> Any:
        if checks.is_traced(leaf):
            # Under grad or vmap it may stand for a committed array, and does not tell.
            unplaced = jax.typeof(leaf).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty
            whole = NamedSharding(mesh, PartitionSpec())
            return jax.device_put(leaf, whole) if unplaced and movable else leaf
        if isinstance(leaf, jax.Array) and leaf.committed and leaf.devices() != set(mesh.devices.flat):
            return _uncommitted(leaf)
        return leaf

    return jax.tree.map(fit, tree)


def _uncommitted(array: jax.Array) -> jax.Array:
    """By way of the host. Unlike a copy on the mesh, it also serves the work that one process does alone."""
    with jax.ensure_compile_time_eval():
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(_uncommitted(jax.random.key_data(array)), impl=jax.random.key_impl(array))
        return jnp.asarray(array.item() if array.weak_type and not array.ndim else jax.device_get(array))


def spread(function: Callable[[Any, Any], Any], shared: Any, items: Any, mesh: Mesh | None) -> Any:
    """``function(shared, items)``, with the leading axis of ``items`` and of the result dealt over all devices.

    Every device ends with the whole result. A count that does not divide evenly is padded with repeats.
    """
    if mesh is None:
        return function(shared, items)
    count = len(jax.tree.leaves(items)[0])
    local = -(-count // mesh.size)

    def on_device(shared: Any, items: Any) -> Any:
        mine = (lax.axis_index(mesh.axis_names) * local + jnp.arange(local, dtype=jnp.int32)) % count
        results = function(shared, jax.tree.map(lambda leaf: leaf[mine], items))
        return jax.tree.map(lambda leaf: lax.all_gather(leaf, mesh.axis_names, tiled=True)[:count], results)

    def replicated(leaf: Any) -> Any:
        """An explicit placement is part of a type, and a cotangent must find its way back to it."""
        explicit = AxisType.Explicit in jax.typeof(leaf).sharding.mesh.axis_types
        return jax.sharding.reshard(leaf, NamedSharding(mesh, whole)) if explicit else leaf

    whole = PartitionSpec()
    shared, items = jax.tree.map(replicated, (shared, items))
    return jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(shared, items)
