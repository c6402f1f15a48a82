import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._engine.host import Ledger, from_numpy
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


class Recorder:
    """A function of many points that keeps them."""

    def __init__(self):
        self.rows = []

    def __call__(self, X, a=1.0):
        self.rows += [(*row, float(a)) for row in X]
        return {"sum": a * X.sum(1), "point": X}


def test_no_point_is_evaluated_twice(precision):
    g, rng = Recorder(), np.random.default_rng(0)
    pool = rng.choice([-1.0, 0.5, 1.0], (40, 4)).astype(precision)
    with Ledger() as ledger:
        block = jax.jit(jax.vmap(from_numpy(g), (0, None)))
        for a in np.array([2, 2, 3, 2, 2], precision):
            X = pool[rng.integers(40, size=32)]
            found = block(X, a)
            np.testing.assert_array_equal(found["sum"], a * X.sum(1))
            np.testing.assert_array_equal(found["point"], X)
    assert ledger.used
    assert ledger.calls == len(g.rows) == len(set(g.rows))


def test_a_batch_loses_its_repeats_without_a_ledger():
    g, X = Recorder(), np.tile(np.eye(3), (5, 1))
    f = jax.jit(jax.vmap(from_numpy(g)))
    for _ in range(2):
        np.testing.assert_array_equal(f(X)["point"], X)
    assert len(g.rows) == 2 + 3 + 3


def test_colliding_hashes_and_a_full_ledger_change_no_value(monkeypatch):
    monkeypatch.setattr("cubnet_jax._engine.host.ledger.hashes", lambda X: X[:, 0].astype(np.uint64))
    monkeypatch.setattr("cubnet_jax._engine.host.ledger._REMEMBERED_POINTS", 7)
    ledger, rng = Ledger(), np.random.default_rng(0)
    for X in rng.integers(4, size=(6, 5, 2)).astype(float):
        np.testing.assert_array_equal(ledger.values(lambda X: [X @ [1, 10]], "g", X)[0], X @ [1, 10])


def test_integrate_reports_the_true_calls_and_compiles_once(key, compilations):
    g = Recorder()
    f, rule = from_numpy(g), cn.Rule(cn.sobol(2, 5), cn.kuperberg_nodes(4))
    for _ in range(2):
        g.rows.clear()
        compilations.clear()
        result = cn.integrate(f, rule, key=key, replicates=4)
        assert result.evaluations == len(g.rows) == len(set(g.rows))
    assert not compilations


@pytest.mark.parametrize("error", [ZeroDivisionError("in the model"), KeyboardInterrupt()])
def test_the_exception_of_g_is_kept(error, key):
    def g(X):
        raise error

    with pytest.raises(type(error)) as raised:
        cn.integrate(from_numpy(g, like=0.0, smooth=True), cn.Rule(NET), key=key)
    assert raised.value is error


@pytest.mark.parametrize("vectorized", [False, True])
def test_workers(vectorized):
    X, a = np.random.default_rng(0).random((150, 3)), np.array([1.0, 2.0, 3.0])
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for workers in [None, 3, -1, map, pool.map]:
            with Ledger() as ledger:
                f = from_numpy(np.dot, vectorized=vectorized, workers=workers)
                np.testing.assert_allclose(jax.vmap(f, (0, None))(X, jnp.asarray(a)), X @ a)
            assert ledger.calls == 151 + vectorized


def test_threads_run_together():
    together = threading.Barrier(2, timeout=30)

    def g(x):
        together.wait()
        return x[0]

    f = from_numpy(g, like=0.0, vectorized=False, workers=2)
    np.testing.assert_array_equal(jax.vmap(f)(np.eye(2)), [1, 0])


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": "all"}, {"vectorized": 2}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        from_numpy(np.sin, **options)


def test_what_lies_under_a_mask_is_not_integrated():
    assert np.isnan(cn.average(from_numpy(lambda X: np.ma.log(X[:, 0] - 0.2)), NET))
    with pytest.raises(ValueError, match="masked booleans"):
        cn.average(from_numpy(lambda X: np.ma.log(X[:, 0] - 0.5) < 0), NET)


@pytest.mark.parametrize("workers", [None, 2])
def test_g_may_use_jax(workers):
    def g(X):
        total = jax.lax.scan(lambda total, column: (total + jnp.exp(column), None), jnp.zeros(len(X)), X.T)[0]
        return np.asarray(total)[:, None] * np.ones(2)

    expected = np.exp(np.asarray(cn.points(NET))).sum(1).mean()
    np.testing.assert_allclose(cn.average(from_numpy(g, workers=workers), NET), [expected] * 2, rtol=1e-13)


@pytest.mark.parametrize(
    ("outer", "exact"), [(lambda y: y > 1.5, 1 / 8), (lambda y: abs(y - 1), 1 / 3)], ids=["jump", "kink"]
)
def test_an_edge_behind_a_smooth_host_function_needs_no_derivative_of_it(outer, exact, key):
    g = from_numpy(lambda X: X.sum(1), smooth=True)
    result = cn.quad(lambda x: outer(g(x)), 2, key=key, rtol=1e-2)
    assert result.success and abs(result.value - exact) <= result.error
