"""Each derivative of `quad` is an integral that meets the tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn


def wave(x, a):
    return jnp.cos(x @ a)


def wave_integral(a):
    return jnp.cos(a.sum() / 2) * jnp.prod(jnp.sinc(a / (2 * np.pi)))


def test_a_sweep_of_gradients_meets_the_tolerance_and_exports(key):
    many = np.random.default_rng(0).uniform(0.2, 3, (20, 3))
    sweep = jax.jit(jax.vmap(jax.grad(lambda a: cn.quad(wave, 3, key=key, args=(a,), rtol=1e-8).value)))
    exported = jax.export.export(sweep, platforms=("cpu", "cuda", "tpu"))(many)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(many), jax.vmap(jax.grad(wave_integral))(many), rtol=1e-8)


@pytest.mark.slow
def test_where_f_is_constant_its_derivative_is_not(key):
    def value(a):
        return cn.quad(lambda x: jnp.exp(a * jnp.cos(20 * x[0] * x[1])), 2, key=key, rtol=1e-9).value

    np.testing.assert_allclose(jax.jvp(value, (0.0,), (1.0,))[1], special.sici(20)[0] / 20, rtol=1e-9)


@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))])
@pytest.mark.slow
def test_second_derivatives_of_a_logarithm_in_the_measure(key, second):
    def cumulant(p):
        measure = cn.Normal(p[0], p[1] ** 2)
        return cn.quad(lambda z: p[2] * z[0], 1, key=key, measure=measure, log=True, rtol=1e-9).value

    p = np.array([0.3, 0.8, 1.2])
    exact = jax.hessian(lambda p: p[0] * p[2] + (p[1] * p[2]) ** 2 / 2)(p)
    np.testing.assert_allclose(jax.jit(second(cumulant))(p), exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_a_posterior_mean_and_its_evidence(key, log):
    def both(y):
        posterior = cn.Posterior(lambda z: -((z[0] - y) ** 2) / 2, cn.Normal())
        result = cn.quad(lambda z: z[0], 1, key=key, measure=posterior, log=log, rtol=1e-9)
        return result.value + 10 * result.log_evidence

    np.testing.assert_allclose(jax.jit(jax.grad(both))(2.0), 0.5 - 10, rtol=1e-8)


def test_a_rule_for_reverse_mode_alone_and_the_estimates(key):
    @jax.custom_vjp
    def square(y):
        return y**2

    square.defvjp(lambda y: (y**2, y), lambda y, ct: (2 * y * ct,))

    def total(a):
        result = cn.quad(lambda x: square(a * jnp.abs(x[0] - 0.5)), 1, key=key, rtol=1e-5, replicates=4)
        return result.value + result.estimates[1]

    np.testing.assert_allclose(jax.jit(jax.grad(total))(3.0), 2 * 6 / 12, rtol=1e-4)


def test_a_small_cotangent_does_not_loosen_atol(key):
    def value(a):
        return 1e-8 * cn.quad(lambda x: a * jnp.abs(jnp.sin(9 * x[0] * x[1])), 2, key=key, atol=1e-5).value

    value, slope = jax.jit(jax.value_and_grad(value))(1e-6)
    u = stats.qmc.Sobol(2, seed=0).random_base2(22)
    assert abs(1e8 * slope - np.abs(np.sin(9 * u.prod(1))).mean()) <= 2e-5


def test_a_moving_jump_warns_and_a_moving_kink_does_not(key):
    def slope(f):
        return jax.grad(lambda a: cn.quad(f, 1, key=key, args=(a,), rtol=1e-4, max_evaluations=2**20).value)(0.3)

    np.testing.assert_allclose(slope(lambda x, a: jnp.maximum(x[0] - a, 0)), -0.7, rtol=2e-4)
    with pytest.warns(cn.IntegrationWarning, match="jump that moves"):
        slope(lambda x, a: jnp.where(x[0] > a, 1.0, 0.0))


def test_a_derivative_that_falls_short_warns_outside_jit(key):
    def value(a):
        return cn.quad(lambda x: 1 + a * jnp.abs(x[0] - x[1]), 2, key=key, rtol=1e-9, max_evaluations=2**13).value

    with pytest.warns(cn.IntegrationWarning, match="derivative.*missed the tolerance"):
        np.testing.assert_allclose(jax.grad(value)(1e-9), 1 / 3, rtol=1e-2)


def test_a_derivative_that_has_no_bound_is_nan(key):
    def value(a):
        result = cn.quad(lambda x: jnp.sin(a / x[0]), 1, key=key, atol=1e-3, max_evaluations=2**16)
        return result.value, result.success

    slope, success = jax.jit(jax.grad(value, has_aux=True))(0.0)
    assert success and np.isnan(slope)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget(key):
    def held(budget):
        slope = jax.grad(lambda a: cn.quad(jnp.abs, 1, key=key, measure=cn.Box(0, a), max_evaluations=budget).value[0])
        return jax.jit(slope).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert held(2**36) < 1.2 * held(2**24)


@pytest.mark.slow
def test_a_heavy_tail_whose_bound_falls_far_below_atol_does_not_make_a_gradient_nan(key):
    def integral(a):
        def f(x):
            return a[0] + 5e-4 * a[1] * abs(x[0] - x[1]) ** -0.5

        return cn.quad(f, 2, key=key, atol=1e-3, max_evaluations=2**18).value

    np.testing.assert_allclose(jax.jit(jax.grad(integral))(jnp.array([1.0, 0.0])), [1, 5e-4 * 8 / 3], atol=1e-4)
