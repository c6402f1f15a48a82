"""NumPyro models on simulated data, with the evidence and the means of their positive scales.

The references use neither JAX nor this library. Most integrate the effects in closed form, and the scales on a grid.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import optimize, special, stats


class Reference(NamedTuple):
    log_evidence: float
    means: dict[str, Any]  # of some positive sites
    error: float = 1e-6  # its own, relative


class Model(NamedTuple):
    """``program`` holds its data. ``reference`` may take some seconds."""

    program: Callable[[], None]
    reference: Callable[[], Reference]


def on_grid(log_joint: Callable[..., Any], real: tuple[str, ...] = (), **axes: np.ndarray) -> Reference:
    """The trapezoid rule, on even axes that are the logarithms of all sites but the ``real`` ones."""
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    sites = {name: grid if name in real else np.exp(grid) for name, grid in grids.items()}
    logs = log_joint(**sites) + sum(grid for name, grid in grids.items() if name not in real)
    weights, cell = special.softmax(logs), np.prod([axis[1] - axis[0] for axis in axes.values()])
    assert all(np.take(weights, [0, -1], axis).sum() < 1e-7 for axis in range(len(axes))), "The grid is too narrow."
    means = {name: (weights * site).sum() for name, site in sites.items() if name not in real}
    return Reference(special.logsumexp(logs) + np.log(cell), means)


def normal_marginal(y: np.ndarray, fixed: np.ndarray, **parts: np.ndarray) -> Callable[..., np.ndarray]:
    """The log density of y, whose covariance is ``fixed`` plus each part times the square of the scale of its name."""

    def log_density(**scales: float) -> float:
        cov = fixed + sum(scales[name] ** 2 * part for name, part in parts.items())
        return -(y @ np.linalg.solve(cov, y) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2

    return np.vectorize(log_density)


def effects(name: str, mean: Any, scale: Any, count: int, centred: bool) -> Any:
    with numpyro.plate(f"{name}_plate", count):
        if centred:
            return numpyro.sample(name, dist.Normal(mean, scale))
        return numpyro.deterministic(name, mean + scale * numpyro.sample(f"{name}_raw", dist.Normal()))


def eight_schools(rng: np.random.Generator, centred: bool) -> Model:
    """Rubin's data (1981), in 10 dimensions."""
    y, sigma = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def program() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        numpyro.sample("y", dist.Normal(effects("theta", mu, tau, 8, centred), sigma), obs=y)

    def log_joint(tau: np.ndarray) -> np.ndarray:
        return normal_marginal(y, 25 + np.diag(sigma**2), tau=np.eye(8))(tau=tau) + stats.halfcauchy.logpdf(tau, 0, 5)

    return Model(program, partial(on_grid, log_joint, tau=np.linspace(-20, 8, 200)))


def random_effects(
    rng: np.random.Generator, centred: bool, groups: int = 11, size: int = 5, spread: float = 0.6, noise: float = 1.0
) -> Model:
    """Normal groups with unknown noise, in ``groups + 3`` dimensions."""
    y = 1 + spread * rng.normal(size=groups) + noise * rng.normal(size=(size, groups))

    def program() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfNormal(2.0))
        theta, sigma = effects("theta", mu, tau, groups, centred), numpyro.sample("sigma", dist.Exponential(1.0))
        numpyro.sample("y", dist.Normal(theta[None], sigma), obs=y)

    def log_joint(tau: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        means, between = y.mean(0), tau**2 + sigma**2 / size
        within = -((y - means) ** 2).sum() / (2 * sigma**2) - groups * (size - 1) * np.log(2 * np.pi * sigma**2) / 2
        across = -groups * means.var() / (2 * between) - (groups - 1) * np.log(2 * np.pi * between) / 2
        overall = stats.norm.logpdf(means.mean(), 0, np.sqrt(25 + between / groups))
        prior = stats.halfnorm.logpdf(tau, 0, 2) - sigma
        return within + across + overall + prior - (groups * np.log(size) + np.log(groups)) / 2

    axes = {"tau": np.linspace(-22, 4, 600), "sigma": np.log(noise) + np.linspace(-2, 2, 200)}
    return Model(program, partial(on_grid, log_joint, **axes))


def regression(rng: np.random.Generator) -> Model:
    """Thirty coefficients and unknown noise, from 60 rows."""
    x = rng.normal(size=(60, 30))
    y = x @ rng.normal(size=30) + 0.5 * rng.normal(size=60)

    def program() -> None:
        beta = numpyro.sample("beta", dist.Normal(0.0, 2.0).expand([30]).to_event(1))
        numpyro.sample("y", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfCauchy(1.0))), obs=y)

    def log_joint(sigma: np.ndarray) -> np.ndarray:
        return normal_marginal(y, 4 * x @ x.T, sigma=np.eye(60))(sigma=sigma) + stats.halfcauchy.logpdf(sigma)

    return Model(program, partial(on_grid, log_joint, sigma=np.linspace(-3, 3, 200)))


def gamma_levels(rng: np.random.Generator) -> Model:
    """Poisson counts whose 14 rates come from a gamma law of unknown shape and rate."""
    exposure = rng.uniform(1, 10, 14)
    y = rng.poisson(exposure * rng.gamma(2.0, 1.0, 14))

    def program() -> None:
        shape, rate = numpyro.sample("shape", dist.Exponential(0.5)), numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        with numpyro.plate("units", 14):
            numpyro.sample("y", dist.Poisson(exposure * numpyro.sample("level", dist.Gamma(shape, rate))), obs=y)

    def log_joint(shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
        counts = stats.nbinom.logpmf(y, shape[..., None], rate[..., None] / (rate[..., None] + exposure))
        return counts.sum(-1) + stats.expon.logpdf(shape, 0, 2) + stats.gamma.logpdf(rate, 2)

    return Model(program, partial(on_grid, log_joint, shape=np.linspace(-6, 5, 200), rate=np.linspace(-9, 5, 200)))


def logistic(rng: np.random.Generator) -> Model:
    """25 coefficients and 300 rows. It has no scale, so the length of the coefficients stands in for one."""
    x = rng.normal(size=(300, 25))
    y = rng.binomial(1, special.expit(x @ rng.normal(size=25) / 2))

    def program() -> None:
        beta = numpyro.sample("beta", dist.Normal().expand([25]))
        numpyro.deterministic("length", jnp.sqrt(beta @ beta))
        numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    def log_joint(beta: np.ndarray) -> np.ndarray:
        return special.log_expit(beta @ x.T * (2 * y - 1)).sum(-1) + stats.norm.logpdf(beta).sum(-1)

    def reference() -> Reference:
        """Importance sampling from Student's law, whose moments are matched twice before the sample that counts."""
        mean, draws = optimize.minimize(lambda beta: -log_joint(beta), np.zeros(25)).x, np.random.default_rng(0)
        cov = np.linalg.inv(x.T * stats.logistic.pdf(x @ mean) @ x + np.eye(25))
        for blocks in (2, 4, 64):
            proposal = stats.multivariate_t(mean, cov, df=60, seed=draws)
            beta = proposal.rvs((blocks, 2**14))
            logs = np.concatenate([log_joint(block) - proposal.logpdf(block) for block in beta])
            beta, weights = beta.reshape(-1, 25), special.softmax(logs)
            mean, cov = weights @ beta, np.cov(beta.T, aweights=weights)
        error = 3 * weights.std() * len(logs) ** 0.5
        length = weights @ np.linalg.norm(beta, axis=1)
        return Reference(special.logsumexp(logs) - np.log(len(logs)), {"length": length}, error)

    return Model(program, reference)


def binomial_groups(rng: np.random.Generator) -> Model:
    """A logistic model with 30 random intercepts."""
    y = rng.binomial(10, special.expit(0.5 + rng.normal(size=30)))

    def program() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 2.0)), numpyro.sample("tau", dist.HalfNormal(1.0))
        numpyro.sample("y", dist.Binomial(10, logits=effects("logit", mu, tau, 30, True)), obs=y)

    def log_joint(mu: np.ndarray, tau: np.ndarray) -> np.ndarray:
        z = np.linspace(-8, 8, 161)
        chances, weights = special.expit(mu[..., None] + tau[..., None] * z), special.softmax(-z * z / 2)
        counts = zip(*np.unique(y, return_counts=True), strict=True)
        groups = sum(times * np.log(stats.binom.pmf(count, 10, chances) @ weights) for count, times in counts)
        return groups + stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)

    axes = {"mu": np.linspace(-2.5, 3.5, 60), "tau": np.linspace(-18, 2, 200)}
    return Model(program, partial(on_grid, log_joint, ("mu",), **axes))


def local_level(rng: np.random.Generator) -> Model:
    """A random walk of 48 steps that is seen through noise, written with NumPyro's ``scan``."""
    y = np.cumsum(0.4 * rng.normal(size=48)) + 0.7 * rng.normal(size=48)

    def program() -> None:
        drift = numpyro.sample("drift", dist.LogNormal(-1.0, 0.5))
        noise = numpyro.sample("noise", dist.LogNormal(0.0, 0.5))

        def step(level: Any, seen: Any) -> tuple[Any, None]:
            level = numpyro.sample("level", dist.Normal(level, drift))
            numpyro.sample("y", dist.Normal(level, noise), obs=seen)
            return level, None

        scan(step, 0.0, y)

    def log_joint(drift: np.ndarray, noise: np.ndarray) -> np.ndarray:
        walk = np.minimum.outer(np.arange(1, 49), np.arange(1, 49))
        marginal = normal_marginal(y, np.zeros((48, 48)), drift=walk, noise=np.eye(48))(drift=drift, noise=noise)
        return marginal + stats.lognorm.logpdf(drift, 0.5, 0, np.exp(-1)) + stats.lognorm.logpdf(noise, 0.5)

    return Model(program, partial(on_grid, log_joint, drift=np.linspace(-4, 2, 80), noise=np.linspace(-3.5, 1.5, 80)))


def outliers(rng: np.random.Generator) -> Model:
    """Student's law with unknown location, scale and degrees of freedom, from 15 values far from the origin."""
    y = 300 + 20 * rng.standard_t(3, 15)

    def program() -> None:
        centre = numpyro.sample("centre", dist.Normal(0.0, 1000.0))
        scale, df = numpyro.sample("scale", dist.HalfCauchy(10.0)), numpyro.sample("df", dist.Gamma(2.0, 0.1))
        numpyro.sample("y", dist.StudentT(df, centre, scale), obs=y)

    def log_joint(centre: np.ndarray, scale: np.ndarray, df: np.ndarray) -> np.ndarray:
        prior = stats.norm.logpdf(centre, 0, 1000) + stats.halfcauchy.logpdf(scale, 0, 10)
        return sum(stats.t.logpdf(one, df, centre, scale) for one in y) + prior + stats.gamma.logpdf(df, 2, 0, 10)

    axes = {"centre": np.linspace(180, 420, 240), "scale": np.linspace(-2, 6, 60), "df": np.linspace(-3, 6, 45)}
    return Model(program, partial(on_grid, log_joint, ("centre",), **axes))


def proportions(rng: np.random.Generator) -> Model:
    """Counts in five classes for each of six groups, whose shares come from a Dirichlet law: 25 dimensions."""
    y = rng.multinomial(30, rng.dirichlet(np.full(5, 1.5), 6))

    def program() -> None:
        evenness = numpyro.sample("evenness", dist.LogNormal(0.0, 1.0))
        with numpyro.plate("groups", 6):
            shares = numpyro.sample("shares", dist.Dirichlet(evenness * jnp.ones(5)))
            numpyro.sample("y", dist.Multinomial(30, shares), obs=y)

    def log_joint(evenness: np.ndarray) -> np.ndarray:
        counts = [stats.dirichlet_multinomial.logpmf(y, np.full(5, one), 30).sum() for one in evenness]
        return counts + stats.lognorm.logpdf(evenness, 1)

    return Model(program, partial(on_grid, log_joint, evenness=np.linspace(-4, 7, 200)))


MODELS: dict[str, Callable[[np.random.Generator], Model]] = {
    "eight schools, centred": partial(eight_schools, centred=True),
    "eight schools, non-centred": partial(eight_schools, centred=False),
    "random effects, centred": partial(random_effects, centred=True),
    "random effects, non-centred": partial(random_effects, centred=False),
    "regression": regression,
    "gamma levels": gamma_levels,
    "logistic": logistic,
    "well-measured groups": partial(random_effects, centred=True, groups=40, size=10, spread=2.0, noise=0.2),
    "binomial groups": binomial_groups,
    "local level": local_level,
    "outliers": outliers,
    "proportions": proportions,
}


def model(name: str, seed: int = 0) -> Model:
    """With the data of a seed."""
    return MODELS[name](np.random.default_rng(seed))
