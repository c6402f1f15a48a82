"""How often a status of OK is wrong, and a warning needless: `python scripts/benchmark_bounds.py [traps] [alarms]`."""

import warnings
from typing import Any

import integrands
import jax
import numpy as np
import peaked_integrands
from timing import chosen_parts, header, row

import cubnet_jax as cn

RUNS = 200


def runs(f: Any, rule: cn.Rule, measure: Any = None) -> cn.Result:
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.device_get(jax.lax.map(lambda key: cn.integrate(f, rule, key=key, measure=measure), keys))


def traps() -> None:
    """The share of runs that are OK and outside their bound, and the share that are OK at all."""
    settings = [("float64", 12, None), ("float32", 12, None), ("float64", 10, 4)]
    header("integrand", *(f"{dtype}, m={m}" + f", p={p}" * bool(p) for dtype, m, p in settings))
    for index, problem in enumerate(peaked_integrands.traps()):
        cells = []
        for dtype, m, p in settings:
            with jax.enable_x64(dtype == "float64"):
                own = peaked_integrands.traps()[index]
                result = runs(own.f, cn.Rule(cn.sobol(own.dim, m), p and cn.kuperberg_nodes(p)), own.measure)
                ok = np.asarray(result.success)
            cells.append(f"{np.mean(ok & (abs(result.value - own.exact) > result.error)):.1%} ({ok.mean():.0%})")
        row(problem.name, *cells)
        jax.clear_caches()


def alarms() -> None:
    """The share of UNRESOLVED on the broad suite, where no few points carry an integral."""
    header("integrand", "dim", "m=8", "m=12")
    shares = []
    for problem in integrands.suite():
        results = (runs(problem.f, cn.Rule(cn.sobol(problem.dim, m))) for m in (8, 12))
        shares.append([float(np.mean(result.status == cn.Status.UNRESOLVED)) for result in results])
        if any(shares[-1]):
            row(problem.name, problem.dim, *shares[-1])
        jax.clear_caches()
    row("all", "", *np.mean(shares, 0).tolist())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # statuses are counted
    for part in chosen_parts({"traps": traps, "alarms": alarms}, __doc__):
        part()
