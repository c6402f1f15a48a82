"""Run `quad`, and the paper's integral with its gradient, on every device of several hosts.

Start it once on each host, with the same --coordinator and --processes and its own --process-id. Under Slurm,
Open MPI or on a TPU pod, JAX finds all three itself. --local N starts N processes on this machine instead.
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import cubnet_jax as cn


def launch_locally(count: int, options: list[str]) -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, *options, "--coordinator", address, "--processes", str(count)]
    processes = [subprocess.Popen([*command, "--process-id", str(i)]) for i in range(count)]
    return max(abs(process.wait()) for process in processes)


def to_tolerance(mesh: jax.sharding.Mesh, rtol: float) -> None:
    """The first process tunes and decides, so hosts whose CPUs round differently still agree."""
    a = np.arange(1, 7) ** -2.0
    res = cn.quad(lambda x: jnp.exp(x @ a), len(a), key=jax.random.key(0), rtol=rtol, mesh=mesh)
    print(f"quad: value={float(res.value)} error={float(res.error)} evaluations={res.evaluations} {res.rule}")


def work(mesh: jax.sharding.Mesh, m: int, replicates: int) -> None:
    """Every process runs this with the same inputs, and ends with the whole result."""
    rule = cn.Rule(cn.sobol(50, m), cn.yoshiki_nodes(4))

    def integral(a: jax.Array) -> tuple[jax.Array, jax.Array]:
        res = cn.integrate(lambda x: jnp.exp(x @ a), rule, key=jax.random.key(0), replicates=replicates, mesh=mesh)
        return res.value, res.error

    (value, error), gradient = jax.jit(jax.value_and_grad(integral, has_aux=True))(np.arange(1, 51) ** -2.0)
    print(f"devices={mesh.size} value={float(value)} error={float(error)} gradient[0]={np.asarray(gradient)[0]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="address of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    parser.add_argument("--local", type=int, metavar="N")
    parser.add_argument("--m", type=int, default=17)
    parser.add_argument("--replicates", type=int, default=32)
    parser.add_argument("--rtol", type=float, default=1e-9, help="of quad; 0 leaves it out")
    options = parser.parse_args()
    if options.local:
        passed = [f"--{name}={getattr(options, name)}" for name in ("m", "replicates", "rtol")]
        sys.exit(launch_locally(options.local, passed))
    jax.config.update("jax_enable_x64", True)
    # JAX listens on every interface by default, which a run on one machine does not need.
    bind = options.coordinator if (options.coordinator or "").startswith("127.") else None
    jax.distributed.initialize(
        options.coordinator, options.processes, options.process_id, coordinator_bind_address=bind
    )
    mesh = jax.make_mesh((jax.device_count(),), ("replicates",))
    if options.rtol:
        to_tolerance(mesh, options.rtol)
    work(mesh, options.m, options.replicates)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
