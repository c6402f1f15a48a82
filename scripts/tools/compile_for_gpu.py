"""Compile the main paths for an NVIDIA A100, without one.

    PYTHONPATH=scripts python -m tools.compile_for_gpu [--check] [case ...]

Needs Python 3.13 and `pip install "jax[cuda12-local]" nvidia-cuda-nvcc-cu12`. Nothing runs on a GPU and nothing is
timed. The figures are read from the compiled program, and the time is that of a roofline model: each kernel takes
the longer of its bytes at the memory's bandwidth and its operations at the peak rate, and launches are free.
"""

import argparse
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks.timing import header, row
from jax import lax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.special import gammaln

import cubnet_jax as cn
from cubnet_jax._adapt.design.sparse_grid import leja_knots
from cubnet_jax._engine.sums import blocks
from cubnet_jax._maps.blend import SLOTS, Blend
from cubnet_jax._maps.crossing import SCAN, Crossing
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.mixture import Mixture
from cubnet_jax._maps.polar import Polar
from cubnet_jax._maps.rotation import Rotation
from cubnet_jax._maps.strata import Strata
from cubnet_jax._maps.surrogate import Surrogate, by_order
from tools.hlo_costs import Kernel, kernels, step_launches

# The A100 with 40 GB, from NVIDIA's data sheet and the limits of compute capability 8.0.
MULTIPROCESSORS, LANES, GIGAHERTZ, BANDWIDTH = 108, 64, 1.41, 1555 * 10**9
A100 = {
    "core_count": MULTIPROCESSORS,
    "fpus_per_core": LANES,
    "clock_rate_ghz": GIGAHERTZ,
    "memory_bandwidth": BANDWIDTH,
    "device_memory_size": 40 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
DIM, M, REPLICATES, KEYS, STEPS = 50, 17, 32, 256, 500
WEIGHTS = np.arange(1, DIM + 1) ** -2.0
# `design_net` stops when the remaining digits are light, so its loop is counted at its longest.
DESIGN_STEPS = 4 * DIM


class Case(NamedTuple):
    """A function of a mesh, a rule, a key and the weights, with its budgets."""

    title: str
    function: Callable[..., Any]
    rule: Callable[[], cn.Rule]
    coordinates: int = REPLICATES * DIM << M
    x64: bool = True
    megabytes: float = 2000
    launches: float = math.inf
    bytes_each: float = math.inf
    reports_memory: bool = True
    step: float | None = None  # for the loop of quad: the launches of one step over a block of points


def exponential(x: jax.Array, a: jax.Array) -> jax.Array:
    return jnp.exp(x @ a)


def kinked(x: jax.Array, a: jax.Array) -> jax.Array:
    return jnp.maximum(exponential(x, a) - 3, 0)


def stepped(x: jax.Array, a: jax.Array) -> jax.Array:
    return lax.scan(lambda y, _: (y + 0.01 * jnp.sin(a[:4] * y + x), None), x, length=STEPS)[0].sum()


def integral(mesh: Mesh, rule: cn.Rule, key: jax.Array, a: jax.Array, f: Any = exponential, measure: Any = None) -> Any:
    result = cn.integrate(f, rule, key=key, args=(a,), measure=measure, mesh=mesh)
    return result.value, (result.error, result.status)


def quantile(mesh: Mesh, rule: cn.Rule, key: jax.Array, a: jax.Array) -> Any:
    result = cn.quantile(exponential, rule, 0.99, key=key, args=(a,), measure=cn.Normal(), mesh=mesh)
    return result.value, result.error, result.status


def loop(mesh: Mesh, rule: cn.Rule, key: jax.Array, a: jax.Array, measure: Any = None) -> Any:
    result = cn.quad(
        exponential, rule.net.dim, key=key, args=(a[: rule.net.dim],), measure=measure, rtol=1e-8, mesh=mesh
    )
    return result.value, (result.error, result.status)


def design(mesh: Mesh, rule: cn.Rule, key: jax.Array, a: jax.Array) -> cn.DigitalNet:
    return cn.design_net(a, M, rule.nodes)


def gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.value_and_grad(function, 3, has_aux=True)


def over_keys(function: Callable[..., Any]) -> Callable[..., Any]:
    def batched(mesh: Mesh, rule: cn.Rule, key: jax.Array, a: jax.Array) -> Any:
        return jax.vmap(jax.jit(lambda key: function(mesh, rule, key, a)))(jax.random.split(key, KEYS))

    return batched


def paper() -> cn.Rule:
    return cn.Rule(cn.sobol(DIM, M), cn.yoshiki_nodes(4))


def plain(scramble: str = "lms", dim: int = DIM, m: int = M) -> cn.Rule:
    return cn.Rule(cn.sobol(dim, m), scramble=scramble)


def tuned() -> cn.Rule:
    return cn.tune(exponential, DIM, M, key=jax.random.key(0), args=(WEIGHTS,), measure=cn.Normal())


def mixture(count: int = 3) -> cn.Rule:
    """What `tune` makes for several peaks, which takes an evaluation on each for one point."""
    means, factors = np.outer(np.arange(count), WEIGHTS), np.stack([np.eye(DIM)] * count)
    return plain()._replace(maps=(Mixture.of(means, factors, np.ones(count), 1.0),))


def polar() -> cn.Rule:
    return plain()._replace(maps=(Polar._build(centre=WEIGHTS),))


def strata() -> cn.Rule:
    """What `tune` makes for two discrete inputs, with two and four values."""
    return plain()._replace(maps=(Strata._build(breaks=np.array([0.0, -1, 0, 1]), axes=(0, 1), counts=(2, 4)),))


def towards_edge() -> Rotation:
    return Rotation.onto(WEIGHTS[:, None] / np.linalg.norm(WEIGHTS))


def cut() -> cn.Rule:
    return plain()._replace(maps=(towards_edge(), Cut([[True]], [False], [1.0], 4, (1, 11))))


def rays() -> cn.Rule:
    """What `tune` makes for a rare event."""
    axes, slots = np.stack([np.eye(2)] * 2), np.array([SLOTS - 4, 4])
    blend = Blend._build(
        means=np.eye(2, k=1), axes=axes, widths=np.ones((2, 2)), scales=np.ones(2), slots=slots, fixed=1
    )
    crossing = Crossing._build(signs=np.ones(1), inner=np.False_, grid=np.arange(SCAN) - 1.0, steps=8, nodes=(0, 1))
    return plain()._replace(maps=(towards_edge(), blend, crossing))


def surrogate(terms: int = 256) -> cn.Rule:
    """The largest terms of the integrand's series: a grid that does not change with the way `tune` grows one."""
    degrees, steps = np.zeros((1, DIM), np.uint8), np.eye(DIM + 1, DIM, dtype=np.uint8)
    for _ in range(terms.bit_length()):
        degrees = np.unique((degrees[:, None] + steps).reshape(-1, DIM), axis=0)
        sizes = degrees @ np.log(WEIGHTS / 4) - gammaln(degrees + 1).sum(1)
        degrees = degrees[np.argsort(-sizes, kind="stable")[:terms]]
    return plain()._replace(surrogate=Surrogate.of(degrees[by_order(degrees)], leja_knots(False), np.zeros(DIM), False))


normal = partial(integral, measure=cn.Normal())
BATCH = KEYS * REPLICATES * DIM << M
lean = partial(Case, megabytes=48, launches=48, bytes_each=1)
looping = partial(Case, coordinates=0, launches=240, step=36)
CASES = {
    "nodes": lean("the paper's workload", integral, paper),
    "nodes32": lean("the same in float32", integral, paper, x64=False),
    "plain": lean("no nodes", integral, plain),
    "plain32": lean("no nodes, float32", integral, plain, x64=False),
    "owen": lean("Owen's scramble", integral, partial(plain, "owen")),
    "normal": lean("`Normal`", normal, plain),
    "tuned": Case("`Normal`, tuned rule", normal, tuned, megabytes=3600, launches=120, bytes_each=45),
    "mixture": Case("`Normal`, a mixture of 3 components", normal, mixture, launches=120, bytes_each=90),
    "polar": Case("`Normal`, polar coordinates", normal, polar, megabytes=2500, launches=120, bytes_each=165),
    "strata": Case("`Normal`, 8 strata", normal, strata, launches=48, bytes_each=8),
    "cut": Case("`Normal`, a cut across a kink", partial(normal, f=kinked), cut, launches=300, bytes_each=10),
    "rays": Case("`Normal`, a blend and rays", partial(normal, f=kinked), rays, launches=480, bytes_each=55),
    "surrogate": Case("a sparse grid of 256 points as surrogate", integral, surrogate, launches=540, bytes_each=66),
    "quantile": Case("`Normal`, `quantile`", quantile, plain, launches=80, bytes_each=20),
    "gradient": lean("the paper's workload and its gradient", gradient(integral), paper, launches=80, bytes_each=1.5),
    "design": Case("`design_net`", design, paper, coordinates=0, launches=3000),
    "batch": Case(f"`Normal`, `vmap` over {KEYS} keys", over_keys(normal), plain, BATCH, launches=420, bytes_each=1.3),
    "gradients": Case(
        "the same with gradients", over_keys(gradient(normal)), plain, BATCH, launches=6000, bytes_each=24
    ),
    "unknown": Case(
        "the same at d=40, without gradients, on a device that reports no memory",
        over_keys(lambda mesh, rule, key, a: normal(mesh, rule, key, a[:40])),
        partial(plain, dim=40),
        KEYS * REPLICATES * 40 << M,
        megabytes=1074,
        launches=800,
        reports_memory=False,
    ),
    "loop": looping("`quad`", loop, plain),
    "loop-normal": looping("`quad`, `Normal`", partial(loop, measure=cn.Normal()), plain, launches=860, step=140),
    "loop-sweep": looping(f"`quad`, d=3, `vmap` over {KEYS} keys", over_keys(loop), partial(plain, dim=3)),
    "loop-gradients": looping(
        "the same with gradients", over_keys(gradient(loop)), partial(plain, dim=3), launches=320
    ),
    "scan": Case(
        f"gradient of a {STEPS}-step scan, d=4, m=20; bytes a point and step",
        gradient(partial(integral, f=stepped)),
        partial(plain, dim=4, m=20),
        REPLICATES * STEPS << 20,
        launches=85_000,
        bytes_each=200,
    ),
}


def a100() -> Mesh:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=config, topology="1x1x1")
    return Mesh(np.array(topology.devices), ("replicates",))


def compile_case(case: Case, mesh: Mesh) -> Any:
    # A device that is only compiled for reports no memory. JAX takes three quarters of a real one's.
    blocks.reported_bytes = lambda _: 3 * A100["device_memory_size"] // 4 if case.reports_memory else None
    everywhere = NamedSharding(mesh, PartitionSpec())
    with jax.enable_x64(case.x64):
        key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=everywhere)
        a = jax.ShapeDtypeStruct((DIM,), jnp.result_type(float), sharding=everywhere)
        return jax.jit(partial(case.function, mesh, jax.device_get(case.rule()))).lower(key, a).compile()


def roofline(kernel: Kernel) -> float:
    """Seconds. Half of the lanes take 64 bits."""
    arithmetic = (2 * kernel.wide + kernel.narrow) / (MULTIPROCESSORS * LANES * GIGAHERTZ * 1e9)
    return kernel.launches * max(kernel.bytes / BANDWIDTH, arithmetic)


def report(case: Case, mesh: Mesh, verbose: bool) -> list[str]:
    """Print a row, and return the budgets that are broken."""
    compiled = compile_case(case, mesh)
    text, memory = compiled.as_text(), compiled.memory_analysis()
    found = kernels(text, DESIGN_STEPS if case.step is None else 1)
    launches, moved = sum(one.launches for one in found), sum(one.launches * one.bytes for one in found)
    megabytes = (memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes) / 1e6
    each = moved / case.coordinates if case.coordinates else math.nan
    figures = {"launches": launches, "megabytes": megabytes, "bytes_each": each}
    if case.step is not None:
        figures["step"] = max(step_launches(text))
    shown = f"{launches}, {figures['step']} a step" if case.step else launches
    row(case.title, shown, moved / 1e6, each if case.coordinates else "", megabytes, 1e3 * sum(map(roofline, found)))
    if verbose:
        print(case.rule(), *found, sep="\n")
    if not moved:
        return [f"{case.title}: no kernel was recognised in the compiler's text"]
    return [
        f"{case.title}: {name} is {value:.4g}, over the budget of {getattr(case, name)}"
        for name, value in figures.items()
        if value > getattr(case, name)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=CASES, help="by default all")
    parser.add_argument("--check", action="store_true", help="fail if a budget is broken")
    parser.add_argument("--kernels", action="store_true", help="list every kernel")
    options = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    mesh = a100()
    print(f"Compiled for an A100 by JAX {jax.__version__}; not timed.")
    header("case", "launches", "MB moved", "bytes a coordinate", "peak MB", "roofline ms")
    broken = [line for name in options.cases or CASES for line in report(CASES[name], mesh, options.kernels)]
    print(*broken, sep="\n", file=sys.stderr)
    sys.exit(bool(options.check and broken))


if __name__ == "__main__":
    main()
