"""Normal laws in a box, against closed forms and integrals over one factor."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.boxes import FactorBox, random_box
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._base import truncated
from cubnet_jax._maps.cascade import Cascade

RULE = cn.Rule(cn.sobol(3, 8))
INF = np.full(3, np.inf)


def log_probability(box, key):
    return cn.integrate(lambda x: 0.0, RULE, key=key, measure=cn.Within(cn.Normal(0.0, box.cov), *box[:2]), log=True)


def test_a_draw_has_its_rank_and_its_weight(precision):
    lower = np.array([-1, 0, -1e6, 3, 9, 27, -70, 0.5], precision)
    upper = lower + np.array([3, 1e6, 1e6, 2, 1, 3, 10, 0.125], precision)
    z, tilt = np.linspace(-2, 2, 8, dtype=precision), np.linspace(1, -1, 8, dtype=precision)
    y, log_weight = truncated.draw(z, truncated.Interval(lower, upper, upper - lower), tilt)
    law = stats.truncnorm(lower.astype(float) - tilt, upper.astype(float) - tilt, loc=tilt.astype(float))
    exact, tolerance = law.ppf(special.ndtr(z.astype(float))), 50 * np.finfo(precision).eps
    np.testing.assert_allclose(y, exact, tolerance, tolerance)
    np.testing.assert_allclose(log_weight, stats.norm.logpdf(exact) - law.logpdf(exact), tolerance, tolerance)


def test_a_narrow_interval_keeps_its_digits():
    start, width = np.array([0.5, -30.0]), np.full(2, 1e-11)
    found = truncated.log_mass_and_mean(truncated.Interval(start, start + width, width))
    np.testing.assert_allclose(found, [stats.norm.logpdf(start + width / 2) + np.log(width), start + width / 2], 1e-14)


@pytest.mark.parametrize("kind", ["orthant", "two-sided", "narrow", "tail"])
def test_the_probability_is_within_a_small_bound(kind, key):
    box = random_box(kind, 3, np.random.default_rng(0))
    result = log_probability(box, key)
    assert abs(result.value - box.log_probability()) <= result.error < 2e-3


def test_the_bound_allows_for_a_limit_that_no_point_feels(key):
    box = FactorBox(-INF, np.array([0.0, 5.0, np.inf]), np.array([1, -1, 0.5]) * 0.99999)
    result = log_probability(box, key)
    assert result.stderr < 1e-12 and 1e-7 < abs(result.value - box.log_probability()) <= result.error < 1e-4


def test_the_bound_allows_for_the_rounding_of_a_tiny_weight(key):
    result = cn.integrate(lambda x: 1.0, RULE, key=key, measure=cn.Within(cn.Normal(0.0, 1.7), upper=-24.3))
    exact = special.ndtr(-24.3 / 1.7**0.5) ** 3
    assert 100 * np.finfo(float).eps < result.error / exact < 1e-12 and abs(result.value - exact) <= result.error


def test_the_tilt_reaches_a_box_that_a_nearly_singular_law_hardly_meets(key):
    box = FactorBox(-INF, np.array([-0.1086, 0.7366, 0.0767]), np.array([-0.99999681, 0.99998665, 0.99999993]))
    result = log_probability(box, key)
    assert abs(result.value - box.log_probability()) <= result.error < 2e-3


def test_a_box_that_is_nearly_sure_has_no_heavy_tail(key):
    box = FactorBox(-INF, np.array([4.5, 4.8, 5.0]), np.full(3, 0.7))
    result = log_probability(box, key)
    assert result.success and abs(result.value - box.log_probability()) <= result.error < 1e-4


def test_f_gets_its_point_in_the_users_order_and_inside_the_box(key):
    mean, lower, upper = np.array([1.0, -2, 0]), np.array([-np.inf, -3, 2]), np.array([np.inf, 0, 2.5])
    measure, scales = cn.Within(cn.Normal(mean, np.diag([4.0, 1, 9])), lower, upper), np.array([2, 1, 3])
    result = cn.integrate(lambda x: jnp.append(x, 1.0), RULE, key=key, measure=pickle.loads(pickle.dumps(measure)))
    exact = stats.truncnorm((lower - mean) / scales, (upper - mean) / scales, mean, scales).mean()
    np.testing.assert_allclose(result.value[:3] / result.value[3], exact, atol=3e-3)


def test_an_empty_box_gives_zero_whatever_f_is_outside_it(key):
    measure = cn.Within(cn.Normal(0.0, np.eye(3)), 1.0, [2.0, 0.0, 3.0])
    result = cn.integrate(lambda x: jnp.log(x[0]), RULE, key=key, measure=measure)
    assert result.value == 0 and result.error == 0 and result.success


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cn.Within(cn.Box(0, 1)), "measure must be a Normal or a Brownian"),
        (lambda: cn.Within(cn.Normal(0.0, np.ones((2, 2)))), "cov is singular"),
        (lambda: cn.Within(cn.Normal(0.0, [1.0, 0.0])), "cov is singular"),
        (lambda: cn.Within(cn.Brownian([0.0, 1.0])), "the time 0"),
        (lambda: cn.Within(cn.Normal(np.zeros(3)), upper=np.ones(2)), r"upper has shape \(2,\)"),
        (lambda: cn.Within(cn.Normal(), np.nan), "lower must be a number"),
        (lambda: cn.Within(cn.Normal(), np.zeros(2)).cube_map(3), "Use a net of dimension 2"),
        (lambda: cn.normal_probability(0, 1, key=jax.random.key(0), rtol=-1.0), "rtol must be"),
        (lambda: cn.normal_probability(0, 1, key=jax.random.key(0), log=1), "log must be True or False"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_cascade_stays_finite_where_a_probability_rounds_to_one():
    cascade = Cascade._build(owners=np.arange(2), inner=-np.ones(2), count=2, steps=1)

    def spread(limit):
        prepared = cascade.prepare(lambda x: x - limit, 2, float)
        return prepared.place(jnp.array([9.0, -9.0]), lambda x: x - limit)[:2]

    (points, weights), slopes = jax.jit(lambda limit: jax.jvp(spread, (limit,), (1.0,)))(10.0)
    assert all(np.isfinite(part).all() for part in (points, *slopes)) and abs(weights.sum() - 1) < 1e-15


@pytest.mark.slow
def test_correlated_paths_stay_below_zero_as_often_as_sheppard_says(key):
    upper = [[0.0, np.inf], [np.inf, 0.0]]  # the first path at time 1, and the second at time 4
    measure = cn.Within(cn.Brownian([1.0, 4.0], cov=[[1.0, 0.8], [0.8, 1.0]]), upper=upper)
    result = cn.integrate(lambda w: (w[0, 0] < 0) & (w[1, 1] < 0), cn.Rule(cn.sobol(4, 8)), key=key, measure=measure)
    assert abs(result.value - 1 / 4 - np.arcsin(0.4) / (2 * np.pi)) <= result.error < 1e-3


@pytest.mark.slow
def test_two_derivatives_are_right_at_an_orthant_and_at_a_log_of_minus_2000_in_float32(x32, key):
    def ours(limit, rho):
        measure = cn.Within(cn.Normal(0.0, rho + (1 - rho) * jnp.eye(3)), upper=limit)
        return cn.integrate(lambda x: 0.0, RULE, key=key, measure=measure, log=True, replicates=8).value

    def along(t, limit, rho):
        return jax.jvp(lambda t: ours(limit + t, rho + t / 10), (t,), (1.0,))

    series = jax.jit(lambda *at: jax.jvp(lambda t: along(t, *at), (0.0,), (1.0,)))
    for limit, rho in (0.0, 0.9), (-46.0, 0.3):
        (value, slope), (_, curvature) = series(limit, rho)
        boxes = [FactorBox(-INF, np.full(3, limit + t), np.full(3, (rho + t / 10) ** 0.5)) for t in (-1e-3, 0, 1e-3)]
        low, exact, high = (box.log_probability() for box in boxes)
        assert abs(value - exact) < 2e-3
        np.testing.assert_allclose([slope, curvature], [(high - low) / 2e-3, (high + low - 2 * exact) / 1e-6], 1e-2)


@pytest.mark.slow
def test_a_batch_of_probabilities_has_gradients_beside_a_limit_that_is_never_reached(key):
    box = FactorBox(np.full(8, -np.inf), np.r_[6, np.inf, np.linspace(0, 1, 6)], 0.6**0.5 * (-1.0) ** np.arange(8))

    def probability(upper):
        result = cn.normal_probability(-9.0, upper, cov=box.cov, key=key, rtol=1e-2, max_evaluations=4000)
        return result.value, result

    slopes, result = jax.vmap(jax.grad(probability, has_aux=True))(np.stack([box.upper, box.upper - 10]))
    moves = 1e-5 * np.eye(8)
    exact, *moved = np.exp([box._replace(upper=box.upper + h).log_probability() for h in (0, *moves, *-moves)])
    assert result.success.all() and abs(result.value[0] - exact) <= result.error[0] <= 1e-2 * exact
    np.testing.assert_allclose(slopes[0], np.subtract(moved[:8], moved[8:]) / 2e-5, atol=1e-2 * exact)
    assert result.value[1] == result.error[1] == 0 and not slopes[1].any()  # an empty box
