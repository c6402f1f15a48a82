import jax
import jax.numpy as jnp
import numpy as np
import pytest
from corpus.fixed import kinked_integrands
from scipy import stats

import cubnet_jax as cn
from cubnet_jax._adapt.proposers.edges import proposer, walk
from cubnet_jax._adapt.proposers.edges.walk import edge_maps
from cubnet_jax._engine.integrand import trace
from cubnet_jax._maps.cut import Cut
from cubnet_jax._tracing import capture
from cubnet_jax._tracing.switches import switches


def traced(f, dim, *args):
    return capture(lambda values, x: [jnp.asarray(f(x, *values), float)], args, dim, np.dtype(float))


def mean(f, dim, maps, m, *args):
    *rotation, one = maps
    frame = rotation[0].rotated(np.eye(dim)) if rotation else np.eye(dim)
    inner = traced(lambda x, *args: f(frame @ x, *args), dim, *args)
    u = stats.qmc.Sobol(dim, seed=0).random_base2(m)
    prepared = one.prepare(lambda x: switches(inner, x), dim, inner.dtype)

    def at(point):
        spread = prepared.place(point, lambda x: switches(inner, x))
        return spread.weights @ jax.vmap(inner)(spread.points)[0]

    return jax.vmap(at)(jnp.asarray(stats.norm.ppf(u) if one.gaussian else u)).mean()


def test_a_call_and_its_gamma_near_and_far(key):
    def call(z, spot):
        return jnp.maximum(spot * jnp.exp(0.2 * z[0] - 0.02) - 1, 0)

    for spot in (1.0, np.exp(-1.18)):
        best, d = (
            edge_maps(trace(call, 1, np.dtype(float), (spot,), cn.Normal()), key).cuts[-1],
            np.log(spot) / 0.2 + 0.1,
        )
        price = jax.jit(lambda spot, best=best: mean(call, 1, best, 8, spot))
        np.testing.assert_allclose(price(spot), spot * stats.norm.cdf(d) - stats.norm.cdf(d - 0.2), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.hessian(price))(spot), stats.norm.pdf(d) / 0.2 / spot, rtol=1e-6)


def test_the_orthant_and_its_slope(key):
    f = kinked_integrands.orthant
    best = edge_maps(trace(f, 5, np.dtype(float), (0.0,), cn.Normal()), key).cuts[-1]
    assert best[-1].cost <= 8
    found = jax.jit(jax.value_and_grad(lambda b: mean(f, 5, best, 14, b)))(0.0)
    np.testing.assert_allclose(found, [1 / 6, 0.2986834], rtol=1e-3)


def test_a_cut_that_misses_the_edges_is_unbiased():
    cut = Cut([[True]], [False], [0.0], 3, (2, 7))
    found = jax.jit(lambda: mean(lambda z: jnp.sin(3 * z[0]) > 0.5, 1, (cut,), 14))()
    starts = (np.pi / 6 + 2 * np.pi * np.arange(-5, 5)) / 3
    np.testing.assert_allclose(
        found, (stats.norm.cdf(starts + 2 * np.pi / 9) - stats.norm.cdf(starts)).sum(), atol=2e-4
    )


def test_a_split_makes_a_box_exact(key):
    def box(x, a):
        return (x < a * np.array([1.0, 2.0])).all()

    first = edge_maps(trace(box, 2, np.dtype(float), (0.3,), None), key).splits[0]
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(lambda a: mean(box, 2, first, 4, a)))(0.2), [0.08, 0.8])


@pytest.mark.slow
def test_a_cascade_follows_planes_that_tilt(key):
    def f(z, c):
        return (jnp.linalg.cholesky(c + (1 - c) * jnp.eye(3)) @ z > 0).all()

    best = edge_maps(trace(f, 3, np.dtype(float), (0.4,), cn.Normal()), key).cascades[0]

    def probability(c):
        return mean(f, 3, best, 12, c)

    series = jax.jit(lambda c: (probability(c), jax.grad(probability)(c), jax.hessian(probability)(c)))
    for c in (0.4, -0.3):  # Sheppard's formula
        exact = np.array([np.arcsin(c) + np.pi / 6, (1 - c * c) ** -0.5, c * (1 - c * c) ** -1.5]) * 3 / (4 * np.pi)
        np.testing.assert_allclose(series(c), exact, rtol=1e-2)


def test_no_cut_is_compiled_for_a_kink_that_plain_points_soon_resolve(key, monkeypatch):
    def f(x):
        return jnp.maximum(x.sum() - 2, 0)

    walks = []
    monkeypatch.setattr(walk, "edge_maps", lambda *args: walks.append(args) or walk.EdgeMaps([], [], []))
    result = cn.quad(f, 4, key=key, rtol=1.5e-4, method="search")
    assert abs(result.value - 7 / 30) <= result.error
    assert not walks
    monkeypatch.setattr(proposer, "_QUICK", 0)
    cn.quad(f, 4, key=key, rtol=1.5e-4, method="search")
    assert walks
