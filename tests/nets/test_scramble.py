import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qmcpy
from jax.scipy.special import ndtri
from scipy import stats
from support import box_counts, keys

import cubnet_jax as cn

METHODS = ["lms", "shift", "owen"]


def scrambled_points(net, method, count):
    return np.asarray(jax.jit(jax.vmap(lambda key: cn.points(cn.scramble(net, key, method))))(keys(count)))


@pytest.mark.parametrize("method", METHODS)
def test_box_counts_are_kept(method, precision):
    net = cn.sobol(4, 8)
    x = scrambled_points(net, method, 1)[0]
    for digits in [(8, 0, 0, 0), (3, 5, 0, 0), (2, 2, 2, 2), (0, 1, 4, 3), (6, 0, 0, 6)]:
        assert np.array_equal(np.sort(box_counts(x, digits)), np.sort(box_counts(cn.points(net), digits)))


@pytest.mark.parametrize("method", METHODS)
def test_every_point_is_uniform_and_keys_are_independent(method):
    x = scrambled_points(cn.sobol(3, 3), method, 4000)
    digits = (x * 2**52).astype(np.uint64)[..., None] >> np.arange(52, dtype=np.uint64) & 1
    assert np.abs(digits.mean(0) - 0.5).max() < 4.5 * 0.5 / 4000**0.5
    assert stats.chisquare(box_counts(x[:, 5], (2, 2, 2))).pvalue > 1e-3
    assert stats.chisquare(box_counts(x[:, 0, 0].reshape(-1, 2), (3, 3))).pvalue > 1e-3
    assert len(np.unique(x[:, 0])) == x[:, 0].size


def test_owens_flips_are_independent_between_prefixes():
    # Under any affine scramble, the XOR of four points whose indices XOR to zero is zero.
    for method, expected in [("lms", 0), ("owen", 0.5)]:
        words = (scrambled_points(cn.sobol(1, 7), method, 2000)[:, [0, 32, 64, 96], 0] * 2**52).astype(np.uint64)
        digits = np.bitwise_xor.reduce(words, axis=1)[:, None] >> np.arange(45, dtype=np.uint64) & 1
        np.testing.assert_allclose(digits.mean(0), expected, atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_no_coordinate_is_0_or_1_among_2_to_25_points(method, x32, key):
    x = cn.points(cn.scramble(cn.sobol(1, 25), key, method))
    assert (x.min(), x.max()) == (2.0**-24, 1 - 2.0**-24)
    assert jnp.isfinite(ndtri(jnp.stack([x.min(), x.max()]))).all()


def test_float64_points_are_centres_of_cells(key):
    for method in METHODS:
        x = cn.points(cn.scramble(cn.scipy_sobol(3, 4, seed=1, bits=53), key, method))
        assert np.all(np.asarray(x) * 2**53 % 2 == 1)


def test_typed_and_legacy_keys():
    net = cn.sobol(2, 3)
    typed, legacy, other, rbg = (
        cn.points(cn.scramble(net, key))
        for key in (
            jax.random.key(5),
            jax.random.PRNGKey(5),
            jax.random.key(6),
            jax.random.key(5, impl="rbg"),
        )
    )
    assert np.array_equal(typed, legacy)
    assert not np.isin(typed, other).any()
    assert np.all(box_counts(rbg, (1, 2)) == 1)


def smooth(x):
    return x[..., 1] * jnp.exp(x[..., 0] * x[..., 1]) / (np.e - 2)


def rmse_and_rate(make, method, budgets):
    errors = np.array(
        [
            cn.integrate(smooth, cn.Rule(make(m), scramble=method), key=keys(1)[0], replicates=512).estimates - 1
            for m in budgets
        ]
    )
    assert np.all(np.abs(errors.mean(1)) < 4 * errors.std(1) / 512**0.5)
    rmse = np.sqrt((errors**2).mean(1))
    return rmse[-1], np.log2(rmse[0] / rmse[-1]) / (budgets[-1] - budgets[0])


def test_owen_is_unbiased_and_converges_like_n_to_minus_three_halves():
    assert 1.35 < rmse_and_rate(lambda m: cn.sobol(2, m), "owen", (6, 13))[1] < 1.6


@pytest.mark.filterwarnings("ignore::qmcpy.util.ParameterWarning")
@pytest.mark.parametrize("method", ["lms", "owen"])
def test_scrambling_keeps_the_order_of_an_interlaced_net(method):
    rmse, rate = rmse_and_rate(lambda m: cn.interlace(cn.sobol(4, m), 2), method, (6, 12))
    peer = smooth(qmcpy.DigitalNetB2(2, replications=512, seed=1, alpha=2)(2**12)).mean(1) - 1
    assert rate > 2
    assert 1 / 3 < rmse / np.sqrt(np.mean(peer**2)) < 3


@pytest.mark.parametrize(
    ("key", "method", "message"),
    [
        (3, "lms", r"jax.random.key\(3\)"),
        (None, "lms", "key must be"),
        (keys(2), "lms", "single key"),
        (keys(1)[0], "nus", "'owen'"),
    ],
)
def test_bad_input(key, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cn.scramble(cn.sobol(2, 2), key, method)
