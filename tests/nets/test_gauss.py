"""Weighted nodes, nodes for the normal measure, and nodes for each coordinate."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import cubnet_jax as cn

GAUSS = cn.Nodes((1 + special.roots_legendre(4)[0]) / 2, special.roots_legendre(4)[1] / 2)
MIXED = [GAUSS, cn.kuperberg_nodes(3), cn.kuperberg_nodes(1)]


@pytest.mark.parametrize(
    ("p", "weighted", "degree"),
    [(1, False, 3), (3, False, 5), (6, False, 7), (8, False, 9), (10, False, 11), (3, True, 15)],
)
def test_normal_moments(p, weighted, degree):
    nodes = cn.gaussian_nodes(p, weighted=weighted)
    assert (nodes.degree, nodes.p) == (degree, p)
    powers = np.arange(2, degree + 2, 2)
    moments = np.average(special.ndtri(nodes.values)[:, None] ** powers, 0, nodes.weights) / special.factorial2(
        powers - 1
    )
    np.testing.assert_allclose(moments[:-1], 1, rtol=1e-9)
    assert moments[-1] < 0.99


def test_far_normal_nodes_are_not_rounded_through_the_cube(x32):
    value = cn.average(
        lambda z: jnp.exp(3 * z[0]), cn.sobol(1, 5), cn.gaussian_nodes(5, weighted=True), measure=cn.Normal()
    )
    assert value == pytest.approx(np.exp(4.5), rel=2e-6)


def f(x):
    return jnp.exp(x @ np.array([3.0, 1.0, 0.3]))


@pytest.mark.parametrize("replicates", [2, 32])
def test_a_recovered_rule_is_the_weighted_product_rule_and_its_bias_is_measured(replicates, key):
    grids = [
        zip(one.values, [2.0**-one.p] * 2**one.p if one.weights is None else one.weights, strict=True) for one in MIXED
    ]
    product = sum(
        np.prod([w for _, w in row]) * np.exp(np.dot([x for x, _ in row], [3, 1, 0.3]))
        for row in itertools.product(*grids)
    )
    rule = cn.Rule(cn.design_net([3.0, 1.0, 0.3], 6, MIXED), MIXED, "shift")
    result = jax.jit(lambda rule: cn.integrate(f, rule, key=key, replicates=replicates))(rule)
    np.testing.assert_allclose([*result.estimates, cn.analysis.product_cubature(f, 3, MIXED)], product, rtol=1e-14)
    assert result.bias == pytest.approx(product - np.prod(special.exprel([3, 1, 0.3])), rel=0.3)
    assert (rule.nodes.p, rule.nodes[2].p, len(rule.nodes)) == (3, 1, 3)
    assert set(np.asarray(cn.points(rule.net, MIXED))[:, 0]) == set(GAUSS.values)


def test_the_design_lowers_the_true_variance_on_normal_nodes(key):
    a = 0.5 / np.arange(1.0, 9.0)
    nodes = [cn.gaussian_nodes(3, weighted=True), *[cn.gaussian_nodes(3)] * 7]
    nets = cn.sobol(8, 10), cn.design_net(a, 10, nodes, antithetic=True)
    call = jax.jit(
        lambda rule: cn.integrate(lambda z: jnp.exp(z @ a), rule, key=key, measure=cn.Normal(), replicates=256)
    )
    plain, designed = (call(cn.Rule(net._replace(rows=3), nodes, "shift")).estimates for net in nets)
    assert designed.std() < plain.std() / 3
    assert 0.2 < cn.design_variance(nets[1], a, nodes) / (designed.var() / designed.mean() ** 2) < 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cn.Nodes([0.2, 0.8], [1, 1]), "sum to 1"),
        (lambda: cn.Nodes([0.2, 0.8], [1.5, -0.5]), "negative"),
        (lambda: cn.Nodes([0.2, 0.8], [1.0]), "one for each node"),
        (lambda: cn.gaussian_nodes(7, weighted=True), "between 1 and 6"),
        (lambda: cn.Rule(cn.sobol(2, 4), MIXED), "3 entries"),
        (lambda: cn.Rule(cn.sobol(2, 4), [GAUSS, None]), "NoneType in a list"),
        (lambda: cn.analysis.walsh_residual(f, cn.sobol(3, 4), MIXED), "equal cells"),
        (lambda: jax.jit(lambda a: cn.design_net(a, 4, MIXED))(np.ones(3)), "outside jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
