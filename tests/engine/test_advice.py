"""`UNRESOLVED` is raised for a cause, and its message gives only advice that applies."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import keys

import cubnet_jax as cn


def test_after_a_search_it_does_not_advise_one(key):
    with pytest.warns(cn.IntegrationWarning, match="few points carry.*quad found no.*integral is finite"):
        result = cn.quad(lambda x: 1 / (x[0] - x[1]) ** 2, 2, key=key, rtol=1e-2, max_evaluations=2**12)
    assert result.status == cn.Status.UNRESOLVED
    assert not any(words in result.message for words in ("tune", "64-bit", "posterior"))


def test_a_tuned_rule_in_float32_gets_its_own_advice(x32, key):
    def f(x, a):
        return jnp.exp(-a * (x @ x))

    rule = cn.tune(f, 6, 6, key=key, args=(0.0,), max_evaluations=64)
    with pytest.warns(cn.IntegrationWarning, match="tune it at these.*64-bit"):
        assert cn.integrate(f, rule, key=key, args=(100.0,)).status == cn.Status.UNRESOLVED


@pytest.mark.slow
def test_nodes_are_blamed_for_a_peak_between_them_and_not_for_one_that_they_resolve():
    def peak(x, a):
        return 1 / (1 + a * jnp.sum((x - 0.5) ** 2))

    def needle(x):
        return 1 + 1e4 * jnp.exp(-3000 * jnp.sum((x - 0.5) ** 2))

    rule = cn.tune(peak, 2, 10, key=jax.random.key(0), args=(17.0,))
    assert rule.nodes is not None
    knots, weights = np.polynomial.legendre.leggauss(200)
    with warnings.catch_warnings(action="ignore", category=cn.IntegrationWarning):
        alarms = misses = 0
        for a, key in zip(np.geomspace(1, 300, 200), keys(200), strict=True):
            result = cn.integrate(peak, rule, key=key, args=(a,), replicates=8)
            exact = weights @ (1 / (4 + a * (knots[:, None] ** 2 + knots**2))) @ weights
            misses += int(abs(result.value - exact) > result.error + 1e-13)  # the rounding of NumPy's rule
            alarms += int(result.status == cn.Status.UNRESOLVED)
        assert alarms <= 2 and misses <= 10

        coarse = cn.Rule(cn.sobol(2, 10), cn.kuperberg_nodes(2))
        results = [cn.integrate(needle, coarse, key=key, replicates=8) for key in keys(10)]
    assert all(one.status == cn.Status.UNRESOLVED and "too narrow for the nodes" in one.message for one in results)
