import itertools
import math

import jax
import numpy as np
import pytest
from support import box_counts, brute_points, random_net

import cubnet_jax as cn
from cubnet_jax import diagnostics as dg

SEEDS = range(12)


def brute_t(x, m):
    def balanced(total):
        splits = (k for k in itertools.product(range(total + 1), repeat=x.shape[1]) if sum(k) == total)
        return all(np.all(box_counts(x, k) == 2 ** (m - total)) for k in splits)

    return m - max(total for total in range(m + 1) if balanced(total))


def brute_dual(net, digits):
    """All nonzero k below 2**digits whose Walsh function is 1 at every point."""
    labels = (brute_points(net) * 2**digits).astype(int)
    reverse = np.array([int(f"{k:0{digits}b}"[::-1], 2) for k in range(2**digits)])
    every = np.array(list(itertools.product(range(2**digits), repeat=net.dim)))[1:]
    parity = np.bitwise_count(reverse[every][:, None] & labels).sum(-1) % 2
    return {tuple(k) for k in every[~parity.any(1)].tolist()}


def mu(k, alpha):
    positions = ([a for a in range(h.bit_length(), 0, -1) if h >> (a - 1) & 1] for h in k)
    return sum(sum(row if alpha == math.inf else row[:alpha]) for row in positions)


def test_the_papers_table():
    counts = [[dg.recovery(cn.sobol(50, m), p).recovered for m in (8, 10, 12, 14, 16)] for p in (3, 4)]
    assert counts == [[1030, 1205, 1225, 1225, 1225], [427, 1051, 1210, 1225, 1225]]


@pytest.mark.parametrize("seed", SEEDS)
def test_ranks_and_recovery_against_box_counts(seed):
    net = random_net(seed, 4, 3, 7)
    x = brute_points(net)
    for p, order in itertools.product((1, 2, 4), (1, 2, 3)):
        subsets = list(itertools.combinations(range(4), order))
        counts = {u: box_counts(x[:, u], [p] * order) for u in subsets}
        assert [2 ** dg.projection_rank(net, u, p) for u in subsets] == [np.count_nonzero(c) for c in counts.values()]
        failing = [u for u in subsets if not counts[u].all()]
        report = dg.recovery(net, p, order)
        assert (report.failing, report.total, report.recovered) == (
            failing,
            len(subsets),
            len(subsets) - len(failing),
        )
        assert [u for u in subsets if not dg.is_full_grid(net, u, p)] == failing
        enough = (m for m in range(8) if all(box_counts(x[: 2**m, u], [p] * order).all() for u in subsets))
        assert dg.least_m(net, p, order) == next(enough, None)
    assert dg.pair_ranks(net, 2).tolist() == [[dg.projection_rank(net, {i, j}, 2) for j in range(4)] for i in range(4)]
    given = [(2,), (3, 0), (1, 2), (0, 1, 2)]
    assert dg.recovery(net, 2, projections=given).failing == [
        u for u in given if not box_counts(x[:, u], [2] * len(u)).all()
    ]
    full = [p for p in (1, 2, 3) if all(box_counts(x[:, u], [p] * len(u)).all() for u in given)]
    assert dg.largest_p(net, projections=given) == max(full, default=0)


def test_many_projections_are_listed_once_and_in_order():
    assert dg.recovery(cn.sobol(45, 2), 1, 3).failing == list(itertools.combinations(range(45), 3))


@pytest.mark.parametrize("seed", SEEDS)
def test_t_values_against_elementary_intervals(seed):
    net = cn.sobol(4, 6) if seed == 0 else random_net(seed, 4, 5 + seed % 3, 6)
    x = brute_points(net)
    assert dg.t_value(net) == brute_t(x, 6)
    assert dg.pair_t_values(net).tolist() == [[brute_t(x[:, list({i, j})], 6) for j in range(4)] for i in range(4)]
    for u, p in itertools.product([(1,), (0, 3), (0, 1, 2)], (1, 2, 3)):
        found, t = dg.certificate(net, u, p), brute_t(x[:, u], 6)
        assert (found.t, found.certified, found.recovered) == (
            t,
            p * len(u) <= 6 - t,
            box_counts(x[:, u], [p] * len(u)).all(),
        )
        assert found.recovered or not found.certified


@pytest.mark.parametrize("m", [0, 32, 40])
def test_t_values_at_extreme_m(m):
    net = cn.sobol(5, m)
    table = dg.pair_t_values(net)
    assert table[0, 1] == 0
    assert table.tolist() == [[dg.t_value(net, {i, j}) for j in range(5)] for i in range(5)]


@pytest.mark.parametrize("method", ["lms", "shift", "owen"])
def test_invariance_under_scrambling(method, key):
    for seed in range(4):
        net = random_net(seed, 4, 6, 6)
        scrambled = cn.scramble(net, key, method)
        assert dg.t_value(scrambled) == dg.t_value(net) == brute_t(np.asarray(cn.points(scrambled)), 6)
        assert np.array_equal(dg.pair_ranks(scrambled, 3), dg.pair_ranks(net, 3))


@pytest.mark.parametrize("seed", SEEDS)
def test_duals_and_their_weights_against_enumeration(seed):
    net = random_net(seed, 2, 5, 6) if seed % 4 < 2 else random_net(seed, 3, 3, 5)
    full, retained = brute_dual(net, net.rows + 1), brute_dual(net, 3)
    span = {(0,) * net.dim}
    basis = dg.retained_dual(net, 3)
    for h in basis:
        span |= {tuple((h ^ k).tolist()) for k in span}
    assert span - {(0,) * net.dim} == retained
    assert len(span) == 2 ** len(basis)
    for alpha in (1, 2, 3, math.inf):
        least, least_retained = dg.least_dual_weight(net, alpha), dg.least_dual_weight(net, alpha, p=3)
        assert least == min(mu(k, alpha) for k in full)
        assert least_retained == min((mu(k, alpha) for k in retained), default=math.inf)
        assert least_retained >= least


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: dg.recovery(net, 2, 5), "8,250,291,250,200 projections of order 5, and the limit is"),
        (lambda net: dg.recovery(net, 2, 500), r"2.70e\+299"),
        (lambda net: dg.least_dual_weight(net, 2), "the limit is"),
        (lambda net: dg.pair_t_values(cn.sobol(21201, 4)), "224,730,600 pairs"),
        (lambda net: dg.projection_rank(net, (1, 1000), 2), "count from 0"),
        (lambda net: dg.projection_rank(net, (1, 1), 2), "distinct"),
        (lambda net: dg.recovery(net, 0), "p must be"),
        (lambda net: dg.recovery(net, 2, projections=[]), "empty"),
        (lambda net: jax.jit(dg.t_value)(net), "outside jit"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(cn.sobol(1000, 30))


@pytest.mark.parametrize("p", [np.uint64(5), np.int8(50)])
def test_numpy_integers_count_as_their_values(p):
    net, coords, module = cn.sobol(3, 6), (0, 1, 2), cn.diagnostics
    np.testing.assert_array_equal(module.retained_dual(net, p), module.retained_dual(net, int(p)))
    assert repr(module.certificate(net, coords, p)) == repr(module.certificate(net, coords, int(p)))
    assert module.is_full_grid(net, coords, p) is False
    assert type(module.recovery(net, p).p) is int
