import itertools

import jax
import numpy as np
import pytest
from support import brute_points, random_net

import cubnet_jax as cn
from cubnet_jax._nets import spectral


@pytest.mark.parametrize("seed", range(4))
def test_the_criterion_is_the_variance_over_all_shifts(seed):
    nodes, gamma = cn.kuperberg_nodes(3), np.array([2.0, -0.7, 1.2])
    net = random_net(seed, 3, 3, 4) if seed else cn.design_net(gamma, 4, nodes)
    labels = (brute_points(net) * 8).astype(int)
    means = np.array(
        [np.exp(nodes.values[labels ^ shift] @ gamma).mean() for shift in itertools.product(range(8), repeat=3)]
    )
    assert cn.design_variance(net, gamma, nodes) == pytest.approx(means.var() / means.mean() ** 2, rel=1e-10)


def test_the_criterion_with_plain_digits():
    # Digits past the net's rows are a uniform offset shared by all points, whose moments are known.
    net, gamma = random_net(0, 2, 4, 3), np.array([1.5, 0.8])
    labels = (brute_points(net) * 16).astype(int)
    means = np.array([np.exp((labels ^ shift) / 16 @ gamma).mean() for shift in itertools.product(range(16), repeat=2)])
    first, second = (np.prod(np.expm1(k * gamma / 16) / (k * gamma / 16)) for k in (1, 2))
    assert cn.design_variance(net, gamma) == pytest.approx(
        (means**2).mean() * second / (means.mean() * first) ** 2 - 1, rel=1e-9
    )


def test_each_row_is_the_best_given_the_heavier_ones():
    gamma, nodes = np.array([1.0, 3.0, 1.7, 0.6, 2.2, 0.8]), cn.kuperberg_nodes(1)
    matrices = np.array(cn.design_net(gamma, 3, nodes).matrices())
    order = np.argsort(-gamma)
    for count, j in enumerate(order, start=1):
        weights = gamma * np.isin(range(6), order[:count])
        variances = {}
        for row in itertools.product((0, 1), repeat=3):
            trial = matrices.copy()
            trial[j, 0] = row
            variances[row] = float(cn.design_variance(cn.DigitalNet.from_matrices(trial), weights, nodes))
        assert variances[tuple(matrices[j, 0])] <= min(variances.values()) * (1 + 1e-5)


@pytest.mark.parametrize(
    ("weights", "gain"),
    [
        (np.random.default_rng(0).permutation(np.arange(1, 9) ** -2.0), 1000),
        (np.full(8, 0.3), 10),
        (np.array([0, 1, 0, -0.5, 0, 0, 0, 0]), 1000),
        (1e-6 * np.arange(1, 9) ** -2.0, 1000),
    ],
    ids=["unsorted", "equal", "zeros", "tiny"],
)
def test_designs_beat_sobol_in_both_precisions(weights, gain, precision):
    net = cn.design_net(weights, 10)
    with jax.enable_x64(True):
        assert cn.design_variance(net, weights) < cn.design_variance(cn.sobol(8, 10), weights) / gain


@pytest.mark.parametrize("weight", [0, 1e-30, 1e3, 1e300])
def test_extreme_weights_still_give_a_sound_net(weight, precision):
    assert cn.diagnostics.recovery(cn.design_net(np.full(8, float(weight)), 10), 1).failing == []


def test_large_sizes(x32):
    wide = cn.design_net(np.arange(1, 1001) ** -2.0, 14)
    assert cn.diagnostics.recovery(wide, 1).recovered > 0.99 * 499500
    assert cn.diagnostics.projection_rank(cn.design_net([1, 1], 22), (0, 1), 11) == 22


def test_jit_vmap_and_antithetic_pairs():
    weights = np.array([[1.0, 0.3], [0.2, 2.0]])
    stack = jax.jit(jax.vmap(lambda w: cn.design_net(w, 5, antithetic=True)))(weights)
    single = cn.design_net(weights[1], 5, antithetic=True)
    assert np.array_equal(stack.matrices()[1], single.matrices())
    assert np.all(brute_points(single).reshape(16, 2, 2).sum(1) == 1 - 2.0**-52)
    assert cn.design_net([1.0], 0).m == 0


@pytest.mark.parametrize(
    ("weights", "m", "message"),
    [
        ([1, np.nan], 4, "finite"),
        ([], 4, "vector"),
        (1.0, 4, "vector"),
        ([1], 27, "between 0 and 26"),
        ([1], 4096, "m=12"),
    ],
)
def test_bad_input(weights, m, message):
    with pytest.raises(ValueError, match=message):
        cn.design_net(weights, m)


@pytest.mark.parametrize("antithetic", [False, True])
def test_many_light_digits_get_rows_that_are_as_good_and_as_varied_as_those_of_a_few(antithetic):
    designer = spectral._Designer(8, antithetic)
    designer.table = np.random.default_rng(0).integers(64, size=256).astype(float)
    many, few = designer.drawn(20_000), np.concatenate([designer.drawn(2000) for _ in range(10)])
    shares = [np.bincount(rows, minlength=256) / len(rows) for rows in (many, few)]
    np.testing.assert_allclose(*shares, atol=0.015)
    assert many.min() > 0
    assert np.all(many & 1) == antithetic
