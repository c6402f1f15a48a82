import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import cubnet_jax as cn
from cubnet_jax._base.display import counted, with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.14159265, 2.5e-4, "3.14159 ± 2.5e-04"),
        (1.0, 1e-3, "1.0000 ± 1.0e-03"),
        (-123456.0, 2300.0, "-1.235e+05 ± 2.3e+03"),
        (1e-9, 1e-3, "0 ± 1.0e-03"),
        (1.23456 - 0.5j, 0.012, "(1.235-0.500j) ± 1.2e-02"),
        (2.5, np.inf, "2.5 ± inf"),
    ],
)
def test_a_value_has_the_digits_that_its_error_supports(value, error, text):
    assert with_error(value, error) == text


def test_only_one_takes_the_singular():
    assert [counted(n, "peak") for n in (0, 1, 3)] == ["0 peaks", "1 peak", "3 peaks"]
    assert [counted(n, "axis", "axes") for n in (1, 2)] == ["1 axis", "2 axes"]


def test_results_are_short_and_escape_user_text(key):
    def call(key):
        result = cn.integrate(lambda x: {"<script>": x}, cn.Rule(cn.sobol(30, 4)), key=key)
        assert "Result(" in repr(result)
        return result

    result = jax.jit(call)(key)
    assert "&lt;script&gt;" in result._repr_html_()
    assert "<script>" not in result._repr_html_()
    assert "22 more" in repr(result)
    assert len(repr(result).splitlines()) == 12
    assert "(30,)" in repr(jax.tree.map(np.shape, result))


def test_a_batch_says_how_many_of_its_integrals_are_sound(key):
    def call(a):
        return cn.integrate(lambda x: jnp.log(a + x[0]), cn.Rule(cn.sobol(1, 4)), key=key)

    batch = jax.vmap(call)(jnp.array([1.0, 2.0, -2.0]))
    assert all("2 of 3 integrals are OK" in text and "NONFINITE" in text for text in (repr(batch), batch._repr_html_()))


def test_summaries():
    assert "4,096 evaluations in each replicate (m = 12), and 131,072 in 32" in cn.Rule(cn.sobol(2, 12))._repr_html_()
    net = cn.sobol(50, 8)
    assert "256 points" in net._repr_html_()
    assert "degree=11" in cn.Rule(net, cn.yoshiki_nodes(4))._repr_html_()
    report = cn.diagnostics.recovery(net, 4)
    assert all("427 of 1,225" in text and "792 more" in text for text in (repr(report), report._repr_html_()))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_draws_the_median_and_quartiles(ax):
    assert cn.plot.convergence([2, 3], [[1, -2, 3, 4, 5], [0.1, 0.2, 0.3, 0.4, 0.5]], label="a", ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[4, 3], [8, 0.3]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {0.2, 0.4, 2, 4}
    with pytest.raises(ValueError, match="one row for each budget"):
        cn.plot.convergence([2, 3], [1, 2], ax=ax)


def test_projection_shows_the_missing_node_pairs(ax):
    net = cn.sobol(50, 8)
    pair = cn.diagnostics.recovery(net, 4).failing[0]
    cn.plot.projection(net, cn.yoshiki_nodes(4), pair, ax=ax)
    assert len(ax.collections[-1].get_offsets()) == 2 ** cn.diagnostics.projection_rank(net, pair, 4) < 256


@pytest.mark.parametrize("p", [None, 3])
def test_heatmap(p, ax):
    net = cn.sobol(9, 6)
    table = cn.diagnostics.pair_t_values(net) if p is None else cn.diagnostics.pair_ranks(net, p)
    assert np.array_equal(cn.plot.pair_heatmap(net, p, ax=ax).images[0].get_array().data, table)


def test_missing_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        cn.plot.pair_heatmap(cn.sobol(2, 2))
