"""`quad` on models whose inputs all interact.

PYTHONPATH=scripts python -m benchmarks.models [outputs] [products] [budgets] [repeated]
"""

import resource
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from corpus.models import Diffusion, Network, Pendulum, Sigmoids, gauss_product, solved, unsolved

import cubnet_jax as cn

from .peers import geometric_mean, quad_within, relative_error
from .timing import best_time, chosen_parts, header, row

SEED = 8  # it set no threshold
POWERS = (10, 13, 16, 19, 22)


def products() -> None:
    """True error over that of a Gauss product rule with as many points."""
    header("model", "d", *(f"2**{m}" for m in POWERS), "worst error / bound")
    ratios, rng = [], np.random.default_rng(SEED)
    for family, dim in (Network, 3), (Sigmoids, 4), (Pendulum, 5), (Network, 6), (Diffusion, 7), (Network, 8):
        problem, own, off = solved(family, dim, rng).closed(), [], 0.0
        for m in POWERS:
            result = quad_within(problem, 2**m, m)
            by_hand = gauss_product(problem.f, dim, int(2 ** (m / dim) + 1e-9), problem.measure is not None)
            own.append(relative_error(result.value, problem.exact) / relative_error(by_hand, problem.exact))
            off = max(off, float(abs(result.value - problem.exact) / result.error))
        ratios.append(own)
        row(problem.name, dim, *own, off)
        jax.clear_caches()
    row("**geometric mean**", float(geometric_mean(np.ravel(ratios))), *geometric_mean(ratios), "")


def budgets() -> None:
    """Relative bounds as the budget grows, and their spread over keys."""
    powers, rng = (14, 18, 22, 26), np.random.default_rng(SEED)
    header("model", "d", *(f"2**{m}" for m in powers), "worst / best of 8 keys at 2**15")
    for family, dim in (Pendulum, 12), (Diffusion, 40), (Sigmoids, 25):
        problem = unsolved(family, dim, rng)
        results = [quad_within(problem, 2**m, 0) for m in powers]
        bounds = [float(quad_within(problem, 2**15, key).error) for key in range(8)]
        row(problem.name, dim, *(float(one.error / abs(one.value)) for one in results), max(bounds) / min(bounds))
        jax.clear_caches()


def repeated() -> None:
    """A `quad` of a cheap f that is compiled already, over a plain `integrate` of 2**15 points."""
    header("d", "rtol", "ms", "over `integrate`")
    key = jax.random.key(SEED)
    for dim, rtol in (2, 1e-8), (4, 1e-6), (30, 1e-4):
        f = partial(lambda weights, x: 1 / (1 + (x @ weights) ** 2), 1 / np.arange(1, dim + 1))
        calls = (
            partial(cn.quad, f, dim, key=key, rtol=rtol),
            partial(cn.integrate, f, cn.Rule(cn.sobol(dim, 10)), key=key),
        )
        own, plain = np.min([[best_time(call) for call in calls] for _ in range(30)], 0)
        row(dim, rtol, 1e3 * own, own / plain)


def outputs() -> None:
    """The most memory that this process has held, so it comes first."""
    header("556 x 556 outputs", "evaluations", "seconds", "GB")
    t, key = np.linspace(0, 1, 556), jax.random.key(SEED)

    def f(x: jax.Array) -> jax.Array:
        return jnp.exp(-3 * ((t[:, None] - x[0]) ** 2 + (t[None] - x[1]) ** 2))

    for name, call in {
        "`integrate`": partial(cn.integrate, f, cn.Rule(cn.sobol(2, 6)), key=key),
        "`quad`": partial(cn.quad, f, 2, key=key),
    }.items():
        counts: list[int] = []
        seconds = best_time(lambda call=call, counts=counts: counts.append(call().evaluations))
        row(name, counts[0], seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
        jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # the budget ends most runs
    for part in chosen_parts({one.__name__: one for one in (outputs, products, budgets, repeated)}, __doc__):
        part()
