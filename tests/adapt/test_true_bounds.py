"""Integrals on which a small bound is easily wrong: node bias in a corner or a peak, and mass that is cut off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import keys

import cubnet_jax as cn
from cubnet_jax._engine.integrand import trace
from cubnet_jax._engine.run import run
from cubnet_jax._engine.work import count_work
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.split import Split
from cubnet_jax._nets.net import grid_net

pytestmark = pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
CLAIMS = cn.Status.OK, cn.Status.BIAS_DOMINATES, cn.Status.BUDGET_EXHAUSTED, cn.Status.ROUNDING_LIMIT


def holds(results, exact):
    """The claims are true but for what chance explains once in a thousand times. Returns how many there are."""
    misses = np.array([abs(one.value - exact) / one.error for one in results if one.status in CLAIMS])
    assert np.sum(misses > 1) <= stats.binom.isf(1e-3, len(misses), 0.05), misses
    assert np.all(misses < 3), misses
    return len(misses)


def count(results, status):
    return sum(one.status == status for one in results)


def relative_errors(results, exact):
    return np.array([abs(one.value / exact - 1) for one in results])


def rational(x, a):
    return (1 + x @ a) ** -4


def test_a_rational_function_on_a_simplex():
    simplex = cn.Iterated((0, 1), (0, lambda x: 1 - x[0]), (0, lambda x: 1 - x[0] - x[1]))
    results = [cn.quad(rational, 3, key=key, args=(np.arange(1.0, 4),), measure=simplex) for key in keys(5)]
    assert holds(results, 1 / 144) == 5


def test_a_corner_of_the_cube():
    results = [cn.quad(rational, 3, key=key, args=(np.array([0.4, 1.1, 2.5]),), rtol=1e-8) for key in keys(10)]
    assert holds(results, 0.029941073419334288) == 10


def test_a_rule_that_meets_a_peak_it_was_not_made_for(key):
    def f(x, a):
        return 1 + jnp.exp(-a * jnp.sum((x - 0.5) ** 2))

    def exact(a):
        return 1 + (np.pi / a) ** 2 * special.erf(a**0.5 / 2) ** 4

    rule = cn.tune(f, 4, 10, key=key, args=(0.1,))
    broad = [cn.integrate(f, rule, key=key, args=(30.0,)) for key in keys(60)]
    assert holds(broad, exact(30)) == 60

    # This peak lies between the nodes. A run may disown its bound, and is off by no more than about the peak's mass.
    narrow = [cn.integrate(f, rule, key=key, args=(300.0,)) for key in keys(60)]
    assert holds(narrow, exact(300)) + count(narrow, cn.Status.UNRESOLVED) == 60
    assert relative_errors(narrow, exact(300)).max() < 2 * (exact(300) - 1)


def test_a_bias_that_lies_in_the_tail_of_another_coordinate():
    def f(z):
        return jax.nn.sigmoid(0.4 * z[0] * jnp.exp(z[1] / 2) - 0.9)

    t = np.arange(-9, 9, 1 / 64)
    weights = stats.norm.pdf(t) / 64
    exact = weights @ np.asarray(jax.jit(f)(np.stack(np.meshgrid(t, t)))) @ weights
    rule = cn.Rule(grid_net([5, 5]), cn.gaussian_nodes(5, weighted=True), "shift")
    results = [cn.integrate(f, rule, key=key, measure=cn.Normal()) for key in keys(30)]
    assert holds(results, exact) > 25


def corner_pole(x):
    return (2 - x.sum()) ** -1.2


CORNER_POLE = (2**0.8 - 2) / (0.8 * -0.2)


def test_a_pole_whose_tip_a_sparse_grid_hides():
    short = [cn.quad(corner_pole, 2, key=key, rtol=1e-3, max_evaluations=2**14) for key in keys(8)]
    assert holds(short, CORNER_POLE) + count(short, cn.Status.UNRESOLVED) == 8
    assert np.median(relative_errors(short, CORNER_POLE)) < 0.03

    ample = [cn.quad(corner_pole, 2, key=key, rtol=1e-3, max_evaluations=2**18) for key in keys(8)]
    assert holds(ample, CORNER_POLE) == count(ample, cn.Status.OK) == 8


def test_a_singularity_where_floats_are_sparse():
    assert holds([cn.quad(lambda x: (1 - x[0]) ** -0.75, 1, key=key, rtol=1e-3) for key in keys(8)], 4) == 8


@pytest.mark.parametrize(
    ("law", "power"),
    [
        (stats.pareto(1), 1),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(stats.t(2), 2), (stats.cauchy(), 1)]),
    ],
)
def test_an_infinite_moment_is_not_claimed(law, power, key):
    measure, limit = cn.Marginals(law), 2**22
    result = cn.quad(lambda x: x[0] ** power, 1, key=key, measure=measure, rtol=1e-3, atol=1, max_evaluations=limit)
    assert result.status == cn.Status.UNRESOLVED


def test_a_finite_moment_of_a_heavy_tail_is(key):
    result = cn.quad(lambda x: x[0], 1, key=key, measure=cn.Marginals(stats.pareto(1.1)), rtol=1e-3)
    assert holds([result], 11) == 1


@pytest.mark.slow
def test_a_peak_at_the_foot_of_a_slow_tail():
    a, b = 1.05e-8 * 5010 ** (1 / 1.8), 1.05e-8 * 22144 ** (1 / 1.8)

    def f(x):
        s, p = a + b, a * b
        c = s * x[0] / 2
        u, v = c * c - s * s, c * c - (a - b) ** 2
        attraction = -7e-21 * (2 * p / u + 2 * p / v + jnp.log(u / v))
        return (
            jnp.exp((attraction + 7.8e-12 * p / s * jnp.log1p(jnp.exp(-328774227 * (c - s)))) / 4.11447e-21) / x[0] ** 2
        )

    results = [cn.quad(f, 1, key=key, measure=cn.Box(2, np.inf), rtol=1e-6) for key in keys(12)]
    assert holds(results, 11772040939072.25) == 12


@pytest.mark.slow
def test_what_was_rounded_to_float32_counts_in_float64(key):
    def f(x):
        return jnp.exp(x.sum() / 2)

    rule = cn.tune(f, 3, 10, key=key)
    with jax.enable_x64(False):
        coarse, measure = jax.jit(lambda rule: rule)(rule), cn.Marginals(stats.uniform(0, 1))
    exact = (2 * np.expm1(0.5)) ** 3
    assert holds([cn.integrate(f, coarse, key=key)], exact) == 1
    assert holds([cn.quad(f, 3, key=key, measure=measure, rtol=1e-10)], exact) == 1


def test_a_pole_at_a_corner_whose_tail_few_replicates_do_not_show():
    options = {"rtol": 1e-6, "max_evaluations": 2**11, "replicates": 8}
    with pytest.warns(cn.IntegrationWarning):
        short = [cn.quad(corner_pole, 2, key=one, **options) for one in keys(24)]
    wrong = [bool(abs(one.value - CORNER_POLE) > one.error) and one.status != cn.Status.UNRESOLVED for one in short]
    assert sum(wrong) <= 1
    assert count(short, cn.Status.UNRESOLVED) + count(short, cn.Status.BUDGET_EXHAUSTED) == 24
    assert np.median(relative_errors(short, CORNER_POLE)) < 0.06

    ample = [cn.quad(corner_pole, 2, key=one, rtol=1e-3, max_evaluations=2**18, replicates=8) for one in keys(8)]
    assert holds(ample, CORNER_POLE) == 8


def bump(x, centre, width):
    return jnp.prod(jax.scipy.stats.norm.pdf(x, centre, width))


def test_a_lesser_peak_that_a_fitted_map_leaves_out():
    def f(x):
        return bump(x, 0.35, 0.04) + 1e-3 * bump(x, 0.8, 0.025)

    results = [cn.quad(f, 4, key=key, rtol=1e-4, max_evaluations=2**18) for key in keys(4)]
    assert holds(results, 1.001) == 4


def test_slivers_beside_an_edge_that_has_bent_since_its_cut_was_learnt():
    def level(t, y, a, xp):
        return t + a * (xp.sinh(t) ** 3 / 10 + xp.exp(t)) + 0.3 * y - 0.5

    def f(z, a):
        return level(*z, a, jnp) > 0

    y, weights = special.roots_hermitenorm(80)
    roots = np.array([optimize.brentq(level, -20, 20, (one, 0.01, np), 1e-15) for one in y])
    rule = cn.tune(f, 2, 12, key=keys(1)[0], args=(0.0,), measure=cn.Normal(), edges=True)
    results = [cn.integrate(f, rule, key=key, args=(0.01,), measure=cn.Normal()) for key in keys(20)]
    assert holds(results, np.average(special.ndtr(-roots), weights=weights)) == 20


@pytest.mark.parametrize(
    ("tail", "mass"),
    [
        (lambda t: jnp.maximum(t - 4.5, 0), stats.norm.pdf(4.5) - 4.5 * special.ndtr(-4.5)),
        (lambda t: jax.scipy.special.ndtr((t - 4.5) / 0.2), special.ndtr(-4.5 / 1.04**0.5)),
    ],
    ids=["kink", "smooth"],
)
def test_a_peak_that_is_a_product_but_for_its_tail(tail, mass):
    def f(x):
        return bump(x, 0.5, 0.03) * (1 + tail((x - 0.5).sum() / 0.06))

    assert holds([cn.quad(f, 4, key=key, rtol=1e-3, max_evaluations=2**16) for key in keys(3)], 1 + mass) == 3


def test_a_stretch_that_leaves_f_constant_allows_for_a_kink_that_no_point_meets(key):
    def f(x, height):
        return bump(x, 0.5, 0.03) * (1 + height * jnp.maximum((x - 0.5).sum() / 0.06 - 4.5, 0))

    rule = cn.tune(f, 4, 10, key=key, args=(0.0,))
    assert "stretch" in rule.tuning.choice
    rule = cn.Rule(cn.sobol(4, 8))._replace(maps=tuple(one for one in rule.maps if one.misfit))
    exact = 1 + stats.norm.pdf(4.5) - 4.5 * special.ndtr(-4.5)
    assert holds([cn.integrate(f, rule, key=key, args=(1.0,)) for key in keys(10)], exact) > 5


@pytest.mark.slow
def test_the_hole_that_a_peak_leaves_in_its_background():
    def f(x):
        return 1 + x[1] + bump(x, 0.4, 0.01)

    assert holds([cn.quad(f, 5, key=key, rtol=1e-7, max_evaluations=2**22) for key in keys(4)], 2.5) == 4


def test_a_tuned_rule_keeps_what_it_is_known_to_miss(key, tmp_path):
    def f(x):
        return 1 + x[1] + bump(x, 0.4, 0.01)

    cn.save_rule(cn.tune(f, 5, 12, key=key), tmp_path / "rule")
    rule = cn.load_rule(tmp_path / "rule")
    assert holds([cn.integrate(f, rule, key=key) for key in keys(10)], 2.5) == 10
    assert cn.integrate(f, rule, key=key).error > cn.integrate(f, rule._replace(unseen=None), key=key).error


@pytest.mark.slow
def test_a_bump_in_a_corner_beside_a_product():
    def f(x):
        return jnp.exp(x.sum() / 2) + 1e-4 * jnp.exp(-x.sum() / 0.007) / 0.007**3

    results = [cn.quad(f, 3, key=key, rtol=1e-9, max_evaluations=2**13) for key in keys(12)]
    assert holds(results, (2 * np.expm1(0.5)) ** 3 + 1e-4) >= 10


def test_a_weak_pole_at_a_face_beside_a_smooth_term():
    def f(x):
        return jnp.exp(x.sum() / 2) + 1e-6 * (1 - x[0]) ** -0.65

    results = [cn.quad(f, 2, key=key, rtol=1e-9, max_evaluations=2**11) for key in keys(12)]
    assert holds(results, (2 * np.expm1(0.5)) ** 2 + 1e-6 / 0.35) >= 10


def slow_tail(x, k):
    """Its integral is 1 / (k - 1), of which some 1 / log(d)**(k - 1) lies within d of 0."""
    return 1 / (x * (1 - jnp.log(x)) ** k)


@pytest.mark.parametrize(
    ("f", "exact", "rtol"),
    [
        (lambda x: slow_tail(x[0], 3.0), 1 / 2, 1e-6),
        (lambda x: slow_tail(1 - x[0], 4.0), 1 / 3, 1e-5),
        pytest.param(lambda x: 1 + 1e-3 * slow_tail(x[0], 2.0), 1.001, 1e-6, marks=pytest.mark.slow),
        pytest.param(lambda x: x[0] ** -0.5 + 1e-5 * x[0] ** -0.99, 2.001, 1e-6, marks=pytest.mark.slow),
    ],
)
def test_a_tail_that_is_no_power_law_where_floats_end(f, exact, rtol):
    results = [cn.quad(f, 1, key=key, rtol=rtol, max_evaluations=2**18) for key in keys(4)]
    assert holds(results, exact) > 0


@pytest.mark.slow
def test_a_faint_pole_that_is_nearly_not_integrable(key):
    result = cn.quad(lambda x: jnp.exp(x.sum() / 2) + 1e-13 * x[0] ** -0.95, 3, key=key, rtol=1e-11)
    assert abs(result.value - (2 * np.expm1(0.5)) ** 3 - 2e-12) <= result.error < 3e-11


@pytest.mark.slow
def test_a_smooth_step_far_out_along_a_diagonal():
    def f(z):
        return jnp.exp(0.3 * z.mean()) + jax.scipy.special.ndtr(30 * (z.sum() / 6**0.5 - 6))

    exact, options = np.exp(0.045 / 6) + special.ndtr(-180 / 901**0.5), {"rtol": 1e-10, "max_evaluations": 2**19}
    assert holds([cn.quad(f, 6, key=jax.random.key(0), measure=cn.Normal(), **options)], exact) == 1


def test_a_cut_allows_for_jumps_that_there_was_no_budget_to_search_for():
    def f(z):
        return jnp.where(z[0] > 0.3, 1.0, 0.0) + jnp.where(z[1] > 3.5, 1.0, 0.0)

    rule = cn.Rule(cn.sobol(2, 6))._replace(maps=(Cut([[True, False]], [False], [0.3], 2, (1, 1)),))
    integrand = trace(f, 2, np.dtype(float), (), cn.Normal())
    work = count_work(integrand, rule, 32)._replace(jumps=0)
    results = [run(integrand, rule, key, work, 0.95).result for key in keys(10)]
    assert holds(results, special.ndtr(-0.3) + special.ndtr(-3.5)) == 10


def test_mirrored_pairs_do_not_claim_the_mean_of_a_cauchy():
    rule = cn.Rule(cn.design_net(np.ones(1), 8, antithetic=True), scramble="shift")
    results = [cn.integrate(lambda x: jnp.tan(np.pi * (x[0] - 0.5)), rule, key=key) for key in keys(20)]
    assert count(results, cn.Status.UNRESOLVED) >= 16


def _call(depth):
    return stats.norm.pdf(depth) - depth * stats.norm.sf(depth)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", [jax.nn.relu, lambda y: jnp.where(y > 0, y, 0)], ids=["relu", "where"])
def test_a_second_edge_whose_mass_lies_far_beside_the_lines_of_a_cut(payoff, key):
    def f(z):
        return payoff(z[0] - 3.8) + 1300 * payoff(0.28 * z[0] + 0.96 * z[1] - 6.3)

    result = cn.quad(f, 3, key=key, measure=cn.Normal(), rtol=1e-4, max_evaluations=2**18)
    exact = _call(3.8) + 1300 * _call(6.3)
    assert abs(result.value - exact) <= result.error < 0.02 * exact


# For each order, a payoff of y = z - depth, and its mean.
PAYOFFS = [
    (lambda y: jnp.where(y > 0, 1.0, 0.0), stats.norm.sf),
    (jax.nn.relu, _call),
    (lambda y: jax.nn.relu(y) ** 2, lambda depth: stats.norm.sf(depth) - depth * _call(depth)),
]


@pytest.mark.parametrize(
    ("orders", "depths", "budget"),
    [
        pytest.param((1, 2), (4.0, 4.0), 2**17, id="an edge that is no kink"),
        pytest.param((1, 0), (4.0, 6.0), 2**17, id="a kink outside the comparison", marks=pytest.mark.slow),
        pytest.param((1, 1), (3.0, 6.5), 2**16, id="a deep region beside a likelier one", marks=pytest.mark.slow),
    ],
)
def test_no_term_of_a_sum_of_rare_payoffs_is_lost(orders, depths, budget):
    (first, first_mean), (second, second_mean) = (PAYOFFS[order] for order in orders)
    scale = first_mean(depths[0]) / second_mean(depths[1]) / 4

    def f(z):
        return first(z[0] - depths[0]) + scale * second(0.28 * z[0] + 0.96 * z[1] - depths[1])

    results = [cn.quad(f, 2, key=key, measure=cn.Normal(), rtol=1e-2, max_evaluations=budget) for key in keys(4)]
    exact = 1.25 * first_mean(depths[0])
    assert holds(results, exact) >= 3
    assert np.median(relative_errors(results, exact)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 1], ids=["comparisons", "kinks"])
def test_a_rare_payoff_beside_one_that_needs_two_conditions(order):
    payoff, mean = PAYOFFS[order]
    scale = mean(3.0) ** 2 / _call(5.5) / 2

    def f(z):
        return payoff(z[0] - 3) * payoff(z[1] - 3) + scale * jax.nn.relu(z[2] - 5.5)

    results = [cn.quad(f, 4, key=key, measure=cn.Normal(), rtol=1e-2, max_evaluations=2**18) for key in keys(4)]
    exact = 1.5 * mean(3.0) ** 2
    assert holds(results, exact) >= 3
    assert np.median(relative_errors(results, exact)) < 0.02


@pytest.mark.slow
def test_a_deep_corner_in_a_union():
    share = stats.norm.sf(4.3) ** 2
    axes, depth = stats.ortho_group.rvs(12, random_state=0)[:3], stats.norm.isf(share)

    def f(z):
        a, b, c = axes @ z
        return (((a > 4.3) & (b > 4.3)) | (c > depth)).astype(z.dtype)

    results = [cn.quad(f, 12, key=key, measure=cn.Normal(), rtol=0.05, max_evaluations=2**18) for key in keys(6)]
    assert holds(results, 2 * share) >= 5
    assert relative_errors(results, 2 * share).max() < 0.1


@pytest.mark.slow
def test_rare_payoffs_in_many_directions():
    axes, depths = stats.ortho_group.rvs(24, random_state=0)[:10], np.linspace(4, 6, 10)

    def f(z):
        return jnp.mean(jax.nn.relu(axes @ z - depths) / _call(depths))

    results = [cn.quad(f, 24, key=key, measure=cn.Normal(), rtol=0.05, max_evaluations=2**19) for key in keys(4)]
    assert holds(results, 1.0) >= 3
    assert relative_errors(results, 1.0).max() < 0.1


# Each is a region of z[1:], and its probability.
SEVERAL_CONDITIONS = {
    "box": (lambda z: jnp.all(abs(z[1:] - 2) < 0.1), (stats.norm.sf(1.9) - stats.norm.sf(2.1)) ** 3),
    "corner": (lambda z: (z[1] > 2.3) & (z[2] > 2.3) & (z[3] > 2.3), stats.norm.sf(2.3) ** 3),
}


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "budget"), [("box", 2**18), ("corner", 2**15)])
def test_a_map_of_one_edge_does_not_hide_a_region_of_several_conditions(shape, budget):
    inside, share = SEVERAL_CONDITIONS[shape]

    def f(z):
        return ((z[0] > 4.8) | inside(z)).astype(z.dtype)

    exact = share + (1 - share) * stats.norm.sf(4.8)
    for key in keys(3):
        result = cn.quad(f, 4, key=key, measure=cn.Normal(), rtol=0.03, max_evaluations=budget)
        assert abs(result.value - exact) <= 2 * result.error


@pytest.mark.slow
def test_a_rare_knock_in_beside_a_far_call():
    knocked_in = stats.norm.expect(lambda s: _call(1 + s), lb=3, epsabs=0)

    def f(z):
        end = z[0] + z[1]
        return jnp.where(z[0] < -3, jax.nn.relu(end - 1), 0) / knocked_in + jax.nn.relu(end / 2**0.5 - 4.4) / _call(4.4)

    results = [cn.quad(f, 2, key=key, measure=cn.Normal(), rtol=0.03, max_evaluations=2**16) for key in keys(4)]
    assert holds(results, 2.0) >= 3
    assert relative_errors(results, 2.0).max() < 0.1


@pytest.mark.slow
def test_a_split_allows_for_the_spacing_of_floats_near_one():
    def f(z):
        return jnp.sum((z[:2] > 3.2) & (z[2:] > 3.2), dtype=z.dtype)

    rule = cn.Rule(cn.sobol(4, 8))._replace(maps=(Split(np.arange(4), 4),))
    result = cn.integrate(f, rule, key=keys(1)[0], measure=cn.Normal())
    assert abs(result.value - 2 * stats.norm.sf(3.2) ** 2) <= result.error < 1e-7 * result.value


def _outside_a_sphere(z):
    return jnp.sum(z[1:] ** 2) - 70


def _in_a_ball(z):
    return 12 - jnp.sum((z[1:21] + 1) ** 2)


# Each is a switch of z[1:], and the mean of its positive part.
CURVED = {
    "sphere": (_outside_a_sphere, stats.chi2(29).expect(lambda s: s - 70, lb=70)),
    "ball": (_in_a_ball, stats.ncx2(20, 20).expect(lambda s: 12 - s, ub=12)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "order"), [("sphere", 1), ("ball", 0)])
def test_a_curved_rare_region_beside_a_plane_one(shape, order):
    (switch, curved_mean), (payoff, mean) = CURVED[shape], PAYOFFS[order]

    def f(z):
        return jax.nn.relu(switch(z)) / curved_mean + payoff(z[0] - 5) / mean(5.0)

    results = [cn.quad(f, 30, key=key, measure=cn.Normal(), rtol=0.1, max_evaluations=2**18) for key in keys(4)]
    assert sum(bool(abs(one.value - 2) <= one.error) for one in results) >= 3  # The ball may end UNRESOLVED.
    assert np.median(relative_errors(results, 2.0)) < 0.1


@pytest.mark.slow
def test_a_deep_payoff_within_a_likelier_event():
    def f(z):
        return (z[0] > 3).astype(z.dtype) / stats.norm.sf(3) + jax.nn.relu(0.96 * z[0] + 0.28 * z[1] - 6) / _call(6.0)

    results = [cn.quad(f, 2, key=key, measure=cn.Normal(), rtol=0.1, max_evaluations=2**17) for key in keys(4)]
    assert holds(results, 2.0) >= 3
    assert np.median(relative_errors(results, 2.0)) < 0.1


@pytest.mark.slow
def test_a_sum_of_rare_payoffs_in_a_wide_cube():
    def f(x):
        z = jax.scipy.special.ndtri(x)
        u, v, w = (z[k:39:3].sum() / 13**0.5 for k in range(3))
        both = jnp.where(w > 3.3, jax.nn.relu(v - 3.3), 0)
        return jax.nn.relu(u - 5) / _call(5.0) + both / (_call(3.3) * stats.norm.sf(3.3))

    results = [cn.quad(f, 40, key=key, rtol=0.1, max_evaluations=2**18) for key in keys(4)]
    assert holds(results, 2.0) >= 3
    assert np.median(relative_errors(results, 2.0)) < 0.1
