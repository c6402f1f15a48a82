"""Integrands that call diffrax, Equinox or a loop of their own."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special

import cubnet_jax as cn
from cubnet_jax._engine.integrand import trace
from cubnet_jax._tracing import calls_host, layout, probed, switches

RULE = cn.Rule(cn.sobol(1, 8))
ADAPTIVE = diffrax.PIDController(rtol=1e-10, atol=1e-10)


@pytest.fixture(autouse=True)
def _as_diffrax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


def decay(rate, solver=None, **options):
    """Euler's method gives ``(1 - rate / 4)**4``."""
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, solver or diffrax.Euler(), 0.0, 1.0, 0.25, 1.0, rate, **options).ys[-1]


def adaptive_decay(rate):
    return decay(rate, diffrax.Tsit5(), stepsize_controller=ADAPTIVE)


def loose_root(c):
    """By an iteration that stops early, and so leaves small steps."""
    return lax.while_loop(lambda y: abs(y * y - c) > 1e-4, lambda y: y - (y * y - c) / 4, jnp.ones_like(c))


def traced(f):
    return trace(f, 1, np.dtype(float), (0.7,), None).traced


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": diffrax.Heun(), "saveat": diffrax.SaveAt(ts=[0.3, 0.9])},
        {"adjoint": diffrax.ForwardMode()},
    ],
    ids=["euler", "interpolated", "forward"],
)
def test_fixed_steps_make_no_edge(options):
    own = traced(lambda x, a: decay(a * x[0], **options))
    assert own.program.smooth and not calls_host(own)
    static = layout(probed(own))
    assert static.groups == static.hidden == ()


def test_a_kink_behind_fixed_steps_can_be_followed():
    own = traced(lambda x, a: jnp.maximum(decay(a * x[0]) - 0.5, 0))
    assert layout(own).count == 1 and not layout(own).hidden
    value, slope = jax.jvp(lambda x: switches(own, x)[0], (jnp.array([0.4]),), (jnp.ones(1),))
    np.testing.assert_allclose([value, slope], [0.93**4 - 0.5, -0.7 * 0.93**3])


def test_a_jump_inside_fixed_steps_is_still_seen():
    def f(x, a):
        term = diffrax.ODETerm(lambda t, y, _: jnp.where(y > a, 1.0, 0.0))
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.25, x[0]).ys[0]

    own = traced(f)
    assert own.program.may_jump and any(group.jumps and group.inputs for group in layout(own).hidden)


@pytest.mark.slow
def test_the_derivative_through_fixed_steps_has_a_bound(key):
    result = cn.derivative(lambda x, a: decay(a * x[0]), RULE, key=key, args=(0.7,))
    exact = integrate.quad(lambda x: -x * (1 - 0.7 * x / 4) ** 3, 0, 1)[0]
    assert abs(result.value - exact) <= result.error < 1e-4


def test_an_assertion_costs_no_evaluations(key):
    def f(x):
        return jnp.exp(x[0])

    # The default method sizes its first trial by the operations of f, to which an assertion adds a few.
    both = f, lambda x: f(eqx.error_if(x, x[0] < 0, "negative"))
    plain, checked = (cn.quad(g, 1, key=key, rtol=1e-6, method="search") for g in both)
    assert cn.quad(both[1], 1, key=key, rtol=1e-6).rule.grid is not None  # which only a smooth f gets
    assert checked.evaluations == plain.evaluations and abs(checked.value - np.expm1(1)) <= checked.error


def test_an_assertion_that_fails_still_raises(key):
    with pytest.raises(Exception, match="too large"):
        cn.integrate(lambda x: eqx.error_if(x[0], x[0] > 0.5, "too large"), RULE, key=key).value.block_until_ready()


@pytest.mark.slow
def test_an_assertion_is_not_tripped_by_the_look_for_moving_edges(key):
    def f(x, a):  # Both overruling the comparison and nudging a would fail it.
        y = jnp.where(x[0] < a, a - x[0], 0)
        return eqx.error_if(y, (y < 0) | (a > 0.7), "impossible") ** 2

    result = cn.derivative(f, RULE, key=key, args=(0.7,))
    assert abs(result.value - 0.49) <= result.error < 1e-3


def test_an_adaptive_solver_is_smooth_only_by_the_users_word():
    assert traced(lambda x, a: adaptive_decay(a * x[0])).program.may_jump
    assert traced(lambda x, a: cn.assume_smooth(adaptive_decay)(a * x[0])).program.smooth


def test_edges_before_and_after_a_smooth_part_are_kept():
    root = cn.assume_smooth(loose_root)
    before, after = traced(lambda x, a: root(1 + abs(x[0] - a))), traced(lambda x, a: root(1 + x[0]) > 2 * a)
    assert not before.program.smooth and not before.program.may_jump and after.program.may_jump
    assert [(layout(own).count, layout(own).hidden) for own in (before, after)] == [(1, ()), (1, ())]


def test_a_suspected_jump_is_called_so_and_the_way_out_works(key):
    def slope(root):
        return jax.jacfwd(lambda a: cn.integrate(lambda x: root(1 + a * x[0]), RULE, key=key).value)(1.0)

    with pytest.warns(cn.IntegrationWarning, match="only suspected.*assume_smooth"):
        slope(loose_root)
    assert abs(slope(cn.assume_smooth(loose_root)) - (2 - 2**0.5) / 3) < 1e-3


def test_assume_smooth_passes_on_what_is_no_array():
    @cn.assume_smooth
    def g(x, name, *, power):
        return {"name": name.upper(), "y": x**power, "none": None}

    def f(x):
        out = g(x, "a", power=2)
        assert out["name"] == "A" and out["none"] is None
        return out["y"]

    assert f(3.0) == 9 and jax.jit(jax.grad(f))(3.0) == 6 and jax.vmap(f)(jnp.arange(3.0)).tolist() == [0, 1, 4]
    with pytest.raises(TypeError, match="g must be a function"):
        cn.assume_smooth(jnp.ones(2))


@pytest.mark.slow
def test_an_adaptive_solver_gets_a_grid_and_a_gradient(key):
    def mean(a):
        result = cn.quad(lambda x: cn.assume_smooth(adaptive_decay)(a * x[0]), 1, key=key, rtol=1e-8)
        return result.value, result.evaluations

    (value, evaluations), slope = jax.value_and_grad(mean, has_aux=True)(0.7)
    exact = special.exprel(-0.7)
    np.testing.assert_allclose([value, slope], [exact, (np.exp(-0.7) - exact) / 0.7], rtol=1e-8)
    assert evaluations < 5000
