"""How often plain rules are OK and wrong on integrands made to fool them.

PYTHONPATH=scripts python -m benchmarks.bounds
"""

import warnings
from typing import Any

import jax
import numpy as np
from corpus.fixed import peaked_integrands

import cubnet_jax as cn
from benchmarks.timing import header, row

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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # statuses are counted
    traps()
