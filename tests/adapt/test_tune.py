import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import integrands
from support import keys

import cubnet_jax as cn
from cubnet_jax import _paper
from cubnet_jax._adapt.race import Race

A = np.array([0.1, 1.0, 0.02, 0.4])


def spread(f, rule, **options):
    result = cn.integrate(f, rule, key=keys(1, seed=7)[0], replicates=128, **options)
    return jax.tree.map(lambda leaf: np.std(np.asarray(leaf), axis=0), result.estimates)


def gain(f, rule, **options):
    plain, own = spread(f, cn.Rule(cn.sobol(rule.net.dim, rule.net.m)), **options), spread(f, rule, **options)
    with np.errstate(divide="ignore"):  # the replicates of an exact rule may all agree
        return jax.tree.map(np.divide, plain, own)


@pytest.mark.parametrize(
    ("name", "target"),
    [("h_3", 3.89e-7 / 8), ("f_1", 3.86e-6 / 30), ("f_2", 4.86e-10 / 500), ("f_3", 7.01e-13 / 1000)],
)
@pytest.mark.slow
def test_the_papers_integrands(name, target, key):
    f = _paper.INTEGRANDS[name]
    rule = cn.tune(f, 50, 17, key=key)
    result = cn.integrate(f, rule, key=key)
    assert np.median(np.abs(result.estimates - _paper.EXACT[name])) < target
    assert rule.tuning.evaluations <= 32 * 2**17


@pytest.mark.parametrize(
    "problem", [*integrands.genz(4, seed=3), integrands.lognormal(4)], ids=lambda problem: problem.name
)
@pytest.mark.slow
def test_tuned_rules_gain_or_hold_and_their_bound_covers(problem, key):
    rule = cn.tune(problem.f, 4, 11, key=key)
    assert gain(problem.f, rule) > (3 if problem.kind == "smooth" else 1 / 1.5)
    assert problem.kind != "gaussian" or rule.nodes is None
    results = jax.lax.map(lambda key: cn.integrate(problem.f, rule, key=key), keys(100))
    assert np.mean(np.abs(results.value - problem.exact) <= results.error) >= 0.85


def test_weights_are_learnt_and_the_choice_explained(precision, key):
    rule = cn.tune(lambda x, a: jnp.exp(x @ a), 4, 8, key=key, args=(A,))
    np.testing.assert_allclose(rule.tuning.weights, A, rtol=1e-4)
    assert rule.tuning.choice in rule.tuning.reason
    assert [trial.name for trial in rule.tuning.trials if trial.note == "chosen"] == [rule.tuning.choice]
    assert all(kind in repr(rule.tuning) for kind in ("designed", "interlaced", "Sobol', p="))


def test_every_output_of_a_pytree_gains_whatever_its_units(key):
    def f(x, a):
        return {"big": 1e9 * jnp.exp(x @ a), "wave": [1e-9 * jnp.exp(jax.lax.complex(0.0, x @ a[::-1]))]}

    options = {"args": (A,), "measure": cn.Box(-1, 1)}
    assert min(jax.tree.leaves(gain(f, cn.tune(f, 4, 11, key=key, **options), **options))) > 10


def test_a_constant_output_does_not_hide_the_gain_of_another(key):
    rule = cn.tune(lambda x: [jnp.exp(x @ A), 0, 1], 4, 11, key=key)
    assert gain(lambda x: jnp.exp(x @ A), rule) > 100


def no_derivative(x):
    return jax.lax.while_loop(lambda y: y < 0, lambda y: y + 1, jnp.exp(x @ A))


@pytest.mark.parametrize(
    "f",
    [
        no_derivative,
        lambda x: jax.lax.stop_gradient(jnp.exp(x @ A)),
        lambda x: jnp.exp(x @ A) + jnp.sqrt(0 * x.sum()),
    ],
    ids=["missing", "zero", "nan"],
)
def test_differences_stand_in_for_a_useless_gradient(f, key):
    rule = cn.tune(f, 4, 11, key=key)
    assert "differences" in rule.tuning.reason
    assert gain(f, rule) > 10


@pytest.mark.parametrize(("f", "reason"), [(lambda x: 2.0, "rounding"), (lambda x: jnp.log(x[0] - 0.5), "NaN")])
def test_sobol_is_kept_when_there_is_nothing_to_compare(f, reason, key):
    tuning = cn.tune(f, 2, 6, key=key).tuning
    assert tuning.choice == "Sobol'"
    assert reason in tuning.reason


def test_the_pilot_shares_no_scrambling_with_a_run_on_the_same_key(monkeypatch, key, compilations):
    entrants, enter = set(), Race.enter
    monkeypatch.setattr(Race, "enter", lambda self, entrant: (entrants.add(entrant), enter(self, entrant)))

    def f(x):
        return jnp.cos(x @ A)

    cn.tune(f, 4, 9, key=key)
    assert len(entrants) > 8 >= len(compilations)
    sobol = next(entrant for entrant in entrants if entrant.name == "Sobol'")
    final = np.asarray(cn.integrate(f, sobol.rule(9), key=key, replicates=64).estimates)
    assert np.abs(sobol.sample.values - final).min() > 1e-13


def test_under_a_transformation_it_says_what_to_do(key):
    with pytest.raises(TypeError, match="outside"):
        jax.grad(lambda a: cn.tune(lambda x: a * x[0], 1, 4, key=key))(1.0)


def test_a_rule_that_is_exact_but_for_a_tiny_bias_is_chosen(key):
    rule = cn.tune(_paper.h_2, 50, 14, key=key)
    result = jax.jit(lambda rule: cn.integrate(_paper.h_2, rule, key=key))(rule)
    assert abs(result.value) <= result.error < 1e-12  # Sobol' has 1e-7


@pytest.mark.slow
def test_rare_errors_at_a_jump_do_not_fool_the_pilot():
    def step(x):
        return (x[0] < 0.3).astype(x.dtype) * x[1]

    rules = [cn.tune(step, 2, 14, key=jax.random.key(seed)) for seed in range(14)]
    assert min(gain(step, rule) for rule in rules) > 1 / 1.5


@pytest.mark.parametrize(("name", "seed"), [("Sobol' g", 0), ("maximum", 2)])
@pytest.mark.slow
def test_a_lucky_first_look_does_not_win(name, seed):
    (problem,) = (problem for problem in integrands.suite() if problem.name == name)
    assert gain(problem.f, cn.tune(problem.f, problem.dim, 14, key=jax.random.key(seed))) > 1 / 1.5


def test_the_bound_covers_a_bias_that_comes_from_one_corner():
    problem = next(one for one in integrands.suite() if (one.name, one.dim) == ("Genz corner peak", 4))
    rule = cn.tune(problem.f, 4, 12, key=jax.random.key(0))
    results = jax.lax.map(lambda key: cn.integrate(problem.f, rule, key=key), keys(200))
    assert np.mean(abs(results.value - problem.exact) <= results.error) >= 0.93
