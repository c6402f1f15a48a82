"""Normal laws in a box: `python -m benchmarks.boxes [scipy] [scipy100] [probit] [barrier] [tail] [bounds]`.

``scipy`` is the time that SciPy's CDF takes to reach our true error. ``probit`` and ``barrier`` put `Within` beside GHK
and one-step survival by hand, on as many Sobol' points. ``bounds`` counts false bounds. Errors are root mean squares
over keys. Each part takes up to three minutes, so name one at a time.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from corpus.boxes import KINDS, FactorBox, random_box
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from scipy import stats

import cubnet_jax as cn

from .timing import best_time, chosen_parts, header, row

KEYS = 8
# Seconds of one call of SciPy, and the coordinates that it may draw, which take about twice as long.
PATIENCE = 0.5
MOST_POINTS = 10**7
# They halve the time to compile, and are what the library itself uses outside jit.
LEAN = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
DATES = 64
VOLATILITY = 0.2
BARRIER = 1.3


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def over_keys(call: Callable[[Array], Any]) -> tuple[np.ndarray, float]:
    """The values, and the warm time of one call."""
    keys = list(jax.random.split(jax.random.key(0), KEYS))
    return np.array([call(key) for key in keys]), float(np.mean([best_time(partial(call, key), 2) for key in keys]))


def scipy_time(box: FactorBox, goal: float) -> float:
    """To reach a relative error, by halving its tolerance. It gives up at `PATIENCE`, and the time is then too low."""
    exact = np.exp(box.log_probability())
    for abseps in goal * exact * 2.0 ** np.arange(4, -4, -1):
        start, cdf = (
            time.perf_counter(),
            partial(stats.multivariate_normal.cdf, cov=box.cov, abseps=abseps, maxpts=MOST_POINTS // len(box.upper)),
        )
        values = np.array([cdf(box.upper, rng=seed) for seed in range(KEYS)])
        seconds = (time.perf_counter() - start) / KEYS
        if rms(values / exact - 1) <= goal or seconds > PATIENCE:
            break
    return seconds


def beside_scipy(rtols: dict[int, float]) -> None:
    """At one tolerance for each dimension."""

    @partial(jax.jit, compiler_options=LEAN)
    def to_tolerance(upper: Array, cov: Array, rtol: float, key: Array) -> Array:
        return cn.normal_probability(-np.inf, upper, cov=cov, key=key, rtol=rtol, replicates=8).value

    @partial(jax.jit, compiler_options=LEAN)
    def on_one_net(upper: Array, cov: Array, key: Array) -> Array:
        rule, measure = cn.Rule(cn.sobol(len(upper), 13)), cn.Within(cn.Normal(0.0, cov), upper=upper)
        return cn.integrate(lambda x: 1.0, rule, key=key, measure=measure, replicates=1).value

    header("d", "box", "route", "relative error", "time, ms", "SciPy's time for that error over ours")
    for dim, rtol in rtols.items():
        boxes = {
            "random orthant": random_box("orthant", dim, np.random.default_rng(dim)),
            "z < -1 at correlation 0.3": FactorBox(np.full(dim, -np.inf), np.full(dim, -1.0), np.full(dim, 0.3**0.5)),
        }
        for kind, box in boxes.items():
            routes = {
                f"`normal_probability`, rtol {rtol:g}": partial(to_tolerance, box.upper, box.cov, rtol),
                "`integrate`, one net of 8192": partial(on_one_net, box.upper, box.cov),
            }
            for name, call in routes.items():
                values, seconds = over_keys(call)
                error = rms(values / np.exp(box.log_probability()) - 1)
                row(dim, kind, name, error, 1e3 * seconds, scipy_time(box, error) / seconds)


def compare(title: str, routes: dict[str, Callable[[Array], Any]], exact: np.ndarray, *columns: str) -> None:
    """Each route gives a row of values for each of the ``columns``."""
    header(title, *(f"error of {name}" for name in columns), "time, ms")
    for name, call in routes.items():
        values, seconds = over_keys(jax.jit(call))
        row(name, *(rms(values[:, k] - exact[k]) for k in range(len(columns))), 1e3 * seconds)


def ghk(u: Array, upper: Array, factor: Array) -> Array:
    weight, earlier = 1.0, []
    for k in range(len(upper)):
        share = ndtr((upper[k] - sum(factor[k, j] * y for j, y in enumerate(earlier))) / factor[k, k])
        weight *= share
        earlier.append(ndtri(u[k] * share))
    return weight


def probit(observations: int = 1000, dim: int = 4, m: int = 9) -> None:
    """Five alternatives with independent errors of unequal variances, so that their differences have one factor."""
    rng, variances = np.random.default_rng(0), np.linspace(0.5, 1.5, dim + 1)
    utilities = rng.normal(size=(observations, dim + 1))
    chosen = (utilities + rng.normal(size=utilities.shape) * variances**0.5).argmax(1)
    boxes = []
    for own, k in zip(utilities, chosen, strict=True):
        scales = np.sqrt(np.delete(variances, k) + variances[k])
        boxes.append(
            FactorBox(np.full(dim, -np.inf), (own[k] - np.delete(own, k)) / scales, variances[k] ** 0.5 / scales)
        )
    uppers, covs = np.array([box.upper for box in boxes]), np.array([box.cov for box in boxes])
    run = partial(cn.integrate, rule=cn.Rule(cn.sobol(dim, m)), replicates=1)

    def by_hand(upper: Array, cov: Array, key: Array) -> Array:
        return jnp.log(run(ghk, key=key, args=(upper, jnp.linalg.cholesky(cov))).value)

    def within(upper: Array, cov: Array, key: Array) -> Array:
        return run(lambda x: 0.0, key=key, measure=cn.Within(cn.Normal(0.0, cov), upper=upper), log=True).value

    def for_all(one: Callable[..., Array], key: Array) -> Array:
        return jax.vmap(one)(uppers, covs, jax.random.split(key, observations))[None]

    routes = {"GHK by hand": partial(for_all, by_hand), "`Within`": partial(for_all, within)}
    exact = np.array([[box.log_probability() for box in boxes]])
    compare(f"{observations} choices, {2**m} points each", routes, exact, "a log probability")


def knocked_out(spot: Array, rule: cn.Rule, key: Array) -> Array:
    """An up-and-out call with strike 1, at no interest."""
    times = np.arange(1, DATES + 1) / DATES
    drift = -(VOLATILITY**2) / 2 * times
    upper = (jnp.log(BARRIER / spot) - drift) / VOLATILITY
    lower = jnp.full(DATES, -np.inf).at[-1].set((-jnp.log(spot) - drift[-1]) / VOLATILITY)
    paying = cn.Within(cn.Brownian(times), lower, upper)
    return cn.integrate(
        lambda w: spot * jnp.exp(drift[-1] + VOLATILITY * w[-1]) - 1, rule, key=key, measure=paying, replicates=1
    ).value


def one_step_survival(spot: Array, rule: cn.Rule, key: Array) -> Array:
    """Glasserman and Staum's, with the last step drawn in the money too."""
    sd = VOLATILITY / DATES**0.5

    def path(u: Array) -> Array:
        def step(state: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], None]:
            centre = state[0] - sd**2 / 2
            share = ndtr((np.log(BARRIER) - centre) / sd)
            return (centre + sd * ndtri(u * share), state[1] * share), None

        level, weight = lax.scan(step, (jnp.log(spot), 1.0), u[:-1])[0]
        low, high = ((limit - level + sd**2 / 2) / sd for limit in (0, np.log(BARRIER)))
        return weight * (jnp.exp(level) * (ndtr(high - sd) - ndtr(low - sd)) - (ndtr(high) - ndtr(low)))

    return cn.integrate(path, rule, key=key, replicates=1).value


def by_recursion(spot: Array) -> Array:
    """The exact price: Gauss's rule on each date's level, backwards from the payoff."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    sd = VOLATILITY / DATES**0.5

    def on(low: float) -> tuple[np.ndarray, np.ndarray]:
        half = (np.log(BARRIER) - low) / 2
        return low + half * (1 + nodes), half * weights

    def stepped_back(start: Any, levels: np.ndarray, masses: Any) -> Array:
        return jax.scipy.stats.norm.pdf(levels, jnp.asarray(start)[..., None] - sd**2 / 2, sd) @ masses

    (paying, of_paying), (alive, of_alive) = on(0.0), on(-8 * VOLATILITY)
    values = stepped_back(alive, paying, of_paying * np.expm1(paying))
    values = lax.fori_loop(0, DATES - 2, lambda _, later: stepped_back(alive, alive, of_alive * later), values)
    return stepped_back(jnp.log(spot), alive, of_alive * values)


def with_greeks(price: Callable[[Array], Array]) -> Array:
    """At a spot of 1: the price, delta and gamma."""
    (value, delta), (_, gamma) = jax.jvp(lambda spot: jax.jvp(price, (spot,), (1.0,)), (1.0,), (1.0,))
    return jnp.stack([value, delta, gamma])


def barrier(m: int = 15) -> None:
    rule, exact = cn.Rule(cn.sobol(DATES, m)), np.array(with_greeks(by_recursion))
    methods = {"one-step survival by hand": one_step_survival, "`Within`": knocked_out}
    prices = {name: lambda key, own=own: own(1.0, rule, key)[None] for name, own in methods.items()}
    compare(f"{DATES} dates, {2**m} points", prices, exact, f"the price, {exact[0]:.5f}")
    greeks = {name: lambda key, own=own: with_greeks(partial(own, rule=rule, key=key)) for name, own in methods.items()}
    compare("with Greeks", greeks, exact, "the price", f"delta, {exact[1]:.4f}", f"gamma, {exact[2]:.4f}")


def tail(dim: int = 100) -> None:
    box = FactorBox(np.full(dim, -np.inf), np.full(dim, -1.0), np.full(dim, 0.3**0.5))
    call = partial(cn.normal_probability, box.lower, box.upper, cov=box.cov, log=True, rtol=1e-2, max_evaluations=2**16)
    results, exact = [call(key=jax.random.key(seed)) for seed in range(KEYS)], box.log_probability()
    header("log P(z < -1) at d = 100", "largest error", "largest bound", "most evaluations")
    errors, bounds, counts = zip(*((abs(r.value - exact), r.error, r.evaluations) for r in results), strict=True)
    row(f"{exact:.4f}", float(max(errors)), float(max(bounds)), max(counts))


def bounds(boxes: int = 20, seed: int = 3) -> None:
    @partial(jax.jit, compiler_options=LEAN)
    def ours(lower: Array, upper: Array, cov: Array, rtol: Array, key: Array) -> cn.Result:
        return cn.normal_probability(lower, upper, cov=cov, key=key, log=True, rtol=rtol, max_evaluations=2**17)

    header(
        "d", "kind", "runs at rtol 1e-3, 1e-6 and 1e-9", "OK", "of those, beyond the bound", "worst error over bound"
    )
    for dim in (3, 6):
        for number, kind in enumerate(KINDS):
            rng, ratios = np.random.default_rng([seed, dim, number]), []
            for box in (random_box(kind, dim, rng) for _ in range(boxes)):
                key, exact = jax.random.key(rng.integers(2**31)), box.log_probability()
                results = (ours(box.lower, box.upper, box.cov, rtol, key) for rtol in (1e-3, 1e-6, 1e-9))
                ratios += [float(abs(result.value - exact) / result.error) for result in results if result.success]
            row(dim, kind, 3 * boxes, len(ratios), sum(ratio > 1 for ratio in ratios), max(ratios, default=0.0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {
        "scipy": partial(beside_scipy, {3: 1e-6, 10: 3e-4}),
        "scipy100": partial(beside_scipy, {100: 3e-3}),
        "probit": probit,
        "barrier": barrier,
        "tail": tail,
        "bounds": bounds,
    }
    for part in chosen_parts(parts, __doc__):
        part()
