"""`quad` as one loop on the device: its two ladders, its bound and its batches."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn


def peak(x, a):
    return jnp.prod(1 / (1 + (a * (x - 0.4)) ** 2))


def peak_integral(a):
    return np.prod((np.arctan(0.6 * a) + np.arctan(0.4 * a)) / a, -1)


def kink(x, a):
    return jnp.abs(x[0] - a) * jnp.exp(x[1])


def kink_integral(a):
    return (a**2 + (1 - a) ** 2) / 2 * np.expm1(1)


def meets(result, exact, rtol):
    """A 95% bound may miss by a little."""
    assert np.all(result.success), result
    assert np.all(result.error <= rtol * np.abs(result.value)), result
    assert np.all(np.abs(result.value - exact) <= 2 * result.error + 1e-15 * np.abs(exact)), (result, exact)


def test_a_smooth_sweep_takes_grids_and_each_member_stops_by_itself(key):
    many = np.geomspace(0.5, 30, 300)[:, None] * np.array([1, 0.3])
    many[7] = np.nan
    result = jax.jit(jax.vmap(lambda a: cn.quad(peak, 2, key=key, args=(a,), rtol=1e-10)))(many)
    assert result.status[7] == cn.Status.NONFINITE and result.error[7] == np.inf
    others = jax.tree.map(lambda leaf: np.delete(leaf, 7, 0), result)
    meets(others, np.delete(peak_integral(many), 7), 1e-10)
    assert np.all(np.abs(others.value - np.delete(peak_integral(many), 7)) <= others.error)
    assert result.evaluations[7] < result.evaluations[0] < result.evaluations[-1] // 4 < 50_000
    assert result.estimates.shape == (300, 32) and result.rule is None
    assert " to " in repr(result) and pickle.loads(pickle.dumps(result)).evaluations.shape == (300,)

    alone = cn.quad(peak, 2, key=key, args=(many[-1],), rtol=1e-10, method="compiled")
    assert type(alone.evaluations) is int and alone.evaluations == result.evaluations[-1]
    np.testing.assert_allclose(alone.value, result.value[-1], rtol=1e-14)
    np.testing.assert_allclose(alone.error, result.error[-1], rtol=1e-3)


def test_a_net_that_has_doubled_is_the_net_of_that_size(key, precision):
    """Pieces of two sizes, with traced tolerances and a key for each member."""
    keys, rtols = jax.random.split(key, 3), jnp.array([1e-2, 1e-4, 2e-6])
    result = jax.vmap(lambda key, rtol: cn.quad(kink, 2, key=key, args=(0.3,), rtol=rtol, replicates=8))(keys, rtols)
    assert result.value.dtype == precision
    meets(result, kink_integral(0.3), np.asarray(rtols))
    assert np.all(np.diff(result.evaluations) > 0)
    np.testing.assert_allclose(result.estimates.mean(1), result.value, rtol=1e-6)


def test_it_ends_at_its_budget_or_at_rounding(key):
    with pytest.warns(cn.IntegrationWarning, match="budget"):
        short = cn.quad(kink, 2, key=key, args=(0.3,), rtol=1e-14, max_evaluations=10**6, method="compiled")
    assert 5 * 10**5 < short.evaluations <= 10**6
    assert abs(short.value - kink_integral(0.3)) <= 2 * short.error < 1e-5
    with pytest.warns(cn.IntegrationWarning, match="rounding"):
        exact = cn.quad(peak, 2, key=key, args=(np.ones(2),), rtol=1e-18, method="compiled")
    assert abs(exact.value - peak_integral(np.ones(2))) <= exact.error < 2e-14 and exact.evaluations < 10**5


@pytest.mark.parametrize(("smooth", "budget"), [(True, 10**5), (False, 40), (False, 10**4)])
def test_every_call_of_a_host_function_is_counted(key, smooth, budget):
    calls = []
    f = cn.from_numpy(lambda x: calls.append(len(x)) or np.exp(x[:, 0] * x[:, 1]), smooth=smooth, like=0.0)
    with warnings.catch_warnings(action="ignore", category=cn.IntegrationWarning):
        result = jax.jit(lambda: cn.quad(f, 2, key=key, rtol=1e-9, max_evaluations=budget))()
    assert result.success == smooth
    assert abs(result.value - (special.expi(1) - np.euler_gamma)) <= 2 * result.error
    assert result.evaluations // 2 <= sum(calls) <= result.evaluations <= budget  # A repeated point is not asked twice.


def test_few_directions_among_many_take_a_rotation_and_a_grid(key, tmp_path):
    loadings = np.random.default_rng(0).normal(size=(2, 40)) / 12
    exact = np.exp((loadings**2).sum(1) / 2).sum()

    def f(z):
        return jnp.exp(loadings @ z).sum()

    result = cn.quad(f, 40, key=key, measure=cn.Normal(), rtol=1e-10, method="compiled")
    meets(result, exact, 1e-10)
    assert result.evaluations < 20_000
    cn.save_rule(result.rule, tmp_path / "rule.npz")
    again = cn.integrate(f, cn.load_rule(tmp_path / "rule.npz"), key=key, measure=cn.Normal())
    assert abs(again.value - exact) <= 2 * again.error < 1e-9


def test_few_axes_among_many_take_a_grid_on_the_cube(key):
    result = cn.quad(lambda x: peak(x[np.array([3, 17])], 2.0), 20, key=key, rtol=1e-10, method="compiled")
    meets(result, peak_integral(np.full(2, 2.0)), 1e-10)
    assert result.evaluations < 20_000


def test_a_rotation_is_dropped_where_it_harms(key):
    result = cn.quad(lambda z: jnp.abs(z - 1).sum(), 8, key=key, measure=cn.Normal(), rtol=2e-5, method="compiled")
    meets(result, 8 * (2 * stats.norm.pdf(1) + 2 * stats.norm.cdf(1) - 1), 2e-5)
    assert result.rule.maps == ()


@pytest.mark.slow
def test_slow_rates_and_hidden_bumps_get_true_bounds(key):
    rng = np.random.default_rng(0)
    powers, centres = rng.uniform(0.1, 1.5, (16, 3)), rng.uniform(0.2, 0.8, (16, 3))
    slow = jax.vmap(lambda a: cn.quad(lambda x: jnp.prod(x**a), 3, key=key, rtol=1e-6))(powers)
    meets(slow, np.prod(1 / (1 + powers), 1), 1e-6)

    def bump(centre):
        def f(x):
            return 1 + x[0] + 1e3 * jnp.exp(-jnp.sum((x - centre) ** 2) / (2 * 0.01**2))

        return cn.quad(f, 3, key=key, rtol=1e-3, max_evaluations=2**23)

    meets(jax.vmap(bump)(centres[:4]), 1.5 + 1e3 * (2 * np.pi * 0.01**2) ** 1.5, 1e-3)


@pytest.mark.slow
def test_a_feature_far_out_on_an_axis_that_seems_idle(key):
    def f(z, level):
        return 1 + z[0] ** 2 + jax.scipy.special.ndtr(7 * (z[1] - level))

    levels = np.array([3.3, 3.8, 4.3])
    result = jax.vmap(lambda level: cn.quad(f, 2, key=key, args=(level,), measure=cn.Normal(), rtol=1e-7))(levels)
    meets(result, 2 + stats.norm.sf(levels / np.sqrt(1 + 1 / 49)), 1e-7)


@pytest.mark.slow
def test_what_cannot_be_told_is_said(key):
    def status(f, **options):
        return jax.jit(lambda: cn.quad(f, 1, key=key, rtol=1e-2, max_evaluations=2**15, **options))()

    assert status(lambda x: 1 / x[0]).status == cn.Status.UNRESOLVED
    assert status(lambda x: x[0] > 1 - 1e-12).status == cn.Status.ALL_ZERO
    assert "underflow" in status(lambda x: jnp.exp(-1000 - x[0])).message


@pytest.mark.slow
def test_pytrees_with_complex_and_narrow_leaves_and_their_own_tolerances(key):
    def f(x):
        return {"wave": jnp.exp(1j * x.astype(complex)), "small": x[0].astype(np.float32) ** 2, "odd": x[1] - 0.5}

    rtol, atol = {"wave": 1e-9, "small": 1e-5, "odd": 0}, {"wave": 0, "small": 0, "odd": 1e-12}
    result = jax.jit(lambda atol: cn.quad(f, 2, key=key, rtol=rtol, atol=atol))(atol)
    assert result.success and result.value["small"].dtype == np.float32
    for name, exact in {"wave": (np.exp(1j) - 1) / 1j, "small": 1 / 3, "odd": 0}.items():
        assert np.all(np.abs(np.asarray(result.value[name]) - exact) <= result.error[name]), name


@pytest.mark.slow
def test_logarithms_and_posteriors(key, precision):
    rtol = 1e-9 if precision == "float64" else 1e-3
    log = jax.jit(lambda a: cn.quad(lambda z: a * z.sum() - 500, 2, key=key, measure=cn.Normal(), log=True, rtol=rtol))
    assert log(1.5).success and abs(log(1.5).value - (1.5**2 - 500)) <= log(1.5).error <= rtol

    posterior = cn.Posterior(lambda z: -((z[0] - 2) ** 2) / 2, cn.Normal())
    mean = jax.jit(lambda: cn.quad(lambda z: z[0], 1, key=key, measure=posterior, rtol=rtol))()
    meets(mean, 1.0, rtol)
    assert abs(mean.log_evidence - (-1 - np.log(2) / 2)) <= mean.log_evidence_error <= rtol


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "dim", "exact"),
    [
        (cn.Box(0, np.inf), 2, 1.0),
        (cn.Iterated((0, 1), (0, lambda x: 1 - x[0])), 2, 1 - 2 / np.e),
        (cn.Brownian([0.5, 1.0]), 2, np.exp(1.25)),
        (cn.Marginals([stats.gamma(2), stats.expon()]), 2, 1 / 8),
        (cn.Marginals([stats.poisson(2), stats.norm()]), 2, np.exp(2 / np.e - 1.5)),
        (cn.Dirichlet([1.0, 2.0, 3.0]), 3, 1 / np.e),
        (lambda u: (2 * u, 4.0), 2, np.expm1(-2) ** 2),
    ],
)
def test_measures(key, measure, dim, exact):
    meets(
        jax.jit(lambda: cn.quad(lambda x: jnp.exp(-x.sum()), dim, key=key, measure=measure, rtol=1e-4))(), exact, 1e-4
    )


@pytest.mark.slow
def test_inside_a_scan_and_inside_another_integral(key):
    def inner(a):
        return cn.quad(lambda x: jnp.exp(a * x[0]), 1, key=key, rtol=1e-12).value

    steps = jax.lax.scan(lambda a, _: (jnp.log(inner(a)),) * 2, 1.0, length=2)[1]
    np.testing.assert_allclose(steps[1], np.log(special.exprel(np.log(special.exprel(1)))), rtol=1e-11)
    outer = cn.quad(lambda y: inner(y[0]), 1, key=key, rtol=1e-9, method="compiled")
    meets(outer, special.expi(1) - np.euler_gamma, 1e-9)
    assert outer.evaluations < 5000


@pytest.mark.slow
def test_a_mesh_gives_the_same_result(key):
    def sweep(mesh):
        return jax.jit(jax.vmap(lambda a: cn.quad(peak, 2, key=key, args=(a,), rtol=1e-8, mesh=mesh)))(many)

    many = np.array([[1.0, 2.0], [9.0, 4.0], [0.1, 3.0]])
    alone, spread = sweep(None), sweep(jax.make_mesh((4,), ("replicates",)))
    np.testing.assert_allclose(spread.value, alone.value, rtol=1e-14)
    np.testing.assert_array_equal(spread.evaluations, alone.evaluations)
    assert len(spread.value.sharding.device_set) == 4


@pytest.mark.slow
def test_a_learnt_edge_serves_a_sweep(key):
    def digital(z, level):
        return jnp.where(z.sum() / 2 > level, 1.0, 0.0)

    rule = cn.tune(digital, 4, 10, key=key, args=(1.0,), measure=cn.Normal(), edges=True)
    levels = np.linspace(0.5, 1.5, 5)

    def price(level):
        result = cn.quad(digital, 4, key=key, args=(level,), measure=cn.Normal(), rule=rule, rtol=1e-6)
        return result.value, result

    slopes, result = jax.jit(jax.vmap(jax.grad(price, has_aux=True)))(levels)
    meets(result, stats.norm.sf(levels), 1e-6)
    np.testing.assert_allclose(slopes, -stats.norm.pdf(levels), rtol=2e-6)
    assert result.evaluations.max() < 10**6


def test_nodes_and_a_designed_net_give_way(key):
    nodes = cn.kuperberg_nodes(1)
    rule = cn.Rule(cn.design_net(np.ones(2), 4, nodes), nodes, "shift")
    result = cn.quad(kink, 2, key=key, args=(0.3,), rule=rule, rtol=1e-5)
    meets(result, kink_integral(0.3), 1e-5)
    assert result.rule.nodes is None and result.rule.net.m > 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "fast"}, ValueError, "method must be one of"),
        ({"method": "compiled", "progress": True}, TypeError, "progress needs the host"),
        ({"method": "compiled", "resume": object()}, TypeError, "resume needs the host.*rule=resume.rule"),
        ({"rule": cn.sobol(2, 4)}, TypeError, "rule must be a Rule"),
        ({"rule": cn.Rule(cn.sobol(3, 4))}, ValueError, "rule is for 3 dimensions"),
        ({"rule": cn.Rule(cn.sobol(2, 4)), "method": "search"}, ValueError, "Leave one of them out"),
        ({"method": "compiled", "max_evaluations": 8}, ValueError, "max_evaluations must be at least 32"),
    ],
)
def test_bad_options(key, options, error, message):
    with pytest.raises(error, match=message):
        cn.quad(kink, 2, key=key, args=(0.3,), **options)
