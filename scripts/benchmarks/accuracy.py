"""Accuracy of tuned rules.

    PYTHONPATH=scripts python -m benchmarks.accuracy [paper] [suite]

Prints Markdown tables. With no argument it runs both parts.
"""

import warnings

import jax
import numpy as np
from corpus.fixed.integrands import Problem, suite

import cubnet_jax as cn
from benchmarks.peers import with_grid
from benchmarks.timing import chosen_parts, header, row
from cubnet_jax import _paper

M, REPLICATES = 14, 64


def reference(problem: Problem) -> float:
    """The exact integral, or else a tuned rule with 32 times the points."""
    if problem.exact is not None:
        return problem.exact
    key = jax.random.key(1000)
    return float(cn.integrate(problem.f, cn.tune(problem.f, problem.dim, M + 5, key=key), key=key).value)


def rmse(estimates: jax.Array | np.ndarray, exact: float) -> float:
    """Not below rounding, so that a rule that happens to be exact has a finite gain."""
    return max(float(np.sqrt(np.mean((np.asarray(estimates) - exact) ** 2))), 2.0**-52 * abs(exact))


def qmcpy_estimates(problem: Problem, order: int) -> np.ndarray:
    import qmcpy

    f, estimates = jax.jit(jax.vmap(problem.f)), []
    for seed in range(REPLICATES // 32):
        net = qmcpy.DigitalNetB2(problem.dim, replications=32, seed=seed, alpha=order, order="GRAY")
        estimates += [np.mean(f(x)) for x in net(2**M)]
    return np.array(estimates)


def paper() -> None:
    """Median error at the paper's size, with `tune` given only the function."""
    header("integrand", "paper's best", "tuned, worst of 5 keys", "gain", "evaluations / run's", "first tune, s")
    errors = _paper.errors_at(17)
    for name in ("h_3", "f_1", "f_2", "f_3"):
        f, exact = _paper.INTEGRANDS[name], _paper.EXACT[name]
        best = min(float(np.median(errors[name, method])) for method in ("p=3", "p=4"))
        medians, tunings = [], []
        for key in map(jax.random.key, range(5)):
            rule = cn.tune(f, _paper.DIM, 17, key=key)
            medians.append(
                max(float(np.median(abs(cn.integrate(f, rule, key=key).estimates - exact))), 2.0**-52 * exact)
            )
            tunings.append(rule.tuning)
        share = max(tuning.evaluations for tuning in tunings) / 2**22
        row(name, best, max(medians), best / max(medians), share, tunings[0].seconds)


def broad_suite() -> None:
    """RMSE of one replicate. A gain is the RMSE of scrambled Sobol' over that of the other rule."""
    header(
        "integrand",
        "kind",
        "dim",
        "Sobol' RMSE",
        "QMCPy order 1",
        "QMCPy order 2",
        "tuned",
    )
    smooth, rough = {}, []
    for problem in suite():
        exact, key = reference(problem), jax.random.key(99)
        rules = cn.Rule(cn.sobol(problem.dim, M)), cn.tune(problem.f, problem.dim, M, key=jax.random.key(0))
        base, tuned = (
            with_grid(r) * rmse(cn.integrate(problem.f, r, key=key, replicates=REPLICATES).estimates, exact)
            for r in rules
        )
        peers = [base / rmse(qmcpy_estimates(problem, order), exact) for order in (1, 2)]
        gain = base / tuned
        row(
            problem.name,
            problem.kind,
            problem.dim,
            base,
            *peers,
            gain,
        )
        if problem.kind in ("kink", "jump"):
            rough.append(gain)
        if problem.kind == "smooth":
            smooth[problem.name, problem.dim] = (*peers, gain)
        jax.clear_caches()
    means = np.exp(np.log(np.minimum(list(smooth.values()), 1e5)).mean(0))
    print("\nGeometric means, with each gain capped at 1e5:")
    print(f"{len(smooth)} smooth (QMCPy order 1, order 2, tuned): " + ", ".join(f"{mean:.3g}" for mean in means))
    print(f"{len(rough)} kinks and jumps, tuned: {np.exp(np.log(np.minimum(rough, 1e5)).mean()):.3g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # statuses are counted, and QMCPy warns of its own defaults
    parts = {"paper": paper, "suite": broad_suite}
    for part in chosen_parts(parts, __doc__):
        part()
