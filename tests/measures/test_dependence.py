"""Copulas, simplices, spheres and correlated paths."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart
from cubnet_jax._measures.tables.family import evaluate
from cubnet_jax._measures.tables.laws import LOG_GAMMA
from cubnet_jax._tracing import capture

R = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]])
NORMAL = cn.Marginals(stats.norm())


def placed(measure, z):
    return np.asarray(jax.jit(jax.vmap(lambda z: chart(measure, measure.dim).place(z).x))(jnp.asarray(z, float)))


def mean(f, measure, m=12):
    return cn.average(f, cn.scramble(cn.sobol(measure.dim, m), jax.random.key(1)), measure=measure)


def pair(r):
    return jnp.array([[1, r], [r, 1]])


@pytest.mark.parametrize("shape", [0.05, 1.0, 2.5, 400.0, 3e5])
def test_gamma_quantiles(shape):
    z = np.linspace(-4, 4, 101)
    found = shape * np.exp(evaluate(LOG_GAMMA.tables(np.array([shape])), z))
    np.testing.assert_allclose(found, stats.gamma(shape).ppf(special.ndtr(z)), rtol=1e-10)


def test_a_gaussian_copula_has_its_marginals_and_its_correlation(precision):
    laws, z = [stats.expon(), stats.beta(2, 3), stats.t(4)], np.random.default_rng(0).normal(size=(50, 3))
    x = placed(cn.Copula(R, laws), z)
    scores = np.column_stack([special.ndtri(law.cdf(column)) for law, column in zip(laws, x.T, strict=True)])
    factor = np.linalg.lstsq(z, scores)[0]
    tolerance = 1e-10 if precision == "float64" else 1e-4
    np.testing.assert_allclose(z @ factor, scores, atol=tolerance)
    np.testing.assert_allclose(factor.T @ factor, R, atol=tolerance)


@pytest.mark.parametrize("df", [0.7, 4.0, 300.0])
def test_students_copula_is_its_definition(df, precision):
    z = np.random.default_rng(0).normal(size=(200, 4)) * 1.3
    t = placed(cn.Copula(R, NORMAL), z[:, 1:]) / np.sqrt(stats.chi2(df).ppf(special.ndtr(z[:, :1])) / df)
    expected = np.sign(t) * stats.norm.isf(stats.t(df).sf(np.abs(t)))
    found = placed(cn.Copula(R, NORMAL, df=df), z)
    np.testing.assert_allclose(found, expected, atol=1e-9 if precision == "float64" else 2e-5)


def test_the_derivative_of_spearmans_rho():
    uniform = cn.Marginals(stats.uniform())
    rho = jax.jit(jax.value_and_grad(lambda r: 12 * mean(jnp.prod, cn.Copula(pair(r), uniform)) - 3))
    for r in (0.0, 0.7):
        np.testing.assert_allclose(rho(r), [6 / np.pi * np.arcsin(r / 2), 6 / np.pi / np.sqrt(4 - r * r)], atol=3e-3)


@pytest.mark.slow
def test_the_derivative_in_the_degrees_of_freedom():
    def moment(df):
        return mean(lambda x: jnp.prod(x) ** 2, cn.Copula(pair(0.3), NORMAL, df=df), 8)

    traced = jax.jit(jax.value_and_grad(moment))
    for df in (3.0, np.e):  # the second lies where two pieces of the table meet
        np.testing.assert_allclose(traced(df), [moment(df), (moment(df + 1e-4) - moment(df - 1e-4)) / 2e-4], rtol=1e-6)


def test_dirichlet_moments_and_their_derivatives():
    alpha = np.array([0.4, 1.0, 6.0])
    total, moments = alpha.sum(), jax.jit(lambda alpha: mean(jnp.log, cn.Dirichlet(alpha), 14))
    np.testing.assert_allclose(moments(alpha), special.digamma(alpha) - special.digamma(total), atol=2e-3)
    expected = np.diag(special.polygamma(1, alpha)) - special.polygamma(1, total)
    np.testing.assert_allclose(jax.jacrev(moments)(alpha), expected, rtol=3e-3, atol=2e-4)


def test_extreme_concentrations_stay_on_the_simplex(precision):
    z = np.random.default_rng(0).normal(size=(100, 3)) * 5
    for alpha in ([1e-5] * 3, [1e-5, 1, 1e9]):
        x = placed(cn.Dirichlet(alpha), z)
        assert x.min() >= 0
        np.testing.assert_allclose(x.sum(1), 1, rtol=1e-6)


@pytest.mark.parametrize("n", [2, 3, 4, 9])
def test_spheres(n):
    a = np.linspace(0.2, 0.9, n)
    length, found = mean(lambda x: (jnp.abs(x @ x - 1), jnp.exp(a @ x)), cn.Sphere(n), 14)
    assert length < 1e-15
    np.testing.assert_allclose(found, special.hyp0f1(n / 2, a @ a / 4), rtol=1e-3)


@pytest.mark.parametrize("method", ["pca", "bridge", "increments"])
def test_correlated_paths(method):
    times, cov = np.array([0.2, 0.5, 1.5, 2.0]), R * np.outer([1, 2, 3], [1, 2, 3])
    paths = placed(cn.Brownian(times, cov=cov, method=method), np.eye(12))
    assert paths.shape == (12, 4, 3)
    expected = np.kron(np.minimum.outer(times, times), cov)
    np.testing.assert_allclose(paths.reshape(12, 12).T @ paths.reshape(12, 12), expected, atol=1e-12)
    if method == "pca":
        np.testing.assert_allclose((paths**2).sum((1, 2)), np.linalg.eigvalsh(expected)[::-1])


def test_derivatives_in_the_times_and_the_covariance_of_paths():
    def moment(t, r):
        return mean(lambda w: w[0, 0] * w[1, 1], cn.Brownian(jnp.array([t, 2.0]), cov=pair(r)))

    np.testing.assert_allclose(jax.jit(jax.jacfwd(moment, (0, 1)))(0.5, 0.3), [0.3, 0.5], atol=3e-3)


def test_paths_stored_without_a_covariance_still_fit():
    old = object.__new__(cn.Brownian)
    vars(old).update(times=np.array([1.0, 4.0]), method="increments")
    rebuilt = jax.tree.unflatten(jax.tree.structure(cn.Brownian([0, 1], method="increments")), [old.times])
    for measure in (pickle.loads(pickle.dumps(old)), rebuilt):
        np.testing.assert_allclose(placed(measure, [[1, 1]]), [[1, 1 + 3**0.5]])


@pytest.mark.parametrize(
    "measure",
    [cn.Copula(R, NORMAL, df=3), cn.Dirichlet([1, 2]), cn.Sphere(5), cn.Brownian([1, 2], cov=R)],
    ids=lambda measure: type(measure).__name__,
)
def test_each_is_a_smooth_pytree_in_normal_coordinates(measure):
    dim, z = measure.dim, np.linspace(-1, 2, measure.dim)
    assert chart(measure, dim).gaussian
    assert capture(lambda _, z: [chart(measure, dim).place(z).x], [], dim, np.dtype(float)).program.smooth
    traced = jax.jit(lambda measure: chart(measure, dim).place(jnp.asarray(z)).x)(pickle.loads(pickle.dumps(measure)))
    np.testing.assert_allclose(traced, placed(measure, z[None])[0], rtol=1e-11)


def test_a_traced_parameter_out_of_range_gives_nan():
    makers = [cn.Dirichlet, lambda a: cn.Copula(R, NORMAL, df=a[0]), lambda a: cn.Copula(pair(a[0]), NORMAL)]
    makers.append(lambda a: cn.Copula(jnp.diag(a * a), NORMAL))
    found = jax.jit(lambda a: [mean(jnp.sum, make(a), 2) for make in makers])(jnp.array([-2.0, 1.0]))
    assert np.isnan(found).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cn.Copula(0.5, NORMAL), "correlation must be a square matrix"),
        (lambda: cn.Copula(2 * R, NORMAL), "ones on its diagonal"),
        (lambda: cn.Copula([[1, 2], [2, 1]], NORMAL), "correlation must be positive semidefinite"),
        (lambda: cn.Copula(np.tril(R), NORMAL), "correlation must be symmetric"),
        (lambda: cn.Copula(R, [stats.norm()] * 2), "marginals has 2 distributions"),
        (lambda: cn.Copula(R, NORMAL, df=0), "df must lie between"),
        (lambda: cn.Copula(R, NORMAL, df=np.inf), "For the Gaussian copula leave it out"),
        (lambda: cn.Copula(R, NORMAL, df=4), "Use a net of dimension 4"),
        (lambda: cn.Dirichlet(2.0), "two or more"),
        (lambda: cn.Dirichlet([1, 0, 1]), "alpha must lie between"),
        (lambda: cn.Sphere(1), "2 for the circle"),
        (lambda: cn.Sphere(3), "Use a net of dimension 2"),
        (lambda: cn.Brownian([1], cov=[1, 2, 3]), "cov must be a square matrix"),
        (lambda: cn.Brownian([1], cov=-R), "cov must be positive semidefinite"),
        (lambda: cn.Brownian([1, 2, 3], cov=R), "Use a net of dimension 9"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        cn.average(jnp.sum, cn.sobol(3, 2), measure=make())
