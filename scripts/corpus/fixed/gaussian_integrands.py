"""Smooth expectations under normal measures, from several fields, each with a value that no net was used to find.

The values are closed forms, or reduce to integrals in one or two dimensions that the trapezoidal rule gives to
rounding. *Scrambled* inputs are seen through a random rotation, so that no coordinate is special.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import cubnet_jax as cn

from .. import Problem
from ..tools import NORMAL_NODES, NORMAL_WEIGHTS, line_integral, normal_mean
from .integrands import keister


def _expectation(name: str, dim: int, f: Callable[[Array], Array], measure: Any, exact: float) -> Problem:
    return Problem(name, "gaussian", dim, f, exact, measure)


def _vasicek(steps: int, years: float, speed: float, volatility: float) -> tuple[np.ndarray, np.ndarray]:
    """The short rate at each step is ``mean + loadings @ z``."""
    dt, k = years / steps, np.arange(steps)
    loadings = np.tril(np.exp(-speed * dt * abs(k[:, None] - k))) * volatility * dt**0.5
    return 0.05 - 0.02 * np.exp(-speed * dt * (k + 1)), loadings


def zero_coupon_bond(steps: int) -> Problem:
    mean, loadings = _vasicek(steps, 10, 0.2, 0.02)
    dt = 10 / steps
    exact = math.exp(-dt * mean.sum() + np.sum((dt * loadings.sum(0)) ** 2) / 2)
    return _expectation(
        "zero-coupon bond", steps, lambda z: jnp.exp(-dt * jnp.sum(mean + loadings @ z)), cn.Normal(), exact
    )


def annuity(steps: int) -> Problem:
    """Monthly payments discounted along a Ho-Lee short rate, from the path's increments."""
    t, sigma = np.arange(1, steps + 1) / 12, 0.004
    weights = np.tril(np.ones((steps, steps))) / 12
    variances = np.einsum("ki,ij,kj->k", weights, np.minimum.outer(t, t), weights, optimize=True)
    exact = np.exp(-0.05 * t + sigma**2 * variances / 2).sum()

    def f(w: Array) -> Array:
        return jnp.sum(jnp.exp(-jnp.cumsum(0.05 + sigma * w) / 12))

    return _expectation("annuity, by increments", steps, f, cn.Brownian(t, method="increments"), exact)


def mortgage_pool(steps: int) -> Problem:
    """A pass-through whose monthly prepayment hazard falls linearly with the rate, so that cash flows are lognormal."""
    t, sigma, slope = np.arange(1, steps + 1) / 12, 0.01, 0.4
    covariance, before = sigma**2 * np.minimum.outer(t, t), np.tri(steps, k=-1) / 12
    balance = 1 - np.arange(steps) / steps

    def mean_of(survival: np.ndarray) -> np.ndarray:
        loadings = slope * survival - np.tri(steps) / 12
        return np.exp(-0.05 * t - 0.1 * survival.sum(1) + np.sum(loadings @ covariance * loadings, 1) / 2)

    alive, still = mean_of(before), mean_of(np.tri(steps) / 12)
    exact = np.sum(alive * (1 / steps + 0.005 * balance) + (alive - still) * (balance - 1 / steps))

    def f(w: Array) -> Array:
        hazard = (0.1 - slope * sigma * w) / 12
        alive, discount = jnp.exp(hazard - jnp.cumsum(hazard)), jnp.exp(-jnp.cumsum(0.05 + sigma * w) / 12)
        return jnp.sum(discount * alive * (1 / steps + 0.005 * balance - jnp.expm1(-hazard) * (balance - 1 / steps)))

    return _expectation("mortgage pool", steps, f, cn.Brownian(t), float(exact))


def lognormal_rod(dim: int) -> Problem:
    """The pressure drop along a rod whose log-conductivity is a sine series."""
    j, s = np.arange(1, dim + 1), (np.arange(32) + 0.5) / 32
    modes = 0.8 * np.sin(np.pi * np.outer(s, j)) / j**1.5
    exact = np.mean(s * np.exp((modes**2).sum(1) / 2))
    return _expectation("lognormal diffusion", dim, lambda z: jnp.mean(s * jnp.exp(-modes @ z)), cn.Normal(), exact)


def average_price_squared(steps: int) -> Problem:
    t, sigma = np.arange(1, steps + 1) / steps, 0.3
    exact = np.mean(np.exp(0.05 * (t[:, None] + t) + sigma**2 * np.minimum.outer(t, t)))

    def f(w: Array) -> Array:
        return jnp.mean(jnp.exp((0.05 - sigma**2 / 2) * t + sigma * w)) ** 2

    return _expectation("Asian second moment, bridge", steps, f, cn.Brownian(t, method="bridge"), exact)


def portfolio_utility(dim: int, rng: np.random.Generator) -> Problem:
    """Exponential utility of a delta-gamma book on a three-factor model."""
    loadings = rng.normal(size=(dim, 3)) * [0.15, 0.08, 0.05] + [0.1, 0, 0]
    cov, delta = loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.15, dim) ** 2), rng.uniform(0, 8, dim) / dim
    gamma = rng.uniform(0, 6, dim) / dim
    inner = np.eye(dim) + cov * gamma
    exact = math.exp(delta @ np.linalg.solve(inner, cov @ delta) / 2) / math.sqrt(np.linalg.det(inner))
    f = lambda r: jnp.exp(-r @ delta - r**2 @ gamma / 2)  # noqa: E731
    return _expectation("factor-model utility", dim, f, cn.Normal(0.0, cov, method="cholesky"), exact)


def credit_losses(dim: int, rng: np.random.Generator) -> Problem:
    """The expected loss of a loan book, given its sector factors."""
    loadings = np.hstack([rng.uniform(0.3, 0.5, (60, 1)), 0.25 * rng.normal(size=(60, dim - 1)) / np.arange(1, dim)])
    thresholds, exposures = rng.uniform(-2.5, -1.5, 60), rng.uniform(0.5, 1.5, 60)
    exact = exposures @ special.ndtr(thresholds / np.sqrt(1 + (loadings**2).sum(1)))
    f = lambda z: exposures @ jax.scipy.special.ndtr(thresholds + loadings @ z)  # noqa: E731
    return _expectation("credit losses", dim, f, cn.Normal(), exact)


def network(name: str, dim: int, units: int, scale: float, rng: np.random.Generator) -> Problem:
    """The mean output of one hidden layer under input noise."""
    ours, theirs = {"tanh": (jnp.tanh, np.tanh), "softplus": (jax.nn.softplus, lambda a: np.logaddexp(0, a))}[name]
    inner, bias = scale * rng.normal(size=(units, dim)) / dim**0.5, rng.normal(size=units) / 2
    outer = rng.uniform(0.5, 1.5, units)
    exact = outer @ normal_mean(theirs, bias, np.linalg.norm(inner, axis=1))
    return _expectation(f"{name} network of {units}", dim, lambda z: outer @ ours(inner @ z + bias), cn.Normal(), exact)


def logistic_prediction(dim: int, rng: np.random.Generator) -> Problem:
    """The chance of two successes under a normal posterior of the coefficients."""
    x, root = rng.normal(size=(2, dim)), rng.normal(size=(dim, dim)) / dim
    factor = np.linalg.cholesky(x @ root @ root.T @ x.T)
    second = normal_mean(special.expit, 0.3 + factor[1, 0] * NORMAL_NODES, factor[1, 1])
    exact = (special.expit(0.3 + factor[0, 0] * NORMAL_NODES) * second) @ NORMAL_WEIGHTS
    f = lambda beta: jnp.prod(jax.nn.sigmoid(0.3 + x @ beta))  # noqa: E731
    return _expectation("logistic prediction", dim, f, cn.Normal(0.0, root @ root.T), exact)


def dephasing(dim: int, rng: np.random.Generator) -> Problem:
    """The signal of a spin whose phase is linear and quadratic in a noisy field; scrambled."""
    j, turn = np.arange(1, dim + 1), stats.ortho_group.rvs(dim, random_state=rng)
    a, b = 0.8 / j, 0.15 / j**2
    exact = np.prod((1 - 2j * b) ** -0.5 * np.exp(-(a**2) / (2 - 4j * b))).real
    f = lambda z: jnp.cos((turn @ z) @ a + (turn @ z) ** 2 @ b)  # noqa: E731
    return _expectation("spin dephasing, scrambled", dim, f, cn.Normal(), exact)


def channel_capacity(dim: int, rng: np.random.Generator) -> Problem:
    """log(1 + power) of a fading channel, whose mean is Frullani's integral; scrambled."""
    gains, turn = 0.1 * 0.5 ** np.arange(dim), stats.ortho_group.rvs(dim, random_state=rng)

    def frullani(s: float) -> float:
        return -np.exp(-s) * np.expm1(-np.sum(np.log1p(2 * s * gains) / 2 + s * gains / (1 + 2 * s * gains))) / s

    exact = line_integral(frullani, 0, 60)
    return _expectation(
        "channel capacity, scrambled", dim, lambda z: jnp.log1p((1 + turn @ z) ** 2 @ gains), cn.Normal(), exact
    )


def suite() -> list[Problem]:
    rng = np.random.default_rng(4)
    radial = keister(6).exact
    assert radial is not None
    return [
        zero_coupon_bond(40),
        annuity(120),
        mortgage_pool(360),
        lognormal_rod(24),
        average_price_squared(32),
        portfolio_utility(20, rng),
        credit_losses(8, rng),
        network("tanh", 10, 3, 0.7, rng),
        network("softplus", 16, 8, 0.7, rng),
        logistic_prediction(25, rng),
        dephasing(12, rng),
        channel_capacity(10, rng),
        _expectation("Keister", 6, lambda z: math.pi**3 * jnp.cos(jnp.linalg.norm(z)), cn.Normal(0.0, 0.5), radial),
    ]
