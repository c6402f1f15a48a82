"""A learnt rule carries over to another eigensolver. One is as good as a covariance that differs by rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart

EQUAL = 0.5 * np.eye(6) + 0.5
NOISE = np.triu(np.random.default_rng(0).normal(size=(6, 6)), 1)
ROUNDED = EQUAL + 1e-14 * (NOISE + NOISE.T)
SLOPES = np.array([0.5, -0.4, 0.3, 0.1, -0.2, 0.6])
MARGINALS = cn.Marginals(stats.norm())


def f(x):
    return jnp.exp(x @ SLOPES)


@pytest.mark.parametrize(
    ("measure", "dim"),
    [
        (lambda cov: cn.Normal(0.0, cov), 6),
        (lambda cov: cn.Normal(0.0, np.pad(cov, (0, 1)) * np.outer(*[10.0 ** np.arange(7)] * 2)), 7),
        (lambda cov: cn.Copula(cov, MARGINALS), 6),
        (lambda cov: cn.Brownian([0.5, 1.0], cov=cov), 12),
    ],
    ids=["normal", "singular", "copula", "paths"],
)
def test_a_chart_in_a_stored_frame_places_the_same_points(measure, dim):
    first, second = (chart(measure(cov), dim) for cov in (EQUAL, ROUNDED))
    z = jnp.linspace(-1.0, 2.0, dim)
    np.testing.assert_allclose(second.like(first.frame).place(z).x, first.place(z).x, 1e-9, 1e-12)


def test_a_saved_rule_keeps_its_bound_and_its_derivatives_where_eigenvalues_repeat(key, tmp_path):
    cn.save_rule(cn.tune(f, 6, 8, key=key, measure=cn.Normal(0.0, EQUAL)), tmp_path / "rule.npz")
    rule = cn.load_rule(tmp_path / "rule.npz")

    def result(cov, rule=rule):
        return cn.integrate(f, rule, key=key, measure=cn.Normal(0.0, cov))

    exact = np.exp(SLOPES @ EQUAL @ SLOPES / 2)
    assert abs(result(ROUNDED).value - exact) < 1e-9
    assert result(ROUNDED).error < 1e-8 < 1e-5 < result(ROUNDED, rule._replace(frame=None)).error
    slope = jax.grad(lambda scale: result(scale * ROUNDED).value)(1.0)
    np.testing.assert_allclose(slope, exact * np.log(exact), 1e-6)


@pytest.mark.parametrize("method", ["auto", pytest.param("compiled", marks=pytest.mark.slow)])
def test_the_rule_of_quad_carries_over_too(method, key):
    rule = cn.quad(f, 6, key=key, measure=cn.Normal(0.0, EQUAL), rtol=1e-9, method=method).rule
    first, second = (cn.integrate(f, rule, key=key, measure=cn.Normal(0.0, cov)) for cov in (EQUAL, ROUNDED))
    np.testing.assert_allclose(second.estimates, first.estimates, 1e-11)


def test_a_rule_runs_under_a_measure_of_another_shape(key):
    rule = cn.Rule(cn.sobol(6, 8))._replace(frame=chart(cn.Brownian([0.5, 1.0], cov=EQUAL[:3, :3]), 6).frame)
    framed, plain = (
        cn.integrate(f, one, key=key, measure=cn.Normal(0.0, EQUAL)) for one in (rule, cn.Rule(cn.sobol(6, 8)))
    )
    assert framed.value == plain.value
