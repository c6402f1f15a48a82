"""Integrands with a kink or a jump, under the normal measure, with independent values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr
from scipy.stats import norm

import cubnet_jax as cn

from .. import Problem
from ..tools import line_integral

TIMES = np.arange(1, 17) / 16
RATE = 0.05


def path(z: Array, spot: Any = 100.0, sigma: Any = 0.2) -> Array:
    return spot * jnp.exp((RATE - sigma**2 / 2) * TIMES + sigma * jnp.cumsum(z) / 4)


def up_and_out(z: Array, spot: Any = 100.0, sigma: Any = 0.2) -> Array:
    prices = path(z, spot, sigma)
    return np.exp(-RATE) * jnp.maximum(prices[-1] - 100, 0) * (prices < 130).all()


def orthant(z: Array, b: Any = 0.0) -> Array:
    """Five standard normals with correlation 1/2 are all below b."""
    return (np.linalg.cholesky((1 + np.eye(5)) / 2) @ z < b).all()


def basket(z: Array) -> Array:
    prices = 100 * jnp.exp(RATE - 0.02 + 0.2 * np.linalg.cholesky(0.3 + 0.7 * np.eye(10)) @ z)
    return jnp.maximum(prices.mean() - 100, 0)


def _density(step: np.ndarray, sigma: float) -> np.ndarray:
    """Of one step of the log price."""
    return norm.pdf(step, (RATE - sigma**2 / 2) / 16, sigma / 4)


def asian_prices(strike: float) -> tuple[float, float]:
    """The call and the digital. The sum of the prices is 100 R1 (1 + R2 (1 + ...)), so one density is carried along."""
    y, width = np.linspace(-0.5, 4.5, 501, retstep=True)
    mass, after = _density(y, 0.2) * width, np.log1p(np.exp(y))
    for _ in range(14):
        mass = _density(y[:, None] - after, 0.2) @ mass * width
    forward = 100 / 16 * np.exp(after + RATE / 16)
    d = np.log(forward / strike) / 0.05 - 0.025
    return mass @ (forward * ndtr(d + 0.05) - strike * ndtr(d)), mass @ ndtr(d)


def up_and_out_price(spot: float = 100.0, sigma: float = 0.2) -> float:
    """By carrying the density of the surviving paths along, on Gauss nodes either side of the strike."""
    t, w = np.polynomial.legendre.leggauss(150)
    lengths = np.array([[-1.6], [np.log(1.3)]])
    y, weights = (lengths * (t + 1) / 2).ravel(), (np.abs(lengths) * w / 2).ravel()
    mass = _density(y - np.log(spot / 100), sigma) * weights
    for _ in range(15):
        mass = _density(y[:, None] - y, sigma) @ mass * weights
    return np.exp(-RATE) * mass @ np.maximum(100 * np.expm1(y), 0)


def basket_price() -> float:
    """Given the common factor the prices are independent, so the law of their sum is a power of one transform."""
    spread, step = 0.2 * 0.7**0.5, 0.01
    s = step * np.arange(1, 4096)
    one = np.append(0, norm.pdf(np.log(s), scale=spread) / s * step)
    law, sums = np.fft.irfft(np.fft.rfft(one) ** 10), np.append(0, s)
    # For each value of the sum, the common factor gives a Black-Scholes price.
    common, forward = 0.2 * 0.3**0.5, 10 * np.exp(RATE - 0.02 + 0.006) * np.maximum(sums, step)
    d = np.log(forward / 100) / common - common / 2
    return float(law @ (forward * ndtr(d + common) - 100 * ndtr(d)))


def far_call_price() -> float:
    """Along the distance beyond the strike, since Black and Scholes's difference loses three digits here."""
    tail = line_integral(lambda t: np.expm1(0.2 * t) * np.exp(-6 * t - t * t / 2), 0, 10)
    return np.exp(1.2) * norm.pdf(6) * tail


def problems() -> list[Problem]:
    cases = [
        ("Asian call", "kink", 16, lambda z: jnp.maximum(path(z).mean() - 100, 0), asian_prices(100)[0]),
        ("far Asian call", "kink", 16, lambda z: jnp.maximum(path(z).mean() - 150, 0), asian_prices(150)[0]),
        ("Asian digital", "jump", 16, lambda z: path(z).mean() > 100, asian_prices(100)[1]),
        ("basket", "kink", 10, basket, basket_price()),
        ("up-and-out call", "jump", 16, up_and_out, up_and_out_price()),
        ("orthant", "jump", 5, orthant, 1 / 6),
        ("six sigma call", "kink", 1, lambda z: jnp.maximum(jnp.exp(0.2 * z[0]) - np.exp(1.2), 0), far_call_price()),
    ]
    return [Problem(*case, cn.Normal()) for case in cases]
