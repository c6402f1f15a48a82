import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed.integrands import ishigami
from support import keys

import cubnet_jax as cn


def covered(call, exact):
    results = jax.lax.map(call, keys(200))
    errors = np.abs(np.asarray(results.value) - exact)
    assert np.all(np.mean(errors <= results.error, 0) >= 0.92)
    assert np.all(np.median(results.error, 0) < 5 * np.sqrt(np.mean(errors**2, 0)))


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(2)], ids=["sampling", "bias"])
def test_a_posterior_mean(nodes):
    def call(key):
        result = cn.integrate(lambda x: (x[0] ** 7 * x[1], x[0] ** 6 * x[1]), cn.Rule(cn.sobol(2, 6), nodes), key=key)
        return result.apply(lambda pair: pair[0] / pair[1])

    covered(call, 7 / 8)


def test_sobol_indices_of_ishigamis_function():
    def terms(x):
        a, b = ishigami(*x[:3]), ishigami(*x[3:])
        mixed = jax.vmap(lambda row: ishigami(*jnp.where(row, x[:3], x[3:])))(np.eye(3, dtype=bool))
        return {"mean": a, "square": a * a, "shared": a * (mixed - b)}

    def call(key):
        result = cn.integrate(terms, cn.Rule(cn.sobol(6, 8)), key=key, measure=cn.Box(-np.pi, np.pi))
        volume = (2 * np.pi) ** 6
        return result.apply(lambda m: m["shared"][:2] / (m["square"] - m["mean"] ** 2 / volume))

    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    covered(call, np.array([first, second]) / (first + second + 0.01 * np.pi**8 * 8 / 225))


def test_rounding_curvature_and_complex_values_are_carried(x32, key):
    rule = cn.Rule(cn.sobol(1, 8))
    offset = cn.integrate(lambda x: [1e4 + 0.1 + 0 * x[0], 1e4], rule, key=key).apply(lambda v: v[0] - v[1])
    assert 0 < abs(float(offset.value) - 0.1) <= offset.error < 0.02
    square = cn.integrate(lambda x: x[0] - 0.5, cn.Rule(cn.sobol(1, 0)), key=key).apply(jnp.square)
    assert square.value <= square.error
    wave = cn.integrate(lambda x: jnp.exp(jax.lax.complex(0 * x[0], x[0])), rule, key=key).apply(jnp.abs)
    assert abs(float(wave.value) - 2 * np.sin(0.5)) <= wave.error < 1e-4


def test_it_is_differentiable_and_reports_faults(key):
    def call(a):
        return cn.integrate(lambda x: a * x[0], cn.Rule(cn.sobol(1, 8)), key=key)

    assert jax.grad(lambda a: call(a).apply(jnp.log).value)(2.0) == pytest.approx(0.5)
    with pytest.warns(cn.IntegrationWarning, match="NaN"):
        assert call(-1.0).apply(jnp.log).error == np.inf
    with pytest.raises(TypeError, match="floating-point"):
        call(1.0).apply(lambda v: v > 0)
    with pytest.raises(ValueError, match="vmap"):
        jax.vmap(call)(np.ones(2)).apply(jnp.log)
