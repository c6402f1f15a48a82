"""What `quad` does with a run that falls short, with a budget that it cannot spend, and with very many outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.models import Pendulum, Sigmoids, unsolved
from scipy import special

import cubnet_jax as cn
from cubnet_jax._adapt import runs
from cubnet_jax._adapt.design import remainder
from cubnet_jax._adapt.runner import Runner


@pytest.mark.parametrize("log", [False, True])
def test_a_run_that_falls_short_is_extended(log, key, monkeypatch):
    extended, extend = [], Runner.extend
    monkeypatch.setattr(Runner, "extend", lambda *args: extended.append(args[4]) or extend(*args))
    monkeypatch.setattr(runs, "SAFETY", 0.6)  # so that runs are planned too small

    def f(x):
        return jnp.sum(jnp.cos(40 * x)) / 4

    result = cn.quad(f if log else lambda x: jnp.exp(f(x)), 40, key=key, log=log, rtol=1e-2)
    t, w = special.roots_sh_legendre(300)
    exact = 40 * np.log(w @ np.exp(np.cos(40 * t) / 4))
    assert extended and result.success and result.estimates.shape == (32,)
    assert abs(result.value - (exact if log else np.exp(exact))) <= result.error


def test_a_budget_that_is_left_unspent_is_explained(key, monkeypatch):
    monkeypatch.setattr(remainder, "_MOST_TERMS", 2**12)
    monkeypatch.setattr(remainder, "_WORK", 2**24)
    problem = unsolved(Pendulum, 12, np.random.default_rng(0))
    with pytest.warns(cn.IntegrationWarning, match=r"only [\d,]+ of 32,768 evaluations.*polynomial"):
        cn.quad(problem.f, 12, key=key, args=problem.args, rtol=1e-15, max_evaluations=2**15)


def test_a_run_may_reach_rounding_with_the_last_evaluation(key):
    with pytest.warns(cn.IntegrationWarning, match="[Rr]ounding"):
        result = cn.quad(
            lambda x: jnp.prod(1 / (1 + 4 * x * x)), 5, key=key, rtol=1e-15, max_evaluations=2**10, replicates=8
        )
    assert result.evaluations == 2**10
    assert abs(result.value - (np.arctan(2) / 2) ** 5) <= result.error < 1e-15


GRID = np.linspace(0, 1, 70)


def test_very_many_outputs_all_meet_the_tolerance(key):
    def f(x):
        return {"field": jnp.exp(GRID[:, None] * x[0] + GRID[None] * x[1]), "sum": x.sum()}

    result, along = cn.quad(f, 2, key=key, rtol=1e-9), special.exprel(GRID)
    assert result.success and result.estimates["field"].shape == (32, 70, 70)
    assert np.all(abs(result.value["field"] - np.outer(along, along)) <= result.error["field"])
    assert np.all(result.error["field"] <= 1e-9 * result.value["field"]) and result.value["sum"] == pytest.approx(1)


@pytest.mark.slow
def test_a_hard_output_that_the_first_sample_misses_is_found(key):
    rates = np.where(np.arange(5000) == 1234, 40.0, 1.0)
    result = cn.quad(lambda x: 2 + jnp.cos(rates * x[0]), 1, key=key, rtol=1e-9)
    assert result.success and np.all(abs(result.value - 2 - np.sin(rates) / rates) <= result.error)


def bound_within(problem, budget, seed):
    key = jax.random.key(seed)
    return float(cn.quad(problem.f, problem.dim, key=key, rtol=1e-15, max_evaluations=budget, **problem.options).error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_sixteen_times_the_budget_halves_the_bound_of_a_pendulum():
    problem = unsolved(Pendulum, 12, np.random.default_rng(4))
    assert bound_within(problem, 2**22, 0) < bound_within(problem, 2**18, 0) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_no_key_is_far_worse_than_another():
    problem = unsolved(Sigmoids, 25, np.random.default_rng(4))
    bounds = [bound_within(problem, 2**15, seed) for seed in range(8)]
    assert max(bounds) < 6 * min(bounds)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_nodes_are_chosen_again_for_a_run_of_the_size_of_their_trial():
    a = np.array([-0.8950650835686214, 0.39334782081097536, 0.45187942381160306])

    def f(x):
        return jnp.exp(a @ x) + 1.7313327791127663e-10 * (x[0] + x[1]) ** -1.525663204196728

    result = cn.quad(f, 3, key=jax.random.key(402), rtol=1e-11, max_evaluations=2**20)
    assert result.value == pytest.approx(special.exprel(a).prod(), abs=1e-8)
