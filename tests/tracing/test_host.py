import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._engine.host import from_numpy
from cubnet_jax._tracing import capture

NET = cn.sobol(2, 6)


def test_one_call_for_each_block(precision):
    seen = []

    def g(X, a, name):
        seen.append((type(X), X.shape, X.dtype, X.flags.c_contiguous))
        return {name: np.exp(X @ a), "wave": np.exp(1j * X), "below": X[:, 0] < 0.3}

    a, points = np.array([1.0, 2.0]), np.asarray(cn.points(NET))
    found = jax.block_until_ready(cn.average(from_numpy(g), NET, args=(a, "y"), block_size=16))
    assert seen[1:] == [(np.ndarray, (16, 2), precision, True)] * 4
    for name, values in g(points, a, "y").items():
        np.testing.assert_allclose(found[name], values.mean(0), rtol=1e-5)


def test_inside_a_jax_function_under_a_measure(key):
    density = from_numpy(lambda X, cov: stats.multivariate_normal(cov=cov).pdf(X), smooth=True)
    rule = cn.Rule(cn.sobol(2, 10))
    result = cn.integrate(lambda z: 4 * jnp.pi * density(z, jnp.eye(2)), rule, key=key, measure=cn.Normal())
    assert abs(result.value - 1) < result.error < 0.02


def test_vmap_over_arguments():
    f, a = from_numpy(lambda X, a: X[:, 0] ** a), np.array([1.0, 2.0, 3.0])
    found = jax.vmap(lambda a: cn.average(f, NET, args=(a,)))(a)
    np.testing.assert_allclose(found, (np.asarray(cn.points(NET))[:, :1] ** a[None]).mean(0))


@pytest.mark.parametrize("smooth", [False, True])
def test_wrapping_again_compiles_nothing(smooth, compilations):
    def run(scale):
        return cn.average(from_numpy(lambda X: np.full(len(X), scale), smooth=smooth), NET)

    run(1.0)
    compilations.clear()
    assert float(run(1.0)) == 1  # Comparing the array itself would compile.
    assert not compilations
    assert run(2.0) == 2
    f = from_numpy(np.sin, smooth=smooth)
    assert capture(lambda _, x: [f(x)], [], 2, np.dtype(float)).program.smooth == smooth


def test_a_function_that_refuses_the_probe():
    def g(X):
        if X.min() < 2:
            raise ValueError("outside the table")
        return X

    mean = np.asarray(cn.points(NET)).mean(0) + 2
    np.testing.assert_allclose(cn.average(lambda x: from_numpy(lambda X: g(X)[:, 0])(x + 2), NET), mean[0])
    np.testing.assert_allclose(cn.average(lambda x: from_numpy(g, like=np.zeros(2))(x + 2), NET), mean)
    with pytest.raises(Exception, match="outside the table"):
        jax.block_until_ready(cn.average(from_numpy(g), NET))


@pytest.mark.parametrize(
    ("g", "error", "message"),
    [
        (np.sum, ValueError, r"shape \(\) for 3 points"),
        (lambda X: X.sum(axis=0), ValueError, "axis=1"),
        (lambda X: None, TypeError, "no array"),
        (lambda X: X[:, 5], IndexError, "out of bounds"),
        (3, TypeError, "g must be a function"),
    ],
)
def test_mistakes_are_named(g, error, message):
    with pytest.raises(error, match=message):
        cn.average(from_numpy(g), NET)


def test_only_a_derivative_through_the_host_is_refused():
    f = from_numpy(lambda X: np.ones(len(X)))
    assert jax.grad(lambda a: cn.average(lambda x: a * f(x), NET))(2.0) == 1
    with pytest.raises(TypeError, match="cannot differentiate a function from from_numpy"):
        jax.grad(lambda a: cn.average(lambda x: f(a * x), NET))(2.0)
