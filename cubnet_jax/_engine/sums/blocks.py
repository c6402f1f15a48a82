"""How many points to hold at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._base import checks
from ..._base.device import default_platform
from ..._nets.nodes import AnyNodes, is_kuperberg
from ..._tracing import Demand, Traced, is_fusible, is_streamed, live_entries, on_demand, unswitched, with_grouped_steps
from ..integrand import Integrand

# Budgets count the entries of the integrand's widest array over all points of a block.
# CPU: enough work for XLA to split a kernel between cores, while the block stays in the cache.
CPU_ENTRIES = 2**19
CPU_POINTS = 2**15
# CPU, derivatives: a reverse pass may write whole blocks to memory, so they must fit the level-2 cache.
CPU_DERIVATIVE_ENTRIES = 2**15
# CPU, wide integrands: a block of fewer points spends its time on its offset, so exceed the cache for them.
# A derivative takes half as many.
CPU_LEAST_POINTS = 32
CPU_MOST_ENTRIES = 2**24
# CPU: up to this p, adding p terms beats a gather, which XLA does not vectorise.
CPU_LINEAR_P = 2
# Accelerators: blocks as large as memory allows. A derivative holds at least so many arrays of the widest size, and an
# f that is fused with its points so many of the size of its values.
ACCELERATOR_COPIES = 8
# They get this share of the memory that the device reports.
ACCELERATOR_SHARE = 1 / 4
# So much keeps an array below 2**31 entries.
ACCELERATOR_MOST_BYTES = 2**33
ACCELERATOR_MOST_ENTRIES = 2**31
ACCELERATOR_BYTES = 2**30  # if it reports none
# A loop holds the means of all its steps, and its reverse pass adds them in sequence. So loops are short.
LOOP_BITS = 7
# If the outputs are few and in float64 that matters less, and fewer, longer loops compile sooner.
LONG_LOOP_BITS = 9
# If they are many, loops are as short as this.
LEAST_LOOP_BITS = 3
# So many numbers are kept of each value.
MOMENTS = 4


class Plan(NamedTuple):
    """What decides the static shape of a streamed sum."""

    cpu: bool  # selects the code paths tuned for a CPU
    linear: bool  # nodes are added up from their digits, not looked up
    replicates: int  # on one device
    width: int  # entries of the widest array, for one point of the net
    kept: int  # entries of all its arrays, which a reverse pass keeps
    live: int  # the most entries that it holds at once; 0 on a CPU, where the cache sets the size
    outputs: int  # entries of its values
    itemsize: int
    precise: bool  # whether the points and all values have 64 bits
    block_size: int | None
    memory: int  # bytes for a block on an accelerator
    demand: Demand = Demand()
    fused: bool = False  # f is fused with its points, which are never stored and so may be more

    @property
    def by_turns(self) -> bool:
        """Whether the values are so many that the partial sums of all replicates would outweigh a block."""
        most = CPU_MOST_ENTRIES if self.cpu else self.memory // self.itemsize
        return self.replicates > 1 and MOMENTS * self.replicates * self.outputs << LEAST_LOOP_BITS > most

    @property
    def bits(self) -> int:
        """A block has at most ``2**bits`` points of each replicate."""
        points = self.block_size or self.points // self.replicates
        if self.cpu and not self.block_size:
            copies, most = self.replicates * self.demand.copies, self._fitting(CPU_MOST_ENTRIES, self.width)
            least = CPU_LEAST_POINTS // 2 if self.demand.differentiated else CPU_LEAST_POINTS
            points = max(min(points, CPU_POINTS // copies), min(least, most // self.replicates))
        return max(points, 1).bit_length() - 1

    @property
    def points(self) -> int:
        """Of a block, over all replicates or all lines."""
        if self.cpu:
            usual = 2 * CPU_ENTRIES if self.fused else CPU_ENTRIES
            cached = CPU_DERIVATIVE_ENTRIES if self.demand.differentiated else usual
            return min(cached // (self.width * self.demand.copies), self._fitting(CPU_MOST_ENTRIES, self.width))
        if self.fused and not self.demand.differentiated:
            stored = self._fitting(self.memory // self.itemsize, ACCELERATOR_COPIES * self.outputs)
            return min(stored, self._fitting(ACCELERATOR_MOST_ENTRIES, self.width))
        live = 2 * max(self.live, self.width)  # XLA may take the steps in an order that holds more
        live = max(live, ACCELERATOR_COPIES * self.width) if self.demand.differentiated else live
        return self._fitting(self.memory // self.itemsize, live)

    @property
    def loop_bits(self) -> int:
        """A loop over blocks has at most ``2**loop_bits`` steps."""
        held = self.replicates * self.demand.copies * self.outputs
        if self.precise and self.outputs <= 64 and self.replicates * self.demand.copies <= 256:
            return LONG_LOOP_BITS
        return min(LOOP_BITS, max((CPU_MOST_ENTRIES // (MOMENTS * max(held, 1))).bit_length() - 1, LEAST_LOOP_BITS))

    def _fitting(self, entries: int, live: int) -> int:
        """Points within a budget, if each holds ``live`` entries, or what a reverse pass keeps if that is more."""
        held = max(live, self.kept) if self.demand.differentiated else live
        return entries // (self.demand.copies * held)


def platform(mesh: jax.sharding.Mesh | None) -> str:
    """The kind of device that will do the work."""
    return default_platform() if mesh is None else mesh.devices.flat[0].platform


def reported_bytes(mesh: jax.sharding.Mesh | None) -> int | None:
    """What JAX may allocate on the least of the devices. Several processes must plan alike, and so do not ask."""
    default: Any = jax.default_device.value
    if mesh is not None:
        devices = list(mesh.devices.flat)
    else:
        devices = [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)[:1]
    if len({device.process_index for device in devices}) > 1:
        return None
    try:
        return min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices) or None
    except jax.errors.JaxRuntimeError:  # a device that is only compiled for
        return None


def block_bytes(mesh: jax.sharding.Mesh | None) -> int:
    """It does not depend on what is in use, so that compiled code is found again."""
    reported = reported_bytes(mesh)
    return ACCELERATOR_BYTES if reported is None else min(int(ACCELERATOR_SHARE * reported), ACCELERATOR_MOST_BYTES)


def plan(
    integrand: Integrand,
    m: int,
    nodes: AnyNodes | None,
    replicates: int,
    block_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    cost: int = 1,
) -> Plan:
    """The plan for ``replicates`` nets of ``2**m`` points, each of which takes ``cost`` evaluations."""
    cpu = platform(mesh) == "cpu"
    if block_size is not None:
        size = checks.integer("block_size", block_size, 1, 2**31, "It counts the points of one replicate.")
        block_size = 2 ** min(size.bit_length() - 1, m)
    return Plan(
        cpu=cpu,
        linear=cpu and nodes is not None and nodes.p <= CPU_LINEAR_P and is_kuperberg(nodes),
        replicates=replicates if mesh is None else -(-replicates // mesh.size),
        width=integrand.width * cost,
        kept=integrand.traced.program.kept * cost,
        live=0 if cpu else live_entries(integrand.traced) * cost,
        outputs=sum(out.size for out in integrand.outputs),
        itemsize=integrand.dtype.itemsize,
        precise=all(jnp.finfo(one.dtype).bits == 64 for one in (integrand, *integrand.outputs)),
        block_size=block_size,
        memory=0 if cpu else block_bytes(mesh),
    )


def planned(function: Callable[..., Any], plan: Plan, integrand: Integrand, *args: Any) -> Any:
    """``function(integrand, *args, plan)``, with smaller blocks under ``vmap`` and differentiation."""
    if not plan.cpu:
        integrand = integrand._replace(traced=with_grouped_steps(integrand.traced))
        plan = plan._replace(kept=0, live=max(plan.live, live_entries(integrand.traced)))
    # The maps of a rule may hold wider arrays than f does.
    program = integrand.traced.program
    plan = plan._replace(width=max(plan.width, program.width), kept=max(plan.kept, program.kept))
    if program.jaxpr.effects:  # These would happen again in each derivative, so plan for one at once.
        return function(integrand, *args, plan._replace(demand=Demand(differentiated=True)))

    def sized(demand: Demand, integrand: Integrand, *args: Any) -> Any:
        def call(traced: Traced) -> Any:
            fused = is_fusible(traced) and not integrand.traits.gaussian if plan.cpu else is_streamed(traced)
            return function(integrand._replace(traced=traced), *args, plan._replace(demand=demand, fused=fused))

        return unswitched(call, integrand.traced)

    return on_demand(sized, integrand, *args)
