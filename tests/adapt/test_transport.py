"""The transport map, and its fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._maps.transport import Bend, Transport, allowed_terms


def some_transport(dim):
    rng = np.random.default_rng(dim)
    slopes, growth, offsets, scales = (0.1 * rng.normal(size=leaf.shape) for leaf in Bend.identity(dim))
    bend = Bend(3 * slopes, abs(growth) / 5, offsets * allowed_terms(dim) / 10, scales * allowed_terms(dim) / 30)
    return Transport.of(rng.normal(size=dim), np.eye(dim) + 0.2 * rng.normal(size=(dim, dim)), np.full(dim, 1.1), bend)


@pytest.mark.parametrize("dim", [1, 6])
def test_the_weight_has_the_jacobian_and_the_density_is_its_inverse(dim):
    transport, point = some_transport(dim), np.linspace(-1.5, 1, dim)
    spread = jax.jit(lambda z: transport.place(z, None))(point)
    jacobian = jax.jit(jax.jacfwd(lambda z: transport.place(z, None).points[0]))(point)
    expected = np.linalg.slogdet(jacobian)[1] + (stats.norm.logpdf(spread.points) - stats.norm.logpdf(point)).sum()
    np.testing.assert_allclose(spread.log_weights, expected, rtol=1e-10)
    np.testing.assert_allclose(transport.log_density(np.asarray(spread.points)), -expected, atol=1e-2)


def test_it_is_saved_and_a_map_that_would_change_the_integral_is_refused(tmp_path):
    transport, path = some_transport(3), tmp_path / "rule.npz"
    cn.save_rule(cn.Rule(cn.sobol(3, 4))._replace(maps=(transport,)), path)
    jax.tree.map(np.testing.assert_array_equal, cn.load_rule(path).maps, (transport,))
    for fault in (
        {"offsets": transport.offsets + 0.1},
        {"log_det": transport.log_det + 0.1},
        {"growth": -transport.growth},
        {"widths": np.ones(2)},
    ):
        cn.save_rule(cn.Rule(cn.sobol(3, 4))._replace(maps=(transport._replace(**fault),)), path)
        with pytest.raises(ValueError, match="transport would change the integral"):
            cn.load_rule(path)


def funnel(z):
    """Under Normal, a narrow and curved funnel whose neck is the last coordinate. Its integral is 1."""
    x = (z - 1) / 0.05
    bent = norm.logpdf(x[:-1], x[-1] ** 2 / 2, jnp.exp(x[-1] / 2)).sum()
    return bent + norm.logpdf(x[-1]) - len(z) * np.log(0.05).item() - norm.logpdf(z).sum()


@pytest.mark.slow
def test_a_curved_funnel_is_fitted_and_gives_samples_and_quantiles(key):
    posterior = cn.Posterior(funnel, cn.Normal())
    options = {"key": key, "measure": posterior}
    result = cn.quad(lambda z: z[0], 6, rtol=2e-3, max_evaluations=2**21, confidence=0.999, **options)
    assert result.success and "transport" in result.rule.tuning.choice
    assert abs(result.value - 1.025) <= result.error and abs(result.log_evidence) <= result.log_evidence_error

    points, weights = cn.sample(result.rule, replicates=4, **options)
    assert weights.mean() ** 2 / (weights**2).mean() > 0.7
    assert abs(np.average(points[..., -1] < 1.05, weights=weights) - special.ndtr(1)) < 0.01
    upper = cn.quantile(lambda z: z[-1], result.rule, 0.975, confidence=0.999, **options)
    assert abs(upper.value - stats.norm.ppf(0.975, 1, 0.05)) <= upper.error < 2e-3


@pytest.mark.slow
def test_it_serves_a_logarithm_in_float32(x32, key):
    options = {"rtol": 1e-2, "max_evaluations": 2**21, "confidence": 0.999}
    result = cn.quad(lambda z: funnel(z) - 300, 6, key=key, measure=cn.Normal(), log=True, **options)
    assert result.success and "transport" in result.rule.tuning.choice
    assert abs(result.value + 300) <= result.error


@pytest.mark.slow
def test_a_second_mode_is_not_lost_to_a_fit_of_the_first(key):
    def two(z):
        other = norm.logpdf(z, -1.0, 0.1).sum() - norm.logpdf(z).sum()
        return jnp.logaddexp(funnel(z), other - 3)

    result = cn.quad(two, 3, key=key, measure=cn.Normal(), log=True, rtol=1e-2, max_evaluations=2**21, confidence=0.999)
    assert result.success and abs(result.value - np.log1p(np.exp(-3))) <= result.error
