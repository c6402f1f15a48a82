"""Integrands that call diffrax: `python -m benchmarks.solvers [adaptive] [fixed]`.

``adaptive`` is the mean of a predator-prey model with four uncertain rates, and its gradient in their medians, beside a
Gauss-Hermite product by hand. ``fixed`` is one SDE with fixed steps, through diffrax and through ``lax.scan``.
"""

import time
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import cubnet_jax as cn

from .timing import best_time, chosen_parts, header, row

KEY = np.zeros(2, np.uint32)
MEDIANS = np.array([1.0, 0.4, 0.8, 0.3])
# Of the logarithm of each rate.
SPREAD = 0.1
# Nodes on each axis: by hand, and for the reference.
ORDERS = (5, 7)
REFERENCE_ORDER = 11
RTOL = 1e-6
STEPS = 16


def prey(z: Array, medians: Array, tolerance: float = 1e-9) -> Array:
    def field(t: Array, y: Array, rates: Array) -> Array:
        return jnp.stack([y[0] * (rates[0] - rates[1] * y[1]), y[1] * (rates[3] * y[0] - rates[2])])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=5.0,
        dt0=0.1,
        y0=jnp.array([2.0, 1.0]),
        args=medians * jnp.exp(SPREAD * z),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
    )
    return solution.ys[0, 0]


def by_hand(f: Callable[..., Array], order: int) -> Callable[[Array], Any]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    points = np.stack(np.meshgrid(*[nodes] * 4, indexing="ij"), -1).reshape(-1, 4)
    weights = reduce(np.multiply.outer, [weights / weights.sum()] * 4).ravel()
    both = jax.jit(jax.value_and_grad(lambda medians: jax.vmap(f, (0, None))(points, medians) @ weights))
    return lambda medians: (*both(medians), len(points))


def under_jit() -> Callable[[Array], Any]:
    def mean(medians: Array) -> tuple[Array, Array]:
        result = cn.quad(cn.assume_smooth(prey), 4, key=KEY, args=(medians,), measure=cn.Normal(), rtol=RTOL)
        return result.value, result.evaluations

    both = jax.jit(jax.value_and_grad(mean, has_aux=True))

    def call(medians: Array) -> Any:
        (value, evaluations), gradient = both(medians)
        return value, gradient, evaluations

    return call


def as_one_integrand(medians: Array) -> Any:
    """The value and the gradient as the outputs of one integrand, each with a bound."""
    f = jax.value_and_grad(cn.assume_smooth(prey), 1)
    result = cn.quad(f, 4, key=KEY, args=(medians,), measure=cn.Normal(), rtol=RTOL)
    return *result.value, result.evaluations


def timed(call: Callable[[], Any]) -> tuple[Any, float, float, float]:
    """The result; the wall time and the CPU time of a first call; and the wall time of a second."""
    jax.clear_caches()
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - wall, time.process_time() - cpu, best_time(call)


def adaptive() -> None:
    exact, slopes, _ = by_hand(partial(prey, tolerance=1e-11), REFERENCE_ORDER)(MEDIANS)
    routes = {f"Gauss-Hermite by hand, {order} nodes": by_hand(prey, order) for order in ORDERS} | {
        "`quad` of `value_and_grad`": as_one_integrand,
        "`jit` of `value_and_grad` of `quad`": under_jit(),
    }
    header("route", "evaluations", "error of the value", "of the gradient", "first call, s", "its CPU time", "warm, s")
    for name, call in routes.items():
        (value, gradient, evaluations), *times = timed(partial(call, MEDIANS))
        errors = abs(value / exact - 1), abs(gradient - slopes).max() / abs(slopes).max()
        row(name, int(evaluations), *map(float, errors), *times)


def through_diffrax(w: Array) -> Array:
    path = diffrax.LinearInterpolation(jnp.linspace(0, 1, STEPS + 1), jnp.concatenate([jnp.zeros(1), w]))
    drift, noise = diffrax.ODETerm(lambda t, y, _: 0.05 * y), diffrax.ControlTerm(lambda t, y, _: 0.2 * y, path)
    return diffrax.diffeqsolve(diffrax.MultiTerm(drift, noise), diffrax.Euler(), 0.0, 1.0, 1 / STEPS, 1.0).ys[0]


def through_scan(w: Array) -> Array:
    return lax.scan(lambda y, dw: (y + 0.05 * y / STEPS + 0.2 * y * dw, None), 1.0, jnp.diff(w, prepend=0))[0]


def fixed() -> None:
    measure = cn.Brownian(np.arange(1, STEPS + 1) / STEPS)
    header(
        "a call option on Euler's scheme", "evaluations", "value", "bound", "first call, s", "its CPU time", "warm, s"
    )
    for name, solve in {"`lax.scan`": through_scan, "diffrax": through_diffrax}.items():

        def payoff(w: Array, solve: Callable[[Array], Array] = solve) -> Array:
            return jnp.maximum(solve(w) - 1, 0)

        result, *times = timed(partial(cn.quad, payoff, STEPS, key=KEY, measure=measure, rtol=1e-4))
        row(name, result.evaluations, f"{result.value:.6f}", float(result.error), *times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in chosen_parts({"adaptive": adaptive, "fixed": fixed}, __doc__):
        part()
