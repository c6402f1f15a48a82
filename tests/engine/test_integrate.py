import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import brute_points, keys

import cubnet_jax as cn
from cubnet_jax._base import random

A = np.array([0.9, -0.4, 0.3])
PLAIN = cn.Rule(cn.sobol(3, 9))
NODES = cn.Rule(cn.sobol(3, 12), cn.yoshiki_nodes(4))


def exponential(x, a):
    return jnp.exp(x @ a)


def exact(a):
    return jnp.prod(jnp.expm1(a) / a)


@pytest.mark.parametrize("dim", [1, 2, 13, 50, 157])
def test_average_is_the_mean_over_the_points(dim, key):
    net, a = cn.scramble(cn.sobol(dim, 7), key), 1 / np.arange(1.0, dim + 1)

    def f(x):
        inner = jax.jit(lambda x: jnp.sum(jnp.sin(x) * a))
        return jnp.stack([x @ a, jnp.prod(1 + a * x), inner(x - x.mean()), jnp.outer(x, a).sum(), jnp.sum(a)])

    np.testing.assert_allclose(
        cn.average(f, net, block_size=16),
        jax.jit(jax.vmap(f))(brute_points(net)).mean(0),
        rtol=1e-13,
        atol=1e-14,
    )


@pytest.mark.parametrize(
    ("method", "nodes", "replicates"),
    [
        ("lms", None, 3),
        ("owen", None, 2),
        ("lms", cn.yoshiki_nodes(3), 8),
        ("owen", cn.kuperberg_nodes(6), 8),
        ("shift", cn.kuperberg_nodes(3), 2),
    ],
)
def test_replicates_are_averages_over_scrambled_nets(method, nodes, replicates, key):
    net = cn.interlace(cn.sobol(6, 5), 2)
    result = cn.integrate(exponential, cn.Rule(net, nodes, method), key=key, args=(A,), replicates=replicates)
    clouds = [np.asarray(cn.points(cn.scramble(net, k, method), nodes)) for k in random.split(key, replicates)]
    expected = np.exp(clouds @ A).mean(1)
    np.testing.assert_allclose(result.estimates, expected, rtol=1e-14)
    np.testing.assert_allclose(
        [result.value, result.stderr], [expected.mean(), expected.std(ddof=1) / replicates**0.5], rtol=1e-9
    )


def test_replicates_and_keys_are_independent():
    rule = cn.Rule(cn.sobol(2, 0))
    x = np.asarray(
        jax.vmap(lambda key: cn.integrate(lambda x: x, rule, key=key).estimates)(
            jax.vmap(jax.random.key)(jnp.arange(4000))
        )
    )
    assert len(np.unique(x)) == x.size
    correlations = np.corrcoef(np.hstack([x[:-1].reshape(3999, -1), x[1:].reshape(3999, -1)]).T) - np.eye(128)
    assert np.abs(correlations).max() < 4.5 / 4000**0.5


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(5)])
def test_every_kind_of_output(nodes, precision, key):
    def f(x):
        return {
            "list": [x[0], 1],
            "complex": jnp.exp(jax.lax.complex(0 * x[0], x[0])),
            "bool": x[1] < 0.25,
            "int": (4 * x).astype(jnp.int32),
            "half": x[0].astype(jnp.float16),
            "empty": x[:0],
        }

    result = cn.integrate(f, cn.Rule(cn.sobol(2, 10), nodes), key=key)
    expected = {
        "list": [0.5, 1],
        "complex": (np.exp(1j) - 1) / 1j,
        "bool": 0.25,
        "int": np.full(2, 1.5),
        "half": 0.5,
        "empty": np.zeros(0),
    }
    for value, error, true in zip(*map(jax.tree.leaves, (result.value, result.error, expected)), strict=True):
        assert value.shape == error.shape == np.shape(true)
        assert np.all(np.abs(np.asarray(value) - true) <= error)
        assert np.all(error < 2e-3)
    assert result.value["bool"].dtype == result.error["complex"].dtype == precision
    assert result.estimates["int"].shape == (32, 2)


def test_float32_points_in_64_bit_mode(key):
    result = cn.integrate(exponential, NODES, key=key, args=(A.astype(np.float32),), dtype=jnp.float32)
    assert result.value.dtype == result.error.dtype == jnp.float32
    assert abs(float(result.value) - float(exact(A))) < float(result.error) < 1e-6


@dataclass
class Unhashable:
    a: np.ndarray

    def __call__(self, x):
        return exponential(x, self.a)


def test_every_kind_of_callable(key):
    callables = [
        Unhashable(A),
        jax.tree_util.Partial(exponential, a=A),
        lambda x: exponential(x, A),
        jax.jit(lambda x: exponential(x, A)),
    ]
    for f in callables:
        np.testing.assert_allclose(cn.integrate(f, PLAIN, key=key).value, exact(A), rtol=1e-4)


def test_arguments_that_are_not_numbers_or_set_a_shape(key):
    def f(x, name, count, scale):
        return scale * getattr(jnp, name)(x[:count])

    np.testing.assert_allclose(cn.integrate(f, PLAIN, key=key, args=("sum", 2, 3.0)).value, 3, rtol=1e-4)


def test_new_keys_and_arguments_compile_nothing(compilations):
    traces = []

    def call(seed, power):
        a = A * seed

        def f(x, scale, power):
            traces.append(x)
            return scale * jax.nn.softplus(x @ a) ** power

        return cn.integrate(f, PLAIN, key=first if seed == 1 else second, args=(float(seed), power)).value

    first, second = keys(2)
    one = call(1, 2)
    assert compilations
    compilations.clear()
    assert (call(2, 3), compilations, len(traces))[1:] == ([], 2)
    assert call(2, 3) != one


SCALE, TABLE, HELPER = 1.0, np.ones(3), jnp.sin


def reads_globals(x):
    return SCALE * jax.jit(lambda x: HELPER(x) @ TABLE)(x)


def test_a_changed_global_is_never_stale(monkeypatch, key):
    def check(expected):
        np.testing.assert_allclose(cn.integrate(reads_globals, PLAIN, key=key).value, expected, rtol=1e-4)

    monkeypatch.setitem(globals(), "TABLE", np.ones(3))
    check(3 * (1 - math.cos(1)))
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    check(6 * (1 - math.cos(1)))
    TABLE[0] = 2
    check(8 * (1 - math.cos(1)))
    monkeypatch.setitem(globals(), "HELPER", jnp.cos)
    check(8 * math.sin(1))


def test_functions_that_differ_only_in_a_custom_derivative(key):
    def slope(factor):
        scaled = jax.custom_jvp(lambda y: y)
        scaled.defjvps(lambda dy, *_: factor * dy)
        return jax.grad(lambda a: cn.integrate(lambda x: scaled(a * x[0]), PLAIN, key=key).value)(1.0)

    np.testing.assert_allclose([slope(1.0), slope(4.0)], [0.5, 2], rtol=1e-4)


@pytest.mark.parametrize("closed_over", [False, True])
def test_derivatives_to_second_order(closed_over, key):
    def value(a):
        f, args = ((lambda x: exponential(x, a)), ()) if closed_over else (exponential, (a,))
        return cn.integrate(f, NODES if closed_over else PLAIN, key=key, args=args, block_size=64).value

    atol = 1e-12 if closed_over else 1e-4
    np.testing.assert_allclose(jax.grad(value)(A), jax.grad(exact)(A), atol=atol)
    np.testing.assert_allclose(jax.jvp(value, (A,), (A,)), jax.jvp(exact, (A,), (A,)), atol=atol)
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(A), jax.hessian(exact)(A), atol=atol)


def test_jit_vmap_and_grad_compose():
    def value(a, key):
        return cn.integrate(lambda x: jnp.prod(jnp.exp(x * a)), NODES, key=key).value

    batch = np.stack([A, -A])
    gradients = jax.jit(jax.vmap(jax.grad(value)))(batch, keys(2))
    np.testing.assert_allclose(gradients, jax.vmap(jax.grad(exact))(batch), atol=1e-11)


def test_gradients_reach_the_nodes_and_no_tracer_leaks():
    nodes = cn.kuperberg_nodes(2)
    with jax.checking_leaks():
        gradient = jax.jit(jax.grad(lambda n: cn.average(lambda x: x[0] ** 2 + n.values[0], PLAIN.net, n)))(nodes)
    np.testing.assert_allclose(gradient.values, nodes.values / 2 + [1, 0, 0, 0])


def test_the_bound_never_spoils_a_gradient(key):
    def loss(a):
        result = cn.integrate(lambda x: a + 0 * jnp.abs(x[0]), NODES, key=key)
        return result.value + result.error + result.stderr + result.bias

    assert jax.grad(loss)(2.0) == pytest.approx(1)


def test_sums_and_gradients_keep_float32_accuracy(x32, key):
    def value(a):
        return cn.integrate(
            lambda x: a * (0.1 + x[0]), cn.Rule(cn.sobol(1, 24)), key=key, replicates=2, block_size=64
        ).value

    np.testing.assert_allclose(jax.value_and_grad(value)(1.0), [0.6, 0.6], rtol=5e-7)


@pytest.mark.parametrize(
    ("f", "dim", "m", "nodes", "true", "largest"),
    [
        (lambda x: x[0] ** 2, 1, 8, None, 1 / 3, 2e-4),
        (lambda x: x.sum(), 2, 0, None, 1, 0.3),
        (lambda x: x.sum(), 2, 2, cn.yoshiki_nodes(4), 1, 0.1),
        (lambda x: 0.1, 2, 12, cn.yoshiki_nodes(3), 0.1, 1e-16),
        (lambda x: 0.0, 2, 4, None, 0, 0),
        (lambda x: jnp.sin(2 * np.pi * x[0]), 2, 10, None, 0, 1e-4),
        (lambda x: 1e8 + 1e-3 * x[0] * x[1], 2, 12, None, 1e8 + 2.5e-4, 1e-7),
        (lambda x: x[0] * jnp.arange(10000.0), 2, 6, cn.kuperberg_nodes(2), np.arange(10000) / 2, 1e-10),
    ],
    ids=["dim=1", "m=0", "m<p", "constant", "nothing", "zero", "offset", "wide"],
)
def test_edge_sizes(f, dim, m, nodes, true, largest, key):
    result = cn.integrate(f, cn.Rule(cn.sobol(dim, m), nodes), key=key, confidence=0.99)
    assert np.all(np.abs(result.value - true) <= result.error)
    assert np.all(result.error <= largest)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_bound_scales_with_f(scale, x32, key):
    errors = [float(cn.integrate(lambda x, s: s * x[0] * x[1], PLAIN, key=key, args=(s,)).error) for s in (1.0, scale)]
    assert errors[1] / scale == pytest.approx(errors[0], rel=0.01)


def test_evaluations_are_counted_and_never_wrap(precision, key):
    big = jax.eval_shape(lambda: cn.integrate(jnp.sum, cn.Rule(cn.sobol(2, 36)), key=key))
    assert big.evaluations == 2**41
    calls = []

    def f(x):
        def count(x):
            calls.append(x.size // 2)
            return x[..., 0]

        return jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    result = cn.integrate(f, cn.Rule(cn.sobol(2, 6), cn.yoshiki_nodes(3)), key=key)
    assert result.evaluations == sum(calls)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_values_are_never_hidden(bad, key):
    def call(bad):
        return cn.integrate(lambda x: [jnp.where(x[0] < 0.01, bad, 1.0), x[0]], PLAIN, key=key)

    with pytest.warns(cn.IntegrationWarning, match="NaN or infinity") as caught:
        result = call(jnp.array(bad))
    assert caught[0].filename == __file__
    assert (result.status, result.success) == (cn.Status.NONFINITE, False)
    np.testing.assert_array_equal([result.value[0], result.error[0]], [bad, np.inf])
    assert result.error[1] < 1e-3
    assert jax.jit(call)(bad).status == cn.Status.NONFINITE


def test_dominant_bias_is_reported(key):
    with pytest.warns(cn.IntegrationWarning, match="more nodes"):
        result = cn.integrate(lambda x: x[0] ** 4, cn.Rule(cn.sobol(3, 9), cn.kuperberg_nodes(1)), key=key)
    assert result.status == cn.Status.BIAS_DOMINATES
    assert result.bias == pytest.approx(-1 / 180, rel=1e-6)


def test_an_event_that_no_point_meets(key):
    with pytest.warns(cn.IntegrationWarning, match="zero at every point"):
        result = cn.integrate(lambda x: jnp.maximum(x.sum() - 2.999, 0), PLAIN, key=key)
    assert result.value == 0 < 0.001**4 / 24 < result.error


def test_one_replicate_has_no_finite_bound(key):
    result = cn.integrate(exponential, NODES, key=key, args=(A,), replicates=1)
    assert result.value == pytest.approx(float(exact(A)), rel=1e-6)
    assert result.error == np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"rule": cn.sobol(3, 2)}, r"Rule\(net\)"),
        ({"rule": cn.Rule(cn.sobol(3, 41))}, "between 0 and 40"),
        ({"replicates": 0}, "replicates must be"),
        ({"confidence": 95}, "0.95"),
        ({"block_size": 0}, "block_size must be"),
        ({"args": A}, r"args=\(a,\)"),
        ({"f": 1.0}, "f must be a function"),
        ({"f": lambda x: None}, "return statement"),
        ({"f": lambda x: np.exp(x)}, "jax.numpy"),
        ({"mesh": 4}, "make_mesh"),
        ({"measure": "normal"}, "measure must be"),
    ],
)
def test_bad_input(change, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        cn.integrate(**{"f": jnp.sum, "rule": PLAIN, "key": key} | change)


@pytest.mark.parametrize(
    "f", [lambda x: x[4], lambda x: x[-5], jax.jit(lambda x: x[7]), lambda x: x.reshape(2, 2)[2, 0]]
)
def test_an_index_past_the_dimension_is_refused(f, key):
    with pytest.raises(IndexError, match="Raise the dimension"):
        cn.integrate(f, cn.Rule(cn.sobol(4, 4)), key=key)


def test_indices_within_the_dimension_pass():
    def f(x):
        return x[-4] + x[3] + jax.lax.dynamic_index_in_dim(x, -1, keepdims=False) + jnp.roll(x, 9)[0]

    assert cn.average(f, cn.sobol(4, 4), cn.kuperberg_nodes(1)) == pytest.approx(2)


@pytest.mark.parametrize("nodes", [None, cn.kuperberg_nodes(5)], ids=["plain", "nodes"])
def test_very_many_outputs_get_the_numbers_that_a_few_would_and_hold_little_memory(nodes, key):
    def run(rates):
        return cn.integrate(lambda x: jnp.exp(rates * x.prod()), cn.Rule(cn.sobol(2, 7), nodes), key=key)

    rates = np.linspace(0.5, 1, 20_000)
    many, few = run(rates), run(rates[::5000])
    np.testing.assert_allclose(many.estimates[:, ::5000], few.estimates, 1e-14)
    np.testing.assert_allclose(many.stderr[::5000], few.stderr, 1e-7)
    held = jax.jit(lambda rates: run(rates).value).lower(rates).compile().memory_analysis().temp_size_in_bytes
    assert held < 12 * 32 * rates.nbytes
