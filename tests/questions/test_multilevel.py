import corpus
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._questions.levels.remainder import remainder

LEVELS = np.arange(1.0, 7)


def series(term, calls=None):
    """Corrections with the means ``term(l)``. One host function serves all levels, so it is compiled once."""

    def g(u, mean, noise):
        if calls is not None:
            calls.append(len(u))
        return np.multiply.outer(mean + noise * (u[:, 0] - 0.5), [1, -2])

    f = cn.from_numpy(g, smooth=True, like=np.zeros(2))
    return lambda number: (lambda u: f(u, jnp.asarray(term(number)), jnp.asarray(4.0**-number)), 1, None)


@pytest.mark.parametrize(
    "term",
    [
        lambda k: 2**-k,
        lambda k: (-2) ** -k,
        lambda k: (0.5 + 0.1j) ** k,
        lambda k: 2 ** (-k / 2),
        lambda k: 2**-k - 64 * 4**-k,  # it changes sign at 6
        lambda k: 2**-k + 3000 * 8**-k,
    ],
)
def test_the_remainder_covers_the_tail(term):
    terms = term(np.arange(1.0, 200))
    for count in range(4, 14):
        found = remainder(terms[:count, None], np.zeros((count, 1)), np.zeros(1))
        assert abs(terms[count:].sum() - found.value[0]) < found.error[0], count
    assert found.error[0] < 10 * abs(terms[count:].sum())


def test_corrections_that_are_noise_have_a_remainder_and_constant_ones_none():
    values = np.stack([1e-3 * np.cos(LEVELS), np.ones(6)], 1)
    bound = remainder(values, np.full((6, 2), 1e-3), np.zeros(2)).error
    assert bound[0] < 4e-3 and bound[1] == np.inf


@pytest.mark.slow
def test_a_payoff(key):
    family, args = corpus.named("levels-asian")(2), (0.3, 1.0)
    result = cn.multilevel(family.level, key=key, args=args, atol=3e-3, confidence=0.999)
    assert result.success and abs(result.value - family.exact(*args)) <= result.error <= 3e-3
    assert np.isclose(result.estimates.mean(), result.value)


def test_several_outputs_and_the_count(key):
    calls = []
    result = cn.multilevel(series(lambda k: 4.0**-k, calls), key=key, rtol=0.02)
    exact = np.array([4, -8]) / 3
    assert (
        result.success and np.all(abs(result.value - exact) <= result.error) and np.all(result.error < abs(exact) / 50)
    )
    assert np.all(abs(result.value - exact) < abs(sum(one.value for one in result.levels) - exact) / 4)
    assert result.evaluations == sum(calls) == sum(one.evaluations for one in result.levels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "status", "message"),
    [
        (lambda k: 1.0, cn.Status.UNRESOLVED, "do not shrink"),
        (lambda k: 2.0**-k, cn.Status.BUDGET_EXHAUSTED, "max_level"),
        (lambda k: np.nan if k == 1 else 1.0, cn.Status.NONFINITE, "At level 1"),
    ],
    ids=["stalled", "too coarse", "NaN"],
)
def test_failures_are_said(key, term, status, message):
    with pytest.warns(cn.IntegrationWarning, match=message):
        result = cn.multilevel(series(term), key=key, atol=1e-2, max_level=3)
    assert result.status == status
    assert np.all(result.error >= (abs(result.value - np.array([2.0, -4.0])) if message == "max_level" else np.inf))


def digital(notional, strike, drift):
    """The strike of level l is off by ``drift / 2**l``."""
    f = cn.from_numpy(lambda z, fine, coarse: notional * ((z[:, 0] > fine) & (z[:, 0] <= coarse)), like=0.0)

    def level(number):
        ends = strike + drift / 2**number, strike + 2 * drift / 2**number if number else np.inf
        return lambda z: f(z, *map(jnp.asarray, ends)), 1, cn.Normal()

    return level


def test_corrections_that_no_point_meets_are_bounded_in_the_units_of_f(key):
    result = cn.multilevel(digital(1e6, 0.5, 2e-4), key=key, atol=3e4)
    assert result.success and abs(result.value - 1e6 * stats.norm.sf(0.5)) <= result.error <= 3e4
    for number, one in enumerate(result.levels[1:], 1):
        assert one.value == 0 and one.error > 1e6 * stats.norm.pdf(0.5) * 2e-4 / 2**number


def test_a_budget_that_ends_early_has_refined_the_coarsest_level(key):
    with pytest.warns(cn.IntegrationWarning):
        result = cn.multilevel(digital(1.0, 0.5, 0.1), key=key, atol=1e-5, max_evaluations=2**16)
    assert abs(result.value - stats.norm.sf(0.5)) <= result.error and result.levels[0].evaluations > 2**12


def test_a_payoff_that_no_point_meets_is_said(key):
    with pytest.warns(cn.IntegrationWarning, match="zero at every point"):
        result = cn.multilevel(digital(1e9, 6.0, 1.0), key=key, atol=0.5)
    assert result.status == cn.Status.ALL_ZERO


def test_refusals(key):
    with pytest.raises(TypeError, match=r"level\(0\) must return"):
        cn.multilevel(lambda number: np.sum, key=key)
    with pytest.raises(ValueError, match="cost"):
        cn.multilevel(series(float), key=key, cost=float)
    with pytest.raises(ValueError, match="max_level"):
        cn.multilevel(series(float), key=key, max_level=2)


def midpoint_sums(g):
    """The corrections of the midpoint rule for g, with steps that halve."""

    def level(number):
        fine, coarse = (g((np.arange(n) + 0.5) / n).mean() if n else 0 for n in (2**number, 2**number // 2))
        return jax.tree_util.Partial(lambda mean, u: 2 * mean * u[0], jnp.asarray(fine - coarse)), 1, None

    return level


@pytest.mark.parametrize(
    ("g", "exact"),
    [
        (lambda t: 1.0 + (t > 0.97), 1.03),
        (lambda t: 1.0 + (t > 0.52), 1.48),
        (lambda t: 0.1 + 0.7 * t + (t > 0.99), 0.46),
        (lambda t: 1.0 * (t > 0.97), 0.03),
    ],
    ids=["from the start", "after one that is not", "but for rounding", "with level 0"],
)
def test_corrections_of_zero_are_no_convergence(key, g, exact):
    result = cn.multilevel(midpoint_sums(g), key=key, atol=0.01)
    assert result.success and abs(result.value - exact) <= result.error <= 0.01


@pytest.mark.parametrize(
    ("height", "status", "message"),
    [(1.0, cn.Status.BUDGET_EXHAUSTED, "step over a jump"), (0.0, cn.Status.ALL_ZERO, "At every level")],
)
def test_a_jump_that_no_level_meets_is_said(key, height, status, message):
    with pytest.warns(cn.IntegrationWarning, match=message):
        result = cn.multilevel(midpoint_sums(lambda t: height + (t > 0.99)), key=key, max_level=4)
    assert result.status == status and result.error > 0.01


def test_corrections_that_fall_quickly_to_rounding_have_converged(key):
    result = cn.multilevel(midpoint_sums(lambda t: np.exp(np.sin(2 * np.pi * t + 0.3))), key=key, rtol=1e-9)
    assert result.success and abs(result.value - np.i0(1)) <= result.error and len(result.levels) <= 8
