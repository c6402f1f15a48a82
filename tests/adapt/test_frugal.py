"""What `quad` and `tune` cost a function whose calls are dear, and what a sparse grid adds to a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn

A = np.array([1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05])


def exact(a):
    """Of cosh(x @ a), which is no product."""
    return jnp.prod(jnp.expm1(a) / a) * (1 + jnp.exp(-a.sum())) / 2


class Model:
    """Remembers its points, and raises once it has seen ``most``."""

    def __init__(self, a=A, most=np.inf, error=RuntimeError, g=np.cosh):
        self.a, self.most, self.error, self.g, self.batches = a, most, error, g, []

    def __call__(self, x):
        if self.calls > self.most:
            raise self.error("the licence has expired")
        self.batches.append(x.copy())
        return self.g(x @ self.a)

    @property
    def calls(self):
        return sum(map(len, self.batches))


@pytest.mark.parametrize(
    ("a", "smooth", "rtol", "most"), [(A, True, 1e-6, 5000), (A, False, 1e-2, 1000), (A[:1], True, 1e-10, 2000)]
)
def test_few_calls_each_new_and_counted(a, smooth, rtol, most, key):
    model, true = Model(a, g=np.exp), np.prod(np.expm1(a) / a)
    result = cn.quad(cn.from_numpy(model, smooth=smooth), len(a), key=key, rtol=rtol)
    assert abs(result.value - true) <= rtol * true
    assert result.evaluations == model.calls == len(np.unique(np.vstack(model.batches), axis=0)) <= most


@pytest.mark.parametrize("budget", [300, 2000])
def test_the_whole_budget_is_used_in_large_batches(budget, key):
    model = Model()
    with pytest.warns(cn.IntegrationWarning, match="max_evaluations"):
        result = cn.quad(cn.from_numpy(model, smooth=True), 7, key=key, rtol=1e-14, max_evaluations=budget)
    assert 0.9 * budget <= result.evaluations == model.calls <= budget
    assert len(model.batches) <= 40


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_the_best_result_outlives_a_failure_of_the_model(error, key, capsys):
    with pytest.raises(error, match="licence") as caught:
        cn.quad(cn.from_numpy(Model(most=1500, error=error), smooth=True), 7, key=key, rtol=1e-13)
    best = caught.value.result
    assert abs(best.value - exact(A)) <= 2 * best.error < 0.1
    assert "resume" in capsys.readouterr().err
    again = cn.quad(cn.from_numpy(Model(), smooth=True), 7, key=key, rtol=1e-8, resume=best)
    assert abs(again.value / exact(A) - 1) <= 1e-8


@pytest.mark.parametrize("most", [64, 1000])
def test_tune_keeps_to_its_budget(most, key):
    model = Model()
    rule = cn.tune(cn.from_numpy(model, smooth=True), 7, 7, key=key, max_evaluations=most)
    assert rule.tuning.evaluations == model.calls <= most
    with pytest.raises(ValueError, match="max_evaluations must be"):
        cn.tune(jnp.sum, 7, 7, key=key, max_evaluations=10)


def test_a_sparse_grid_serves_under_jit_vmap_grad_and_from_a_file(key, tmp_path):
    def f(x, a):
        return jnp.cosh(x @ a)

    rule = cn.quad(f, 7, key=key, args=(A,), rtol=1e-8, method="search").rule
    assert rule.surrogate is not None
    cn.save_rule(rule, tmp_path / "rule.npz")

    def value(a, rule):
        return cn.integrate(f, rule, key=key, args=(a,)).value

    both, moved = jax.jit(jax.vmap(jax.value_and_grad(value), (0, None))), np.stack([A, 1.1 * A])
    found = both(moved, rule)
    for ours, true in zip(found, jax.vmap(jax.value_and_grad(exact))(moved), strict=True):
        np.testing.assert_allclose(ours, true, rtol=1e-6)
    np.testing.assert_array_equal(both(moved, cn.load_rule(tmp_path / "rule.npz"))[0], found[0])
    slope = cn.derivative(f, rule, key=key, args=(A,))
    assert np.all(abs(slope.value - jax.grad(exact)(A)) <= 2 * slope.error)
    assert np.all(slope.error < 1e-5)


@pytest.mark.parametrize(("measure", "factor"), [(None, np.expm1(A) / A), (cn.Normal(), np.exp(A**2 / 2))])
def test_a_product_takes_few_terms_and_its_rule_holds_for_any_integrand(measure, factor, key, tmp_path):
    def f(x, share):
        return jnp.exp(x @ A) + share * x[0] * x[1] ** 2

    result = cn.quad(f, 7, key=key, args=(0.0,), measure=measure, rtol=1e-10, method="search")
    assert abs(result.value - factor.prod()) <= result.error <= 1e-10 * result.value
    assert result.evaluations < 6000
    cn.save_rule(result.rule, tmp_path / "rule.npz")
    rules = result.rule, cn.load_rule(tmp_path / "rule.npz")
    ours, loaded = (cn.integrate(f, rule, key=key, args=(3.0,), measure=measure, confidence=0.999) for rule in rules)
    assert abs(ours.value - factor.prod() - 0.5 * (measure is None)) <= ours.error
    np.testing.assert_allclose(loaded.estimates, ours.estimates, rtol=1e-12)


def test_a_long_run_of_a_model_that_may_jump_is_searched_and_not_charged_for_it(key):
    result = cn.quad(cn.from_numpy(Model()), 7, key=key, rtol=1e-6, max_evaluations=2**17)
    assert abs(result.value - exact(A)) <= 2 * result.error <= 2e-6 * result.value
