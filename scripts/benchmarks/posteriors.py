"""`quad` beside NumPyro's NUTS, on the models of the corpus or on those whose names have the given words.

PYTHONPATH=scripts python -m benchmarks.posteriors ["eight schools" ...]

Errors are relative, in the means of positive scales: the root mean square over those and over the keys. NUTS has one
chain and its default settings, and as many draws as take the time of `quad`. Both are compiled before they are timed.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from corpus.fixed.posteriors import MODELS, Model, Reference, model
from numpyro.infer import MCMC, NUTS

import cubnet_jax as cn
from benchmarks.timing import best_time, header, row

BUDGET, KEYS, WARMUP, TRIAL_DRAWS = 2**21, 4, 500, 2000


def over_keys(call: Callable[[jax.Array], Any]) -> tuple[list[Any], float, float]:
    """The answers, the seconds of a first call that compiles, and the median of the others."""
    answers, times = [], []
    for seed in range(KEYS + 1):
        start = time.perf_counter()
        answers.append(jax.block_until_ready(call(jax.random.key(seed))))
        times.append(time.perf_counter() - start)
    return answers[1:], times[0], float(np.median(times[1:]))


def error_of(means: list[dict[str, Any]], reference: Reference) -> float:
    errors = [one[site] / exact - 1 for one in means for site, exact in reference.means.items()]
    return float(np.sqrt(np.mean(np.square(errors))))


def nuts(one: Model, sites: list[str], draws: int) -> Callable[[jax.Array], dict[str, Any]]:
    @jax.jit
    def means(key: jax.Array) -> dict[str, Any]:
        chain = MCMC(NUTS(one.program), num_warmup=WARMUP, num_samples=draws, progress_bar=False)
        chain.run(key)
        return {site: chain.get_samples()[site].mean() for site in sites}

    return means


def draws_within(one: Model, sites: list[str], seconds: float) -> int:
    """A step of the warm-up is taken to cost as much as a draw. It costs more, so the chain ends a little early."""
    trial = partial(nuts(one, sites, TRIAL_DRAWS), jax.random.key(0))
    return max(int((WARMUP + TRIAL_DRAWS) * seconds / best_time(trial, 2)) - WARMUP, TRIAL_DRAWS)


def compare(name: str) -> None:
    one = model(name)
    reference, posterior = one.reference(), cn.Posterior.from_numpyro(one.program)
    sites = list(reference.means)

    def by_quad(key: jax.Array) -> cn.Result:
        options: dict[str, Any] = {"measure": posterior, "rtol": 1e-2, "max_evaluations": BUDGET}
        return cn.quad(lambda values: {site: values[site] for site in sites}, posterior.dim, key=key, **options)

    results, first, seconds = over_keys(by_quad)
    chains, their_first, their_seconds = over_keys(nuts(one, sites, draws_within(one, sites, seconds)))
    in_evidence = np.sqrt(np.mean([(result.log_evidence - reference.log_evidence) ** 2 for result in results]))
    row(
        *(name, posterior.dim, f"{sum(result.success for result in results)} of {KEYS}"),
        *(f"{max(result.evaluations for result in results):,}", float(in_evidence)),
        *(error_of([result.value for result in results], reference), error_of(chains, reference)),
        *(f"{first:.1f}; {seconds:.1f}", f"{their_first:.1f}; {their_seconds:.1f}"),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", cn.IntegrationWarning)  # the table counts the failures
    header(
        *("model", "dim", "`OK`", "most evaluations", "error in log evidence", "`quad` error", "NUTS error"),
        *("`quad`, s: first; warm", "NUTS, s: first; warm"),
    )
    for name in MODELS:
        if any(words in name for words in sys.argv[1:] or [""]):
            compare(name)
            jax.clear_caches()
