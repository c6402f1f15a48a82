"""Quantiles from other libraries."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart

dist = pytest.importorskip("numpyro.distributions")

Z = np.linspace(-3, 3, 40)


def values(measure, dim):
    return jax.vmap(lambda z: chart(measure, dim).place(jnp.full(dim, z)).x)(Z).T


@pytest.fixture(autouse=True)
def _as_numpyro_needs():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_a_quantile_that_interpolates_between_atoms():
    exact = stats.randint(-2, 6).ppf(special.ndtr(Z))[None]
    np.testing.assert_array_equal(jax.jit(lambda: values(cn.Marginals(dist.DiscreteUniform(-2, 5)), 1))(), exact)
    np.testing.assert_array_equal(jax.jit(lambda n: values(cn.Marginals(dist.DiscreteUniform(-2, n)), 1))(5), exact)


@pytest.mark.parametrize("xp", [jnp, np])
def test_a_quantile_that_disagrees_with_its_cdf_is_refused(xp):
    def law(rate):
        return SimpleNamespace(icdf=lambda u: -xp.log1p(-u) / rate, cdf=lambda x: -xp.expm1(-2 * x))

    cn.Marginals(law(2))
    with pytest.raises(ValueError, match=r"distributions\[1\] .* disagree"):
        cn.Marginals([stats.norm(), law(2.01)])


@pytest.mark.slow
def test_a_cdf_that_rounds_in_steps_is_no_judge(x32):
    cn.Marginals(dist.TruncatedNormal(low=4.0))


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda: dist.Normal(1.0, 2.0).expand([3]), stats.norm(1, 2)),
        (lambda: dist.Normal(np.ones(1), 2.0).expand([3]).to_event(1), stats.norm(1, 2)),
        (lambda: dist.Gamma(2.0, 4.0).expand([3]), stats.gamma(2, scale=1 / 4)),
    ],
)
def test_expanded_distributions(make, law):
    measure = cn.Marginals(make())
    np.testing.assert_allclose(jax.jit(lambda: values(measure, 3))(), [law.ppf(special.ndtr(Z))] * 3, rtol=1e-9)
    with pytest.raises(ValueError, match="3 coordinates"):
        chart(measure, 2)
    with pytest.raises(ValueError, match="shape"):
        cn.Marginals(make().expand([2, 3]))
