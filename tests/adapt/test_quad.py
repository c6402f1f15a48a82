import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import integrands
from scipy import special
from support import keys

import cubnet_jax as cn
from cubnet_jax import _paper
from cubnet_jax._adapt.runs import Runs


def kink(x):
    return jnp.abs(x[0] - x[1])


def test_eleven_digits_in_fifty_dimensions(key):
    result = cn.quad(_paper.INTEGRANDS["f_2"], 50, key=key, rtol=1e-11)
    assert result.success
    assert max(abs(result.value - _paper.EXACT["f_2"]), result.error) <= 1e-11 * result.value
    assert result.evaluations >= result.rule.tuning.evaluations + (32 << result.rule.net.m)
    assert cn.integrate(_paper.INTEGRANDS["f_2"], result.rule, key=key).error < 3 * result.error


@pytest.mark.slow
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
    assert result.status == cn.Status.NONFINITE
    assert result.evaluations <= 2**15


def test_progress(capsys, monkeypatch, key):
    cn.quad(kink, 2, key=key, atol=1e-2, progress=True)
    assert "100%" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        cn.quad(kink, 2, key=key, progress=True)


def test_under_jit_the_search_says_what_to_do(key):
    with pytest.raises(TypeError, match=r"tune.*integrate"):
        jax.jit(lambda: cn.quad(kink, 2, key=key, method="search"))()


@pytest.mark.parametrize("options", [{"rtol": -1}, {"atol": np.nan}, {"rtol": "1e-3"}, {"max_evaluations": 10}])
def test_bad_input(options, key):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        cn.quad(kink, 2, key=key, **options)


@pytest.mark.parametrize("dim", [1, 3])
def test_an_analytic_integrand_in_few_dimensions_is_cheap(dim, key):
    result = cn.quad(lambda x: jnp.cos(3 * x.sum()), dim, key=key, rtol=1e-9)
    assert abs(result.value - np.cos(1.5 * dim) * np.sinc(1.5 / np.pi) ** dim) <= result.error
    assert result.evaluations <= 100_000
    assert result.estimates.shape == (32,)


def test_a_tighter_tolerance_gives_no_worse_a_result(key):
    def error(rtol):
        with warnings.catch_warnings(action="ignore"):
            return cn.quad(lambda x: abs(jnp.sin(5 * x).sum() - 2), 20, key=key, rtol=rtol, max_evaluations=2**21).error

    assert error(1e-4) <= 1.1 * error(7e-4)


def test_resume_goes_on_and_refuses_another_integral(key):
    def f(x, a):
        return jnp.exp(a * x.sum())

    first = cn.quad(f, 24, key=key, args=(0.2,), rtol=1e-3, replicates=16)
    again = cn.quad(f, 24, key=key, args=(0.2,), rtol=1e-7, replicates=16, resume=pickle.loads(pickle.dumps(first)))
    assert again.estimates.shape == (16,)
    assert abs(again.value / (np.expm1(0.2) / 0.2) ** 24 - 1) <= 1e-7
    same = cn.quad(f, 24, key=key, args=(0.2,), rtol=1e-6, replicates=16, resume=again)
    assert same.value == again.value
    assert again.evaluations < same.evaluations < 1.5 * again.evaluations
    with pytest.raises(ValueError, match="another integral"):
        cn.quad(f, 24, key=key, args=(0.2001,), resume=again)
    with pytest.raises(ValueError, match="resume has spent"):
        cn.quad(f, 24, key=key, args=(0.2,), resume=again, max_evaluations=again.evaluations + 100)
    with pytest.raises(TypeError, match="Result from quad"):
        cn.quad(f, 24, key=key, args=(0.2,), resume=first.rule)


def test_an_interrupt_shows_the_best_result_and_goes_through(monkeypatch, capsys, key):
    def interrupted(self, *arguments):
        if self.best is not None and self.best.error < 1e-4:
            raise KeyboardInterrupt
        return run(self, *arguments)

    run = Runs.run
    monkeypatch.setattr(Runs, "run", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        cn.quad(kink, 7, key=key, rtol=1e-12)
    assert "0.333" in capsys.readouterr().err
    assert abs(caught.value.result.value - 1 / 3) < 1e-4


def test_an_output_of_zero_stops_it_early_and_is_named(key):
    def f(x):
        return {"mass": jnp.exp(x.sum()), "odd": jnp.sin(x[0] - x[1]) * x[2]}

    with pytest.warns(cn.IntegrationWarning, match=r"value\['odd'\] cannot be told from zero.*atol") as caught:
        result = cn.quad(f, 3, key=key, rtol=1e-8)
    assert result.evaluations < 1_000_000
    assert str(caught[0].message).index("atol") < str(caught[0].message).index("64-bit")
    result = cn.quad(f, 3, key=key, rtol={"mass": 1e-8, "odd": 0}, atol={"mass": 0, "odd": 1e-9})
    assert abs(result.value["odd"]) <= 1e-9
    with pytest.raises(ValueError, match="structure"):
        cn.quad(f, 3, key=key, atol={"mass": 1e-3})


def test_a_numpy_integrand(key):
    result = cn.quad(cn.from_numpy(lambda x: special.j0(x.sum(1)), smooth=True), 1, key=key, rtol=1e-9)
    assert result.value == pytest.approx(special.itj0y0(1)[0], rel=1e-9)
    with pytest.raises(TypeError, match="from_numpy"):
        cn.quad(lambda x: special.j0(x[0]), 1, key=key, confidence=np.array(0.75))
