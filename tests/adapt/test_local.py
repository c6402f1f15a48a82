import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._maps.axes import SPACING, Axes, stretch
from cubnet_jax._maps.strata import Strata


def assert_reaches(f, dim, exact, rtol, key, **options):
    res = cn.quad(f, dim, key=key, rtol=rtol, confidence=0.999, max_evaluations=2**21, **options)
    assert res.success
    assert abs(res.value - exact) <= res.error


def strata():
    one = Strata._build(breaks=special.ndtri([0.3, 0.2, 0.9]), axes=(2, 0), counts=(2, 3))
    return cn.Rule(cn.sobol(3, 10))._replace(maps=(one,))


def test_strata_under_jit_vmap_and_grad_and_from_a_file(key, tmp_path):
    cn.save_rule(strata(), tmp_path / "rule.npz")
    rule, a = cn.load_rule(tmp_path / "rule.npz"), np.array([0.5, 2.0])

    def f(u, a):
        return jnp.where(u[2] < 0.3, a**2, 1) * jnp.where(u[0] > 0.9, 5.0, 1.0)

    def mean(a):
        return cn.integrate(f, rule, key=key, args=(a,), replicates=1).value

    found = jax.jit(jax.vmap(jax.value_and_grad(mean)))(a)
    np.testing.assert_allclose(found, [1.4 * (0.3 * a**2 + 0.7), 1.4 * 0.6 * a], rtol=1e-13)


def test_strata_keep_any_integral(precision):
    z = jnp.asarray(stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random_base2(12)), float)
    spread = jax.jit(jax.vmap(lambda point: strata().maps[0].place(point, None)))(z)
    values = spread.weights * jnp.cos(spread.points.sum(-1) + 1)
    np.testing.assert_allclose(values.sum(1).mean(), np.exp(-1.5) * np.cos(1), atol=1e-3)


@pytest.mark.parametrize("fields", [{"axes": (0, 0)}, {"axes": (0, 3)}, {"breaks": np.array([0.0, 1.0, 0.5])}])
def test_unsound_strata_are_refused(fields, tmp_path):
    cn.save_rule(strata()._replace(maps=(strata().maps[0]._replace(**fields),)), tmp_path / "rule.npz")
    with pytest.raises(ValueError, match="would change the integral"):
        cn.load_rule(tmp_path / "rule.npz")


def test_axes_with_more_knots_are_centred_and_saved(tmp_path):
    axes, z = Axes._build(levels=2 * SPACING * np.arange(-34.0, 35)[None]), np.array([[-7.0], [0.4]])
    cn.save_rule(cn.Rule(cn.sobol(1, 4))._replace(maps=(axes,)), tmp_path / "rule.npz")
    np.testing.assert_allclose(stretch(cn.load_rule(tmp_path / "rule.npz").maps[0].levels, z)[0], 2 * z)


def test_a_bump_on_a_quadrant(key):
    centre, width = np.array([1.0, 0.3]), np.array([0.5, 3.0])
    exact = 2 * np.pi * np.prod(width * special.ndtr(centre / width))
    f, measure = lambda x: jnp.exp(-jnp.sum(((x - centre) / width) ** 2) / 2), cn.Box(0, np.inf)
    assert_reaches(f, 2, exact, 1e-8, key, measure=measure)


@pytest.mark.slow
def test_a_bump_that_is_no_product(key):
    f, measure = lambda x: jnp.exp(-(x @ x) / 8 - x[0] * x[1] / 10), cn.Box(-np.inf, np.inf)
    assert_reaches(f, 2, 2 * np.pi / np.sqrt(1 / 16 - 1 / 100), 1e-6, key, measure=measure)


def test_two_singular_ends(key):
    assert_reaches(lambda x: 1 / jnp.sqrt(x[0] * (1 - x[0])), 1, np.pi, 1e-6, key)


@pytest.mark.slow
def test_a_pole_inside(key):
    # The square is eight right triangles about the pole.
    legs = [(a, b) for a in (0.3, 0.7) for b in (0.4, 0.6)]
    exact = sum(a * np.arcsinh(b / a) + b * np.arcsinh(a / b) for a, b in legs)
    assert_reaches(lambda x: 1 / jnp.linalg.norm(x - jnp.array([0.3, 0.6])), 2, exact, 1e-5, key)


@pytest.mark.slow
def test_a_die_is_summed(key):
    measure = cn.Marginals([stats.randint(1, 7), stats.uniform(3, 6)])
    assert_reaches(lambda x: x[0] ** 2 * x[1], 2, 91, 1e-8, key, measure=measure)
