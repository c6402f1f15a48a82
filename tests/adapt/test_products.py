"""Product rules: where `quad` takes one, and what its rule then does in `integrate`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.models import Network, gauss_product, unsolved
from scipy import integrate as scipy_integrate
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._nets.product import ProductGrid


def growth(x, a):
    return jnp.exp(a * x[0] * x[1])


def growth_integral(a):
    return (special.expi(a) - np.euler_gamma - np.log(a)) / a


@pytest.fixture(scope="module")
def found():
    return cn.quad(growth, 2, key=jax.random.key(0), args=(1.0,), rtol=1e-10)


def holds(result, exact):
    return abs(result.value - exact) <= result.error


def test_a_cheap_smooth_integral_takes_a_product_rule_and_no_search(found):
    assert found.success and holds(found, growth_integral(1.0)) and found.rule.grid.is_full
    assert found.evaluations < 10_000 and len(found.rule.tuning.trials) == 2


def test_its_rule_has_a_true_bound_at_other_arguments(found, key):
    assert cn.integrate(growth, found.rule, key=key, args=(1.1,)).error < 1e-8
    far = cn.integrate(growth, found.rule, key=key, args=(30.0,))
    assert abs(far.value / growth_integral(30.0) - 1) > 1e-6 and holds(far, growth_integral(30.0))


def test_its_rule_is_differentiated(found, key):
    exact = np.e - 1 - growth_integral(1.0)
    slope = jax.grad(lambda a: cn.integrate(growth, found.rule, key=key, args=(a,)).value)(1.0)
    bounded = cn.derivative(growth, found.rule, key=key, args=(1.0,))
    assert slope == pytest.approx(exact, rel=1e-9) and holds(bounded, exact) and bounded.error < 1e-7


@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_its_rule_allows_for_an_edge_that_another_integrand_has(found, key):
    assert holds(cn.integrate(lambda x: jnp.where(x[0] + x[1] < 0.01, 2.0, 1.0), found.rule, key=key), 1 + 0.01**2 / 2)


def test_its_rule_is_saved_pickled_and_resumed(found, key, tmp_path):
    cn.save_rule(found.rule, tmp_path / "rule")
    assert cn.load_rule(tmp_path / "rule").grid == pickle.loads(pickle.dumps(found.rule)).grid == found.rule.grid
    more = cn.quad(growth, 2, key=key, args=(1.0,), rtol=1e-13, resume=found)
    assert more.success and holds(more, growth_integral(1.0))


def test_a_distribution_takes_nothing_of_its_grid(found, key):
    median = cn.quantile(lambda x: x[0], found.rule, 0.3, key=key)
    assert abs(median.value - 0.3) <= median.error < 0.05


def test_a_network_loses_little_to_a_product_rule_by_hand(key):
    f = unsolved(Network, 5, np.random.default_rng(3)).closed().f
    with pytest.warns(cn.IntegrationWarning, match="budget"):
        result = cn.quad(f, 5, key=key, rtol=1e-15, max_evaluations=2**15)
    exact = gauss_product(f, 5, 16)
    assert holds(result, exact) and abs(result.value - exact) < 30 * abs(gauss_product(f, 5, 8) - exact)


def test_each_axis_gets_the_rule_of_its_law(key):
    def f(x):
        return jnp.sqrt(1 + x[0] + x[1]) * jnp.exp(0.05 * x[0] * x[2])

    counts, trials = stats.poisson(3), stats.binom(10, 0.3)
    i, j = np.ogrid[:60, :11]
    exact = np.sum(counts.pmf(i) * trials.pmf(j) * np.sqrt(1 + i + j) * np.exp((0.05 * i) ** 2 / 2))
    result = cn.quad(f, 3, key=key, measure=cn.Marginals([counts, trials, stats.norm()]), rtol=1e-10)
    assert result.success and holds(result, exact) and result.evaluations < 20_000
    moved = cn.Marginals([stats.poisson(3.2), trials, stats.norm()])
    assert holds(cn.integrate(lambda x: x[0], result.rule, key=key, measure=moved), 3.2)  # its steps have moved


def test_a_product_rule_stands_beside_a_net(key):
    def f(z):
        return jnp.cos(z[0] * z[1]) + 1e-7 * jnp.sum(jnp.cos(z[2:]))

    result = cn.quad(f, 10, key=key, measure=cn.Normal(), rtol=1e-7)
    assert not result.rule.grid.is_full and holds(result, 0.5**0.5 + 8e-7 * np.exp(-0.5))
    assert holds(cn.integrate(f, result.rule, key=key, measure=cn.Normal()), 0.5**0.5 + 8e-7 * np.exp(-0.5))


def test_a_logarithm_is_summed_in_its_own_units(key):
    result = cn.quad(lambda x: x[0] * x[1] - 2000, 2, key=key, log=True, rtol=1e-9)
    assert result.rule.grid is not None and holds(result, np.log(growth_integral(1.0)) - 2000)


@pytest.mark.slow
def test_a_grid_whose_nodes_crowd_at_the_faces_resolves_the_peaks_there(key):
    def f(x):
        return jnp.sin(x[0] + x[1]) * jnp.cos(x[1] - x[2]) * jnp.exp(-x[0] * x[1] ** 3)

    def over_x_and_z(y):
        rate = 1j - y**3
        return (np.exp(1j * y) * np.expm1(10 * rate) / rate).imag * (np.sin(y) - np.sin(y - 10))

    result = cn.quad(f, 3, key=key, measure=cn.Box(0, 10), rtol=1e-4)
    assert result.success and result.evaluations < 1e7
    assert holds(result, scipy_integrate.quad(over_x_and_z, 0, 10, limit=200)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")
def test_a_low_peak_between_the_nodes_is_not_lost(key):
    def f(x):
        return jnp.exp(x[0] * x[1]) + 10 * jnp.exp(-jnp.sum((x - 0.37) ** 2) / 2e-7)

    result = cn.quad(f, 2, key=key, rtol=1e-6, max_evaluations=2**22)
    assert holds(result, growth_integral(1.0) + 2e-6 * np.pi)


@pytest.mark.parametrize("order", [120, 500])
def test_the_tail_beyond_the_last_nodes_is_in_the_bound(order, precision, key):
    rule = cn.Rule(cn.sobol(1, 4))._replace(grid=ProductGrid((order,), True), tolerated_bias=1.0)
    result = cn.integrate(lambda z: jnp.exp(z[0] ** 2 / 2) / (1 + z[0] ** 2), rule, key=key, measure=cn.Normal())
    assert holds(result, (np.pi / 2) ** 0.5)


def test_in_float32_the_rounding_of_a_grid_does_not_end_the_search(x32, key):
    result = cn.quad(growth, 2, key=key, args=(1.0,), rtol=1e-6)
    assert result.success and holds(result, growth_integral(1.0))
