"""Fixed integrands on the unit cube, shared by the benchmarks and the tests.

``exact`` is a closed form or a product of one-dimensional integrals, and ``None`` where there is neither.
The engineering models are the usual test functions of computer experiments, with uniform inputs on their usual ranges.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from scipy import special

from .. import Problem, families
from ..tools import importances, line_integral


def genz(dim: int, seed: int = 0, decay: float = 1.0) -> list[Problem]:
    """One member of each of Genz's six families, at its usual difficulty."""
    rng = np.random.default_rng(seed)
    w, shape = rng.uniform(0.1, 0.9, dim), importances(rng, dim, decay)
    problems = []
    for kind in families("genz"):
        family, name = kind(dim), kind.name.replace("-", " ").capitalize().replace("gaussian", "Gaussian")
        args = family.arguments(family.difficulty * shape / shape.sum(), w)
        problems.append(Problem(name, family.kind, dim, family.f, float(family.exact(*args)), args=args).closed())
    return problems


def _on_ranges(model: Callable[..., Array], *ranges: tuple[float, float]) -> Problem:
    lower, upper = np.array(ranges, float).T
    name = model.__name__.replace("_", " ")
    return Problem(name, "smooth", len(ranges), lambda x: model(*(lower + (upper - lower) * x).T))


def _library(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def borehole(rw: Array, r: Array, tu: Array, hu: Array, tl: Array, hl: Array, length: Array, kw: Array) -> Array:
    log = _library(r).log(r / rw)
    return 2 * math.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def otl_circuit(rb1: Array, rb2: Array, rf: Array, rc1: Array, rc2: Array, beta: Array) -> Array:
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def piston(mass: Array, area: Array, v0: Array, k: Array, p0: Array, ta: Array, t0: Array) -> Array:
    force, gas = p0 * area + 19.62 * mass - k * v0 / area, p0 * v0 * ta / t0
    volume = area / (2 * k) * (_library(k).sqrt(force**2 + 4 * k * gas) - force)
    return 2 * math.pi * _library(k).sqrt(mass / (k + area**2 * gas / volume**2))


def wing_weight(*inputs: Array) -> Array:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = inputs
    cos = _library(sweep).cos(sweep * (math.pi / 180))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def ishigami(a: Array, b: Array, c: Array) -> Array:
    return jnp.sin(a) * (1 + 0.1 * c**4) + 7 * jnp.sin(b) ** 2


def models() -> list[Problem]:
    """The engineering models. Given NumPy's rows of points, each ``f`` works in NumPy alone."""
    return [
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
    ]  # fmt: skip


def _gauss_product(f: Callable[[np.ndarray], np.ndarray], counts: Sequence[int]) -> float:
    nodes, weights = zip(*map(special.roots_sh_legendre, counts), strict=True)
    grid, weight = np.stack(np.meshgrid(0.0, *nodes[1:], indexing="ij"), -1), functools.reduce(np.kron, weights[1:])
    rows, centre, sums = grid.reshape(-1, len(counts)), f(np.full((1, len(counts)), 0.5))[0], []
    for first in nodes[0]:
        rows[:, 0] = first
        # SciPy's larger rules have weights that are some roundings off, which matters less on a difference.
        sums.append(np.sum((f(rows) - centre) * weight))
    return centre + weights[0] @ sums


def solved_models() -> list[Problem]:
    """With their exact values, which take some seconds: products of Gauss rules, each large enough for its input."""
    *coupled, wing = models()
    counts = (12, 160, 7, 1, 9, 1, 8, 6), (14, 12, 6, 12, 5, 20), (10, 18, 18, 16, 6, 4, 4)
    values = [_gauss_product(one.f, own) for one, own in zip(coupled, counts, strict=True)]

    def bare(x: np.ndarray) -> np.ndarray:
        """Without its paint, the wing's weight is a product of functions of one input."""
        return wing.f(x) - (150 + 50 * x[:, 0]) * (0.025 + 0.055 * x[:, 9])

    centre, *lines = (_gauss_product(bare, 1 + 19 * (np.arange(10) == j)) for j in range(-1, 9))
    values.append(centre * np.prod(np.array(lines) / centre) + 175 * 0.0525)
    return [one._replace(exact=float(value)) for one, value in zip(models(), values, strict=True)]


def diffusion(dim: int) -> Problem:
    """The flux through a rod whose conductivity is a sine series with uniform coefficients."""
    j, s = np.arange(1, dim + 1), (np.arange(16) + 0.5) / 16
    modes = np.sin(np.pi * np.outer(s, j)) / j**2
    return Problem("diffusion", "smooth", dim, lambda x: 1 / jnp.mean(1 / (1 + modes @ (x - 0.5))))


def keister(dim: int) -> Problem:
    """The integral of cos|t| exp(-|t|**2) over all space."""
    radial = line_integral(lambda r: np.cos(r) * np.exp(-r * r) * r ** (dim - 1), 0, 30)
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

    sine_integral = line_integral(lambda t: (1 - np.cos(t)) / t, 0, math.pi) / math.pi

    def friedman(x: Array) -> Array:
        return 10 * jnp.sin(math.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]

    return [
        *genz(4, seed=1),
        *genz(10),
        *models(),
        _on_ranges(ishigami, *[(-math.pi, math.pi)] * 3)._replace(name="Ishigami", exact=3.5),
        Problem("Friedman", "smooth", 5, friedman, 10 * sine_integral + 55 / 6),
        diffusion(20),
        Problem(
            "reciprocal, shuffled", "smooth", 50, lambda x: 1 / (1 + x @ decaying),
            line_integral(lambda t: np.exp(-t) * np.prod(special.exprel(-decaying * t))),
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
