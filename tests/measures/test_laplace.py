import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart
from cubnet_jax._measures.laplace import laplace

Z = special.ndtri((np.arange(2**14) + 0.5) / 2**14)[:, None]


def log_integral(log_f, x0, args):
    """By the midpoint rule in one dimension."""
    placed = jax.vmap(chart(laplace(log_f, x0, args=args), 1, log=True).place)(jnp.asarray(Z))
    return jax.nn.logsumexp(jax.vmap(lambda x: log_f(x, *args))(placed.x) + placed.log_weight, b=1 / len(Z))


def test_poor_starts_under_jit_vmap_and_grad(precision):
    def value(shape, x0, offset):
        return log_integral(lambda x, c: shape * x - jnp.exp(x) + c, x0, (offset,))

    shape, x0 = np.array([[0.5, 0], [3, 60], [3, -500], [200, 0], [200, 30]]).T
    offset = np.array([0, 0, 0, -1e5, -1e5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(shape, x0, offset)
    np.testing.assert_allclose(values, special.gammaln(shape) + offset, atol=1e-5, rtol=2 * np.finfo(precision).eps)
    np.testing.assert_allclose(slopes, special.digamma(shape), rtol=1e-4 if precision == "float64" else 1e-2)


def test_hard_shapes_are_right_or_nan():
    cases = [
        (lambda x: -jnp.log1p(x**2), 50, np.pi),
        (lambda x: -(x**4), 0, special.gamma(0.25) / 2),
        (lambda x: -jnp.abs(x - 3), 0, 2),
        (lambda x: jnp.where(x > 0, 4 * jnp.log(jnp.abs(x)) - x, -jnp.inf), -3, 24),
        (lambda x: -(((x - 1) / 1e-9) ** 2), 0, 1e-9 * np.pi**0.5),
        (lambda x: -((x / 1e9 - 5) ** 2), 0, 1e9 * np.pi**0.5),
        (lambda x: x, 0, np.nan),
        (lambda x: x**2, 0, np.nan),
        (lambda x: -jnp.exp(-x), 0, np.nan),
        (lambda x: -jnp.log1p(x**2) / 2, 1, np.nan),
        (lambda x: x - jnp.inf, 0, np.nan),
    ]
    functions, starts, exact = zip(*cases, strict=True)
    value = jax.jit(lambda i, x0: log_integral(lambda x: jax.lax.switch(i, functions, x), x0, ()))
    np.testing.assert_allclose([np.exp(value(i, float(x0))) for i, x0 in enumerate(starts)], exact, rtol=1e-4)


def test_a_correlated_skewed_density_in_mixed_units(key):
    a = np.array([[1e3, 0.5, 0], [2e2, 1, 1e-3], [0, -0.3, 2e-3]])

    def log_f(x):
        return jnp.sum(5 * (a @ x) - jnp.exp(a @ x))

    measure = laplace(log_f, [0.01, -20, 3000])
    result = cn.integrate(lambda x: jnp.exp(log_f(x)), cn.Rule(cn.sobol(3, 13)), key=key, measure=measure)
    exact = 24**3 / abs(np.linalg.det(a))
    assert abs(result.value - exact) < 2 * result.error < 1e-3 * exact


def test_bad_log_densities():
    with pytest.raises(ValueError, match="no mode"):
        laplace(lambda x: x[0], 0.0)
    with pytest.raises(TypeError, match="real scalar"):
        laplace(lambda x: -(x**2), [0.0, 0.0])


@pytest.mark.parametrize(
    ("dim", "distance", "share"), [(1, 8.0, 0.1), pytest.param(3, 30.0, 2.0, marks=pytest.mark.slow)]
)
def test_a_second_mode_is_reported(dim, distance, share):
    def log_f(x):
        return jnp.logaddexp(-x @ x / 2, np.log(share) - jnp.sum((x - distance) ** 2) / 2)

    with pytest.warns(cn.IntegrationWarning, match=f"second mode.*roughly {share:g} times"):
        laplace(log_f, np.full(dim, 0.1))


@pytest.mark.slow
def test_a_curved_ridge_is_one_mode():
    measure = laplace(lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 - x[0]) ** 2, [0.3, 0.1])
    np.testing.assert_allclose(measure.mode, 0, atol=1e-6)


def test_a_fit_from_float32_is_exact_in_float64():
    with jax.enable_x64(False):
        measure = laplace(lambda x: -(((x - 1) / 3e-3) ** 2) / 2, 0.9)
    x, _, log_weight = chart(measure, 1).place(jnp.zeros(1))
    slope = jax.grad(lambda z: chart(measure, 1).place(z).x)(jnp.zeros(1))
    assert x.dtype == np.float64
    np.testing.assert_allclose(np.exp(log_weight), slope[0] * np.sqrt(2 * np.pi), rtol=1e-14)
