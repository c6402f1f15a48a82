"""A wrong number never comes with the status OK, but for the share that the confidence allows."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import integrands, peaked_integrands
from scipy import stats
from support import keys

import cubnet_jax as cn
from cubnet_jax._adapt.problem import Problem
from cubnet_jax._adapt.runner import Runner
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.integrand import trace

TRAPS = peaked_integrands.traps()


def many(problem, rule, precision, runs):
    """Statuses and whether each bound missed. On the host, where `test_evaluators` shows the bound to be the same."""
    integrand = trace(problem.f, problem.dim, np.dtype(precision), (), getattr(problem, "measure", None))
    runner = Runner(Problem(integrand, jax.random.key(1), Budget(sys.maxsize)), 32, 0.95)
    results = [runner.conclude(rule, *runner.gather(rule, 0)).result for _ in range(runs)]
    missed = [abs(float(result.value) - problem.exact) > float(result.error) for result in results]
    return np.array([result.status for result in results]), np.array(missed)


@pytest.mark.parametrize("index", range(len(TRAPS)), ids=[problem.name for problem in TRAPS])
@pytest.mark.slow
def test_wrong_and_ok_is_rare(index, precision):
    problem = peaked_integrands.traps()[index]
    status, missed = many(problem, cn.Rule(cn.sobol(problem.dim, 10)), precision, 60)
    assert np.mean((status == cn.Status.OK) & missed) <= 0.07


@pytest.mark.parametrize("name", ["shell in a wide box", "corner singularity", "Cauchy over the normal density"])
def test_with_nodes_too(name):
    (problem,) = (problem for problem in TRAPS if problem.name == name)
    nodes = cn.gaussian_nodes(4, weighted=True) if problem.dim == 1 else cn.kuperberg_nodes(4)
    status, missed = many(problem, cn.Rule(cn.sobol(problem.dim, 10), nodes), "float64", 45)
    assert np.mean((status == cn.Status.OK) & missed) <= 0.07


def test_false_alarms_are_rare():
    problems = [*integrands.genz(10)[2:5], integrands.lognormal(10), integrands.keister(6)]
    statuses = [many(problem, cn.Rule(cn.sobol(problem.dim, 10)), "float64", 40)[0] for problem in problems]
    assert np.mean(np.array(statuses) != cn.Status.OK) <= 0.01


def test_it_says_so_eagerly_and_under_jit(key):
    def call(key):
        return cn.integrate(TRAPS[0].f, cn.Rule(cn.sobol(8, 10)), key=key, measure=cn.Normal())

    with pytest.warns(cn.IntegrationWarning, match="few points carry"):
        result = call(key)
    assert "UNRESOLVED: A few" in repr(result)
    compiled = jax.jit(call)(key)
    assert compiled.status == result.status == cn.Status.UNRESOLVED
    np.testing.assert_allclose(compiled.error, result.error, rtol=1e-9)


def test_a_singularity_that_float32_cuts_off(x32, key):
    result = jax.jit(lambda: cn.integrate(lambda x: x[0] ** -0.7, cn.Rule(cn.sobol(1, 23)), key=key, replicates=8))()
    assert abs(result.value - 1 / 0.3) <= result.error < 0.3


def test_underflow_is_named_and_a_true_zero_is_not(key):
    rule = cn.Rule(cn.sobol(2, 6))

    def call(a, b):
        return cn.integrate(lambda z: [a * jnp.exp(b - z @ z), z[0] ** 2], rule, key=key, measure=cn.Normal())

    with pytest.warns(cn.IntegrationWarning, match="underflowed.*log=True"):
        assert call(1.0, -900.0).status == cn.Status.ALL_ZERO
    assert "underflowed" in jax.jit(call)(1.0, -900.0).message
    assert call(0.0, -900.0).success
    with pytest.warns(cn.IntegrationWarning, match="underflowed"):
        result = cn.quad(lambda z: jnp.exp(-900 - z @ z), 2, key=key, measure=cn.Normal())
    assert result.evaluations < 100_000


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_step_that_no_point_meets(slope):
    def f(x):
        return (1 + slope * (x[0] - x[1])) * (x.sum() < 6.9).astype(x.dtype)

    with warnings.catch_warnings(action="ignore"):
        results = [cn.integrate(f, cn.Rule(cn.sobol(8, 8)), key=key) for key in keys(10)]
    assert all(abs(result.value - 0.9999468) <= result.error < 2e-3 for result in results)


@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_plateau_beyond_whose_kink_no_point_goes(wrap, precision, key):
    def payoffs(z):
        return jnp.stack([1 + 1e3 * jax.nn.relu(z[0] - 5), jnp.maximum(z[1] - 5, 0), jnp.maximum(jnp.sin(z[0]), 2)])

    result = wrap(lambda key: cn.integrate(payoffs, cn.Rule(cn.sobol(2, 8)), key=key, measure=cn.Normal()))(key)
    beyond = stats.norm.pdf(5) - 5 * stats.norm.sf(5)
    assert np.all(abs(np.asarray(result.value, float) - [1 + 1e3 * beyond, beyond, 2]) <= result.error)
    assert result.error[2] < 1e-6  # This one is constant.
