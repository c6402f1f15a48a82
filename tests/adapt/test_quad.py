import sys

import integrands
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import keys

import cubnet_jax as cn
from cubnet_jax import _paper


def kink(x):
    return jnp.abs(x[0] - x[1])


def test_eleven_digits_in_fifty_dimensions(key):
    result = cn.quad(_paper.INTEGRANDS["f_2"], 50, key=key, rtol=1e-11)
    assert result.success
    assert max(abs(result.value - _paper.EXACT["f_2"]), result.error) <= 1e-11 * result.value
    assert result.evaluations > result.rule.tuning.evaluations + (32 << result.rule.net.m)
    assert cn.integrate(_paper.INTEGRANDS["f_2"], result.rule, key=key).error < 3 * result.error


def test_the_tolerance_is_met_when_it_says_so():
    met = []
    for problem, rtol in [(integrands.genz(3)[2], 3e-7), (integrands.lognormal(3), 1e-4)]:
        for key in keys(30):
            result = cn.quad(problem.f, 3, key=key, rtol=rtol)
            assert result.error <= rtol * abs(result.value)
            met.append(abs(result.value - problem.exact) <= rtol * problem.exact)
    assert np.mean(met) >= 0.93


def test_every_output_meets_its_own_tolerance(key):
    mesh = jax.make_mesh((2,), ("r",), devices=jax.devices()[:2])
    result = cn.quad(
        lambda x: [1e6 * x[0], x[0] * x[1] - 1],
        2,
        key=key,
        rtol=1e-6,
        atol=1e-8,
        measure=cn.Box(0, 2),
        mesh=mesh,
    )
    assert abs(result.value[0] - 4e6) <= 4
    assert max(abs(result.value[1]), result.error[1]) <= 1e-8


def test_defaults_suit_the_dtype_and_a_zero_integral(precision, key):
    result = cn.quad(lambda x: jnp.exp(x[0]) - (np.e - 1), 1, key=key)
    assert max(abs(result.value), result.error) < np.finfo(precision).eps ** 0.5


@pytest.mark.parametrize("budget", [100, 300_000, 1e6])
def test_the_budget_stops_it_and_counts_every_evaluation(budget, key):
    calls = []

    def counted(x):
        def call(x):
            calls.append(x.size // 2)
            return np.abs(x[..., 0] - x[..., 1])

        return jax.pure_callback(call, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    with pytest.warns(cn.IntegrationWarning, match="max_evaluations"):
        result = cn.quad(
            kink if budget == 100 else counted,
            2,
            key=key,
            rtol=1e-12,
            max_evaluations=budget,
            confidence=0.999,
        )
    assert result.status == cn.Status.BUDGET_EXHAUSTED
    assert budget / 4 < result.evaluations <= budget
    assert budget == 100 or result.evaluations == sum(calls)
    assert abs(result.value - 1 / 3) <= result.error


def test_rounding_stops_it(x32, key):
    with pytest.warns(cn.IntegrationWarning, match="64-bit"):
        result = cn.quad(lambda x: jnp.exp(x.sum()), 2, key=key, rtol=1e-10)
    assert result.status == cn.Status.ROUNDING_LIMIT
    assert abs(float(result.value) - (np.e - 1) ** 2) <= result.error < 2e-6


def test_nan_stops_it_at_once(key):
    with pytest.warns(cn.IntegrationWarning, match="NaN"):
        result = cn.quad(lambda x: jnp.log(x[0] - 0.5), 1, key=key)
    assert (result.status, result.evaluations) == (cn.Status.NONFINITE, 2**15)


def test_progress(capsys, monkeypatch, key):
    cn.quad(kink, 2, key=key, atol=1e-2, progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        cn.quad(kink, 2, key=key, progress=True)


def test_under_jit_it_says_what_to_do(key):
    with pytest.raises(TypeError, match=r"tune.*integrate"):
        jax.jit(lambda: cn.quad(kink, 2, key=key))()


@pytest.mark.parametrize("options", [{"rtol": -1}, {"atol": np.nan}, {"rtol": "1e-3"}, {"max_evaluations": 10}])
def test_bad_input(options, key):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        cn.quad(kink, 2, key=key, **options)
