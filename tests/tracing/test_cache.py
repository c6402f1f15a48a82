import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import cubnet_jax as cn
from cubnet_jax._maps.rotation import Rotation
from cubnet_jax._tracing import (
    caches,
    capture,
    evaluate,
    fingerprint,
    unasserted,
    with_all_slopes,
    with_finite_slopes,
    with_grouped_steps,
)
from cubnet_jax._tracing.program import for_derivatives

NET = cn.sobol(2, 4)


def traced(f, *args, dim=2):
    return capture(lambda args, x: [f(x, *args)], args, dim, np.dtype(float))


def with_slope(slope):
    identity = jax.custom_jvp(lambda y: y)
    identity.defjvps(lambda dy, _, y: slope * dy)
    return identity


def with_nested_slope(slope):
    half_square = jax.custom_jvp(lambda y: y * y / 2)
    half_square.defjvps(lambda dy, _, y: with_slope(slope)(y) * dy)
    return half_square


def with_backward_slope(slope):
    identity = jax.custom_vjp(lambda y: y)
    identity.defvjp(lambda y: (y, None), lambda _, dy: (slope * dy,))
    return identity


def test_a_bound_does_not_depend_on_earlier_calls(key):
    rule = cn.Rule(NET)
    single = cn.integrate(lambda x: (1 + 0 * x[0]).astype(jnp.bfloat16).astype(jnp.float32), rule, key=key)
    half = cn.integrate(lambda x: (1 + 0 * x[0]).astype(jnp.bfloat16), rule, key=key)
    assert half.error > 2.0**-8 > 1e-5 > single.error


def test_a_hessian_sees_a_nested_rule():
    for slope in (2.0, 3.0):
        g = with_nested_slope(slope)
        assert jax.hessian(lambda a, g=g: cn.average(lambda x, a: g(a + x[0]), NET, args=(a,)))(1.0) == slope


@pytest.mark.parametrize("make", [with_slope, with_backward_slope])
def test_a_rule_is_seen_when_differentiation_follows_the_trace(make):
    for slope in (2.0, 3.0):
        mean = jax.jit(lambda a, slope=slope: cn.average(lambda x: make(slope)(a + x[0]), NET))
        assert jax.grad(mean)(1.0) == slope


@pytest.mark.parametrize("make", [with_slope, with_nested_slope, with_backward_slope])
def test_rules_for_x_are_part_of_the_key(make):
    first, again, other = (for_derivatives(traced(make(slope))).program for slope in (2.0, 2.0, 3.0))
    assert first == again != other


def test_a_rule_is_seen_through_a_map(key):
    rule = cn.Rule(NET)._replace(maps=(Rotation.onto(np.eye(NET.dim, 1)),))
    for slope in (2.0, 3.0):

        def value(a, slope=slope):
            return cn.integrate(lambda x: with_slope(slope)(a + x[0]), rule, key=key, measure=cn.Normal()).value

        assert jax.grad(jax.jit(value))(1.0) == pytest.approx(slope)


def callback(x, a):
    scale = 2.0
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return a * jax.pure_callback(lambda y: scale * np.sin(y), shape, x[0], vmap_method="expand_dims")


def reduction(x, a):
    return a * lax.reduce(x, 0.0, lambda p, q: p + q + p * q, (0,))


def loop(x, a):
    return jax.nn.relu(lax.while_loop(lambda y: y < 3, lambda y: y + a, x[0]))


@pytest.mark.parametrize("f", [callback, reduction, loop])
def test_a_second_call_compiles_nothing(f, compilations):
    def run():
        return jax.vmap(lambda a: cn.average(f, NET, args=(a,)))(np.ones(2))

    run()
    compilations.clear()
    run()
    assert not compilations


def test_a_callback_whose_variable_was_rebound_is_not_reused():
    def make(scale):
        def rebind(value):
            nonlocal scale
            scale = value

        shape = jax.ShapeDtypeStruct((), float)
        return rebind, lambda x: jax.pure_callback(lambda y: 0 * y + scale, shape, x[0], vmap_method="expand_dims")

    rebind, f = make(1.0)
    assert cn.average(f, NET) == 1
    rebind(2.0)
    assert cn.average(make(1.0)[1], NET) == 1
    assert cn.average(f, NET) == 2


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_the_arrays_of_a_jitted_function_are_hashed_once(array, monkeypatch):
    def make(data):
        return jax.jit(lambda x: (data * x[0]).sum())

    f = make(array(np.ones(1000)))
    first = traced(f).program
    assert first != traced(make(array(np.zeros(1000)))).program
    sizes, digest = [], fingerprint._digest
    monkeypatch.setattr(fingerprint, "_digest", lambda value: sizes.append(value.size) or digest(value))
    assert traced(f).program == first
    assert 1000 not in sizes


def agree(f, a, dim, transforms):
    """Compare the fast path, through the cache, with plain vmap."""
    x = np.random.default_rng(0).random((dim, 2, 8))
    points = x.reshape(dim, -1).T

    def results(mean):
        return jax.jit(lambda a: [transform(mean)(a) for transform in transforms])(a)

    found = results(lambda a: fast(traced(f, a, dim=dim), x).mean())
    expected = results(lambda a: jax.vmap(f, (0, None))(points, a).mean())
    for value, reference in zip(found, expected, strict=True):
        assert np.isfinite(reference).all()
        np.testing.assert_allclose(value, reference, rtol=1e-10, atol=1e-12)


@jax.jit
def fast(function, x):
    return evaluate(function, x, True)[0]


def test_an_infinite_entry_does_not_spoil_a_derivative():
    def f(x, s):
        return jnp.exp(np.array([1.0, 2.0, 3.0]) @ stats.expon.logpdf(x - 0.1, scale=s))

    agree(f, 1.5, 3, [jax.grad, jax.jacfwd, jax.hessian])


def test_a_branch_on_an_argument_stays_a_branch():
    def f(x, a):
        total, b = jax.jit(lambda x, a: (x.sum(), a - 2))(x, a)
        return lax.cond(b > 0, lambda: jnp.sqrt(b * total), lambda: b * total)

    agree(f, 1.5, 3, [jax.grad])


def random_integrand(seed, slope):
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([3, 14]))
    w = rng.random(dim)
    maps = [
        lambda v, a: jnp.sin(v * a),
        lambda v, a: jax.nn.softplus(v - a),
        lambda v, a: jnp.where(v > 0.4, v * a, w),
        lambda v, a: jnp.cumsum(v)[::-1] / dim,
        lambda v, a: v / (1 + v @ v),
        lambda v, a: lax.scan(lambda c, y: (c * a[0] + y, c), 0.0, v)[1],
        lambda v, a: lax.cond(a[0] > 0, jnp.cos, jnp.log, v),
        jax.jit(lambda v, a: v - jnp.mean(v * a)),
    ]
    ends = [jnp.dot, lambda v, a: jnp.sum(a * v), lambda v, a: jnp.prod(1 + v / 9), lambda v, a: w @ v]
    chosen, (first, second) = rng.choice(len(maps), 3), rng.choice(len(ends), 2)

    def f(x, a):
        v = with_slope(slope)(x * a)
        for i in chosen:
            v = maps[i](v, a)
        return jnp.tanh(ends[first](v, a) / dim) + ends[second](v, a)

    return f, rng.uniform(0.1, 0.9, dim), dim


def test_random_integrands_agree_with_vmap_in_any_order():
    cases = [(seed, slope) for seed in range(4) for slope in (1.0, 2.0)]
    for i in np.random.default_rng(0).permutation(len(cases)):
        agree(*random_integrand(*cases[i]), [lambda mean: mean, jax.grad, jax.jacfwd])


def test_the_tangent_solve_of_a_root_is_part_of_the_key():
    for factor in (1.0, 2.0):

        def f(x, a, factor=factor):
            return lax.custom_root(lambda y: y - a, x[0], lambda _, y: a + 0 * y, lambda g, y: factor * y / g(1.0))

        assert jax.grad(lambda a, f=f: cn.average(f, NET, args=(a,)))(1.0) == factor


@pytest.mark.parametrize("rewrite", [unasserted, with_all_slopes, with_finite_slopes, with_grouped_steps])
def test_a_rewritten_function_keeps_its_own_rules(rewrite):
    for slope in (2.0, 3.0):

        def f(x, slope=slope):
            steps = lax.scan(lambda y, _: (y + 1, None), x[1], length=4)[0]
            return with_slope(slope)(x[0]) + jnp.sqrt(lax.stop_gradient(steps))

        assert jax.grad(lambda x, f=f: rewrite(traced(f))(x)[0])(jnp.ones(2))[0] == slope


def on_host(data):
    return cn.from_numpy(lambda x: data[-1] * x[:, 0])


def jitted(data):
    return jax.jit(lambda x: data[-1] * x[0] + 0 * (x[1] * data).sum())


def integrated(f, key):
    return cn.integrate(f, cn.Rule(NET), key=key).value


def searched(f, key):
    return cn.quad(f, 2, key=key, rtol=1e-2).value


def differentiated(f, key):
    return jax.grad(lambda a: cn.integrate(lambda x: a * f(x), cn.Rule(NET), key=key).value)(1.0)


@pytest.mark.parametrize(("make", "call"), [(on_host, integrated), (on_host, searched), (jitted, differentiated)])
def test_the_data_of_earlier_integrands_are_freed(make, call, key, monkeypatch):
    monkeypatch.setattr(caches, "MOST_ON_HOST" if make is on_host else "MOST_INTEGRANDS", 1)
    alive = []
    for scale in (2.0, 4.0):
        data = np.append(np.zeros(2**15), scale)
        alive.append(weakref.ref(data))
        assert call(make(data), key) == pytest.approx(scale / 2, rel=1e-2)
    del data
    while gc.collect():  # JAX's caches let go in turn.
        pass
    assert alive[0]() is None


def test_the_latest_integrands_keep_their_code(compilations, monkeypatch):
    monkeypatch.setattr(caches, "MOST_INTEGRANDS", 2)

    def compiles(scale):
        compilations.clear()
        cn.average(lambda x: scale * x[0], NET)
        return bool(compilations)

    assert list(map(compiles, [0.11, 0.12, 0.11, 0.13, 0.11, 0.12])) == [True, True, False, True, False, True]
