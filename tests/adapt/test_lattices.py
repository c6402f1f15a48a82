import corpus
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import keys

import cubnet_jax as cn
from cubnet_jax._adapt import schedule
from cubnet_jax._adapt.coordinates import Coordinates
from cubnet_jax._adapt.problem import Problem
from cubnet_jax._adapt.proposers import Edges, Lattices, RareEvents
from cubnet_jax._adapt.proposers.lattices import OnLattice, generator
from cubnet_jax._adapt.survey.survey import Survey
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.integrand import trace


def lattice(dim, m, measure=None):
    integrand = trace(jnp.sum, dim, np.dtype(jnp.result_type(float)), (), measure)
    return OnLattice(Survey(Problem(integrand, jax.random.key(0), Budget(2**20))), Coordinates()).rule(m)


def test_each_entry_of_the_generator_is_the_best_of_all():
    weights, n = np.array([0.1, 0.5, 0.3, 0.5]), 128
    steps = generator(weights, 7).tolist()

    def error(z):
        x = np.outer(np.arange(n), z) % n / n
        return np.prod(1 + weights[: len(z)] * 2 * np.pi**2 * (x * x - x + 1 / 6), 1).mean()

    for j in range(1, 4):
        assert error(steps[: j + 1]) == pytest.approx(min(error([*steps[:j], z]) for z in range(1, n, 2)), rel=1e-12)


def test_a_corner_pole_and_its_derivative_from_a_file(key, precision, tmp_path):
    cn.save_rule(lattice(2, 11), tmp_path / "rule.npz")
    rule, eps = cn.load_rule(tmp_path / "rule.npz"), np.finfo(jnp.result_type(float)).eps

    def value(a):
        res = cn.integrate(lambda x, a: 1 / (x[0] + a * x[1]), rule, key=key, args=(a,))
        return res.value, res.error

    (found, error), slope = jax.jit(jax.value_and_grad(value, has_aux=True))(2.0)
    assert abs(found - (np.log(1.5) + np.log(3) / 2)) <= error < max(1e-8, 1e4 * eps)
    np.testing.assert_allclose(slope, -np.log(3) / 4, rtol=max(1e-8, 1e3 * eps))


@pytest.mark.parametrize(
    ("f", "dim", "measure", "exact"),
    [
        (lambda x: x.sum() ** -1.8, 2, None, (2 - 2**0.2) / 0.16),
        (lambda z: jnp.exp(z[0] ** 2 / 2) / (1 + z[0] ** 2) ** 2, 1, cn.Normal(), np.sqrt(np.pi / 8)),
    ],
)
def test_what_lies_beyond_its_reach_is_in_the_bound(f, dim, measure, exact, key):
    res = cn.integrate(f, lattice(dim, 14, measure), key=key, measure=measure)
    assert 5 * res.stderr < abs(res.value - exact) <= res.error < 0.01 * exact


def test_what_a_box_rounds_off_at_a_singular_face_is_in_the_bound(x32, key):
    def f(x):
        return (x[0] - 1.7) ** -0.6

    measure, width = cn.Box(1.7, 2.0), 2 - float(np.float32(1.7))
    integrand = trace(f, 1, np.dtype(np.float32), (), measure)
    rule = OnLattice(Survey(Problem(integrand, key, Budget(2**20))), Coordinates()).rule(10)
    res = cn.integrate(f, rule, key=key, measure=measure)
    assert 5 * res.stderr < abs(res.value - width**0.4 / 0.4) <= res.error


def test_it_keeps_the_integral_under_another_net(key):
    rule = cn.Rule(cn.sobol(3, 10))._replace(maps=lattice(3, 6).maps)
    res = cn.integrate(lambda x: jnp.exp(x.sum()), rule, key=key, confidence=0.999)
    assert abs(res.value - (np.e - 1) ** 3) <= res.error < 0.2


def test_samples_are_not_sheared(key):
    points, weights = cn.sample(lattice(2, 8), key=key, replicates=2)
    np.testing.assert_allclose(weights, weights[0, 0])
    assert np.histogram2d(*np.asarray(points[0]).T, 16, [[0, 1]] * 2)[0].max() == 1


@pytest.mark.parametrize(
    "fields",
    [{"steps": np.array([1, 3], np.uint32)}, {"size": np.array(12, np.uint32)}, {"widths": np.array([2.0, 0.5])}],
)
def test_an_unsound_lattice_is_refused(fields, tmp_path):
    rule = lattice(2, 6)
    cn.save_rule(rule._replace(maps=(rule.maps[-1]._replace(**fields),)), tmp_path / "rule.npz")
    with pytest.raises(ValueError, match="would change the integral"):
        cn.load_rule(tmp_path / "rule.npz")


@pytest.mark.slow
def test_poles_along_the_edges_of_a_simplex(key):
    simplex = cn.Iterated((0, 1), *[(0, lambda x: 1 - x.sum())] * 2)
    res = cn.quad(lambda x: 1 / (x[0] * x[2] + 2 * x[1] * (1 - x.sum())), 3, key=key, rtol=1e-7, measure=simplex)
    assert res.success
    assert abs(res.value - (np.log(2) ** 2 + np.pi**2) / 6) <= res.error


@pytest.mark.slow
def test_a_ball_under_the_normal_measure(key):
    centre, options = np.array([0.3, -0.2, 0.5]), {"measure": cn.Normal(), "max_evaluations": 2**21}
    res = cn.quad(lambda z: jnp.where(jnp.sum((z - centre) ** 2) < 2.25, 1.0, 0.0), 3, key=key, rtol=1e-6, **options)
    assert res.success
    assert abs(res.value - special.chndtr(2.25, 3, centre @ centre)) <= res.error


@pytest.mark.slow
def test_slivers_beside_a_curved_jump_are_in_the_bound(key, monkeypatch):
    monkeypatch.setattr(schedule, "PROPOSERS", [RareEvents, Edges, Lattices])
    family, args = corpus.named("rare-product")(2), (np.array(0.23183701), np.array([0.12879529, 0.15253737]))
    member = family.member(args)
    rule = cn.tune(member.f, 2, 13, key=key, **member.options)
    assert "lattice" in rule.tuning.choice
    results = jax.lax.map(lambda key: cn.integrate(member.f, rule, key=key, **member.options), keys(20))
    misses = abs(results.value - member.exact) / results.error
    assert np.mean(misses <= 1) >= 0.85
    assert misses.max() < 3
