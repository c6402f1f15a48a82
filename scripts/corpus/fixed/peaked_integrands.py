"""Integrals that a few points carry: peaks, ridges, singularities and heavy tails, each with its exact value."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import special, stats

import cubnet_jax as cn

from .. import Problem
from ..tools import line_integral


def _peak(name: str, dim: int, f: Callable[[Array], Array], exact: float = 1.0, measure: Any = None) -> Problem:
    return Problem(name, "peak", dim, f, exact, measure)


def bell(centre: Any, width: float, dim: int) -> Callable[[Array], Array]:
    """A normal peak with integral 1 over the cube."""
    centre = np.broadcast_to(centre, dim)
    height = float(
        1
        / np.prod(width * math.sqrt(2 * math.pi) * (special.ndtr((1 - centre) / width) - special.ndtr(-centre / width)))
    )
    return lambda x: height * jnp.exp(-jnp.sum((x - centre.astype(x.dtype)) ** 2) / (2 * width**2))


def diagonal_ridge(dim: int, width: float) -> Problem:
    """Normal across the diagonal and along it, well inside the cube."""
    cov = width**2 * np.eye(dim) + 0.06**2
    precision, height = np.linalg.inv(cov), float(np.linalg.det(2 * math.pi * cov) ** -0.5)
    return _peak("diagonal ridge", dim, lambda x: height * jnp.exp(-(x - 0.5) @ precision @ (x - 0.5) / 2))


def curved_ridge(x: Array) -> Array:
    """A parabola, with two further normal coordinates."""
    bent = x[1] - 0.3 - 2.5 * (x[0] - 0.5) ** 2
    return norm.pdf(x[0], 0.5, 0.07) * norm.pdf(bent, 0.0, 0.01) * jnp.prod(norm.pdf(x[2:], 0.6, 0.05))


def student_peak(dim: int, width: float, freedom: float) -> Problem:
    """A multivariate Student's t density, whose mass in the cube is a scale mixture of normal ones."""

    def inside(s: float) -> float:
        return stats.chi2.pdf(s, freedom) * special.erf(0.5 / width * math.sqrt(s / freedom / 2)) ** dim

    mass = sum(line_integral(inside, *ends) for ends in ((0, 0.1), (0.1, 200)))
    height = float(stats.multivariate_t(np.zeros(dim), width**2, df=freedom).pdf(np.zeros(dim))) / mass
    return _peak(
        "Student's peak",
        dim,
        lambda x: height * (1 + jnp.sum((x - 0.5) ** 2) / (freedom * width**2)) ** (-(freedom + dim) / 2),
    )


def peaks() -> list[Problem]:
    """On the unit cube, each with integral 1."""
    one, other, small = bell(0.3, 0.05, 6), bell(0.7, 0.05, 6), bell(0.4, 0.02, 6)
    c = np.linspace(0.3, 0.7, 5)
    cauchy = float(np.prod(100 * (np.arctan(100 * (1 - c)) + np.arctan(100 * c))))
    beta = float(special.beta(12, 60) ** -5)
    secant = float(np.prod(0.02 * (np.arctan(np.sinh((1 - c) / 0.02)) + np.arctan(np.sinh(c / 0.02)))))
    return [
        _peak("normal peak, width 0.07", 4, bell(0.5, 0.07, 4)),
        _peak("normal peak, width 0.03", 8, bell(np.linspace(0.3, 0.7, 8), 0.03, 8)),
        _peak("normal peak, width 0.05", 16, bell(0.5, 0.05, 16)),
        _peak("two peaks", 6, lambda x: (one(x) + other(x)) / 2),
        _peak("constant and a peak", 6, lambda x: 0.5 + small(x) / 2),
        _peak("product of Cauchy peaks", 5, lambda x: jnp.prod(1 / (1e-4 + (x - c) ** 2)) / cauchy),
        _peak("product of `x**-0.7`", 4, lambda x: jnp.prod(0.3 * x**-0.7)),
        diagonal_ridge(4, 0.005),
        _peak("curved ridge", 4, curved_ridge),
        student_peak(4, 0.02, 4),
        _peak("skewed beta peak", 5, lambda x: beta * jnp.prod(x**11 * (1 - x) ** 59)),
        _peak("hyperbolic secant peak", 5, lambda x: jnp.prod(1 / jnp.cosh((x - c) / 0.02)) / secant),
        _peak("slope and a peak", 6, lambda x: x[0] + small(x) / 2),
    ]


def traps() -> list[Problem]:
    """Where plain points give a wrong value with a small spread, in either precision."""

    def power(a: float) -> Problem:
        return _peak(f"`x**-{a}`", 1, lambda x: x[0] ** -a, 1 / (1 - a))

    def student(u: Array) -> Array:
        """The square of Student's t with 4 degrees of freedom, whose quantile has a closed form."""
        root = jnp.sqrt(4 * u[0] * (1 - u[0]))
        return 4 * (jnp.cos(jnp.arccos(root) / 3) / root - 1)

    normal = cn.Normal()
    return [
        _peak("narrow normal", 8, lambda z: jnp.exp(-z @ z / (2 * 0.15**2)), (1 + 0.15**-2) ** -4, normal),
        *map(power, (0.5, 0.7, 0.9)),
        _peak("arcsine", 1, lambda x: 1 / jnp.sqrt(1 - x[0] ** 2), math.pi, cn.Box(-1, 1)),
        _peak("second moment of t(3)", 1, lambda t: t[0] ** 2, 3.0, cn.Marginals(stats.t(3))),
        _peak("second moment of t(4)", 1, student, 2.0),
        _peak("second moment of a lognormal", 1, lambda z: jnp.exp(2 * z[0]), math.exp(2), normal),
        _peak("lognormal of deviation 3", 5, lambda z: jnp.exp(3 * z.sum() / 5**0.5), math.exp(4.5), normal),
        _peak("Cauchy over the normal density", 1, lambda z: 1 / (1 + z[0] ** 2) / norm.pdf(z[0]), math.pi, normal),
        _peak("shell in a wide box", 3, lambda x: x @ x * jnp.exp(-x @ x) / math.pi**1.5, 1.5, cn.Box(-100, 100)),
        _peak("product of `x**-0.7`", 4, lambda x: jnp.prod(0.3 * x**-0.7)),
        _peak("singularity on an offset", 2, lambda x: 100 + x[1] + x[0] ** -0.8, 105.5),
        _peak("inner singularity", 1, lambda x: jnp.abs(x[0] - 0.3) ** -0.6, (0.3**0.4 + 0.7**0.4) / 0.4),
        _peak("corner singularity", 2, lambda x: x.sum() ** -1.6, (2 - 2**0.4) / 0.24),
        _peak("normal peak, width 0.03", 6, bell(0.4, 0.03, 6)),
        _peak(
            "far tail",
            2,
            lambda z: jnp.maximum(z.sum() / 2**0.5 - 3.8, 0),
            float(stats.norm.pdf(3.8) - 3.8 * stats.norm.sf(3.8)),
            normal,
        ),
    ]
