import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from support import brute_points, random_net

import cubnet_jax as cn
from cubnet_jax import analysis

NODES = cn.yoshiki_nodes(3)
A = np.array([2.0, -1.5, 1.0])
INTEGRAL = np.prod(np.expm1(A) / A)


def f(x):
    return jnp.exp(x @ A)


def grid_mean(a):
    return np.prod(np.exp(np.outer(a, NODES.values)).mean(1))


def test_recovered_projections_are_product_cubature():
    net = random_net(2, 4, 3, 7)
    failing = cn.diagnostics.recovery(net, 3).failing
    assert 0 < len(failing) < 6
    for u in itertools.combinations(range(4), 2):
        a = np.isin(range(4), u) * 1.5
        product = analysis.product_cubature(lambda x, a: jnp.exp(x @ a), 4, NODES, coords=u, args=(a,))
        assert product == pytest.approx(grid_mean(a), rel=1e-14)
        assert (abs(cn.average(lambda x, a: jnp.exp(x @ a), net, NODES, args=(a,)) - product) < 1e-14) == (
            u not in failing
        )


@pytest.mark.parametrize("seed", range(6))
def test_both_error_identities(seed, key):
    net = cn.scramble(random_net(seed, 3, 4, 5), key)
    mean = np.exp(NODES.values[(brute_points(net) * 8).astype(int)] @ A).mean()
    parts = analysis.decompose(f, net, NODES, integral=INTEGRAL)
    np.testing.assert_allclose(parts, [mean, grid_mean(A) - INTEGRAL, mean - grid_mean(A), 0, 0], atol=1e-14)
    walsh = analysis.walsh_residual(f, net, NODES, top=1000)
    sums = [walsh.residual, sum(term.value for term in walsh.terms), sum(walsh.interactions.values())]
    np.testing.assert_allclose(sums, mean - grid_mean(A), atol=1e-14)


def test_a_walsh_term_is_named_by_its_frequency():
    def walsh_function(x):  # digit 1 of coordinate 0, and digit 2 of coordinate 2
        return 3 * (1 - 2 * (x[0] > 0.5).astype(float)) * (1 - 2 * (jnp.floor(4 * x[2]) % 2))

    net = cn.DigitalNet.from_matrices([[[1, 0], [0, 1]], [[0, 1], [1, 1]], [[0, 1], [1, 0]]])
    assert analysis.walsh_residual(walsh_function, net, NODES, top=1).terms == [((0, 2), (1, 2), 3)]


def test_the_costly_interaction_is_found_in_fifty_dimensions():
    net = cn.sobol(50, 10)
    i, j = cn.diagnostics.recovery(net, 3).failing[0]
    found = analysis.walsh_residual(lambda x: x[i] * x[j] + x.sum(), net, NODES, coords=(0, i, j))
    assert next(iter(found.interactions)) == (i, j)
    assert found.residual == pytest.approx(float(cn.average(lambda x: x[i] * x[j], net, NODES)) - 0.25, abs=1e-13)


@pytest.mark.parametrize("known", [False, True])
def test_estimated_terms_come_with_true_uncertainties(known, key):
    a = 3 / np.arange(1, 13) ** 3
    net, integral = cn.scramble(cn.sobol(12, 8), key), np.prod(np.expm1(a) / a)
    parts = analysis.decompose(
        lambda x: jnp.exp(x @ a), net, NODES, integral=integral if known else None, key=key, confidence=0.999
    )
    bias, residual = grid_mean(a) - integral, parts.average - grid_mean(a)
    assert abs(parts.bias - bias) < parts.bias_uncertainty < abs(bias) / 2
    assert abs(parts.residual - residual) < parts.residual_uncertainty < abs(residual) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.product_cubature(jnp.sum, 50, NODES), r"2\*\*150 points.*coords="),
        (lambda: analysis.walsh_residual(jnp.sum, cn.sobol(9, 3), NODES), r"limit is 2\*\*24"),
        (lambda: analysis.walsh_residual(lambda x: x, cn.sobol(2, 3), NODES), "one scalar"),
        (lambda: analysis.decompose(f, cn.sobol(3, 3), NODES), "key is needed"),
        (lambda: analysis.decompose(f, cn.sobol(3, 3), None), "nodes is needed"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
