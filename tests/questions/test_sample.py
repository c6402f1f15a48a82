import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._maps.learnt import has_edge_map
from cubnet_jax._maps.surrogate import Surrogate


def test_the_weighted_sums_are_the_estimates_of_integrate(key):
    rule, box = cn.Rule(cn.sobol(2, 6)), cn.Box(0, [2, 3])
    x, w = cn.sample(rule, key=key, measure=box, replicates=4)
    assert x.shape == (4, 64, 2) and np.allclose(w.sum(1), 6)
    assert np.allclose(
        (w * x.prod(-1)).sum(1), cn.integrate(jnp.prod, rule, key=key, measure=box, replicates=4).estimates
    )


def test_nodes_and_their_net_are_left_out(key):
    nodes = cn.kuperberg_nodes(2)
    x, _ = cn.sample(cn.Rule(cn.design_net(np.ones(2), 6, nodes), nodes, "shift"), key=key, replicates=4)
    assert np.array_equal(np.sort(np.floor(64 * x[0, :, 1])), np.arange(64))


def test_a_surrogate_is_left_out(key):
    grid = Surrogate.of(np.array([[0, 0], [1, 0]], np.uint8), np.array([0.5, 0.0]), np.full(2, 0.9), False)
    plain = cn.Rule(cn.sobol(2, 6))
    ours, theirs = (cn.sample(rule, key=key, replicates=4) for rule in (plain._replace(surrogate=grid), plain))
    assert np.array_equal(ours[0], theirs[0]) and np.all(ours[1] == 1 / 64)


def test_a_missed_posterior_warns(key):
    narrow = cn.Posterior(lambda z: -1e4 * jnp.sum((z - 2) ** 2), cn.Normal())
    with pytest.warns(cn.IntegrationWarning, match="are worth"):
        cn.sample(cn.Rule(cn.sobol(2, 6)), key=key, measure=narrow, replicates=4)
    with pytest.raises(ValueError, match="limit"):
        cn.sample(cn.Rule(cn.sobol(2, 30)), key=key)


@pytest.mark.slow
def test_a_tuned_rule_gives_the_whole_posterior(key):
    posterior = cn.Posterior(lambda z: -5e3 * jnp.sum((z - 1) ** 2), cn.Normal())
    exact, levels = stats.norm(1e4 / 10001, 10001**-0.5), np.array([0.025, 0.3, 0.975])
    rule = cn.tune(lambda z: z, 2, 10, key=key, measure=posterior)
    x, w = cn.sample(rule, key=key, measure=posterior)
    assert np.allclose([np.average(x[..., 0] <= t, weights=w) for t in exact.ppf(levels)], levels, atol=2e-3)
    result = cn.quantile(lambda z: z[0], rule, levels, key=key, measure=posterior)
    assert np.all(abs(result.value - exact.ppf(levels)) <= result.error) and np.all(result.error < 3e-4)


@pytest.mark.slow
def test_a_map_that_needs_f_is_left_out(key):
    def digital(z):
        return jnp.where(z.sum() > 1, 1.0, 0.0)

    rule = cn.tune(digital, 2, 10, key=key, measure=cn.Normal(), edges=True)
    assert has_edge_map(rule.maps)
    x, w = cn.sample(rule, key=key, measure=cn.Normal())
    assert abs(np.average(x[..., 0] < 1, weights=w) - stats.norm.cdf(1)) < 5e-3


def test_a_corner_plot_shows_the_weighted_density():
    x = stats.qmc.Sobol(3, rng=0).random_base2(14).reshape(4, -1, 3)
    axes = cn.plot.marginals(x, x[..., 2], coords=[2, 0], labels="ca", bins=8)
    heights, edges, _ = axes[0, 0].patches[0].get_data()
    assert np.allclose(heights, edges[1:] + edges[:-1], atol=0.01)
    assert np.all(np.diff(axes[1, 0].collections[0].get_array(), axis=1) > 0)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("c", "a")
    pyplot.close("all")
    with pytest.raises(TypeError, match="Unpack"):
        cn.plot.marginals((x, x[..., 2]))
    for weights, message in ((x[0, :, 0], "shapes"), (-x[..., 0], "0 or more")):
        with pytest.raises(ValueError, match=message):
            cn.plot.marginals(x, weights)
