"""Probability that lies closer to a limit than floats can go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.peers import Counted
from scipy import special, stats

import cubnet_jax as cn

ALPHA = np.array([1e-3, 0.02, 1])
SHAPE = 0.005
GAMMA = cn.Marginals(stats.gamma(SHAPE))
MEAN_LOG = special.digamma(SHAPE)


def integral(f, dim, measure, **options):
    return cn.integrate(f, cn.Rule(cn.sobol(dim, 10)), key=jax.random.key(0), measure=measure, **options)


def beta_moment(a, b, power):
    return np.exp(special.betaln(a + power, b) - special.betaln(a, b))


def is_tight(result, exact):
    """Whether the bound holds, and is of the size of the error."""
    miss = abs(result.value - exact)
    return np.all(miss <= result.error) and np.all(result.error < 10 * miss)


def test_shares_that_underflow_widen_only_the_outputs_that_feel_it(precision):
    def f(x):
        return jnp.stack([x[0] ** 1e-3, x[1], x[1] * jnp.log(x[1])])

    result, mean = integral(f, 3, cn.Dirichlet(ALPHA)), 0.02 / 1.021
    exact = [beta_moment(1e-3, 1.02, 1e-3), mean, mean * (special.digamma(1.02) - special.digamma(2.021))]
    assert np.all(abs(result.value - np.array(exact)) <= result.error) and np.all(result.error[1:] < 1e-3)


@pytest.mark.slow
def test_a_share_that_rounds_to_1_with_traced_concentrations():
    result = jax.jit(lambda alpha: integral(lambda x: (1 - x[0]) ** 0.01, 2, cn.Dirichlet(alpha)))(np.array([2, 0.05]))
    assert is_tight(result, beta_moment(0.05, 2, 0.01))


def test_a_table_that_rounds_to_its_limit_through_jit():
    measure = cn.Marginals([stats.norm(), stats.beta(2, 0.1)])
    result = jax.jit(lambda measure: integral(lambda x: x[0] + jnp.log1p(-x[1]), 2, measure))(measure)
    assert is_tight(result, special.digamma(0.1) - special.digamma(2.1))


@pytest.mark.slow
def test_on_the_log_scale_and_under_a_posterior():
    logged = integral(lambda x: 0.002 * jnp.log(x[0]), 1, GAMMA, log=True)
    assert is_tight(logged, special.gammaln(SHAPE + 0.002) - special.gammaln(SHAPE))
    posterior = cn.Posterior(lambda x: -x[0] - 500, GAMMA)
    assert is_tight(integral(lambda x: jnp.log(x[0]), 1, posterior), MEAN_LOG - np.log(2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["search", "compiled"])
def test_quad_says_that_floats_are_the_limit(key, method):
    g = Counted(lambda x: np.log(x[:, 0]))
    with pytest.warns(cn.IntegrationWarning):
        result = cn.quad(cn.from_numpy(g), 1, key=key, measure=GAMMA, rtol=1e-3, method=method, max_evaluations=2**14)
    assert is_tight(result, MEAN_LOG) and result.evaluations == g.rows <= 2**14


@pytest.mark.slow
def test_quantiles_and_indices(key):
    low = cn.quantile(lambda x: jnp.log(x[0]), cn.Rule(cn.sobol(1, 10)), 0.01, key=key, measure=GAMMA)
    assert is_tight(low, (np.log(0.01) + special.gammaln(1 + SHAPE)) / SHAPE)
    study = cn.analysis.sobol_indices(lambda x: jnp.log(x).sum(), 2, key=key, measure=GAMMA)
    assert abs(study.value["mean"] - 2 * MEAN_LOG) <= study.error["mean"]
    assert abs(study.value["variance"] - 2 * special.polygamma(1, SHAPE)) <= study.error["variance"]


def test_ordinary_laws_have_no_piles():
    laws = [stats.gamma(0.5), stats.uniform(1000, 1), stats.beta(2, 6), stats.pareto(0.5), stats.poisson(3)]
    assert cn.Marginals(laws).piled is None


def test_the_bound_of_a_derivative(key):
    rule = cn.Rule(cn.sobol(1, 10))
    assert is_tight(cn.derivative(lambda x, c: x[0] ** c, rule, key=key, args=(0.0,), measure=GAMMA), MEAN_LOG)
