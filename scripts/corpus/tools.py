"""Random parameters and one-dimensional integrals that families share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

# The trapezoidal rule converges geometrically against a normal density, and its weights have no error of their own.
NORMAL_NODES = np.arange(-224, 225) / 16
NORMAL_WEIGHTS = np.exp(-(NORMAL_NODES**2) / 2) / np.exp(-(NORMAL_NODES**2) / 2).sum()


def normal_density(z: Any) -> Any:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def normal_mean(g: Callable[[np.ndarray], np.ndarray], mean: Any = 0.0, deviation: Any = 1.0) -> Any:
    """E g(mean + deviation Z) for an analytic g, elementwise."""
    return g(np.asarray(mean)[..., None] + np.asarray(deviation)[..., None] * NORMAL_NODES) @ NORMAL_WEIGHTS


def line_integral(g: Callable[[float], Any], lower: float = 0.0, upper: float = np.inf) -> float:
    return integrate.quad(g, lower, upper, epsabs=0, epsrel=1e-13, limit=200)[0]


def log_uniform(rng: np.random.Generator, lower: float, upper: float, size: int | None = None) -> Any:
    return np.exp(rng.uniform(np.log(lower), np.log(upper), size))


def importances(rng: np.random.Generator, dim: int, decay: float | None = None) -> np.ndarray:
    """Positive numbers that fall like ``j**-decay``, shuffled. By default the decay is random too."""
    decay = rng.uniform(0, 2) if decay is None else decay
    return rng.permutation(rng.uniform(0.5, 1, dim) * np.arange(1, dim + 1) ** -decay)


def directions(rng: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """Orthonormal rows, along which some coordinates matter more than others."""
    return np.linalg.qr((rng.normal(size=(count, dim)) * importances(rng, dim)).T)[0].T
