"""Answers other than a mean: quantiles, shortfalls, weighted samples, sensitivity indices and limits."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .family import Args, Family, NormalFamily, Problem, Settings
from .tools import directions, log_uniform


class Quantiles(NormalFamily):
    """Of a lognormal loss and a chi-squared one, on plain Sobol' points."""

    name, dims, methods = "quantile-losses", (1, 4, 20), ("tuned",)
    ask, levels = staticmethod(cn.quantile), np.array([0.05, 0.5, 0.99])

    def draw(self, rng: np.random.Generator) -> Args:
        return (directions(rng, 1, self.dim)[0] * log_uniform(rng, 0.1, 1),)

    def f(self, z: Array, a: Array) -> Any:
        return jnp.exp(a @ z), z @ z

    def exact(self, a: np.ndarray) -> Any:
        return np.exp(np.linalg.norm(a) * special.ndtri(self.levels)), stats.chi2(self.dim).ppf(self.levels)

    def tune(self, member: Problem, key: Array, settings: Settings) -> cn.Rule:
        return cn.Rule(cn.sobol(self.dim, 10 if settings.m < 10 else 12))  # each size is compiled anew

    def integrate(self, member: Problem, rule: cn.Rule, key: Array, settings: Settings) -> cn.Result:
        return self.ask(member.f, rule, self.levels, key=key, replicates=settings.replicates, **member.options)


class Shortfalls(Quantiles):
    """Of the same losses."""

    name, ask = "shortfall-losses", staticmethod(cn.shortfall)

    def exact(self, a: np.ndarray) -> Any:
        spread, beyond = np.linalg.norm(a), stats.chi2(self.dim + 2).sf(super().exact(a)[1])
        lognormal = np.exp(spread**2 / 2) * special.ndtr(spread - special.ndtri(self.levels))
        return lognormal / (1 - self.levels), self.dim * beyond / (1 - self.levels)


class Credible(Quantiles):
    """The credible interval of a linear regression's first coefficient, from a tuned rule."""

    name, kind, dims, levels = "quantile-posterior", "peak", (2, 3, 6), np.array([0.025, 0.5, 0.975])

    def draw(self, rng: np.random.Generator) -> Args:
        design = rng.normal(size=(3 * self.dim, self.dim)) * log_uniform(rng, 0.5, 10)
        return design, design @ rng.normal(size=self.dim) + rng.normal(size=len(design))

    def move(self, rng: np.random.Generator, *args: Any) -> Args:
        return args[0], args[1] + 0.3 * rng.normal(size=len(args[1]))

    def measure(self, design: np.ndarray, data: np.ndarray) -> cn.Posterior:
        return cn.Posterior(lambda beta: -jnp.sum((data - design @ beta) ** 2) / 2, cn.Normal())

    def f(self, beta: Array, *_: Array) -> Array:
        return beta[0]

    def exact(self, design: np.ndarray, data: np.ndarray) -> np.ndarray:
        cov = np.linalg.inv(design.T @ design + np.eye(self.dim))
        return cov[0] @ design.T @ data + np.sqrt(cov[0, 0]) * special.ndtri(self.levels)

    def tune(self, member: Problem, key: Array, settings: Settings) -> cn.Rule:
        return Family.tune(self, member, key, settings._replace(m=9))


class Histogram(Credible):
    """That coefficient's distribution function, from a weighted sample, with Student's interval."""

    name = "sample-posterior"

    def exact(self, *args: Any) -> np.ndarray:
        return self.levels

    def integrate(self, member: Problem, rule: cn.Rule, key: Array, settings: Settings) -> Any:
        x, w = map(np.asarray, cn.sample(rule, key=key, measure=member.measure, replicates=settings.replicates))
        below = np.einsum("rn,rnq->rq", w, x[..., :1] <= super().exact(*member.args))
        stderr = stats.sem(below - below.mean(0) * w.sum(1, keepdims=True))
        error = stats.t(len(w) - 1).ppf(0.975) * stderr
        return SimpleNamespace(value=below.mean(0), error=error, status=cn.Status.OK, evaluations=w.size)
