"""What `tune` and `quad` learn: rotations, peaks, singular faces and edges."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import gaussian_integrands, kinked_integrands, peaked_integrands
from scipy import special, stats
from support import keys

import cubnet_jax as cn

PEAKS = {problem.name: problem for problem in peaked_integrands.peaks()}
TRAPS = {problem.name: problem for problem in peaked_integrands.traps()}


def rmse(rule, problem):
    result = jax.jit(lambda: cn.integrate(problem.f, rule, key=keys(1, 9)[0], measure=problem.measure))()
    assert abs(result.value - problem.exact) <= 1.5 * result.error
    return np.sqrt(np.mean((result.estimates - problem.exact) ** 2))


def test_a_gaussian_expectation_in_a_bad_basis_gains_hundreds(key):
    problem = gaussian_integrands.average_price_squared(32)
    rule = cn.tune(problem.f, 32, 14, key=key, measure=problem.measure)
    assert (rule.net.dim, rule.net.m, type(rule.nodes.p)) == (32, 14, int)
    assert rmse(cn.Rule(cn.sobol(32, 14)), problem) > 300 * rmse(rule, problem)


@pytest.mark.slow
def test_a_tuned_rule_stays_true_and_differentiable_when_the_parameters_move(key):
    a = np.linspace(0.1, 0.3, 6)

    def call(a, variance, key):
        return cn.integrate(lambda z, a: jnp.exp(z @ a), rule, key=key, args=(a,), measure=cn.Normal(0.0, variance))

    rule = cn.tune(lambda z, a: jnp.exp(z @ a), 6, 10, key=key, args=(a,), measure=cn.Normal())
    slopes = jax.grad(lambda *moved: call(*moved, key).value, (0, 1))(a, 1.0)
    np.testing.assert_allclose(np.hstack(slopes), np.exp(a @ a / 2) * np.append(a, a @ a / 2), rtol=1e-6)
    batch = jax.jit(lambda b: jax.lax.map(lambda key: call(b, 1.5, key), keys(40)))
    for b in (1.2 * a, a[::-1], a * [1, -1, 2, 0, -3, 1]):
        results = batch(b)
        assert np.mean(abs(results.value - np.exp(0.75 * b @ b)) <= results.error) >= 0.88


def test_a_rotation_in_many_dimensions_has_low_rank(key):
    a = np.random.default_rng(0).normal(size=400) / 40
    result = cn.quad(lambda z: jnp.cos(z @ a), 400, key=key, measure=cn.Normal(), rtol=1e-7, max_evaluations=2**21)
    assert abs(result.value - np.exp(-a @ a / 2)) <= 1e-7
    assert max(leaf.size for leaf in jax.tree.leaves(result.rule.maps)) <= 400 * 32


@pytest.mark.parametrize(
    "name", ["two peaks", "constant and a peak", "product of Cauchy peaks", "product of `x**-0.7`", "curved ridge"]
)
@pytest.mark.slow
def test_quad_finds_where_the_integral_lives(name, key):
    result = cn.quad(PEAKS[name].f, PEAKS[name].dim, key=key, rtol=3e-4, max_evaluations=2**22, confidence=0.99)
    assert abs(result.value - 1) <= result.error
    assert any(word in result.rule.tuning.reason for word in ("peak", "singular"))


def test_a_peak_that_underflows_beside_a_slope_in_float32(x32, key):
    bell = peaked_integrands.bell(0.35, 0.01, 4)
    rule = cn.tune(lambda x: x[0] + bell(x), 4, 10, key=key)
    result = cn.integrate(lambda x: x[0] + bell(x), rule, key=key, confidence=0.99)
    assert abs(float(result.value) - 1.5) <= result.error < 2e-3
    other = cn.integrate(lambda x: jnp.sin(x).sum(), rule, key=key, confidence=0.99)
    assert abs(float(other.value) - 4 * (1 - np.cos(1))) <= other.error < 5e-3


def bell_at_ten(x):
    return jnp.exp(-jnp.sum((x - 10) ** 2) / 2) / (2 * np.pi)


@pytest.mark.parametrize(
    ("f", "dim", "measure", "exact"),
    [
        (TRAPS["shell in a wide box"].f, 3, cn.Box(-100, 100), 1.5),
        (TRAPS["arcsine"].f, 1, cn.Box(-1, 1), np.pi),
        (lambda x: 1 / (1 + x[0] ** 2), 1, cn.Box(-np.inf, np.inf), np.pi),
        (bell_at_ten, 2, cn.Box(-np.inf, np.inf), 1),
        (bell_at_ten, 2, cn.Box(-1e4, 1e4), 1),
    ],
    ids=["shell", "arcsine", "line", "plane", "wide box"],
)
@pytest.mark.slow
def test_real_domains(f, dim, measure, exact, key):
    result = cn.quad(f, dim, key=key, measure=measure, atol=1e-3, confidence=0.99)
    assert abs(result.value - exact) <= result.error <= 1e-3


def test_what_cannot_be_resolved_is_never_ok(key):
    problem = TRAPS["Cauchy over the normal density"]
    with warnings.catch_warnings(action="ignore"):
        result = cn.quad(problem.f, 1, key=key, measure=cn.Normal(), rtol=0.05, max_evaluations=2**22)
    assert not result.success or abs(result.value - np.pi) <= result.error
    assert abs(result.value - np.pi) < 0.3


def test_a_singular_face_that_float32_cannot_reach_enters_the_bound(x32, key):
    with pytest.warns(cn.IntegrationWarning):
        result = cn.quad(lambda x: (1 - x[0]) ** -0.6, 1, key=key, rtol=1e-4, max_evaluations=2**21)
    assert abs(float(result.value) - 2.5) <= result.error < 0.25


@pytest.mark.compiles_much
@pytest.mark.slow
def test_a_digital_has_the_right_delta_with_a_bound_and_a_call_the_right_gamma(key):
    def spot(z, s):
        return s * jnp.exp(0.03 + 0.2 * z[0])

    def payoffs(z, s):
        return jnp.stack([jnp.where(spot(z, s) > 100, 1.0, 0.0)])

    def call(z, s):
        return jnp.maximum(spot(z, s) - 100, 0)

    options = {"key": key, "args": (100.0,), "measure": cn.Normal()}
    with pytest.warns(cn.IntegrationWarning, match="edges=True"):
        lacking = cn.derivative(payoffs, cn.Rule(cn.sobol(1, 10)), **options)
    assert (lacking.status, lacking.error[0]) == (cn.Status.UNRESOLVED, np.inf)
    rule = cn.tune(call, 1, 12, edges=True, **options)
    delta = cn.derivative(payoffs, rule, **options)
    assert abs(delta.value[0] - stats.norm.pdf(0.15) / 20) <= delta.error[0] < 1e-6
    for s in (50.0, 250.0):  # The edge moves by several standard deviations.
        moved = cn.derivative(payoffs, rule, **options | {"args": (s,)})
        exact = stats.norm.pdf(np.log(s / 100) / 0.2 + 0.15) / (0.2 * s)
        assert abs(moved.value[0] - exact) <= moved.error[0] < 1e-10 * exact
    gamma = jax.hessian(lambda s: cn.integrate(call, rule, **options | {"args": (s,)}).value)(100.0)
    assert gamma == pytest.approx(np.exp(0.05) * stats.norm.pdf(0.35) / 20, abs=1e-6)


@pytest.mark.slow
def test_an_orthant_probability_and_its_derivative(key):
    options = {"key": key, "args": (0.0,), "measure": cn.Normal()}
    result = cn.quad(kinked_integrands.orthant, 5, atol=1e-6, max_evaluations=2**22, **options)
    assert abs(result.value - 1 / 6) <= 1e-6
    slope = jax.grad(lambda b: cn.integrate(kinked_integrands.orthant, result.rule, **options | {"args": (b,)}).value)(
        0.0
    )
    assert slope == pytest.approx(0.2986834, abs=1e-5)


@pytest.mark.compiles_much
def test_a_call_six_deviations_out_of_the_money(key):
    def call(z):
        return jnp.maximum(jnp.exp(0.2 * z[0]) - np.exp(1.2), 0)

    result, exact = cn.quad(call, 1, key=key, measure=cn.Normal(), rtol=1e-3), kinked_integrands.far_call_price()
    assert result.value == pytest.approx(exact, rel=1e-3, abs=0)
    # With enough points only rounding is left, and the payoff's cancellation magnifies it.
    fine = cn.integrate(call, cn.tune(call, 1, 14, key=key, measure=cn.Normal()), key=key, measure=cn.Normal())
    assert abs(fine.value - exact) <= fine.error < 1e-13 * exact


def test_nodes_do_not_step_over_peaks_that_plain_points_hit(key):
    problem = PEAKS["normal peak, width 0.07"]
    rule = cn.tune(problem.f, 4, 16, key=key)
    assert rmse(rule, problem) < 1e-4


def test_nodes_are_kept_off_a_singular_corner(key):
    problem = TRAPS["corner singularity"]
    with warnings.catch_warnings(action="ignore"):
        result = cn.quad(problem.f, 2, key=key, rtol=0.05, max_evaluations=2**21)
        own = cn.integrate(problem.f, cn.Rule(cn.sobol(2, 12), cn.kuperberg_nodes(6)), key=key)
    assert all(not one.success or abs(one.value - problem.exact) <= one.error for one in (result, own))
    assert result.success


def test_nodes_serve_a_derivative_along_an_axis_that_the_value_ignores(key):
    def f(z, a):
        return jnp.exp(z[0] / 2) + a * jnp.cos(2 * z[1])

    options = {"key": key, "measure": cn.Normal()}
    rule = cn.tune(f, 2, 10, args=(0.0,), **options)
    slope = jax.grad(lambda a: cn.integrate(f, rule, args=(a,), **options).value)(0.0)
    assert slope == pytest.approx(np.exp(-2), abs=1e-5)


@pytest.mark.compiles_much
def test_switches_without_a_forward_derivative_do_no_harm(key):
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))

    def f(x, model):
        y = jax.lax.while_loop(lambda y: y[1] < 1, lambda y: (square(y[0]), y[1] + 1), (x[0], 0))[0]
        return jnp.where(y > 0.25, 1.0, 0.0) + model["act"](square(model["weight"] * x[0]))

    model = {"weight": 3.0, "act": jnp.negative}
    assert cn.quad(f, 1, key=key, args=(model,), atol=1e-4).value == pytest.approx(-2.5, abs=1e-4)
    slope = cn.derivative(
        lambda x, m: m["act"](square(m["weight"] * x[0])), cn.Rule(cn.sobol(1, 8)), key=key, args=(model,)
    )
    assert abs(slope.value["weight"] + 2) <= slope.error["weight"]


@pytest.mark.compiles_much
def test_a_rare_loss_beside_a_background(key):
    def f(z, slope):
        return 1 + slope * z[0] + 1e6 * jnp.maximum(z[1] - 5, 0)

    for slope in (0.0, 1.0):
        result = cn.quad(f, 2, key=key, args=(slope,), measure=cn.Normal(), rtol=1e-3, max_evaluations=2**21)
        assert result.success
        assert result.value == pytest.approx(1 + 1e6 * (stats.norm.pdf(5) - 5 * stats.norm.sf(5)), rel=1e-3)


def test_the_bound_allows_for_rounding_on_a_peak_a_few_hundred_floats_wide(x32, key):
    def f(x):
        return jax.scipy.stats.norm.pdf(x[0], 0.5001, 2e-5)

    result = cn.quad(f, 1, key=key, rtol=1e-2)
    assert abs(result.value - 1) <= result.error
    rule = cn.Rule(cn.sobol(1, 16))._replace(maps=result.rule.maps)
    fine = jax.jit(lambda rule: cn.integrate(f, rule, key=key))(rule)
    assert abs(fine.value - 1) <= fine.error < 1e-3


@pytest.mark.compiles_much
def test_a_posterior_whose_tails_no_normal_component_holds():
    posterior = cn.Posterior(lambda p: 3 * jnp.log(p[0]) + 9997 * jnp.log1p(-p[0]) + 500 * jnp.log(p[1]))
    result = cn.quad(lambda p: p, 2, key=jax.random.key(5), measure=posterior, rtol=1e-4, max_evaluations=2**22)
    assert result.success
    np.testing.assert_allclose(result.value, [4 / 10002, 501 / 502], rtol=1e-4)
    assert result.log_evidence == pytest.approx(special.betaln(4, 9998) - np.log(501), abs=1e-4)


def test_a_peak_that_is_a_product_is_left_constant(key):
    centres, widths = np.array([0.3, 0.45, 0.6, 0.7]), np.array([0.02, 0.05, 0.01, 0.03])
    result = cn.quad(lambda x: jnp.prod(1 / jnp.cosh((x - centres) / widths) ** 2), 4, key=key, rtol=1e-7)
    exact = np.prod(widths * (np.tanh((1 - centres) / widths) + np.tanh(centres / widths)))
    assert abs(result.value - exact) <= 2 * result.error
    assert result.evaluations < 2**18


def test_the_misfit_of_a_stretch_is_not_taken_for_a_heavy_tail():
    data = np.linspace(-1.7, 1.9, 6)

    def log_likelihood(z):
        return jnp.sum(jax.scipy.stats.norm.logpdf(data, z, 0.05))

    for key in keys(3):
        result = cn.quad(log_likelihood, 6, key=key, measure=cn.Normal(), log=True, rtol=1e-4, max_evaluations=2**19)
        assert abs(result.value - stats.norm.logpdf(data, 0, np.hypot(1, 0.05)).sum()) <= 2 * result.error
        assert result.evaluations < 2**18


@pytest.mark.slow
def test_a_stretch_does_not_end_where_f_overflows(x32, key):
    def f(z):
        return jnp.exp(z[0] ** 2 / 2) / (1 + z[0] ** 2) ** 0.75

    with pytest.warns(cn.IntegrationWarning):  # a fifth of it lies beyond
        cn.quad(f, 1, key=key, measure=cn.Normal(), rtol=0.1, max_evaluations=2**17)
