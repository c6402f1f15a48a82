from fractions import Fraction

import numpy as np
import pytest

import cubnet_jax as cn


def moment_error(values, degree):
    """In exact arithmetic, so that only the nodes' own rounding shows."""
    return abs(sum(Fraction(v) ** degree for v in values) / len(values) - Fraction(1, degree + 1))


@pytest.mark.parametrize(("p", "degree"), [(3, 7), (4, 11)])
def test_the_papers_nodes(p, degree):
    nodes = cn.yoshiki_nodes(p)
    assert (nodes.p, nodes.degree) == (p, degree)
    assert max(moment_error(nodes.values, k) for k in range(degree + 1)) < 1e-15
    assert moment_error(nodes.values, degree + 1) > 1e-10


@pytest.mark.parametrize("p", range(1, 13))
def test_kuperberg_nodes(p):
    nodes = cn.kuperberg_nodes(p)
    assert (nodes.p, nodes.degree) == (p, 2 * p + 1)
    assert np.all(np.diff(nodes.values) > 0)
    assert max(moment_error(nodes.values, k) for k in range(2 * p + 2)) < 1e-16
    if p <= 6:  # beyond, the first error is itself below rounding
        assert cn.Nodes(nodes.values[::-1]).degree == 2 * p + 1


def test_kuperbergs_published_amplitudes():
    values = cn.kuperberg_nodes(4).values
    np.testing.assert_allclose(
        (values[[8, 4, 2, 1]] - values[0]) / 2, [0.24999975, 0.12504264, 0.06087428, 0.03862797], atol=6e-9
    )


def test_degree_of_other_rules():
    assert cn.Nodes([0, 1]).degree == cn.Nodes((np.arange(256) + 0.5) / 256).degree == 1
    assert cn.Nodes([0.1, 0.2]).degree == 0


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.1, 0.5, 0.9], "power of two"),
        ([], "power of two"),
        ([-0.5, 0.5], r"\[0, 1\]"),
        ([0.5, np.nan], r"\[0, 1\]"),
        ([[0.1, 0.9]], "vector"),
    ],
)
def test_bad_nodes(values, message):
    with pytest.raises(ValueError, match=message):
        cn.Nodes(values)


def test_unknown_p():
    with pytest.raises(ValueError, match="kuperberg_nodes"):
        cn.yoshiki_nodes(5)
