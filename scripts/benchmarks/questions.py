"""Quantiles, samples, sensitivities and limits beside their peers.

    PYTHONPATH=scripts python -m benchmarks.questions [part ...]

The parts are `risk`, `posterior`, `indices`, `levels` and `loops`. Tuning is counted, but in `loops`.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import corpus
import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
from corpus.fixed import integrands
from corpus.questions import AsianLevels, RodLevels
from scipy import special, stats

import cubnet_jax as cn
from benchmarks.peers import on_rows
from benchmarks.timing import best_time, chosen_parts, header, row

CALLS, KEYS = 2048, 8


def _rmse(values: Any, exact: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(values) - exact) ** 2)))


def risk() -> None:
    """The 99% value at risk of 20 assets with Student's marginals under a Gaussian copula, from 2**16 points."""
    rng, law = np.random.default_rng(0), stats.t(5, scale=0.02)
    loadings, weights = rng.normal(0.7, 0.5, (20, 3)), rng.dirichlet(np.full(20, 5))
    cov = loadings @ loadings.T + np.eye(20)
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    measure, (values, vectors) = cn.Copula(correlation, law), np.linalg.eigh(correlation)

    def ours(seed: int, m: int = 13) -> cn.Result:
        rule, key = cn.Rule(cn.sobol(20, m)), jax.random.key(seed)
        return cn.quantile(lambda x: -weights @ jnp.expm1(x), rule, 0.99, key=key, measure=measure, replicates=8)

    def theirs(seed: int) -> float:
        u = stats.qmc.Sobol(20, rng=seed).random_base2(16)
        z = special.ndtri(u + 2.0**-31) @ (vectors * np.sqrt(values))[:, ::-1].T
        return np.quantile(-np.expm1(law.ppf(special.ndtr(z))) @ weights, 0.99)

    exact = ours(0, 18).value
    header("value at risk", "relative RMSE", "seconds, once compiled")
    for name, method in (
        ("quantile, 8 replicates", lambda seed: ours(seed).value),
        ("SciPy, one net", theirs),
    ):
        row(name, _rmse([method(seed) / exact for seed in range(1, 25)], 1), best_time(partial(method, 0), 2))


def posterior() -> None:
    """The distribution function of a regression's coefficient at three levels, from weighted samples."""
    family = corpus.named("sample-posterior")(3)
    member, key = family.member(family.draw(np.random.default_rng(0))), jax.random.key(0)
    tuned = cn.tune(member.f, 3, 10, key=key, **member.options)
    header("sample", "RMSE of the distribution function", "evaluations")
    for name, rule, spent in ("tuned", tuned, tuned.tuning.evaluations), ("the prior", cn.Rule(cn.sobol(3, 12)), 0):
        runs = [
            family.integrate(member, rule, one, corpus.Settings(0, 0, 32, 0)) for one in jax.random.split(key, KEYS)
        ]
        row(name, _rmse([run.value for run in runs], member.exact), f"{runs[0].evaluations + spent:,}")


def _indices(value: dict[str, Any]) -> np.ndarray:
    return np.append(value["first"], value["total"])


def indices() -> None:
    """SciPy gets the least power of two that gives it as many calls."""
    rng = np.random.default_rng(1)
    fresh = [corpus.fresh(f"indices-{name}", 6, rng) for name in ("lognormal", "kinks", "half-space")]
    waves = np.arange(1, 7) ** -1.0
    exact = dict.fromkeys(("first", "total"), waves**2 / (waves @ waves))
    noise = corpus.Problem("100 waves on each axis", "smooth", 6, lambda x: waves @ jnp.sin(200 * np.pi * x), exact)
    header("model", "dim", f"RMSE at {CALLS} calls", "SciPy's", "its calls", "gain", "coverage")
    for problem in (*integrands.models(), *fresh, noise):
        ours = partial(cn.analysis.sobol_indices, problem.f, problem.dim, **problem.options)
        exact = _indices(problem.exact or ours(key=jax.random.key(KEYS), max_evaluations=4 * CALLS).value)
        runs = [ours(key=jax.random.key(seed), max_evaluations=CALLS) for seed in range(KEYS)]
        g, n = on_rows(problem.closed().f), 1 << (-(-CALLS // (problem.dim + 2)) - 1).bit_length()
        laws = [stats.uniform() if problem.measure is None else stats.norm()] * problem.dim
        peer = [stats.sobol_indices(func=lambda x, g=g: g(x.T), n=n, dists=laws, rng=seed) for seed in range(KEYS)]
        error = _rmse([_indices(run.value) for run in runs], exact)
        other = _rmse([np.append(one.first_order, one.total_order) for one in peer], exact)
        covered = np.mean([abs(_indices(run.value) - exact) <= _indices(run.error) for run in runs])
        row(problem.name, problem.dim, error, other, n * (problem.dim + 2), other / error, f"{covered:.0%}")


class _Levels(qmcpy.integrand.abstract_integrand.AbstractIntegrand):
    """Our levels for QMCPy, with the same construction of the paths."""

    def __init__(self, sampler: Any, level: Callable[[int], Any], number: int = 0, shape: Any = ()) -> None:
        self.sampler, self.true_measure, self.multilevel = sampler, qmcpy.Uniform(sampler), True
        self.level, self.cost = level, 2**number
        f, dim, measure = level(number)
        place = measure.cube_map(dim)
        self.rows = on_rows(lambda u: f(place(u)[0]))
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, t: np.ndarray, **_: Any) -> np.ndarray:
        correction = self.rows(t.reshape(-1, t.shape[-1])).reshape(t.shape[:-1])
        return np.stack([0 * correction, correction])

    def dimension_at_level(self, level: int) -> int:
        return self.level(int(level))[1]

    def _spawn(self, level: int, sampler: Any) -> "_Levels":
        return _Levels(sampler, self.level, int(level), (2,))  # a coarse and a fine value


def levels() -> None:
    """Cost is evaluations times 2**level. Both aim at a 95% interval, and QMCPy has its other defaults."""
    header("limit", "atol", "error", "levels", "cost", "QMCPy's error", "its levels", "its cost", "ratio")
    for family, args, atol in (AsianLevels(4), (0.3, 1.0), 2e-5), (RodLevels(8), (0.5 / np.arange(1, 9) ** 1.5,), 1e-5):
        exact = family.exact(*args)

        def closed(number: int, family: Any = family, args: Any = args) -> Any:
            f, dim, measure = family.level(number)
            return lambda x: f(x, *args), dim, measure

        ours = cn.multilevel(family.level, key=jax.random.key(0), args=args, atol=atol)
        cost = sum(one.evaluations << number for number, one in enumerate(ours.levels))
        points = qmcpy.DigitalNetB2(closed(0)[1], replications=32, seed=0)
        value, data = qmcpy.CubMLQMC(_Levels(points, closed), abs_tol=atol, alpha=0.05).integrate()
        other = int(data.cost_level.sum())
        own = float(abs(ours.value - exact)), len(ours.levels), f"{cost:,}"
        row(family.name, atol, *own, abs(value - exact), data.levels, f"{other:,}", other / cost)


def loops() -> None:
    """The gradient of a logistic regression's variational objective, from 64 points in 10 dimensions."""
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 200)
    design, truth = rng.normal(size=(200, 10)), rng.normal(size=10) / 3
    signs, theta = np.sign(design @ truth + rng.logistic(size=200)), jnp.stack([truth, np.full(10, -1.8)])

    def log_target(z: jax.Array, theta: jax.Array) -> jax.Array:
        x = theta[0] + jnp.exp(theta[1]) * z
        return theta[1].sum() - jnp.log1p(jnp.exp(-signs * (design @ x))).sum() - x @ x / 2

    def by_draws(theta: jax.Array, key: jax.Array) -> jax.Array:
        return jax.vmap(log_target, (0, None))(jax.random.normal(key, (64, 10)), theta).mean()

    def by_rule(rule: cn.Rule, theta: jax.Array, key: jax.Array) -> jax.Array:
        return cn.integrate(log_target, rule, key=key, args=(theta,), measure=cn.Normal(), replicates=1).value

    tuned = cn.tune(log_target, 10, 6, key=keys[0], args=(theta,), measure=cn.Normal())
    rules = {"Sobol'": cn.Rule(cn.sobol(10, 6)), f"tuned: {tuned.tuning.choice}": tuned}
    header("gradient", "variance")
    for name, elbo in {"jax.random.normal": by_draws, **{k: partial(by_rule, v) for k, v in rules.items()}}.items():
        slopes = jax.jit(jax.vmap(jax.grad(elbo), (None, 0)))(theta, keys)
        row(name, float(slopes.var(0).sum()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The weights of", cn.IntegrationWarning)
    for part in chosen_parts({one.__name__: one for one in (risk, posterior, indices, levels, loops)}, __doc__):
        part()
