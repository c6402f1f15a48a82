"""Answers other than a mean: quantiles, shortfalls, weighted samples, sensitivity indices and limits."""

from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .family import Args, Family, NormalFamily, Problem, Settings
from .tools import directions, importances, line_integral, log_uniform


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


class ProductIndices(Family):
    """Of Sobol's function with a kink on each axis. Like any product, it has them in closed form."""

    name, kind, dims, methods = "indices-kinks", "kink", (2, 5, 12), ("quad",)

    def draw(self, rng: np.random.Generator) -> Args:
        return importances(rng, self.dim, rng.uniform(0.7, 2)), rng.uniform(0.2, 0.8, self.dim)

    def f(self, x: Array, slopes: Array, kinks: Array) -> Array:
        return jnp.prod(1 + 4 * slopes * (abs(x - kinks) - (kinks**2 + (1 - kinks) ** 2) / 2))

    def variances(self, slopes: np.ndarray, kinks: np.ndarray) -> np.ndarray:
        """Of the factors, whose means are 1."""
        return 16 * slopes**2 * ((kinks**3 + (1 - kinks) ** 3) / 3 - (kinks**2 + (1 - kinks) ** 2) ** 2 / 4)

    def exact(self, *args: Any) -> dict[str, Any]:
        own = self.variances(*args)
        whole = np.expm1(np.log1p(own).sum())
        return {"first": own / whole, "total": own / (1 + own) * (1 + whole) / whole, "mean": 1.0, "variance": whole}

    def quad(self, member: Problem, key: Array, settings: Settings) -> cn.Result:
        limits = {"atol": settings.rtol**0.5 / 4, "max_evaluations": min(settings.max_evaluations, 2**14)}
        return cn.analysis.sobol_indices(member.f, self.dim, key=key, **limits, **member.options)


class LognormalIndices(NormalFamily, ProductIndices):
    """Of a product of lognormal inputs."""

    name = "indices-lognormal"

    def draw(self, rng: np.random.Generator) -> Args:
        return (directions(rng, 1, self.dim)[0] * rng.uniform(0.2, 0.9),)

    def f(self, z: Array, a: Array) -> Array:
        return jnp.exp(a @ z - a @ a / 2)

    def variances(self, a: np.ndarray) -> np.ndarray:
        return np.expm1(a * a)


class JumpIndices(LognormalIndices):
    """Of the indicator of a half-space, through Owen's T function."""

    name, kind = "indices-half-space", "jump"

    def draw(self, rng: np.random.Generator) -> Args:
        return directions(rng, 1, self.dim)[0], rng.uniform(-1.3, 1.3)

    def f(self, z: Array, a: Array, edge: Array) -> Array:
        return jnp.where(a @ z < edge * jnp.linalg.norm(a), 1.0, 0.0)

    def exact(self, a: np.ndarray, edge: float) -> dict[str, Any]:
        shares, mean = a * a / (a @ a), special.ndtr(edge)
        parted = [2 * special.owens_t(edge, np.sqrt((1 - rho) / (1 + rho))) for rho in (shares, 1 - shares)]
        whole = mean * (1 - mean)
        return {"first": 1 - parted[0] / whole, "total": parted[1] / whole, "mean": mean, "variance": whole}


class AsianLevels(Family):
    """A call on the continuous geometric average of an asset, by Milstein's steps. Level 0 has ``dim`` of them."""

    name, kind, dims, methods, precisions = "levels-asian", "kink", (2,), ("quad",), ("float64",)

    def draw(self, rng: np.random.Generator) -> Args:
        return rng.uniform(0.15, 0.5), rng.uniform(0.85, 1.1)

    def f(self, w: Array, sigma: Array, strike: Array) -> Array:
        h, dw = 1 / len(w), jnp.diff(w, prepend=0.0)
        logs = jnp.cumsum(jnp.log1p(sigma * dw + sigma**2 / 2 * (dw**2 - h)))
        return jnp.maximum(jnp.exp(h * (logs.sum() - logs[-1] / 2)) - strike, 0)

    def level(self, number: int) -> tuple[Any, int, Any]:
        def correction(w: Array, *args: Array) -> Array:
            return self.f(w, *args) - self.f(w[1::2], *args)

        steps = self.dim << number
        return correction if number else self.f, steps, cn.Brownian(np.arange(1, steps + 1) / steps)

    def exact(self, sigma: float, strike: float) -> float:
        mean, spread = -(sigma**2) / 4, sigma / 3**0.5
        money = (mean - np.log(strike)) / spread
        return np.exp(mean + spread**2 / 2) * special.ndtr(money + spread) - strike * special.ndtr(money)

    def quad(self, member: Problem, key: Array, settings: Settings) -> cn.Result:
        return cn.multilevel(self.level, key=key, args=member.args, rtol=0.1 * settings.rtol**0.2)


class RodLevels(AsianLevels):
    """The drop in temperature along a rod with a lognormal conductivity and a uniform source, by finite volumes."""

    name, kind, dims = "levels-diffusion", "gaussian", (4,)

    def draw(self, rng: np.random.Generator) -> Args:
        return (rng.uniform(0.3, 1) * np.arange(1, self.dim + 1) ** -rng.uniform(1, 2),)

    def modes(self, s: Any) -> np.ndarray:
        return np.sin(np.pi * np.multiply.outer(s, np.arange(1, self.dim + 1) - 0.5))

    def f(self, z: Array, scales: Array, cells: int = 4) -> Array:
        """``-(a u')' = 1`` with no flux at 0, so the flux at s is s."""
        s = (np.arange(cells) + 0.5) / cells
        return jnp.mean(s * jnp.exp(-self.modes(s) @ (scales * z)))

    def level(self, number: int) -> tuple[Any, int, Any]:
        def correction(z: Array, scales: Array) -> Array:
            return self.f(z, scales, 4 << number) - self.f(z, scales, 2 << number)

        return correction if number else self.f, self.dim, cn.Normal()

    def exact(self, scales: np.ndarray) -> float:
        return line_integral(lambda s: s * np.exp(self.modes(s) ** 2 @ scales**2 / 2), 0, 1)
