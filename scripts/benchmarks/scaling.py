"""Time and peak memory as N and the dimension grow.

    PYTHONPATH=scripts python -m benchmarks.scaling

Each case runs in a process of its own, since peak memory never falls. Linux only.
"""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import cubnet_jax as cn
from benchmarks.timing import best_time, header, row

# dim, m, and whether the gradient is taken
CASES = {
    "paper": (50, 17, False),
    "16 times the points": (50, 21, False),
    "10 times the dimension": (500, 17, False),
    "gradient, paper": (50, 17, True),
    "gradient": (50, 21, True),
    "widest": (21201, 8, False),
}


def run(dim: int, m: int, gradient: bool, repeats: int) -> None:
    jax.config.update("jax_enable_x64", True)
    rule, weights = cn.Rule(cn.sobol(dim, m), cn.yoshiki_nodes(4)), np.arange(1, dim + 1) ** -2.0

    def integral(a: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = cn.integrate(lambda x: jnp.exp(x @ a), rule, key=jax.random.key(0))
        return result.value, result.error

    call = jax.jit(jax.grad(integral, has_aux=True) if gradient else integral).lower(weights).compile()
    seconds = best_time(lambda: call(weights), repeats)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    print(seconds, int(peak) * 1024 / 1e6)


def main() -> None:
    header("dim", "m", "gradient", "seconds", "ns per coordinate", "peak MB")
    for name, (dim, m, gradient) in CASES.items():
        output = subprocess.run([sys.executable, __file__, name, "3"], capture_output=True, text=True, check=True)
        seconds, peak = map(float, output.stdout.split())
        row(dim, m, "yes" if gradient else "no", seconds, 1e9 * seconds / (32 * dim << m), round(peak))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(*CASES[sys.argv[1]], repeats=int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    else:
        main()
