from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart
from cubnet_jax._measures.marginals import Marginals
from cubnet_jax._tracing import capture

CONTINUOUS = [
    stats.gamma(0.3),
    stats.beta(2, 0.5),
    stats.t(3, loc=1),
    stats.lognorm(2),
    stats.uniform(-1, 3),
    stats.laplace_asymmetric(2),
    stats.cauchy(),
]


@jax.tree_util.register_dataclass
@dataclass
class Exponential:
    rate: float

    def icdf(self, u):
        return -jnp.log1p(-u) / self.rate


def values(measure, z, dim):
    place = jax.jit(jax.vmap(lambda measure, z: chart(measure, dim).place(jnp.full(dim, z)).x, (None, 0)))
    return np.asarray(place(measure, z)).T


def program(measure):
    return capture(lambda _, z: [chart(measure, 1).place(z).x], [], 1, np.dtype(float)).program


def test_tables_are_accurate_into_both_tails_and_ordered_beyond(precision):
    z = np.linspace(-40, 40, 8001).astype(precision)
    near = np.abs(z) < (12 if precision == "float64" else 5)
    q = special.ndtr(-np.abs(z[near].astype(float)))
    for x, law in zip(values(Marginals(CONTINUOUS), z, len(CONTINUOUS)), CONTINUOUS, strict=True):
        tolerance = 1e-12 if precision == "float64" else 3e-6
        exact = np.where(z[near] < 0, law.ppf(q), law.isf(q))
        np.testing.assert_allclose(x[near], exact, rtol=tolerance, atol=tolerance * (law.support()[0] < 0) / 10)
        assert np.all((law.support()[0] < x) & (x < law.support()[1]))
        assert np.all(np.diff(x) >= -2 * np.finfo(precision).eps * np.abs(x[1:]))


def test_tables_follow_the_distribution_function_where_scipys_quantile_does_not():
    beta, ratio, z = stats.beta(0.5, 3), stats.f(3, 7), np.linspace(0, 8.9, 200)
    measure = Marginals([beta, ratio])
    lower, upper = np.split(values(measure, np.concatenate([-z, z]), 2), 2, axis=1)
    np.testing.assert_allclose([beta.cdf(lower[0]), ratio.sf(upper[1])], [special.ndtr(-z)] * 2, rtol=1e-11)


def test_a_table_is_smooth_and_has_the_slope_of_the_quantile():
    law, z = stats.gamma(0.5), np.array([-8, -0.3, 0, 1, 4])
    measure = Marginals(law)
    slopes = jax.jit(jax.grad(lambda z: chart(measure, 5).place(z).x.sum()))(z)
    np.testing.assert_allclose(slopes, stats.norm.pdf(z) / law.pdf(law.ppf(special.ndtr(z))), rtol=1e-9)
    assert program(measure).smooth


def test_atoms_are_exact_and_count_as_jumps():
    listed = stats.rv_discrete(values=([0.5, 2, 7.25], [0.2, 0.5, 0.3]))
    laws, z = [stats.poisson(300), stats.binom(5, 0.3, loc=-2), listed], np.linspace(-6, 6, 1000)
    np.testing.assert_array_equal(values(Marginals(laws), z, 3), [law.ppf(special.ndtr(z)) for law in laws])
    assert program(Marginals(laws[1])).may_jump
    gapped = SimpleNamespace(ppf=lambda q: np.where(q < 0.3, q, q + 1))
    assert program(Marginals(gapped)).may_jump


def test_vector_parameters_and_newer_objects():
    z = np.linspace(-9, 9, 50)
    np.testing.assert_allclose(values(Marginals(stats.norm([20, 30], scale=2)), z, 2), [20 + 2 * z, 30 + 2 * z], 1e-13)
    np.testing.assert_allclose(values(Marginals(stats.Normal(mu=20, sigma=2)), z, 1), [20 + 2 * z], 1e-13)


def test_derivatives_in_the_parameters_of_a_traced_quantile(key):
    def value(rate):
        measure = Marginals([Exponential(rate), stats.uniform(0, 4)])
        return cn.integrate(jnp.prod, cn.Rule(cn.sobol(2, 12)), key=key, measure=measure).value

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(value))(2.0), [1, -0.5], rtol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stats.gamma(2), "Marginals"),
        (lambda: [stats.norm(), stats.norm()], "Marginals"),
        (lambda: Marginals(stats.gamma), "Freeze it"),
        (lambda: Marginals(stats.gamma(-1)), "Check its parameters"),
        (lambda: Marginals(stats.multivariate_normal([0, 0])), "use Normal"),
        (lambda: Marginals(stats.geom(1e-6)), "too many for an exact table"),
        (lambda: Marginals([stats.norm()]), "dimension is 2"),
        (lambda: Marginals([stats.norm([0, 1])]), r"distributions\[0\] has parameters of shape"),
    ],
)
def test_bad_distributions(make, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        cn.integrate(jnp.sum, cn.Rule(cn.sobol(2, 4)), key=key, measure=make())


def known_values(measure, z, dim):
    """With the tables on the host, as they are outside jit."""
    return np.asarray(jax.jit(jax.vmap(lambda z: chart(measure, dim).place(jnp.full(dim, z)).x))(z)).T


@pytest.mark.slow
def test_guided_and_searched_tables_agree(precision):
    laws = [*CONTINUOUS[:4], stats.t(4), stats.triang(0.3), stats.poisson(40)]
    z = np.concatenate([np.linspace(-45, 45, 2881), np.geomspace(1e-6, 1, 99), [np.nan]]).astype(precision)
    measure, eps = Marginals(laws), np.finfo(precision).eps
    found, expected = (way(measure, z, len(laws)) for way in (known_values, values))
    np.testing.assert_allclose(found, expected, rtol=64 * eps, atol=max(2e-12, eps / 10))


def test_the_noise_about_a_median_of_zero_costs_no_search():
    noisy, z = Marginals(stats.t(4)), np.linspace(-0.3, 0, 61)
    sizes = [str(program(one).jaxpr).count("= gather") for one in (noisy, Marginals(stats.t(5)))]
    assert sizes == [2, 2]
    np.testing.assert_allclose(stats.t(4).cdf(known_values(noisy, z, 1)[0]), special.ndtr(z), rtol=2e-12)


def test_second_derivatives_of_a_table():
    measure, z = Marginals(stats.lognorm(0.5)), np.array([-3.0, 0.0, 0.7])
    hessian = jax.jit(jax.hessian(lambda z: chart(measure, 3).place(z).x.sum()))(z)
    np.testing.assert_allclose(hessian, np.diag(np.exp(z / 2) / 4), rtol=1e-9)


def test_tables_from_before_64_bit_mode_are_accurate_or_say_that_they_are_not():
    law, z = stats.gamma(2), np.linspace(-5, 0, 50)
    with jax.enable_x64(False):
        measure = Marginals(law)
        known_values(measure, z.astype(np.float32), 1)
        rounded = jax.device_put(measure)
    np.testing.assert_allclose(known_values(measure, z, 1)[0], law.ppf(special.ndtr(z)), rtol=1e-12)
    assert (chart(measure, 1).eps, chart(rounded, 1).eps) == (2.0**-52, 2.0**-23)


def test_transformed_laws_mixtures_and_shifted_atoms():
    z, normal = np.linspace(-4, 4, 40), stats.Normal()
    mixture = stats.Mixture([normal, stats.exp(normal)], weights=[0.3, 0.7])
    laws = [stats.exp(normal), stats.truncate(normal, lb=0), stats.poisson(3, loc=0.1), stats.poisson(3, 0.3), mixture]
    found, u = known_values(Marginals(laws), z, 5), special.ndtr(z)
    counts = stats.poisson(3).ppf(u)
    np.testing.assert_allclose(found[:4], [np.exp(z), stats.halfnorm.ppf(u), counts + 0.1, counts + 0.3], rtol=1e-10)
    np.testing.assert_allclose(mixture.cdf(found[4]), u, rtol=1e-11)


def test_reach_is_where_a_quantile_stops_growing(precision):
    def reach(law):
        return chart(Marginals(law), 1).reach

    overflow = -special.ndtri(1 / float(np.finfo(precision).max))
    assert abs(reach(stats.pareto(1)) - min(overflow, 37)) <= 0.5
    assert reach(stats.uniform(1, 2)) == 37
    assert reach(stats.bernoulli(0.3)) == chart(cn.Normal(), 1).reach == np.inf
    assert 8 < reach(stats.poisson(3)) < 37
    np.testing.assert_allclose(special.ndtr(-reach(Exponential(1.0))), np.finfo(precision).epsneg, rtol=1e-6)
