"""How many points to hold at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._base import checks
from .._nets.nodes import AnyNodes, is_kuperberg
from .integrand import Integrand

# Budgets count the entries of the integrand's widest array over all points of a block.
# CPU: enough work for XLA to split a kernel between cores, while the block stays in the cache.
CPU_ENTRIES = 2**19
CPU_POINTS = 2**15
# CPU, derivatives: a reverse pass writes whole blocks to memory, so they must fit the level-2 cache.
CPU_DERIVATIVE_ENTRIES = 2**16
# CPU, wide integrands: a block of fewer points spends its time on its offset, so exceed the cache for them.
CPU_LEAST_POINTS = 32
CPU_MOST_ENTRIES = 2**24
# CPU: up to this p, adding p terms beats a gather, which XLA does not vectorise.
CPU_LINEAR_P = 2
# Accelerators: blocks as large as memory allows. A reverse pass keeps several arrays of that size alive.
ACCELERATOR_BYTES = 2**30
ACCELERATOR_COPIES = 8
# A loop holds the means of all its steps, and its reverse pass adds them in sequence. So loops are short,
# unless the outputs are few and in float64; then fewer, longer loops compile sooner.
LOOP_BITS, LONG_LOOP_BITS = 7, 9


class Plan(NamedTuple):
    """The static shape of a streamed sum."""

    bits: int  # a block has 2**bits points of each replicate
    derivative_bits: int  # the same, when the sum is differentiated
    loop_bits: int  # a loop over blocks has at most 2**loop_bits steps
    line_points: int  # a block of the lines that measure the bias has at most this many points
    cpu: bool  # selects the code paths tuned for a CPU
    linear: bool  # nodes are added up from their digits, not looked up


def platform(mesh: jax.sharding.Mesh | None) -> str:
    """The kind of device that will do the work."""
    return jax.default_backend() if mesh is None else mesh.devices.flat[0].platform


def plan(
    integrand: Integrand,
    m: int,
    nodes: AnyNodes | None,
    replicates: int,
    block_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    cost: int = 1,
) -> Plan:
    """Choose the block for ``replicates`` nets of ``2**m`` points, each of which takes ``cost`` evaluations."""
    cpu = platform(mesh) == "cpu"
    local = replicates if mesh is None else -(-replicates // mesh.size)
    entries = local * integrand.width * cost
    if block_size is not None:
        size = small = checks.integer("block_size", block_size, 1, 2**31, "It counts the points of one replicate.")
    elif cpu:
        least = min(CPU_LEAST_POINTS, CPU_MOST_ENTRIES // entries)
        size, small = (
            max(least, min(budget // entries, CPU_POINTS // local)) for budget in (CPU_ENTRIES, CPU_DERIVATIVE_ENTRIES)
        )
    else:
        size = small = ACCELERATOR_BYTES // (ACCELERATOR_COPIES * integrand.dtype.itemsize * entries)
    linear = cpu and nodes is not None and nodes.p <= CPU_LINEAR_P and is_kuperberg(nodes)
    light = all(out.size <= 64 and jnp.finfo(out.dtype).bits == 64 for out in integrand.outputs)
    loop_bits = LONG_LOOP_BITS if light and integrand.dtype.itemsize == 8 and local <= 256 else LOOP_BITS
    bits, derivative_bits = (min(max(points, 1).bit_length() - 1, m) for points in (size, small))
    held = CPU_ENTRIES if cpu else ACCELERATOR_BYTES // (ACCELERATOR_COPIES * integrand.dtype.itemsize)
    return Plan(bits, derivative_bits, loop_bits, held // (integrand.width * cost), cpu, linear)


def planned(function: Callable[..., Any], plan: Plan) -> Callable[..., Any]:
    """``partial(function, plan=plan)``, which switches to the smaller block when it is differentiated."""
    if plan.derivative_bits == plan.bits:
        return partial(function, plan=plan)

    @jax.custom_jvp
    def switched(*args: Any) -> Any:
        return function(*args, plan=plan)

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        leaves, tree = jax.tree.flatten(primals)
        moving = {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if not isinstance(dot, SymbolicZero)}

        def of_moving(moved: dict[int, Any]) -> Any:
            args = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return function(*args, plan=plan._replace(bits=plan.derivative_bits))

        return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))

    switched.defjvp(jvp, symbolic_zeros=True)
    return switched
