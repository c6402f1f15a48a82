import corpus
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._adapt.candidate import Candidate
from cubnet_jax._adapt.problem import Problem
from cubnet_jax._adapt.proposers import Brief, ClosedEdges, RareEvents
from cubnet_jax._adapt.proposers.rays import rare
from cubnet_jax._adapt.survey.clusters import defended
from cubnet_jax._adapt.survey.events import find_event
from cubnet_jax._adapt.survey.mixtures import Component
from cubnet_jax._adapt.survey.survey import Survey
from cubnet_jax._adapt.target import Target
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.integrand import trace
from cubnet_jax._engine.pullback import mapped
from cubnet_jax._maps.crossing import Crossing
from cubnet_jax._maps.polar import Polar
from cubnet_jax._maps.rotation import Rotation


def normals(dim, m):
    return stats.norm.ppf(stats.qmc.Sobol(dim, seed=0).random_base2(m))


def placed(one, points, switches=None):
    return jax.jit(jax.vmap(lambda point: one.place(point, switches)))(jnp.asarray(points, float))


def surveyed(f, dim, key, *args, evaluations=2**15):
    return Survey(Problem(trace(f, dim, np.dtype(float), args, cn.Normal()), key, Budget(evaluations)))


def mass_of_event(f, key, *args):
    problem = surveyed(f, 8, key, *args).problem
    return find_event(problem).particles.whole(problem).masses[0]


def blend(dim, fixed):
    means = np.outer([2.0, -1.0], np.ones(min(dim - fixed, 2)))
    axes = np.array([[0.6, 0.8], [-0.8, 0.6]]) if means.shape[1] == 2 else np.eye(1)
    return rare.blend(defended([Component(mean, axes, 0.6 + 0 * mean, 1.1, 0.5) for mean in means]), fixed)


def outside(z, radius):
    return jnp.where(z @ z > radius**2, 1.0, 0.0)


def rays(dim):
    grid = np.linspace(-6.0, 9.0, 6)
    crossing = Crossing._build(signs=np.ones(1), inner=np.array(False), grid=grid, steps=8, nodes=(0, 1))
    maps = Rotation.onto(np.eye(dim)[:, -1:]), Polar._build(centre=np.zeros(dim)), blend(dim, 1), crossing
    return cn.Rule(cn.sobol(dim, 12))._replace(maps=maps)


@pytest.mark.parametrize("dim", [2, 40])
def test_polar_coordinates_keep_the_normal_measure(dim, precision):
    polar, y = Polar._build(centre=np.zeros(dim)), 1.2 * normals(dim, 6)
    spread, slack = placed(polar, y), 1e-6 if precision == "float64" else 1e-3
    z = np.asarray(spread.points[:, 0], float)
    np.testing.assert_allclose(stats.chi2.cdf((z**2).sum(1), dim), special.ndtr(y[:, 0]), atol=slack)
    np.testing.assert_allclose(polar.scores(z), y, atol=10 * slack)
    np.testing.assert_allclose(spread.log_weights, 0, atol=slack)


@pytest.mark.parametrize("one", [Polar._build(centre=np.array([0.3, -0.2, 0.1, 0.2])), blend(4, 0), blend(4, 1)])
def test_the_weights_keep_an_integral(one):
    spread, a = placed(one, normals(4, 16)), np.array([0.3, -0.2, 0.4, 0.1])
    values = np.exp(spread.log_weights[:, 0] + spread.points[:, 0] @ a)
    np.testing.assert_allclose(values.mean(), np.exp(a @ a / 2), rtol=3e-3)


def test_a_crossing_that_misses_a_rare_edge_still_meets_it():
    crossing = rays(2).maps[-1]
    spread = placed(crossing, normals(1, 15), lambda z: z - 6.0)
    np.testing.assert_allclose(
        np.where(spread.points[..., 0] > 5, spread.weights, 0).sum(1).mean(), special.ndtr(-5), 1e-2
    )


@pytest.mark.slow
def test_rays_under_jit_vmap_and_grad_and_from_a_file(key, tmp_path):
    cn.save_rule(rays(3), tmp_path / "rule.npz")
    rule, radii = cn.load_rule(tmp_path / "rule.npz"), np.array([2.0, 6.0])

    def chance(radius):
        return cn.integrate(outside, rule, key=key, args=(radius,), measure=cn.Normal(), replicates=1).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(chance)))(radii)
    np.testing.assert_allclose(values / values[0], stats.chi.sf(radii, 3) / stats.chi.sf(2, 3), rtol=1e-6)
    np.testing.assert_allclose(slopes / values, -stats.chi.pdf(radii, 3) / stats.chi.sf(radii, 3), rtol=1e-5)
    np.testing.assert_allclose(values[0], stats.chi.sf(2, 3), rtol=0.1)


@pytest.mark.parametrize(
    ("position", "fields"),
    [
        (1, {"centre": np.zeros(4)}),
        (2, {"slots": np.ones(5, np.int32)}),
        (2, {"axes": np.ones((5, 2, 2))}),
        (3, {"grid": np.zeros(6)}),
        (3, {"nodes": (-1, 1)}),
    ],
)
def test_a_file_with_an_unsound_map_is_refused(position, fields, tmp_path):
    maps = list(rays(3).maps)
    maps[position] = maps[position]._replace(**fields)
    cn.save_rule(rays(3)._replace(maps=tuple(maps)), tmp_path / "rule.npz")
    with pytest.raises(ValueError, match="would change the integral"):
        cn.load_rule(tmp_path / "rule.npz")


@pytest.mark.parametrize("f", [lambda z: jnp.exp(z.sum()), lambda z: jnp.where(z.sum() > 0, 1.0, 0.0)])
def test_they_cost_nothing_where_they_do_not_apply(f, key, compilations):
    survey = surveyed(f, 4, key)
    plain = Candidate(survey, survey.plain)
    plain.try_out(3, 4)
    before = survey.budget.spent, len(compilations)
    survey.look_for_event()
    brief = Brief(Target(2**10, 32), 3, False, plain, [survey.plain], np.ones(1))
    assert not [one for kind in (RareEvents, ClosedEdges) for one in kind().propose(survey, brief)]
    assert (survey.budget.spent, len(compilations)) == before


@pytest.mark.parametrize(
    ("event", "exact"),
    [
        # The second region is not where the level falls fastest.
        (lambda z: jnp.minimum(5 - z[0], 1000 * (4.8 + z[1])) < 0, special.ndtr(-5) + special.ndtr(-4.8)),
        (lambda z: (z[0] > 3) & (z[1] < -3.5), special.ndtr(-3) * special.ndtr(-3.5)),
        (lambda z: (z[0] > 5) | (z[0] < -6.5) | (z[1] > 5), 2 * special.ndtr(-5) + special.ndtr(-6.5)),
        # The gradient is NaN wherever the root is of zero.
        (lambda z: jnp.sqrt(jnp.maximum(z[1] - 20, 0)) + z[0] > 5, special.ndtr(-5)),
    ],
)
def test_every_region_of_an_event_is_found(event, exact, key):
    np.testing.assert_allclose(mass_of_event(event, key), exact, rtol=0.08)


def excess(level):
    """The mean of max(z - level, 0)."""
    return stats.norm.pdf(level) - level * stats.norm.sf(level)


@pytest.mark.parametrize(
    ("payoff", "exact"),
    [
        (lambda z: jnp.clip(z[:3].max() - 6, 0, 1), 3 * (excess(6) - excess(7))),
        (lambda z: jax.nn.relu(z[0] - 4) * jax.nn.relu(-z[1] - 4), excess(4) ** 2),
        (lambda z: jnp.where(z[0] > 3, jnp.minimum(z[1] + 5, 0), 0), special.ndtr(-3) * excess(5)),
        # The floor is crossed far more often, and leaves f zero.
        (lambda z: jnp.maximum(z[1] + 4, 0.1) * jnp.maximum(z[0] - 6, 0), 4 * excess(6)),
    ],
)
def test_an_event_is_found_past_kinks(payoff, exact, key):
    problem = surveyed(payoff, 8, key).problem
    np.testing.assert_allclose(find_event(problem, past_kinks=True).particles.whole(problem).masses[0], exact, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "exact"),
    [(lambda z: jnp.maximum(z.max() - 6, 0), 6.2515e-10), (lambda z: jax.nn.relu(z - 6).sum(), 4 * excess(6))],
)
def test_a_rare_payoff_without_a_comparison(payoff, exact, key):
    measure = cn.Normal(0, 0.5 * np.eye(4) + 0.5)
    res = cn.quad(payoff, 4, key=key, measure=measure, rtol=1e-2, max_evaluations=2**20)
    assert res.success
    assert abs(res.value - exact) <= res.error


def test_the_four_regions_of_a_series_system_are_found(key):
    problem = corpus.fresh("rare-series", 8, np.random.default_rng(0))
    np.testing.assert_allclose(mass_of_event(problem.f, key, *problem.args), problem.exact, rtol=0.08)


def test_two_students_far_out(key):
    def f(x):
        return jnp.minimum(x[0], 0.25 * x[0] + 0.9375**0.5 * x[1]) / jnp.sqrt(x[2] / 3) > 50

    measure = cn.Marginals([stats.norm(), stats.norm(), stats.chi2(3)])
    res = cn.quad(f, 3, key=key, measure=measure, rtol=1e-2, max_evaluations=2**17)
    assert res.success
    assert abs(res.value - 1.72992e-6) <= res.error


@pytest.mark.slow
def test_a_parabola_with_two_design_points(key):
    t, w = special.roots_hermitenorm(200)
    res = cn.quad(lambda z: 6 - 0.3 * z[1] ** 2 < z[0], 2, key=key, measure=cn.Normal(), rtol=1e-3)
    assert res.success
    assert abs(res.value - special.ndtr(0.3 * t**2 - 6) @ w / w.sum()) <= res.error


@pytest.mark.slow
def test_a_disc_and_its_circumference(key):
    def disc(x, radius):
        return jnp.sum((x - jnp.array([0.45, 0.55])) ** 2) < radius**2

    rule = cn.tune(disc, 2, 12, key=key, args=(0.3,), edges=True)
    res = cn.derivative(disc, rule, key=key, args=(0.31,))
    assert res.success
    assert abs(res.value - 0.62 * np.pi) <= res.error < 1e-3


def test_an_isotropic_integrand(key):
    res = cn.quad(lambda z: jnp.cos(jnp.sqrt(z @ z / 2)), 25, key=key, measure=cn.Normal(), rtol=1e-6)
    assert res.success
    assert res.evaluations < 2**16
    assert abs(res.value - special.hyp1f1(12.5, 0.5, -0.25)) <= res.error


def test_polar_coordinates_leave_further_ones_alone():
    z = jnp.asarray(stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random_base2(12)))
    spread = jax.jit(jax.vmap(lambda point: Polar._build(centre=np.array([0.3, -0.2])).place(point, None)))(z)
    np.testing.assert_array_equal(spread.points[:, 0, 2:], z[:, 2:])
    values = np.exp(spread.log_weights) * np.cos(spread.points.sum(-1) / 2 + 1)
    np.testing.assert_allclose(values.mean(), np.exp(-0.5) * np.cos(1), atol=2e-3)


@pytest.mark.slow
def test_a_search_that_lands_on_its_root_stays_there():
    for seed in 1, 9:
        member = corpus.fresh("rare-wave", 2, np.random.default_rng([seed, 2, 9]))
        survey = surveyed(member.f, 2, jax.random.key(seed), *member.args, evaluations=2**30)
        problem, survey.event = survey.problem, find_event(survey.problem)
        maps, z = next(RareEvents().propose(survey, None)).maps, problem.random.normal(size=(2**16, 2))
        plain = jax.jit(jax.vmap(mapped(problem.integrand, maps)))(z)[0]
        np.testing.assert_allclose(problem.values(z, maps)[:, 0], plain, rtol=1e-6, equal_nan=False)
