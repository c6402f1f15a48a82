"""What each call costs a new user, in evaluations and seconds: `python -m benchmarks.costs [name ...]`.

Each row runs in a process of its own, without a persistent cache, so its first call traces and compiles all it needs.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import cubnet_jax as cn

from .timing import best_time, header, row

Call = Callable[[jax.Array], Any]
DECAYING = 1 / np.arange(1.0, 51.0) ** 2
CORRELATION = 0.5 * np.eye(8) + 0.5


def _smooth(x: jax.Array, a: Any = 1.0) -> jax.Array:
    return 1 / (1 + a * x @ DECAYING[: len(x)])


def _bond(w: jax.Array, sigma: Any) -> jax.Array:
    return jnp.exp(-jnp.sum(0.04 * jnp.exp(sigma * w)) / 12)


def _asian(w: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.exp(0.2 * w).mean() - 1, 0)


def _sweep(transform: Callable[..., Any]) -> Call:
    """The README's example."""
    paths = cn.Brownian(jnp.arange(1, 61) / 12)

    def price(sigma: jax.Array, key: jax.Array) -> tuple[jax.Array, cn.Result]:
        result = cn.quad(_bond, 60, key=key, args=(sigma,), measure=paths, rtol=1e-4)
        return result.value, result

    sweep = jax.jit(jax.vmap(transform(price), (0, None)))
    return lambda key: sweep(jnp.linspace(0.1, 0.4, 16), key)


def _tuned() -> Call:
    rule = cn.tune(_smooth, 50, 12, key=jax.random.key(9))
    return jax.jit(lambda key: cn.integrate(_smooth, rule, key=key))


def _schools() -> Call:
    import numpyro
    import numpyro.distributions as dist

    def model(sigma: np.ndarray, effects: np.ndarray) -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("schools", len(sigma)):
            numpyro.sample("effects", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), sigma), obs=effects)

    data = np.array([[15.0, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]])
    posterior = cn.Posterior.from_numpyro(model, *data)
    return lambda key: cn.quad(lambda sites: sites["tau"], posterior.dim, key=key, measure=posterior, rtol=1e-2)


def _density() -> Call:
    def log_density(x: jax.Array) -> jax.Array:
        return (3 * x - jnp.exp(x)).sum() + norm.logpdf(x[0] - x[1])

    def call(key: jax.Array) -> cn.Result:
        measure = cn.Posterior(log_density, cn.laplace(log_density, np.zeros(4)))
        return cn.quad(lambda x: x, 4, key=key, measure=measure, rtol=1e-3)

    return call


def _failure() -> Call:
    inputs = cn.Marginals([stats.lognorm(0.1, scale=4), stats.lognorm(0.2), stats.lognorm(0.2)])
    return lambda key: cn.quad(lambda x: x[0] < x[1] * x[2], 3, key=key, measure=inputs, rtol=1e-2)


def _on_host() -> Call:
    f = cn.from_numpy(lambda x: 1 / (1 + x @ DECAYING[:8]), smooth=True)
    return lambda key: cn.quad(f, 8, key=key, rtol=1e-5, replicates=8)


def _plain(function: Callable[..., Any], *args: Any, **options: Any) -> Callable[[], Call]:
    return lambda: lambda key: function(*args, key=key, **options)


CASES: dict[str, Callable[[], Call]] = {
    "few": _plain(cn.quad, _smooth, 4, rtol=1e-8),
    "many": _plain(cn.quad, _smooth, 50, rtol=1e-8),
    "kink": lambda: _plain(cn.quad, _asian, 16, measure=cn.Brownian(np.arange(1, 17) / 16), rtol=1e-5)(),
    "peak": _plain(cn.quad, lambda x: jnp.exp(-200 * ((x - 0.4) ** 2).sum()), 5, rtol=1e-4),
    "failure": _failure,
    "sweep": lambda: _sweep(lambda price: price),
    "gradients": lambda: _sweep(lambda price: jax.grad(price, has_aux=True)),
    "tune": _plain(cn.tune, _smooth, 50, 12),
    "tuned": _tuned,
    "density": _density,
    "numpyro": _schools,
    "orthant": _plain(cn.normal_probability, -np.inf, 0.0, cov=CORRELATION, rtol=1e-3),
    "numpy": _on_host,
    "quantile": lambda: _plain(cn.quantile, _smooth, cn.Rule(cn.sobol(8, 12)), 0.99)(),
    "indices": _plain(cn.analysis.sobol_indices, _smooth, 8, atol=1e-3),
}


def measure(name: str) -> None:
    call, found = CASES[name](), []
    first = best_time(lambda: found.append(call(jax.random.key(0))) or found)
    keys = (jax.random.key(seed) for seed in (1, 2, 3))
    again = float(np.median([best_time(lambda: call(next(keys))) for _ in range(3)]))
    last = found[0][-1] if isinstance(found[0], tuple) else found[0]
    if isinstance(last, cn.Rule):
        assert last.tuning is not None
        row(name, last.tuning.evaluations, first, again, "")
    else:
        row(name, int(np.max(last.evaluations)), first, again, bool(np.all(last.success)))


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(CASES):
        sys.exit(f"{__doc__}\nThe names are {', '.join(CASES)}.")
    if len(sys.argv) == 2:
        jax.config.update("jax_enable_x64", sys.argv[1] not in ("sweep", "gradients"))  # as in the README
        measure(sys.argv[1])
    else:
        header("case", "evaluations", "first call, seconds", "with a new key", "OK")
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        for case in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.costs", case], check=True, env=environment)
