"""Integrals on the log scale, and posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import keys

import cubnet_jax as cn


def test_average_is_a_logsumexp_over_the_points_whatever_the_blocks(key):
    net = cn.scramble(cn.sobol(2, 9), key)

    def log_f(x):
        return jnp.stack([jnp.where(x[0] < 0.9, -jnp.inf, -1e5 - 3e3 * x[1]), 900 * x[0]])

    expected = special.logsumexp(jax.vmap(log_f)(cn.points(net)), 0) - np.log(512) + np.log(1e-300)
    found = cn.average(log_f, net, log=True, block_size=4, measure=lambda u: (u, 1e-300))
    np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("nodes", [None, cn.gaussian_nodes(3, weighted=True)], ids=["plain", "nodes"])
def test_nothing_is_lost_at_a_huge_offset(nodes, precision, key):
    def call(a):
        rule = cn.Rule(cn.sobol(2, 10), nodes)
        result = cn.integrate(lambda z: -1e5 + a * z.sum(), rule, key=key, measure=cn.Normal(), log=True)
        return result.value, result

    (value, result), slope = jax.jit(jax.value_and_grad(call, has_aux=True))(0.25)
    assert abs(float(value) - (0.0625 - 1e5)) <= result.error < (0.03 if precision == "float32" else 1e-3)
    assert abs(result.estimates - value).max() < 0.03
    assert slope == pytest.approx(0.5, abs=5e-3)


def test_minus_infinity_everywhere_and_a_negative_integral_are_flagged(key):
    rule = cn.Rule(cn.sobol(1, 4))
    with pytest.warns(cn.IntegrationWarning, match="zero at every point"):
        assert cn.integrate(lambda x: x[0] - jnp.inf, rule, key=key, log=True).value == -np.inf
    with pytest.warns(cn.IntegrationWarning, match="NaN"):
        cn.integrate(jnp.sum, rule, key=key, log=True, measure=cn.Box(1, 0))


@pytest.mark.slow
def test_the_bounds_of_a_posterior_cover_and_it_is_differentiable():
    def call(key, y):
        posterior = cn.Posterior(lambda t: -2 * jnp.sum((t - y) ** 2), cn.Normal())
        return cn.integrate(
            lambda t: {"mean": t, "square": t[0] ** 2}, cn.Rule(cn.sobol(2, 6)), key=key, measure=posterior
        )

    results = jax.lax.map(lambda key: call(key, 0.5), keys(200))
    pairs = [
        (results.value["mean"][:, 0] - 0.4, results.error["mean"][:, 0]),
        (results.value["square"] - 0.36, results.error["square"]),
        (results.log_evidence - (-np.log(5) - 0.2), results.log_evidence_error),
    ]
    for errors, bounds in pairs:
        assert np.mean(abs(errors) <= bounds) >= 0.92
        assert np.median(bounds) < 4 * np.std(errors)
    slopes = jax.jacfwd(lambda y: (call(keys(1)[0], y).value["mean"][0], call(keys(1)[0], y).log_evidence))(0.5)
    np.testing.assert_allclose(slopes, [0.8, -0.8], rtol=0.03)


def test_a_conjugate_model_with_2000_observations(precision, key):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 4))
    y = x @ [0.5, -1, 2, 0.3] + rng.normal(size=2000)
    inner = np.eye(4) + x.T @ x
    mean = np.linalg.solve(inner, x.T @ y)
    exact = -(y @ y - mean @ inner @ mean + np.linalg.slogdet(inner)[1] + 2000 * np.log(2 * np.pi)) / 2
    x, y, rtol = x.astype(precision), y.astype(precision), 1e-4 if precision == "float64" else 3e-3
    posterior = cn.Posterior(lambda t: jax.scipy.stats.norm.logpdf(y - x @ t).sum(), cn.Normal())
    result = cn.quad(lambda t: t, 4, key=key, measure=posterior, rtol=rtol, confidence=0.999)
    assert abs(float(result.log_evidence) - exact) <= result.log_evidence_error <= rtol
    assert np.all(abs(np.asarray(result.value) - mean) <= result.error)


@pytest.mark.slow
def test_a_logistic_regression_takes_one_call(key):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(200, 8))
    signed = x * np.where(rng.random(200) < special.expit(x @ np.linspace(-1, 1, 8)), 1, -1)[:, None]
    posterior = cn.Posterior(lambda t: jax.nn.log_sigmoid(signed @ t).sum(), cn.Normal())
    result = cn.quad(lambda t: t, 8, key=key, measure=posterior, atol=1e-4, max_evaluations=2**22)

    # Importance sampling from a wide normal fit, on SciPy's points.
    def log_joint(t):
        return special.log_expit(t @ signed.T).sum(-1) + stats.norm.logpdf(t).sum(-1)

    mode = optimize.minimize(lambda t: -log_joint(t), np.zeros(8)).x
    p = special.expit(signed @ mode)
    proposal = stats.multivariate_normal(mode, 1.3 * np.linalg.inv(np.eye(8) + signed.T * (p * (1 - p)) @ signed))
    t = stats.qmc.MultivariateNormalQMC(mode, proposal.cov, rng=0).random(2**16)
    logs = log_joint(t) - proposal.logpdf(t)
    assert result.log_evidence == pytest.approx(special.logsumexp(logs) - 16 * np.log(2), abs=1e-3)
    np.testing.assert_allclose(result.value, special.softmax(logs) @ t, atol=1e-3)


def test_a_mixed_model_is_fitted_in_float32(x32, key):
    rng = np.random.default_rng(2)
    y = (1 + 0.7 * rng.normal(size=(300, 1)) + rng.normal(size=(300, 200))).astype(np.float32)

    def log_joint(b, theta, y):
        norm = jax.scipy.stats.norm
        return norm.logpdf(y, theta[0] + b[0]).sum() + norm.logpdf(b[0], 0.0, jnp.exp(theta[1]))

    def group(theta, y):
        measure = cn.laplace(log_joint, jnp.zeros(1), args=(theta, y))
        rule = cn.Rule(cn.sobol(1, 5))
        return cn.integrate(log_joint, rule, key=key, args=(theta, y), measure=measure, log=True, replicates=4).value

    loss = jax.jit(jax.value_and_grad(lambda theta: -jax.vmap(group, (None, 0))(theta, y).mean()))
    fit = optimize.minimize(lambda t: jax.tree.map(np.float64, loss(t.astype(np.float32))), np.zeros(2), jac=True)
    means = y.mean(1, dtype=float)
    np.testing.assert_allclose(fit.x, [means.mean(), np.log(means.var() - 1 / 200) / 2], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log": "yes"}, "log must be"),
        ({"log": True, "f": lambda x: jax.lax.complex(x[0], x[0])}, "complex"),
        ({"measure": cn.Posterior(lambda x: x)}, "Sum it over"),
    ],
)
def test_bad_input(options, message, key):
    with pytest.raises(TypeError, match=message):
        cn.integrate(**{"f": jnp.sum, "rule": cn.Rule(cn.sobol(2, 2)), "key": key} | options)


def test_an_overflow_under_a_negligible_weight_is_no_nan(precision, key):
    def mean_of(f):
        posterior = cn.Posterior(lambda x: -(x[0] ** 2) / 2, cn.Box(-np.inf, np.inf))
        return cn.integrate(f, cn.Rule(cn.sobol(1, 10)), key=key, measure=posterior)

    result = mean_of(lambda x: jnp.exp(x[0]))
    assert result.success and abs(result.value - np.exp(0.5)) <= result.error < 1e-2
    with pytest.warns(cn.IntegrationWarning, match="NaN"):  # Here the product is large where f overflows.
        assert mean_of(lambda x: jnp.exp(0.6 * x[0] ** 2)).status == cn.Status.NONFINITE
