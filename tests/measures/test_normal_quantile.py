import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from cubnet_jax._base.normal import block_quantile, normal_cdf, normal_quantile


def test_the_quantile_is_within_a_few_units_of_scipys(precision):
    info, rng = np.finfo(precision), np.random.default_rng(0)
    small = np.geomspace(float(info.tiny), 0.5, 50_000)
    u = np.concatenate([small, 1 - small, 0.5 + small, rng.random(100_000)]).astype(precision)
    u = u[u < 1]
    np.testing.assert_allclose(normal_quantile(u), special.ndtri(u.astype(float)), rtol=5 * info.eps)
    edges = np.array([0, 1, 0.5, -0.1, 1.1, np.nan], precision)
    np.testing.assert_array_equal(normal_quantile(edges), [-np.inf, np.inf, 0, np.nan, np.nan, np.nan])


def test_the_distribution_function_keeps_its_digits_in_the_lower_tail(precision):
    info = np.finfo(precision)
    z = np.linspace(special.ndtri(4 * float(info.tiny)), 9, 100_000).astype(precision)
    exact = z.astype(np.longdouble)
    lower = special.erfcx(np.abs(z.astype(float)) / 2**0.5) / 2 * np.exp(-(exact**2) / 2)
    slack = 10 * info.eps + 800 * np.finfo(np.longdouble).eps
    np.testing.assert_allclose(normal_cdf(z), np.where(z > 0, 1 - lower, lower).astype(float), rtol=float(slack))
    np.testing.assert_array_equal(normal_cdf(np.array([-np.inf, np.inf, np.nan], precision)), [0, 1, np.nan])


def test_three_derivatives():
    def series(function, x):
        first = jax.grad(function)
        return jax.jit(jax.vmap(lambda x: [first(x), jax.grad(first)(x), jax.jacfwd(jax.grad(first))(x)]))(x)

    u = np.array([1e-20, 0.1, 0.5, 0.9])
    z = special.ndtri(u)
    pdf = stats.norm.pdf(z)
    np.testing.assert_allclose(series(normal_quantile, u), [1 / pdf, z / pdf**2, (1 + 2 * z**2) / pdf**3], rtol=1e-12)
    np.testing.assert_allclose(series(normal_cdf, z), [pdf, -z * pdf, (z**2 - 1) * pdf], rtol=1e-12)


def test_single_precision_needs_no_wide_operation():
    for function in (normal_quantile, normal_cdf):
        text = function.lower(jnp.ones(3, jnp.float32)).as_text()
        assert "xf64" not in text
        assert "xi64" not in text


def test_a_block_gives_the_same_values():
    u = np.random.default_rng(0).random((3, 2, 8))
    for cpu in (True, False):
        np.testing.assert_allclose(jax.jit(block_quantile, static_argnums=1)(u, cpu), special.ndtri(u), rtol=2e-15)


def test_a_hessian_through_a_scan():
    for function, x in ((normal_quantile, 0.3), (normal_quantile, 0.5), (normal_cdf, 0.0), (normal_cdf, -1.0)):

        def step(carry, _, function=function):
            return 0.4 + function(carry) / 10, None

        def scanned(x, step=step):
            return jax.lax.scan(step, x, length=3)[0]

        np.testing.assert_allclose(jax.hessian(scanned)(x), jax.jacfwd(jax.jacfwd(scanned))(x), rtol=1e-10)
