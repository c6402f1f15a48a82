"""How many points to hold at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from . import _checks
from ._integrand import Integrand
from ._nodes import Nodes, is_kuperberg

# Budgets count the entries of the integrand's widest array over all points of a block.
# CPU: enough work for XLA to split a kernel between cores, while the block stays in the cache.
CPU_ENTRIES = 2**19
CPU_POINTS = 2**15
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
    loop_bits: int  # a loop over blocks has at most 2**loop_bits steps
    cpu: bool  # selects the code paths tuned for a CPU
    linear: bool  # nodes are added up from their digits, not looked up


def platform(mesh: jax.sharding.Mesh | None) -> str:
    """The kind of device that will do the work."""
    return jax.default_backend() if mesh is None else mesh.devices.flat[0].platform


def plan(
    integrand: Integrand,
    m: int,
    nodes: Nodes | None,
    replicates: int,
    block_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Plan:
    """Choose the block for ``replicates`` nets of ``2**m`` points."""
    cpu = platform(mesh) == "cpu"
    local = replicates if mesh is None else -(-replicates // mesh.size)
    entries = local * integrand.program.width
    if block_size is not None:
        size = _checks.integer("block_size", block_size, 1, 2**31, "It counts the points of one replicate.")
    elif cpu:
        size = min(CPU_ENTRIES // entries, CPU_POINTS // local)
        size = max(size, min(CPU_LEAST_POINTS, CPU_MOST_ENTRIES // entries))
    else:
        size = ACCELERATOR_BYTES // (ACCELERATOR_COPIES * integrand.dtype.itemsize * entries)
    linear = cpu and nodes is not None and nodes.p <= CPU_LINEAR_P and is_kuperberg(nodes)
    light = all(out.size <= 64 and jnp.finfo(out.dtype).bits == 64 for out in integrand.outputs)
    loop_bits = LONG_LOOP_BITS if light and integrand.dtype.itemsize == 8 and local <= 256 else LOOP_BITS
    return Plan(min(max(size, 1).bit_length() - 1, m), loop_bits, cpu, linear)
