"""Speed beside SciPy and QMCPy, in one run: `python scripts/benchmark_speed.py`.

cubnet_jax runs on JAX's default device, whatever that is, and includes its error bound. The peers compute
plain scrambled Sobol' means in NumPy. Contestants take turns, and each one's best time counts.
"""

import os
import platform
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc
from timing import best_time, header, row

import cubnet_jax as cn

REPLICATES, ROUNDS, BLOCK = 32, 5, 2048

# Each integrand for one point in JAX, and for rows of points in NumPy.
FORMS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "dot": (lambda x, a: jnp.exp(x @ a), lambda x, a: np.exp(x @ a).sum()),
    "sum": (lambda x, a: jnp.exp(jnp.sum(x * a)), lambda x, a: np.exp(np.sum(x * a, axis=1)).sum()),
    "prod": (lambda x, a: jnp.prod(1 + a * (x - 0.5)), lambda x, a: np.prod(1 + a * (x - 0.5), axis=1).sum()),
    "gradient": (lambda x, a: jnp.exp(x @ a), lambda x, a: np.exp(x @ a) @ x),
}


class Case(NamedTuple):
    name: str
    dim: int = 50
    m: int = 17
    form: str = "dot"
    nodes: bool = True
    dtype: str = "float64"


CASES = [
    Case("the paper's workload"),
    Case("no nodes", nodes=False),
    Case("float32 (peers: float64)", dtype="float32"),
    Case("`jnp.sum`", form="sum"),
    Case("`jnp.prod`", form="prod"),
    Case("d=53, a prime", dim=53),
    Case("d=2", dim=2),
    Case("d=1000, m=14", dim=1000, m=14),
    Case("gradient (peers: by hand)", form="gradient"),
]


def weights(case: Case) -> np.ndarray:
    return np.arange(1, case.dim + 1) ** -2.0


def ours(case: Case) -> Callable[[], Any]:
    rule, key = (
        cn.Rule(cn.sobol(case.dim, case.m), cn.yoshiki_nodes(4) if case.nodes else None),
        jax.random.key(0),
    )

    def value(a: Any) -> jax.Array:
        return cn.integrate(FORMS[case.form][0], rule, key=key, args=(a,), dtype=case.dtype).value

    function = jax.jit(jax.grad(value)) if case.form == "gradient" else value
    return lambda: function(weights(case).astype(case.dtype))


def peers(case: Case) -> list[Callable[[], Any]]:
    import qmcpy

    total, a, size = FORMS[case.form][1], weights(case), 2**case.m

    def whole(seed: int) -> Any:
        return total(qmc.Sobol(case.dim, rng=seed).random_base2(case.m), a)

    def blocks(seed: int) -> Any:
        engine = qmc.Sobol(case.dim, rng=seed)
        return sum(total(engine.random(BLOCK), a) for _ in range(size // BLOCK))

    def gray(seed: int) -> Any:  # one replicate at a time, which is faster than replications=32
        return total(qmcpy.DigitalNetB2(case.dim, seed=seed, order="GRAY")(size), a)

    return [
        lambda one=one: np.mean([one(r) for r in range(REPLICATES)], axis=0) / size for one in (whole, blocks, gray)
    ]


def point_makers(dim: int, m: int) -> list[Callable[[], Any]]:
    import qmcpy

    net, key = cn.sobol(dim, m), jax.random.key(0)
    return [
        lambda: cn.points(cn.scramble(net, key)),
        lambda: qmc.Sobol(dim, rng=0).random_base2(m),
        lambda: qmcpy.DigitalNetB2(dim, seed=0, order="GRAY")(2**m),
    ]


def in_turns(calls: list[Callable[[], Any]], rounds: int = ROUNDS) -> list[float]:
    return np.min([[best_time(call) for call in calls] for _ in range(rounds)], axis=0).tolist()


def first_call() -> float:
    """In a fresh process: tracing, compilation and the run."""
    return float(subprocess.run([sys.executable, __file__, "first"], capture_output=True, check=True).stdout)


def main() -> None:
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "qmcpy"))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}; {packages}")
    header("case", "seconds", "vs SciPy", "vs SciPy in blocks", "vs QMCPy")
    for case in CASES:
        calls = [ours(case), *peers(case)]
        for peer in calls[1:]:
            np.testing.assert_allclose(calls[0](), peer(), rtol=1e-5)
        own, *others = in_turns(calls)
        row(case.name, own, *(other / own for other in others))

    for dim, m in ((50, 17), (50, 14), (2, 20)):
        own, scipy, gray = in_turns(point_makers(dim, m), 4 * ROUNDS)
        row(f"`points`, one scrambled net, d={dim}, m={m}", own, scipy / own, "", gray / own)
    own, scipy = np.min([(first_call(), best_time(peers(CASES[0])[0])) for _ in range(ROUNDS)], axis=0).tolist()
    row("first call, with compilation", own, scipy / own, "", "")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["first"]:
        print(best_time(ours(CASES[0])))
    else:
        main()
