import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import integrands
from jax.scipy.stats import norm

import cubnet_jax as cn

RULE = cn.Rule(cn.sobol(3, 12))
A = np.array([0.3, -0.2, 0.1])
COVARIANCES = {
    "regular": np.array([[2, 0.6, 0.1], [0.6, 1, -0.3], [0.1, -0.3, 0.5]]),
    "repeated": np.eye(3),
    "singular": np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]]),
    "scaled": np.array([[1e12, 0.5, 0], [0.5, 1e-12, 0], [0, 0, 1]]),
}


def factor(measure, dim):
    """The matrix A of an affine map of Phi^-1(u)."""
    mapping = measure.cube_map(dim)
    return np.asarray(jax.jit(jax.jacfwd(lambda u: mapping(u)[0]))(jnp.full(dim, 0.5))) / math.sqrt(2 * math.pi)


def test_boxes_batch_flip_sign_and_pass_gradients_to_their_limits(key):
    def value(box):
        return cn.integrate(lambda x: jnp.exp(x.sum()), RULE, key=key, measure=box).value

    upper = np.array([[1.0, 2, 0.5], [-1, 2, 0.5], [-1, -2, 1]])
    values, gradients = jax.vmap(jax.value_and_grad(value))(jax.vmap(lambda b: cn.Box(0, b))(upper))
    expected = np.expm1(upper).prod(1)
    np.testing.assert_allclose(values, expected, rtol=1e-5)
    np.testing.assert_allclose(gradients.upper, expected[:, None] * np.exp(upper) / np.expm1(upper), rtol=1e-4)
    np.testing.assert_allclose(gradients.lower, -(expected[:, None] / np.expm1(upper)).sum(1), rtol=1e-4)


def test_a_volume_that_underflows_is_not_an_exact_zero(x32, key):
    with pytest.warns(cn.IntegrationWarning):
        result = cn.integrate(lambda x: 1e30, cn.Rule(cn.sobol(50, 2)), key=key, measure=cn.Box(0, 0.1))
    assert result.error == np.inf


@pytest.mark.parametrize("method", ["pca", "cholesky"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_normal_factors(name, method):
    cov = COVARIANCES[name]
    a, scale = factor(cn.Normal(0, cov, method=method), 3), np.sqrt(np.diag(cov)) + 1e-300
    np.testing.assert_allclose((a @ a.T - cov) / scale[:, None] / scale, 0, atol=1e-12)
    if method == "pca":
        np.testing.assert_allclose(a.T @ a, np.diag(np.linalg.eigvalsh(cov)[::-1]), atol=1e-12 * cov.max())
    else:
        np.testing.assert_allclose(np.triu(a, 1), 0, atol=1e-12)


@pytest.mark.parametrize("method", ["pca", "cholesky"])
def test_normal_derivatives_at_repeated_and_zero_eigenvalues(method, key):
    def moments(t, root):
        a = root + t * np.arange(9.0).reshape(3, 3) / 9 @ root
        return t * A, a @ a.T

    def value(t, root):
        measure = cn.Normal(*moments(t, root), method=method)
        return cn.integrate(lambda x: jnp.exp(x @ A), RULE, key=key, measure=measure).value

    def exact(t, root):
        mean, cov = moments(t, root)
        return jnp.exp(mean @ A + A @ cov @ A / 2)

    def series(function):
        return jax.jit(lambda root: jax.jvp(lambda t: jax.value_and_grad(function)(t, root), (0.0,), (1.0,)))

    ours = series(value)
    for root in (np.eye(3), COVARIANCES["singular"]):
        np.testing.assert_allclose(ours(root), series(exact)(root), atol=1e-3)


def test_scalar_and_diagonal_covariances(precision):
    np.testing.assert_allclose(factor(cn.Normal(1, 4), 3), 2 * np.eye(3), rtol=1e-6)
    np.testing.assert_allclose(factor(cn.Normal(cov=[4, 0, 9]), 3), np.diag([2, 0, 3]), rtol=1e-6)


def test_a_traced_indefinite_covariance_gives_nan(key):
    call = jax.jit(lambda cov: cn.integrate(jnp.sum, RULE, key=key, measure=cn.Normal(0, cov)))
    assert call(np.diag([1.0, -1, 1])).status == cn.Status.NONFINITE


@pytest.mark.parametrize("method", ["pca", "bridge", "increments"])
def test_brownian_factors_on_uneven_times(method):
    times = np.array([0, 0.1, 0.15, 0.7, 1.0, 2.5])
    a = factor(cn.Brownian(times, method=method), 6)
    np.testing.assert_allclose(a @ a.T, np.minimum.outer(times, times), atol=1e-13)
    if method == "bridge":
        np.testing.assert_allclose(a[:, 0], times / 2.5**0.5, atol=1e-13)
        np.testing.assert_allclose(a[2, 2:], 0, atol=1e-13)


@pytest.mark.parametrize("method", ["pca", "bridge", "increments"])
def test_geometric_asian_price_delta_vega_and_maturity(method, key):
    grid, rate = np.array([0.1, 0.25, 0.3, 0.5, 0.8, 1.0]), 0.05

    def price(spot, sigma, maturity):
        def payoff(w):
            return jnp.maximum(spot * jnp.exp(jnp.mean((rate - sigma**2 / 2) * maturity * grid + sigma * w)) - 100, 0)

        result = cn.integrate(
            payoff,
            cn.Rule(cn.sobol(6, 13)),
            key=key,
            measure=cn.Brownian(maturity * grid, method=method),
            confidence=0.999,
        )
        return result.value, result.error

    def closed_form(spot, sigma, maturity):
        mean = jnp.log(spot / 100) + (rate - sigma**2 / 2) * maturity * grid.mean()
        sd = sigma * jnp.sqrt(maturity * np.minimum.outer(grid, grid).mean())
        return 100 * (jnp.exp(mean + sd**2 / 2) * norm.cdf(mean / sd + sd) - norm.cdf(mean / sd))

    (value, error), greeks = jax.jit(jax.value_and_grad(price, (0, 1, 2), has_aux=True))(100.0, 0.2, 1.0)
    exact, exact_greeks = jax.jit(jax.value_and_grad(closed_form, (0, 1, 2)))(100.0, 0.2, 1.0)
    assert abs(value - exact) < error < 0.01
    np.testing.assert_allclose(greeks, exact_greeks, rtol=3e-3)


def test_keisters_integral_and_the_bias_of_nodes_on_it(key):
    def call(nodes):
        rule = cn.Rule(cn.sobol(5, 12), nodes)
        return cn.integrate(
            lambda t: math.pi**2.5 * jnp.cos(jnp.linalg.norm(t)), rule, key=key, measure=cn.Normal(0, 0.5)
        )

    plain, exact = call(None), integrands.keister(5).exact
    assert abs(plain.value - exact) < plain.error < 2e-3
    with pytest.warns(cn.IntegrationWarning, match="bias"):
        biased = call(cn.yoshiki_nodes(3))
    assert 10 * biased.stderr < abs(biased.value - exact) < biased.error


def test_a_measure_of_ones_own(key):
    class Disc:
        def cube_map(self, dim):
            return lambda u: (
                u[0] * jnp.stack([jnp.cos(2 * np.pi * u[1]), jnp.sin(2 * np.pi * u[1])]),
                2 * np.pi * u[0],
            )

    result = cn.integrate(lambda x: x @ x, cn.Rule(cn.sobol(2, 12)), key=key, measure=Disc())
    assert abs(result.value - np.pi / 2) < result.error < 1e-4


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cn.Box(0, np.nan), "upper must be a number"),
        (lambda: cn.Box([0, 0], [1, 1, 1]), "Make them equal"),
        (lambda: cn.Box(0, [1, 1]), "dimension is 3"),
        (lambda: cn.Normal(0, [[1, 2], [2, 1]]), "indefinite"),
        (lambda: cn.Normal(0, [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: cn.Normal(0, -1), "semidefinite"),
        (lambda: cn.Normal([0, 0], np.eye(3)), "mean has shape"),
        (lambda: cn.Normal(method="svd"), "'cholesky'"),
        (lambda: cn.Brownian([1, 0.5, 2]), "increasing"),
        (lambda: lambda u: u, r"\(x, weight\)"),
    ],
)
def test_bad_input(make, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        cn.integrate(jnp.sum, RULE, key=key, measure=make())


def test_a_box_of_no_width_holds_nothing_even_at_a_pole(key):
    def integral(box):
        return cn.integrate(lambda x: jnp.log(x[1]), cn.Rule(cn.sobol(2, 8)), key=key, measure=box)

    empty = integral(cn.Box(0, [np.inf, 0]))
    assert empty.success and empty.value == 0 == empty.error
    batch = jax.jit(jax.vmap(lambda upper: integral(cn.Box(0, upper))))(np.array([0.0, 1.0]))
    assert batch.success.all() and batch.value[0] == 0 and abs(batch.value[1] + 1) <= batch.error[1]


@pytest.mark.slow
def test_the_derivative_in_the_limit_of_an_empty_box_is_f(key):
    def value(upper):
        points = cn.scramble(cn.sobol(1, 4), key)
        return cn.average(lambda x: (jnp.cos(x[0]), jnp.log(x[0])), points, measure=cn.Box(0, upper))

    regular, singular = jax.jit(jax.jacfwd(value))(0.0)
    assert regular == 1 and not np.isfinite(singular)
