"""`quad` as one loop on the device: `python -m benchmarks.sweeps [smooth] [rough] [gaussian] [overhead] [uneven]`.

Every row is a sweep under ``jit`` and ``vmap``, with errors against exact values.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import corpus
import jax
import jax.numpy as jnp
import numpy as np
from corpus.fixed import gaussian_integrands
from jax import Array
from scipy import special

import cubnet_jax as cn

from .timing import best_time, chosen_parts, header, row

KEY, CENTRE = np.zeros(2, np.uint32), 0.4
# The dimension, the members and the tolerance of each smooth sweep.
SWEEPS = (2, 256, 1e-8), (3, 128, 1e-8), (4, 32, 1e-7), (6, 8, 1e-6)


class Sweep(NamedTuple):
    """``f(x, a)`` on the cube, for a vector ``a`` whose entries lie in ``span``."""

    name: str
    f: Callable[[Array, Array], Array]
    exact: Callable[[np.ndarray], float]
    span: tuple[float, float]


def _peak_integral(a: np.ndarray) -> float:
    """From 1 / (1 + q) = the integral of exp(-t (1 + q)) over t, by the trapezoidal rule in log t."""
    t = np.exp(np.arange(-400, 40)[:, None] / 10)
    width = np.sqrt(t) * a
    along = (special.erf(width * CENTRE) + special.erf(width * (1 - CENTRE))) * np.sqrt(np.pi) / 2 / width
    return float((t * np.exp(-t))[:, 0] @ along.prod(1) / 10)


def _peak(x: Array, a: Array) -> Array:
    return 1 / (1 + jnp.sum((a * (x - CENTRE)) ** 2))


SMOOTH = (
    Sweep("broad peak", _peak, _peak_integral, (0.5, 3)),
    Sweep(
        "wave",
        lambda x, a: 2 + jnp.cos(x @ a),
        lambda a: 2 + np.cos(a.sum() / 2) * np.sinc(a / 2 / np.pi).prod(),
        (1, 8),
    ),
)
ROUGH = (
    Sweep("sharp peak", _peak, _peak_integral, (100, 1000)),
    Sweep(
        "kinks along the axes",
        lambda x, a: jnp.exp(-jnp.abs(x - CENTRE) @ a),
        lambda a: np.prod(-(np.expm1(-a * CENTRE) + np.expm1(-a * (1 - CENTRE))) / a),
        (1, 5),
    ),
    Sweep(
        "an oblique kink",
        lambda x, a: jnp.maximum(1 - x @ a, 0),
        lambda a: 1 / (6 * a.prod()),
        (1, 2),
    ),
)


class Timing(NamedTuple):
    name: str
    first: float
    warm: float
    worst: float  # true error over the tolerance
    evaluations: float | None = None


def timed(name: str, solve: Callable[[Array], Any], many: np.ndarray, exact: np.ndarray, rtol: float) -> Timing:
    """``solve`` gives a value and a flag of success, or ours with its evaluations."""
    jax.clear_caches()
    call = partial(jax.jit(jax.vmap(solve)), many)
    first, warm = best_time(call), best_time(call, 5)
    value, met, *evaluations = call()
    worst = float(np.max(abs(value / exact - 1)) / rtol)
    return Timing(name if np.all(met) else f"{name}, unmet", first, warm, worst, *map(np.mean, evaluations))


def ours(sweep: Sweep, dim: int, rtol: float, a: Array) -> tuple[Array, Array, Array]:
    result = cn.quad(sweep.f, dim, key=KEY, args=(a,), rtol=rtol)
    return result.value, result.success, result.evaluations


def rivals(sweep: Sweep, many: np.ndarray, rtol: float) -> Iterator[tuple[str, Callable[[Array], Any]]]:
    """quadax as it comes; and then each of its rules without extrapolation, and with no more regions than it needs."""
    import quadax

    dim = many.shape[1]
    box, limits = [jnp.array([0.0, 1.0])] * dim, {"epsabs": 0.0, "epsrel": rtol}

    def solver(call: Callable[..., Any], **options: Any) -> Callable[[Array], Any]:
        def solve(a: Array) -> tuple[Array, Array]:
            value, info = call(sweep.f, box, args=(a,), **limits, **options)
            return value, info.status == 0

        return solve

    yield "defaults", solver(quadax.cubegm)
    calls = {f"degree {degree}": partial(quadax.cubegm, degree=degree) for degree in (9, 13)}
    if dim <= 3:
        product = quadax.TensorProductRule([quadax.GaussKronrodRule(15)] * dim)
        calls["Gauss-Kronrod product"] = partial(quadax.adaptive_cubature, product)
    for name, call in calls.items():
        for regions in 4 ** np.arange(1, 7):
            solve = solver(call, extrapolate=False, max_nregion=int(regions))
            # The members with the largest parameters are the hardest.
            if np.all(jax.jit(jax.vmap(solve))(many[np.argsort(-many.sum(1))[:4]])[1]):
                yield f"{name}, {regions} regions", solve
                break


def beside_quadax(sweep: Sweep, dim: int, count: int, rtol: float) -> None:
    many = np.random.default_rng(dim).uniform(*sweep.span, (count, dim))
    exact = np.array(list(map(sweep.exact, many)))
    own = timed("ours", partial(ours, sweep, dim, rtol), many, exact, rtol)
    plain, *others = (timed(name, solve, many, exact, rtol) for name, solve in rivals(sweep, many, rtol))
    best = min((one for one in (plain, *others) if one.worst <= 1), key=lambda one: one.warm, default=plain)
    ratios = plain.warm / own.warm, best.warm / own.warm, plain.first / own.first, best.first / own.first
    row(sweep.name, dim, own.name, own.first, own.warm, f"{own.evaluations:,.0f}", own.worst, *ratios, best.name)


def _quadax_header() -> None:
    header(
        "sweep", "d", "", "first call, s", "warm, s", "evaluations", "worst error / rtol", "defaults over ours, warm",
        "best over ours, warm", "defaults over ours, first", "best over ours, first", "quadax's best",
    )  # fmt: skip


def smooth() -> None:
    _quadax_header()
    for sweep in SMOOTH:
        for sizes in SWEEPS:
            beside_quadax(sweep, *sizes)


def rough() -> None:
    _quadax_header()
    for sweep in ROUGH:
        beside_quadax(sweep, 2, 16, 1e-6)


def _gaussian_problems() -> Iterator[corpus.Problem]:
    rng = np.random.default_rng(7)
    for name, dims in {"gaussian-lognormals": (24, 100), "gaussian-network": (10, 30), "gaussian-phase": (16,)}.items():
        yield from (corpus.fresh(name, dim, rng) for dim in dims)
    yield from (one for one in gaussian_integrands.suite() if 10 <= one.dim <= 100)


def gaussian() -> None:
    """Plain Sobol' doubles until its own bound meets the tolerance. Its last run alone is counted."""
    header("integrand", "d", "rtol", "ours", "plain Sobol'", "gain", "our error / bound")
    gains: dict[float, list[float]] = {1e-4: [], 1e-5: []}
    for problem in _gaussian_problems():
        solve = partial(cn.quad, problem.f, problem.dim, key=KEY, method="compiled", **problem.options)
        m = 4
        for rtol, found in gains.items():
            own = solve(rtol=rtol)
            while m < 20:
                plain = cn.integrate(problem.f, cn.Rule(cn.sobol(problem.dim, m)), key=KEY, **problem.options)
                if plain.success and plain.error <= rtol * abs(plain.value):
                    break
                m += 1
            found.append((32 << m) / own.evaluations)
            off = float(abs(own.value - problem.exact) / own.error)
            row(problem.name, problem.dim, rtol, f"{own.evaluations:,}", f"{32 << m:,}", found[-1], off)
    for rtol, found in gains.items():
        row("**geometric mean**", "", rtol, "", "", float(np.exp(np.log(found).mean())), "")


def overhead() -> None:
    """The loop, run to its budget, beside `integrate` on the rule that it ended with."""
    header("integrand", "d", "evaluations", "loop, s", "integrate, s", "ratio")
    cases = {
        "exponential": (lambda x, a: jnp.exp(x @ a), 50, None),
        "kink": (lambda x, a: jnp.abs(x @ a - 0.7), 4, None),
        "call, `Normal`": (lambda x, a: jnp.maximum(jnp.exp(x @ a) - 1, 0), 40, cn.Normal()),
    }
    for name, (f, dim, measure) in cases.items():
        options = {"args": (1 / np.arange(2.0, dim + 2),), "measure": measure}
        solve = partial(cn.quad, f, dim, rtol=1e-13, max_evaluations=3 * 2**23, method="compiled", **options)
        result = solve(key=KEY)
        calls = [
            jax.jit(lambda key, call=call: call(key=key))
            for call in (solve, partial(cn.integrate, f, result.rule, **options))
        ]
        times = np.min([[best_time(partial(call, KEY)) for call in calls] for _ in range(6)], 0)
        row(name, dim, f"{result.evaluations:,}", *map(float, times), float(times[0] / times[1]))


def uneven() -> None:
    """One member in 100 needs some 100 times the work of the others."""
    header("integrand", "hard over easy evaluations", "together, s", "apart, s", "ratio")
    cases = (
        (SMOOTH[0], 3, np.full(3, 1.0), np.full(3, 14.0), 1e-8, 1e-8),
        (ROUGH[2], 2, np.ones(2), np.ones(2), 1e-4, 3e-7),
    )
    for sweep, dim, easy, hard, loose, tight in cases:
        solve = jax.jit(jax.vmap(lambda a, rtol, sweep=sweep, dim=dim: ours(sweep, dim, rtol, a)))
        is_hard = np.arange(400) % 100 == 0
        many, rtols = np.where(is_hard[:, None], hard, easy), np.where(is_hard, tight, loose)
        parts = slice(None), is_hard, ~is_hard
        together, *apart = (best_time(partial(solve, many[part], rtols[part]), 5) for part in parts)
        evaluations = np.asarray(solve(many, rtols)[2])
        row(sweep.name, float(evaluations[0] / evaluations[1]), together, sum(apart), together / sum(apart))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)
    parts = {"smooth": smooth, "rough": rough, "gaussian": gaussian, "overhead": overhead, "uneven": uneven}
    for part in chosen_parts(parts, __doc__):
        part()
