"""The two back ends of `collect` make the same run from the same key: its estimates, and its bound too."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._adapt.design.sparse_grid import leja_knots
from cubnet_jax._engine.bound.known import KnownRegions
from cubnet_jax._engine.budget import Budget
from cubnet_jax._engine.evaluator.collect import collect
from cubnet_jax._engine.evaluator.sampler import Sampler
from cubnet_jax._engine.evaluator.stepwise import Stepwise
from cubnet_jax._engine.integrand import trace
from cubnet_jax._engine.run import conclude
from cubnet_jax._engine.work import count_work
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore::cubnet_jax.IntegrationWarning")

PLAIN = cn.Rule(cn.sobol(2, 8))
NODES = cn.Rule(cn.sobol(2, 8), cn.kuperberg_nodes(2))
DEGREES = np.array([[0, 0], [1, 0], [0, 1], [2, 0], [1, 1]], np.uint8)


def smooth(x):
    return jnp.exp(2 * x[0] * x[1])


def jump(x):
    return jnp.where(x[0] + x[1] ** 2 / 4 > 0.6, 3 + x[1], x[0])


CASES = {
    "lines": (smooth, NODES, {}),
    "lines, plain points and jumps": (jump, NODES, {}),
    "a logarithm on normal nodes": (
        lambda z: jnp.sin(z[0]) * z[1] - 900,
        cn.Rule(cn.sobol(2, 8), cn.gaussian_nodes(3)),
        {"measure": cn.Normal(), "log": True},
    ),
    "a posterior": (lambda x: (x, x[0] > 0.3), PLAIN, {"measure": cn.Posterior(lambda x: -4 * x @ x)}),
    "a sparse grid": (
        smooth,
        PLAIN._replace(surrogate=Surrogate.of(DEGREES, leja_knots(False), np.ones(2) / 2, False)),
        {},
    ),
    "a cut": (jump, PLAIN._replace(maps=(Cut([[True]], [False], [0.0], 4, (2, 2)),)), {"measure": cn.Normal()}),
    "known regions": (smooth, PLAIN._replace(unseen=KnownRegions(np.array([1e-6]), np.array([[0.01]]))), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_host_and_the_compiled_program_give_the_same_bound(name, key):
    f, rule, options = CASES[name]
    compiled = jax.jit(lambda key: cn.integrate(f, rule, key=key, **options))(key)
    integrand = trace(f, 2, np.dtype(float), (), options.get("measure"), options.get("log", False))
    work, sampler = count_work(integrand, rule, 32), Sampler(integrand, rule.maps, Budget(sys.maxsize))
    evidence = collect(Stepwise(sampler, rule, np.asarray(jax.random.key_data(key)), work))
    stepwise = conclude(integrand, rule, evidence, work, 0.95).result
    assert stepwise.status == compiled.status
    for field in "estimates", "error", "bias", "log_evidence_error":
        ours, theirs = (jax.tree.leaves(getattr(one, field)) for one in (stepwise, compiled))
        for a, b in zip(ours, theirs, strict=True):
            assert np.isfinite(a).all()
            np.testing.assert_allclose(a, b, rtol=1e-7, err_msg=field)
