"""`Posterior.from_numpyro`, against closed forms and NumPyro's own densities."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from corpus.fixed import posteriors
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import special, stats

import cubnet_jax as cn


@pytest.fixture(autouse=True)
def _as_numpyro_needs():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def counts(y, shape=2.0, *, size):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("data", size):
        numpyro.sample("y", dist.Poisson(rate), obs=y)


def run(f, posterior, m=9, key=None):
    key = jax.random.key(0) if key is None else key
    return cn.integrate(f, cn.Rule(cn.sobol(posterior.dim, m)), key=key, measure=posterior)


def test_a_conjugate_model_has_its_means_its_evidence_and_their_derivative():
    y = np.array([1, 3, 0])
    posterior = pickle.loads(pickle.dumps(cn.Posterior.from_numpyro(counts, y, size=3)))
    result = run(lambda sites: sites, posterior)
    assert result.success and set(result.value) == {"rate", "wait"}
    assert abs(result.value["rate"] - 6 / 4) <= result.error["rate"] < 1e-3
    assert abs(result.value["wait"] - 4 / 5) <= result.error["wait"] < 1e-3
    assert abs(result.log_evidence - np.log(120 / 4**6 / 6)) <= result.log_evidence_error < 1e-3

    slope = jax.jit(jax.grad(lambda one: run(lambda sites: 0.0, one).log_evidence, allow_int=True))
    (_, in_shape) = jax.tree.leaves(slope(cn.Posterior.from_numpyro(counts, y, 2.0, size=3)))
    assert abs(in_shape - (special.digamma(6) - special.digamma(2) - np.log(4))) < 1e-3


def every_kind_of_site():
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    with numpyro.plate("rows", 2, dim=-2), numpyro.plate("columns", 3):
        table = numpyro.sample("table", dist.StudentT(4.0, jnp.arange(3.0), scale))
    level = numpyro.sample("level", dist.LogNormal(table[0, 0], scale))
    numpyro.sample("pair", dist.MultivariateNormal(table[:, 0], scale * jnp.array([[2.0, 1], [1, 1]])))
    numpyro.sample("walk", dist.GaussianRandomWalk(scale, 2))
    numpyro.sample("below", dist.Uniform(0.0, level))
    with handlers.scope(prefix="part"), handlers.scale(scale=0.5):
        shift = numpyro.sample("shift", dist.Gumbel(1.0, scale))
        with handlers.mask(mask=np.array([True, False])):
            numpyro.sample("seen", dist.Normal(shift), obs=np.array([0.3, 5.0]))
    numpyro.factor("penalty", -level)

    def step(last, seen):
        now = numpyro.sample("state", dist.Normal(last, scale))
        numpyro.sample("reading", dist.Normal(now), obs=seen)
        return now, None

    scan(step, shift, jnp.array([0.5, -1.0]))


def test_the_weight_is_numpyros_density_times_the_jacobian():
    posterior = cn.Posterior.from_numpyro(every_kind_of_site)
    assert posterior.dim == 16
    mapping, u = posterior.prior.cube_map(16), np.random.default_rng(0).uniform(0.1, 0.9, 16)

    @jax.jit
    def both(u):
        sites, weight = mapping(u)
        jacobian = jax.jacfwd(lambda u: jnp.concatenate([x.ravel() for x in mapping(u)[0].values()]))(u)
        return jnp.log(weight), log_density(every_kind_of_site, (), {}, sites)[0] + jnp.linalg.slogdet(jacobian)[1]

    np.testing.assert_allclose(*both(u), rtol=1e-10)


def test_a_simplex_has_one_coordinate_less():
    def shares():
        p = numpyro.sample("p", dist.Dirichlet(jnp.ones(3)))
        numpyro.sample("y", dist.Multinomial(27, p), obs=np.array([4, 9, 14]))

    posterior = cn.Posterior.from_numpyro(shares)
    result = run(lambda sites: sites["p"], posterior, 11)
    assert posterior.dim == 2
    assert np.all(abs(result.value - np.array([1, 2, 3]) / 6) <= result.error) and result.error.max() < 1e-2
    assert abs(result.log_evidence - np.log(1 / 406)) <= result.log_evidence_error < 1e-2


def test_a_centred_model_and_its_non_centred_form_are_one_integral():
    centred, other = (
        cn.Posterior.from_numpyro(posteriors.model(f"eight schools, {form}").program).prior.cube_map(10)
        for form in ("centred", "non-centred")
    )
    u = np.r_[0.3, 1e-200, np.linspace(0.1, 0.9, 8)]  # deep in the neck of the funnel
    (sites, weight), (other_sites, other_weight) = jax.jit(lambda u: (centred(u), other(u)))(u)
    np.testing.assert_allclose(sites["theta"], other_sites["theta"], rtol=1e-12)
    np.testing.assert_allclose(weight, other_weight, rtol=1e-10)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (lambda: numpyro.sample("label", dist.Bernoulli(0.5)), ValueError, "discrete latent site 'label'.*sum it out"),
        (lambda: numpyro.sample("way", dist.ProjectedNormal(jnp.ones(3))), ValueError, "'way'.*reparam"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), ValueError, "no latent site"),
        (subsampled, ValueError, "plate 'rows'.*subsample_size"),
        (dist.Normal().mean, TypeError, "model must be a function"),
    ],
)
def test_what_cannot_be_integrated_is_named(model, error, words):
    with pytest.raises(error, match=words):
        cn.Posterior.from_numpyro(model)


def test_the_dimension_is_checked(key):
    with pytest.raises(ValueError, match=r"has 1 coordinates.*has 2.*\.dim"):
        cn.quad(lambda sites: 1.0, 2, key=key, measure=cn.Posterior.from_numpyro(counts, np.ones(3), size=3))
    with pytest.raises(AttributeError, match="has no dim"):
        _ = cn.Posterior(stats.norm.logpdf, cn.Normal()).dim


def test_without_numpyro_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    monkeypatch.delitem(sys.modules, "cubnet_jax._measures.numpyro_model", raising=False)
    with pytest.raises(ImportError, match="pip install numpyro"):
        cn.Posterior.from_numpyro(counts)


@pytest.mark.slow
def test_a_hierarchical_model_is_resolved_to_one_per_cent(key):
    program, find_reference = posteriors.model("random effects, centred", seed=2)
    posterior, reference = cn.Posterior.from_numpyro(program), find_reference()

    def scales(sites):
        return {site: sites[site] for site in reference.means}

    options = {"key": key, "measure": posterior}
    result = cn.quad(scales, posterior.dim, rtol=1e-2, max_evaluations=2**21, confidence=0.999, **options)
    assert result.success and "transport" in result.rule.tuning.choice
    assert abs(result.log_evidence - reference.log_evidence) <= result.log_evidence_error <= 1e-2
    for site, mean in reference.means.items():
        assert abs(result.value[site] - mean) <= result.error[site] <= 1e-2 * result.value[site]
