"""Test integrands on the unit cube, shared by the benchmarks and the tests.

``exact`` is a closed form or a product of one-dimensional integrals, and ``None`` where there is neither.
Genz's families follow A. Genz, Testing multidimensional integration routines (1984). The engineering
models are the usual test functions of computer experiments, with uniform inputs on their usual ranges.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy import integrate, special


class Problem(NamedTuple):
    name: str
    kind: str  # "smooth", "kink", "jump" or "gaussian"
    dim: int
    f: Callable[[Array], Array]
    exact: float | None = None


def _quad(f: Callable[[float], Any], upper: float = np.inf) -> float:
    return integrate.quad(f, 0, upper, epsabs=0, epsrel=1e-13, limit=200)[0]


def genz(dim: int, seed: int = 0, decay: float = 1.0) -> list[Problem]:
    """Genz's six families, with random coefficients that fall like ``j**-decay`` and are then shuffled."""
    rng = np.random.default_rng(seed)
    w = rng.uniform(0.1, 0.9, dim)
    shape = rng.permutation(rng.uniform(0.5, 1, dim) * np.arange(1, dim + 1) ** -decay)
    a, b, c, e, g, h = (total * shape / shape.sum() for total in (9.0, 7.25, 1.85, 7.03, 20.4, 4.3))
    phase, edge = 2 * math.pi * float(w[0]), np.where(np.arange(dim) < 2, w, 1)
    cases = {
        "oscillatory": (
            lambda x: jnp.cos(phase + x @ a),
            np.cos(phase + a.sum() / 2) * np.prod(np.sinc(a / 2 / np.pi)),
        ),
        "product peak": (
            lambda x: jnp.prod(1 / (1 + (b * (x - w)) ** 2)),
            np.prod((np.arctan(b * (1 - w)) + np.arctan(b * w)) / b),
        ),
        "corner peak": (
            lambda x: (1 + x @ c) ** -(dim + 1),
            _quad(lambda t: t**dim * np.exp(-t) * np.prod(special.exprel(-c * t)), 300) / math.factorial(dim),
        ),
        "Gaussian": (
            lambda x: jnp.exp(-jnp.sum((e * (x - w)) ** 2)),
            np.prod((special.erf(e * (1 - w)) + special.erf(e * w)) * math.sqrt(math.pi) / 2 / e),
        ),
        "continuous": (
            lambda x: jnp.exp(-jnp.abs(x - w) @ g),
            np.prod((2 - np.exp(-g * w) - np.exp(-g * (1 - w))) / g),
        ),
        "discontinuous": (
            lambda x: jnp.where((x <= edge).all(), jnp.exp(x @ h), 0),
            np.prod(np.expm1(h * edge) / h),
        ),
    }
    kinds = ["smooth"] * 4 + ["kink", "jump"]
    return [
        Problem(f"Genz {name}", kind, dim, f, float(exact))
        for (name, (f, exact)), kind in zip(cases.items(), kinds, strict=True)
    ]


def _on_ranges(model: Callable[..., Array], *ranges: tuple[float, float]) -> Problem:
    lower, upper = np.array(ranges, float).T
    name = model.__name__.replace("_", " ")
    return Problem(name, "smooth", len(ranges), lambda x: model(*(lower + (upper - lower) * x)))


def borehole(rw: Array, r: Array, tu: Array, hu: Array, tl: Array, hl: Array, length: Array, kw: Array) -> Array:
    log = jnp.log(r / rw)
    return 2 * math.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def otl_circuit(rb1: Array, rb2: Array, rf: Array, rc1: Array, rc2: Array, beta: Array) -> Array:
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def piston(mass: Array, area: Array, v0: Array, k: Array, p0: Array, ta: Array, t0: Array) -> Array:
    force, gas = p0 * area + 19.62 * mass - k * v0 / area, p0 * v0 * ta / t0
    volume = area / (2 * k) * (jnp.sqrt(force**2 + 4 * k * gas) - force)
    return 2 * math.pi * jnp.sqrt(mass / (k + area**2 * gas / volume**2))


def wing_weight(*inputs: Array) -> Array:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = inputs
    cos = jnp.cos(jnp.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def ishigami(a: Array, b: Array, c: Array) -> Array:
    return jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2


def diffusion(dim: int) -> Problem:
    """The flux through a rod whose conductivity is a sine series with uniform coefficients."""
    j, s = np.arange(1, dim + 1), (np.arange(16) + 0.5) / 16
    modes = np.sin(np.pi * np.outer(s, j)) / j**2
    return Problem("diffusion", "smooth", dim, lambda x: 1 / jnp.mean(1 / (1 + modes @ (x - 0.5))))


def keister(dim: int) -> Problem:
    """The integral of cos|t| exp(-|t|**2) over all space."""
    radial = _quad(lambda r: np.cos(r) * np.exp(-r * r) * r ** (dim - 1), 30)
    exact = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2) * radial

    def f(x: Array) -> Array:
        return math.pi ** (dim / 2) * jnp.cos(jnp.sqrt(jnp.sum(ndtri(x) ** 2) / 2))

    return Problem("Keister", "gaussian", dim, f, exact)


def lognormal(dim: int) -> Problem:
    """exp(a . z) for a standard normal z, through the inverse CDF."""
    a = 0.5 / np.arange(1, dim + 1)
    return Problem("lognormal", "gaussian", dim, lambda x: jnp.exp(ndtri(x) @ a), math.exp(a @ a / 2))


def asian_call(dim: int) -> Problem:
    """An arithmetic Asian call at the money, by principal components."""
    t = np.arange(1, dim + 1) / dim
    values, vectors = np.linalg.eigh(np.minimum.outer(t, t))
    factor = (vectors * np.sqrt(values))[:, ::-1]

    def f(x: Array) -> Array:
        return jnp.maximum(jnp.mean(jnp.exp(0.03 * t + 0.2 * (factor @ ndtri(x)))) - 1, 0)

    return Problem("Asian call", "gaussian", dim, f)


def suite() -> list[Problem]:
    """The broad suite on which `tune` is measured."""
    rng = np.random.default_rng(1)
    decaying, slow = rng.permutation(np.arange(1, 51) ** -2.0), np.arange(1, 21) ** -1.0
    g_weights, mixing = np.arange(8.0) ** 2, rng.normal(size=(8, 12)) / np.arange(1, 13)

    sine_integral = _quad(lambda t: (1 - np.cos(t)) / t, math.pi) / math.pi

    def friedman(x: Array) -> Array:
        return 10 * jnp.sin(math.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]

    return [
        *genz(4, seed=1),
        *genz(10),
        _on_ranges(
            borehole, (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
            (1120, 1680), (9855, 12045),
        ),
        _on_ranges(otl_circuit, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)),
        _on_ranges(piston, (30, 60), (5e-3, 0.02), (2e-3, 0.01), (1e3, 5e3), (9e4, 11e4), (290, 296), (340, 360)),
        _on_ranges(
            wing_weight, (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
            (1700, 2500), (0.025, 0.08),
        ),
        _on_ranges(ishigami, *[(-math.pi, math.pi)] * 3)._replace(name="Ishigami", exact=3.5),
        Problem("Friedman", "smooth", 5, friedman, 10 * sine_integral + 55 / 6),
        diffusion(20),
        Problem(
            "reciprocal, shuffled", "smooth", 50, lambda x: 1 / (1 + x @ decaying),
            _quad(lambda t: np.exp(-t) * np.prod(special.exprel(-decaying * t))),
        ),
        Problem("tanh network", "smooth", 12, lambda x: jnp.sum(jnp.tanh(mixing @ (x - 0.3)))),
        Problem("root of a sum", "smooth", 20, lambda x: jnp.sqrt(1 + x**2 @ slow)),
        Problem("equal weights", "smooth", 30, lambda x: jnp.log(1 + jnp.sum(x))),
        Problem("Sobol' g", "kink", 8, lambda x: jnp.prod((jnp.abs(4 * x - 2) + g_weights) / (1 + g_weights)), 1.0),
        Problem("maximum", "kink", 6, jnp.max, 6 / 7),
        Problem("ball", "jump", 5, lambda x: x @ x < 1, math.pi**2 / 60),
        keister(6),
        lognormal(10),
        asian_call(16),
    ]  # fmt: skip
