"""Speed beside SciPy and QMCPy, in one run.

    PYTHONPATH=scripts python -m benchmarks.speed [part ...]

cubnet_jax runs on JAX's default device, whatever that is, and includes its error bound. The peers compute
plain scrambled Sobol' means in NumPy. Contestants take turns, and each one's best time counts.
"""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import qmc_quad
from scipy.special import ndtri
from scipy.stats import qmc, t

import cubnet_jax as cn
from benchmarks.timing import best_time, header, row

REPLICATES, ROUNDS, BLOCK = 32, 5, 2048
TIMES = np.arange(1, 65) / 64


def asian(xp: Any, w: Any) -> Any:
    """An arithmetic call at the money: spot 100, rate 5%, volatility 20%, one year."""
    drift = 0.03 * TIMES
    return np.exp(-0.05) * xp.maximum(100 * xp.exp(drift + 0.2 * w).mean(-1) - 100, 0)


def with_gradient(x: np.ndarray, a: np.ndarray) -> np.ndarray:
    y = np.exp(x @ a)
    return np.append(y.sum(), y @ x)


# Each integrand for one point in JAX, and for rows of points in NumPy.
FORMS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "dot": (lambda x, a: jnp.exp(x @ a), lambda x, a: np.exp(x @ a).sum()),
    "sum": (lambda x, a: jnp.exp(jnp.sum(x * a)), lambda x, a: np.exp(np.sum(x * a, axis=1)).sum()),
    "prod": (lambda x, a: jnp.prod(1 + a * (x - 0.5)), lambda x, a: np.prod(1 + a * (x - 0.5), axis=1).sum()),
    "gradient": (lambda x, a: jnp.exp(x @ a), lambda x, a: np.exp(x @ a) @ x),
    "both": (lambda x, a: jnp.exp(x @ a), with_gradient),
    "asian": (lambda w, a: asian(jnp, w), lambda w, a: asian(np, w).sum()),
}


class Case(NamedTuple):
    name: str
    dim: int = 50
    m: int = 17
    form: str = "dot"
    nodes: bool = True
    dtype: str = "float64"
    measure: str = "cube"  # or "box", "normal", or a method of Brownian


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
WARM_CASES = [
    Case("the paper's workload"),
    Case("value and gradient (SciPy: by hand)", form="both"),
    Case("d=53, a prime", dim=53),
    Case("d=2", dim=2),
    Case("`Box`", measure="box"),
    Case("`Box`, no nodes", nodes=False, measure="box"),
]
GAUSSIAN_CASES = [
    Case("`Normal`, Sobol'", nodes=False, measure="normal"),
    Case("`Normal`, `gaussian_nodes`", measure="normal"),
    Case("Asian option, 64 steps, m=15, principal components", 64, 15, "asian", False, measure="pca"),
    Case("the same by increments", 64, 15, "asian", False, measure="increments"),
]


def weights(case: Case) -> np.ndarray:
    return np.arange(1, case.dim + 1) ** -2.0


def ours(case: Case) -> Callable[[], Any]:
    normal_nodes = [cn.gaussian_nodes(4, weighted=True), *[cn.gaussian_nodes(6)] * (case.dim - 1)]
    nodes = cn.yoshiki_nodes(4) if case.measure in ("cube", "box") else normal_nodes
    rule, key = cn.Rule(cn.sobol(case.dim, case.m), nodes if case.nodes else None), jax.random.key(0)
    measures = {"cube": None, "box": cn.Box(0.5, 1.5), "normal": cn.Normal()}
    measure = measures[case.measure] if case.measure in measures else cn.Brownian(TIMES, method=case.measure)

    def value(a: Any) -> jax.Array:
        return cn.integrate(FORMS[case.form][0], rule, key=key, args=(a,), measure=measure, dtype=case.dtype).value

    def both(a: Any) -> jax.Array:
        return jnp.append(*jax.value_and_grad(value)(a))

    function = {"gradient": jax.jit(jax.grad(value)), "both": jax.jit(both)}.get(case.form, value)
    return lambda: function(weights(case).astype(case.dtype))


def transform(case: Case) -> Callable[[np.ndarray], np.ndarray]:
    """The measure's map in NumPy."""
    if case.measure == "box":
        return lambda u: np.add(u, 0.5, out=u)
    if case.measure == "increments":
        return lambda u: np.cumsum(ndtri(u), 1) * np.sqrt(TIMES[0])
    if case.measure == "pca":
        values, vectors = np.linalg.eigh(np.minimum.outer(TIMES, TIMES))
        factor = (vectors * np.sqrt(values))[:, ::-1].T.copy()
        return lambda u: ndtri(u) @ factor
    return ndtri if case.measure == "normal" else lambda u: u


def peers(case: Case) -> list[Callable[[], Any]]:
    import qmcpy

    placed, a, size = transform(case), weights(case), 2**case.m

    def total(u: np.ndarray, a: np.ndarray) -> Any:
        # SciPy's points have 30 digits, and may be 0.
        return FORMS[case.form][1](placed(u if case.measure in ("cube", "box") else np.maximum(u, 2.0**-31, out=u)), a)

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


def beside_peers(cases: list[Case], rtol: float, rounds: int = ROUNDS) -> None:
    header("case", "seconds", "vs SciPy", "vs SciPy in blocks", "vs QMCPy")
    for case in cases:
        calls = [ours(case), *peers(case)]
        for peer in calls[1:]:
            np.testing.assert_allclose(calls[0](), peer(), rtol=rtol)
        own, *others = in_turns(calls, rounds)
        row(case.name, own, *(other / own for other in others))


def clocked(call: Callable[[], Any]) -> tuple[float, float]:
    """Seconds by the wall, and of CPU over all threads. Other programs disturb the second less."""
    start = time.process_time()
    return best_time(call), time.process_time() - start


def warm() -> None:
    header("case", "seconds", "vs SciPy in blocks", "CPU seconds", "the same in CPU seconds")
    for case in WARM_CASES:
        calls = ours(case), peers(case)[1]
        np.testing.assert_allclose(*(call() for call in calls), rtol=1e-5)
        own, scipy = np.min([list(map(clocked, calls)) for _ in range(ROUNDS)], axis=0).tolist()
        row(case.name, own[0], scipy[0] / own[0], own[1], scipy[1] / own[1])


def dimensions(rtol: float = 1e-8) -> None:
    """A first `quad` of the paper's integrand."""
    header(f"d, rtol={rtol}", "seconds", "CPU seconds", "evaluations", "relative error")
    for dim in (20, 200, 2000):
        a, results = weights(Case("", dim)), list[cn.Result]()
        call = partial(cn.quad, FORMS["dot"][0], dim, key=jax.random.key(0), args=(a,), rtol=rtol)
        seconds = clocked(lambda call=call, results=results: results.append(call()))
        row(dim, *seconds, results[0].evaluations, abs(float(results[0].value) / np.prod(np.expm1(a) / a) - 1))


def tiny(calls: int = 200) -> None:
    """Eight replicates of 16 points, which leaves only the cost of the call."""
    rule, key = cn.Rule(cn.sobol(4, 4)), jax.random.key(0)

    def call(a: Any) -> jax.Array:
        return cn.integrate(lambda x, a: jnp.exp(a * x.sum()), rule, key=key, args=(a,), replicates=8).value

    header("a tiny call", "milliseconds")
    for name, function in (("outside `jit`", call), ("inside", jax.jit(call))):
        row(name, 1e3 * best_time(partial(function, 0.3), calls))


def points() -> None:
    header("`points`, one scrambled net", "seconds", "vs SciPy", "vs QMCPy")
    for dim, m in ((50, 17), (50, 14), (2, 20)):
        own, scipy, gray = in_turns(point_makers(dim, m), 4 * ROUNDS)
        row(f"d={dim}, m={m}", own, scipy / own, gray / own)


def first_call() -> None:
    """In a fresh process: tracing, compilation and the run."""

    def fresh() -> float:
        return float(subprocess.run([sys.executable, __file__, "--once"], capture_output=True, check=True).stdout)

    own, scipy = np.min([(fresh(), best_time(peers(CASES[0])[0])) for _ in range(ROUNDS)], axis=0).tolist()
    header("case", "seconds", "vs SciPy")
    row("first call, with compilation", own, scipy / own)


def host_integrand(rtol: float, dim: int = 10) -> None:
    """A NumPy integrand to a tolerance. SciPy is timed on one run, of the least size that meets it."""
    a = np.arange(1, dim + 1) ** -2.0
    exact, half_width = np.prod(np.expm1(a) / a), t.ppf(0.975, 7)

    def g(x: np.ndarray) -> np.ndarray:
        return np.exp(x @ a)

    def scipy(m: int) -> Any:
        limits, engine = (np.zeros(dim), np.ones(dim)), qmc.Sobol(dim, bits=52, rng=0)
        return qmc_quad(lambda x: g(x.T), *limits, n_estimates=8, n_points=2**m, qrng=engine)

    def own() -> cn.Result:
        return cn.quad(f, dim, key=jax.random.key(0), rtol=rtol)

    f = cn.from_numpy(g)
    m = next(m for m in range(10, 25) if half_width * scipy(m).standard_error <= rtol * exact)
    first, result, peer = best_time(lambda: own().value), own(), scipy(m)
    again, theirs = in_turns([lambda: own().value, lambda: scipy(m)], 2)
    header(f"NumPy integrand, d={dim}, rtol={rtol}", "seconds", "evaluations", "relative error")
    for name, seconds in (("`quad`, first call", first), ("`quad`, again", again)):
        row(name, seconds, result.evaluations, abs(float(result.value) / exact - 1))
    row("`qmc_quad`", theirs, 8 << m, abs(peer.integral / exact - 1))


PARTS: dict[str, Callable[[], object]] = {
    "warm": warm,
    "dimensions": dimensions,
    "tiny": tiny,
    "cube": lambda: beside_peers(CASES, 1e-5),
    "gaussian": lambda: beside_peers(GAUSSIAN_CASES, 2e-3, 3),
    "points": points,
    "first": first_call,
    "numpy": lambda: [host_integrand(rtol) for rtol in (1e-8, 1e-11)],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--once", action="store_true", help="only print the seconds of a first call")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    if options.once:
        print(best_time(ours(CASES[0])))
        return
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "scipy", "qmcpy"))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}; {packages}")
    for part in options.parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main()
