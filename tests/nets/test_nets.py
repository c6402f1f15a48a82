import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc
from support import brute_points, keys, random_net

import cubnet_jax as cn


@pytest.mark.parametrize(("dim", "m"), [(1, 0), (1, 5), (50, 10), (21201, 3)])
def test_sobol_equals_scipy(dim, m):
    assert np.array_equal(cn.points(cn.sobol(dim, m), order="gray"), qmc.Sobol(dim, scramble=False).random_base2(m))


def test_recurrence_past_the_initial_numbers_equals_scipy():
    start = 2**19 - 2
    expected = qmc.Sobol(1200, scramble=False).fast_forward(start).random(4)
    assert np.array_equal(cn.points(cn.sobol(1200, 20), order="gray", start=start, count=4), expected)


@pytest.mark.parametrize("name", ["seed", "rng"])
@pytest.mark.parametrize("bits", [6, 30, 32, 33, 52, 53])
def test_scipy_sobol_equals_scipy(name, bits):
    ours = cn.points(cn.scipy_sobol(7, 6, bits=bits, **{name: 11}), order="gray")
    assert np.array_equal(ours, qmc.Sobol(7, bits=bits, **{name: 11}).random_base2(6))


@pytest.mark.parametrize("rows", [1, 31, 33, 53, 64])
def test_matrices_round_trip_and_give_the_defined_points(rows):
    rng = np.random.default_rng(rows)
    matrices, shift = rng.integers(2, size=(3, rows, 5)), rng.integers(2, size=(3, 64))
    net = cn.DigitalNet.from_matrices(matrices, shift)
    assert np.array_equal(net.matrices(), matrices)
    assert np.array_equal(net.shift(), shift)
    assert np.array_equal(cn.points(net), brute_points(net))


@pytest.mark.parametrize("order", ["natural", "gray"])
def test_windows_join_up_from_the_first_point(order):
    net = cn.sobol(3, 7)
    indices = np.arange(128) ^ (np.arange(128) >> 1) * (order == "gray")
    windows = [cn.points(net, order=order, start=a, count=b - a) for a, b in [(0, 1), (1, 38), (38, 38), (38, 128)]]
    assert np.array_equal(np.concatenate(windows), brute_points(net, indices.tolist()))
    assert not windows[0].any()


@pytest.mark.parametrize("start", [2**30 - 2, 2**32 - 3, 2**32, 2**34 - 4])
def test_indices_past_32_bits(start, precision):
    net = cn.sobol(2, 34)
    exact = brute_points(net, range(start, start + 4))
    expected = exact if precision == "float64" else np.floor(exact * 2**24) / 2**24
    assert np.array_equal(cn.points(net, start=start, count=4), expected)


def test_a_large_array_equals_the_one_made_in_one_piece(key):
    def call():
        return cn.points(cn.scramble(cn.sobol(50, 17), key), order="gray", start=77, count=100_001)

    assert np.array_equal(call(), jax.jit(call)())


def test_traced_start():
    net = cn.sobol(2, 6)
    windows = jax.vmap(lambda start: cn.points(net, start=start, count=5))(jnp.array([7, 59, 60, -1]))
    assert np.array_equal(windows[:2], [brute_points(net)[7:12], brute_points(net)[59:]])
    assert np.isnan(windows[2:]).all()


def test_nodes_replace_the_leading_digits(key):
    net, nodes = cn.scramble(cn.sobol(4, 6), key), cn.yoshiki_nodes(4)
    assert np.array_equal(cn.points(net, nodes), nodes.values[(brute_points(net) * 16).astype(int)])


def test_dtype_is_the_one_asked_for(precision):
    net = cn.sobol(2, 3)
    assert cn.points(net).dtype == precision
    assert (
        cn.points(net, dtype=jnp.float32).dtype
        == cn.points(net, cn.yoshiki_nodes(3), dtype="float32").dtype
        == "float32"
    )


def test_float64_needs_the_mode(x32):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        cn.points(cn.sobol(2, 3), dtype=jnp.float64)


def test_a_net_made_in_32_bit_mode_loses_nothing(key):
    with jax.enable_x64(False):
        early = cn.scramble(cn.sobol(3, 4), key)
    assert np.array_equal(cn.points(early), cn.points(cn.scramble(cn.sobol(3, 4), key)))


def test_nets_stack_vmap_and_pickle():
    nets = [random_net(seed, 2, 8, 4) for seed in range(3)]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *nets)
    assert np.array_equal(jax.vmap(cn.points)(stack), [brute_points(net) for net in nets])
    assert np.array_equal(pickle.loads(pickle.dumps(stack)).matrices(), stack.matrices())
    with pytest.raises(ValueError, match="vmap"):
        cn.points(stack)


def test_interlacing_takes_digits_in_turn():
    net = random_net(0, 7, 30, 4)
    woven, parts = np.asarray(cn.interlace(net, 3).matrices()), np.asarray(net.matrices())
    assert woven.shape == (2, 64, 4)
    assert all(np.array_equal(woven[j, r], parts[3 * j + r % 3, r // 3]) for j in range(2) for r in range(64))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cn.sobol(0, 3), "dim must be between 1 and 21201"),
        (lambda: cn.sobol(21202, 3), "21201"),
        (lambda: cn.sobol(2.0, 3), "dim must be an integer"),
        (lambda: cn.sobol(2, -1), "m must be at least 0"),
        (lambda: cn.sobol(2, 1024), "pass m=10"),
        (lambda: cn.sobol(2, 64), "pass m=6"),
        (lambda: cn.scipy_sobol(2, 31, seed=0), "Raise bits"),
        (lambda: cn.scipy_sobol(2, 3), "exactly one"),
        (lambda: cn.scipy_sobol(2, 3, seed=1, rng=1), "exactly one"),
        (lambda: cn.points(cn.sobol(50, 30)), "too large.*start="),
        (lambda: cn.points(cn.sobol(2, 3), start=6, count=3), "count must be between 0 and 2"),
        (lambda: cn.points(cn.sobol(2, 3), order="grey"), "'gray'"),
        (lambda: cn.points(cn.sobol(2, 3), dtype=jnp.int32), "float32 or float64"),
        (lambda: cn.points(cn.sobol(2, 3), np.array([0.2, 0.8])), r"Nodes\(values\)"),
        (lambda: cn.DigitalNet.from_matrices([[[2]]]), "only 0 and 1"),
        (lambda: cn.DigitalNet.from_matrices(np.eye(3)), r"\(dim, rows, m\)"),
        (lambda: cn.DigitalNet.from_matrices(np.ones((1, 65, 2))), "65 digits"),
        (lambda: cn.interlace(cn.sobol(2, 3), 3), "order must be between 1 and 2"),
        (lambda: cn.interlace(cn.scramble(cn.sobol(2, 3), keys(1)[0], "owen"), 2), "Interlace first"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
