"""Running `quad` on a mesh that spans several processes.

Processes with different CPUs round differently, and would choose different rules. So one of them decides, and
sends the others each run and at last the result.
"""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def together(mesh: Mesh | None, lead: Callable[[Callable[..., Any]], Any], work: Callable[..., Any]) -> Any:
    """``lead(work)`` on the first process, where every call of ``work`` is made by all. All get what it returns."""
    if mesh is None or not mesh.is_multi_process:
        return lead(work)
    if mesh.devices.flat[0].process_index != jax.process_index():
        while (message := _shared(mesh, None))[0] == "work":
            work(*message[1])
        if message[0] == "error":
            raise message[1]
        return message[1]
    try:
        result = lead(lambda *arguments: work(*_shared(mesh, ("work", arguments))[1]))
    except BaseException as error:
        _shared(mesh, ("error", RuntimeError(f"quad stopped on the first process: {error!r}")))
        raise
    return _shared(mesh, ("result", result))[1]


def _shared(mesh: Mesh, message: Any) -> Any:
    """The first process's message. The processes are one program, so they may trust each other's pickles."""
    content = np.frombuffer(pickle.dumps(message), np.uint8)
    size = int(_broadcast(mesh, np.array([len(content)], np.int32))[0])
    # Padded to a power of two, since each length is a compilation.
    return pickle.loads(_broadcast(mesh, np.resize(content, 2 ** size.bit_length()))[:size].tobytes())


def _broadcast(mesh: Mesh, array: np.ndarray) -> np.ndarray:
    def row(index: Any) -> np.ndarray:
        return (np.zeros_like(array) if index[0].start else array)[None]

    rows = jax.make_array_from_callback(
        (mesh.size, len(array)), NamedSharding(mesh, PartitionSpec(mesh.axis_names)), row
    )
    return np.asarray(jax.jit(jnp.max, static_argnums=1, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows, 0))
