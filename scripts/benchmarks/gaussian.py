"""Tuned rules under normal measures.

    PYTHONPATH=scripts python -m benchmarks.gaussian [smooth] [kinks] [greeks] [orthant]

A gain is the RMSE of one replicate of scrambled Sobol' over that of the tuned rule, both at m = 14 and against
independent values, so that bias counts.
"""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from corpus.fixed import gaussian_integrands, kinked_integrands
from scipy import stats

import cubnet_jax as cn
from benchmarks.peers import with_grid
from benchmarks.timing import best_time, chosen_parts, header, row

M, CAP = 14, 1e5


def runs(problem: Any, rule: cn.Rule, count: int) -> tuple[float, np.ndarray, float]:
    """The RMSE of one replicate, whether each run's bound covers, and the seconds of one run."""
    call = jax.jit(lambda key: cn.integrate(problem.f, rule, key=key, measure=problem.measure))
    results = [jax.device_get(call(jax.random.key(100 + seed))) for seed in range(count)]
    errors = np.array([result.estimates for result in results]) - problem.exact
    # The exact values are good to a few roundings of their own.
    slack = 16 * np.spacing(abs(problem.exact))
    covered = np.array([abs(result.value - problem.exact) <= result.error + slack for result in results])
    return max(float(np.sqrt(np.mean(errors**2))), slack), covered, best_time(lambda: call(jax.random.key(0)), 2)


def gains(problems: Sequence[Any], count: int) -> None:
    header("integrand", "dim", "Sobol' RMSE", "gain", "gain at equal time", "coverage", "tuning, s")
    found, covered = [], []
    for problem in problems:
        rule = cn.tune(problem.f, problem.dim, M, key=jax.random.key(0), measure=problem.measure)
        base, _, base_seconds = runs(problem, cn.Rule(cn.sobol(problem.dim, M)), 4)
        own, covers, seconds = runs(problem, rule, count if problem.dim < 100 else count // 4)
        # Sobol' is given the rate 1/N for the time that it has to spare, which flatters it.
        found.append(1.0 if rule.tuning.choice == "Sobol'" else base / own / with_grid(rule))
        covered.extend(covers)
        timed = found[-1] * base_seconds / seconds
        row(problem.name, problem.dim, base, found[-1], timed, f"{covers.sum()}/{len(covers)}", rule.tuning.seconds)
        jax.clear_caches()
    mean = np.exp(np.log(np.minimum(found, CAP)).mean())
    print(f"\nGeometric mean of the gains, each capped at {CAP:g}: {mean:.3g}. Coverage: {np.mean(covered):.1%}.")


def smooth() -> None:
    gains(gaussian_integrands.suite(), 16)


def kinks() -> None:
    gains(kinked_integrands.problems(), 16)


def greeks() -> None:
    """Derivatives under ``edges=True``, beside Black and Scholes's formulas or differences of reference prices."""

    def spot(z: jax.Array, s: jax.Array) -> jax.Array:
        return s * jnp.exp(0.03 + 0.2 * z[0])

    price, up_and_out = kinked_integrands.up_and_out_price, kinked_integrands.up_and_out
    gamma = np.exp(0.05) * stats.norm.pdf(0.35) / 20
    cases = [
        ("digital delta", lambda z, s: spot(z, s) > 100, 1, (100.0,), 0, 1, stats.norm.pdf(0.15) / 20),
        ("call gamma", lambda z, s: jnp.maximum(spot(z, s) - 100, 0), 1, (100.0,), 0, 2, gamma),
        ("up-and-out delta", up_and_out, 16, (100.0, 0.2), 0, 1, (price(100.01) - price(99.99)) / 0.02),
        ("up-and-out vega", up_and_out, 16, (100.0, 0.2), 1, 1, (price(100, 0.2001) - price(100, 0.1999)) / 2e-4),
    ]  # fmt: skip
    header("derivative", "reference", "error", "bound")
    rules = {}
    for name, f, dim, args, argnum, order, exact in cases:
        options = {"key": jax.random.key(0), "args": args, "measure": cn.Normal()}
        rules[f] = rules.get(f) or cn.tune(f, dim, M, edges=True, **options)
        result = cn.derivative(f, rules[f], argnum=argnum, order=order, **options)
        row(name, f"{exact:.6g}", float(abs(result.value - exact)), float(result.error))


def orthant() -> None:
    """P(all z < 0) for five normals with correlation 1/2."""
    header("method", "error", "bound", "evaluations", "seconds")
    options, start = {"key": jax.random.key(0), "args": (0.0,), "measure": cn.Normal()}, time.perf_counter()
    result = cn.quad(kinked_integrands.orthant, 5, atol=1e-6, max_evaluations=2**22, **options)
    row(
        "`quad`", float(abs(result.value - 1 / 6)), float(result.error), result.evaluations, time.perf_counter() - start
    )
    start = time.perf_counter()
    slope = cn.derivative(kinked_integrands.orthant, result.rule, replicates=2, **options)
    row(
        "its derivative",
        float(abs(slope.value - 0.2986834)),
        float(slope.error),
        slope.evaluations,
        time.perf_counter() - start,
    )
    start = time.perf_counter()
    value = stats.multivariate_normal.cdf(np.zeros(5), cov=(1 + np.eye(5)) / 2, abseps=1e-6, releps=0, rng=0)
    row("`multivariate_normal.cdf`", abs(float(value) - 1 / 6), "", "", time.perf_counter() - start)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # the bounds are checked, whatever the status
    for part in chosen_parts({"smooth": smooth, "kinks": kinks, "greeks": greeks, "orthant": orthant}, __doc__):
        part()
