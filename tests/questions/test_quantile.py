import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.peers import Counted
from scipy import stats

import cubnet_jax as cn

LEVELS = np.array([0.05, 0.5, 0.99])
RULE = cn.Rule(cn.sobol(2, 12))
Z = stats.norm.ppf(LEVELS)
BEYOND = stats.norm.pdf(Z) / (1 - LEVELS)


def covers(result, exact, width):
    return np.all(abs(result.value - exact) <= result.error) and np.all(result.error < width)


def linear(z, a):
    return z[0] + a * z[1]


def tilted(b):
    """z[0] is normal with mean b, and z[1] standard normal."""
    return cn.Posterior(lambda z: b * z[0] - 1000, cn.Normal())


@pytest.mark.parametrize(
    ("ask", "standard"), [(cn.quantile, Z), pytest.param(cn.shortfall, BEYOND, marks=pytest.mark.slow)]
)
def test_values_and_derivatives_under_a_posterior(key, ask, standard):
    def value(p):
        result = ask(linear, cn.Rule(cn.sobol(2, 16)), LEVELS + p[2], key=key, args=(p[0],), measure=tilted(p[1]))
        return result.value, result

    slopes, result = jax.jit(jax.jacrev(value, has_aux=True))(jnp.array([0.75, 0.5, 0.0]))
    assert result.success and covers(result, 0.5 + 1.25 * standard, 0.005)
    assert np.allclose(result.estimates.mean(0), result.value) and 32 << 16 <= result.evaluations < 33 << 16
    in_level = 1 / stats.norm.pdf(Z) if ask is cn.quantile else (BEYOND - Z) / (1 - LEVELS)
    assert np.allclose(slopes[:, 0], 0.6 * standard, atol=0.04)
    assert np.allclose(slopes[:, 1:], np.stack([np.ones(3), 1.25 * in_level], 1), rtol=0.06)


@pytest.mark.slow
def test_second_derivatives(key):
    def value(a):
        return cn.quantile(linear, cn.Rule(cn.sobol(2, 17)), 0.2, key=key, args=(a,), measure=cn.Normal()).value

    second = jax.jit(jax.jacfwd(jax.grad(value)))(0.75)
    assert np.isclose(second, stats.norm.ppf(0.2) / 1.25**3, atol=0.04)  # its deviation is 0.012


@pytest.mark.slow
def test_atoms_are_exact_and_move_as_they_do(key):
    def outputs(u, a):
        return {"die": a * jnp.floor(6 * u[0]), "dead zone": u[1] - jnp.clip(u[1], 0.3, 0.8)}

    def both(a):
        results = [ask(outputs, RULE, [0.4, 0.5], key=key, args=(a,)) for ask in (cn.quantile, cn.shortfall)]
        return jnp.stack([one.value["die"][0] for one in results]), results

    slopes, (middle, beyond) = jax.jit(jax.jacfwd(both, has_aux=True))(2.0)
    assert middle.value["die"][0] == 4 and middle.error["die"][0] < 1e-14
    assert middle.value["die"][1] in (4, 6) and middle.error["die"][1] >= 2  # the level falls between two atoms
    assert np.all(middle.value["dead zone"] == 0) and np.all(middle.error["dead zone"] == 0)
    exact = 2 * (0.1 * 2 + 12 / 6) / 0.6
    assert abs(beyond.value["die"][0] - exact) <= beyond.error["die"][0] < 1e-2
    assert np.allclose(slopes, [2, exact / 2], atol=1e-3)


def test_a_shortfall_whose_losses_no_point_meets(key):
    def losses(u):
        remote = jnp.maximum(u[0] - (1 - 1e-7), 0) * 1e14  # its mean is 1/2
        return jnp.stack([remote, jnp.minimum(u[1], 0.75) + 1e-6 * remote, u[1]])

    with pytest.warns(cn.IntegrationWarning, match="Too few points"):
        result = cn.shortfall(losses, RULE, 0.9, key=key)
    assert result.value[0] == 0 and result.error[0] == np.inf
    assert result.value[1] == 0.75 and 5e-6 < result.error[1] < 1e-2
    assert abs(result.value[2] - 0.95) < result.error[2] < 1e-2


def test_what_cannot_be_told_is_said(key):
    on_host = cn.from_numpy(lambda u, low: np.log(np.where(u[:, 0] > low, u[:, 0], np.nan)), like=0.0)

    def ask(q, low):
        return cn.quantile(on_host, cn.Rule(cn.sobol(1, 4)), q, key=key, args=(low,))

    with pytest.warns(cn.IntegrationWarning, match="Too few points"):
        result = ask([0.5, 0.999], 0.0)
    assert result.status == cn.Status.UNRESOLVED and result.error[1] == np.inf and result.evaluations == 32 << 4
    assert abs(result.value[0] - np.log(0.5)) <= result.error[0] < 0.05
    with pytest.warns(cn.IntegrationWarning, match="NaN"):
        assert ask([0.5, 0.6], 0.1).status == cn.Status.NONFINITE
    for q in (0, 99, [0.5, np.nan]):
        with pytest.raises(ValueError, match="strictly between"):
            ask(q, 0.0)
    with pytest.raises(TypeError, match="complex"):
        cn.quantile(lambda u: jax.lax.complex(u, u), RULE, 0.5, key=key)


@pytest.mark.slow
def test_a_shortfall_without_a_mean_and_a_missed_posterior_are_unresolved(key):
    with pytest.warns(cn.IntegrationWarning):
        assert cn.shortfall(lambda u: 1 / u[0], RULE, 0.9, key=key).status == cn.Status.UNRESOLVED
    with pytest.warns(cn.IntegrationWarning):
        narrow = cn.Posterior(lambda z: -1e6 * jnp.sum((z - 2) ** 2), cn.Normal())
        assert cn.quantile(lambda z: z[0], RULE, 0.5, key=key, measure=narrow).error == np.inf


@pytest.mark.slow
def test_several_passes_reach_far_into_a_heavy_tail(key, x32):
    rule = cn.Rule(cn.sobol(1, 17))
    result = cn.quantile(lambda u: 1 / u[0], rule, [0.5, 1 - 2.0**-13], key=key)
    assert result.value.dtype == np.float32 and covers(result, np.array([2, 2.0**13]), np.array([2e-5, 200]))
    assert 32 << 17 < result.evaluations < 33 << 17


@pytest.mark.slow
def test_the_options_of_integrate(key):
    def ask(a, **options):
        return cn.shortfall(lambda u: a * u[0], RULE, [0.5, 0.9], key=key, measure=cn.Box(0, 2), **options)

    mesh = jax.make_mesh((4,), ("replicates",))
    batch = jax.jit(jax.vmap(lambda a: ask(a, mesh=mesh, block_size=256)))(jnp.array([1.0, 3.0]))
    assert covers(batch, np.outer([1, 3], [1.5, 1.9]), 3e-3)
    logged = cn.shortfall(lambda u: jnp.log(u[0]) - 5000, RULE, [0.5, 0.9], key=key, log=True)
    assert covers(logged, np.log([0.75, 0.95]) - 5000, 1e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_m(key):
    def held(m):
        def value(a):
            return cn.quantile(linear, cn.Rule(cn.sobol(2, m)), 0.9, key=key, args=(a,)).value

        return jax.jit(jax.value_and_grad(value)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert held(28) < 1.2 * held(16)


@pytest.mark.parametrize("reweighted", [False, True])
def test_a_shortfall_allows_for_a_rare_atom(reweighted):
    measure = cn.Marginals([stats.norm(), stats.bernoulli(1e-5)])
    if reweighted:  # by a constant, which must cancel
        measure = cn.Posterior(lambda x: 0 * x[0] - 1000, measure)
    for k in range(6):
        with warnings.catch_warnings(action="ignore", category=cn.IntegrationWarning):
            rule, key = cn.Rule(cn.sobol(2, 10)), jax.random.key(k)
            result = cn.shortfall(lambda x: x[0] + 1e3 * x[1], rule, 0.99, key=key, measure=measure)
        assert abs(result.value - 3.663) <= result.error < (10 if result.success else 100)


def test_a_shortfall_counts_its_search_and_keeps_a_useful_bound_at_a_common_jump(key):
    g = Counted(lambda u: u[:, 0] + (u[:, 1] < 0.5))
    result = cn.shortfall(cn.from_numpy(g, like=0.0), RULE, 0.9, key=key)
    assert result.success and covers(result, 1.9, 2e-3) and result.evaluations == g.rows > 32 << 12


def two_weights(x):
    return jnp.where(x[0] < 0.5, 0.0, np.log(0.3))


EQUAL_TERMS = {
    "atom": (cn.shortfall, lambda x: jnp.minimum(x[0], 0.7), 0.5, None, 0.66),
    "weights": (cn.quantile, lambda x: x[0], 0.95, cn.Posterior(two_weights), 1 - 0.05 * 0.65 / 0.3),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "block_size"), [("atom", 2**21), ("weights", None), ("atom", 2**4)])
def test_many_equal_terms_in_one_bin(x32, key, name, block_size):
    ask, f, q, measure, exact = EQUAL_TERMS[name]
    result = ask(f, cn.Rule(cn.sobol(1, 21)), q, key=key, measure=measure, replicates=4, block_size=block_size)
    assert result.success and covers(result, exact, 2e-5)
