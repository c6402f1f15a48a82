import corpus
import jax.numpy as jnp
import numpy as np
import pytest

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
    result = cn.multilevel(family.level, key=key, args=args, atol=3e-3)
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


def test_refusals(key):
    with pytest.raises(TypeError, match=r"level\(0\) must return"):
        cn.multilevel(lambda number: np.sum, key=key)
    with pytest.raises(ValueError, match="cost"):
        cn.multilevel(series(float), key=key, cost=float)
    with pytest.raises(ValueError, match="max_level"):
        cn.multilevel(series(float), key=key, max_level=2)
