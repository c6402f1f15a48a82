import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import cubnet_jax as cn
from cubnet_jax._adapt.proposers.edges.walk import edge_maps
from cubnet_jax._engine.edges.quotients import steps_with_inputs
from cubnet_jax._engine.integrand import trace
from cubnet_jax._maps.learnt import Map, Spread
from cubnet_jax._tracing import capture, primitives

A = 0.3


def rule(dim, *maps, m=10):
    return cn.Rule(cn.sobol(dim, m))._replace(maps=maps)


def with_cut(f, dim, a, measure):
    """The last cut that `tune` would race, which spares the race."""
    maps = edge_maps(trace(f, dim, np.dtype(float), (a,), measure), jax.random.key(1)).cuts[-1]
    return rule(dim, *maps, m=16 if dim == 2 else 7)


@jax.jit
def normal_cdf(y):
    return jnp.where(y > 0, 1.0, 0.0)


def step(condition):
    return jnp.where(condition, 1.0, 0.0)


def in_a_tail(z, a):
    return step(z[0] > a) * jnp.maximum(z[1] - 2.5, 0)


def pooled(x, a):
    return lax.reduce_window(jnp.stack([x[0], a]), -jnp.inf, lax.max, (2,), (1,), "VALID")[0]


TAIL_SLOPE = -stats.norm.pdf(A) * (stats.norm.pdf(2.5) - 2.5 * stats.norm.sf(2.5))
DATES = cn.Brownian(np.arange(1, 253) / 252)
# f, dim, measure, order
HIDDEN = {
    "in a tail": (in_a_tail, 2, cn.Normal(), 1),
    "at the last date": (lambda w, k: step(w > k)[-1], 252, DATES, 1),
    "on a large constant": (lambda x, a: 1e7 + step(x[0] > a), 1, None, 1),
    "copysign": (lambda x, a: jnp.copysign(1, x[0] - a), 1, None, 1),
    "isfinite": (lambda x, a: jnp.isfinite(jnp.log(x[0] - a)), 1, None, 1),
    "behind a pole": (lambda x, a: jnp.arctan(1 / (x[0] - a)), 1, None, 1),
    "branch cut": (lambda x, a: jnp.log(lax.complex(-1.0, x[0] - a)).imag, 1, None, 1),
    "under a trusted name": (lambda x, a: normal_cdf(x[0] - a), 1, None, 1),
    "eigenvalues": (lambda x, a: jnp.linalg.eigvalsh(jnp.diag(jnp.stack([x[0], a])))[1], 1, None, 2),
    "pool": (pooled, 1, None, 2),
    "curvature": (lambda x, a: jnp.maximum(x[0] - a, 0) ** 2, 1, None, 3),
}
QUICK = ("in a tail", "behind a pole", "pool")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in HIDDEN])
def test_a_hidden_edge_warns_from_the_trace_alone(name):
    f, dim, measure, order = HIDDEN[name]

    def value(a):
        return cn.average(f, cn.sobol(dim, 1), args=(a,), measure=measure)

    for _ in range(order):
        value = jax.jacfwd(value)
    with pytest.warns(cn.IntegrationWarning, match="may be wrong"):
        value(A)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "exact"), [("in a tail", TAIL_SLOPE), ("at the last date", -stats.norm.pdf(A))])
def test_a_rule_for_edges_finds_the_hidden_motion(name, exact, key):
    f, dim, measure, _ = HIDDEN[name]
    result = cn.derivative(f, with_cut(f, dim, A, measure), key=key, args=(A,), measure=measure)
    assert abs(result.value - exact) <= result.error < 0.05 * abs(exact)


def test_differences_see_a_jump_that_the_list_misses(key, monkeypatch):
    monkeypatch.setattr(primitives, "SMOOTH", primitives.SMOOTH | {"ceil"})
    with pytest.warns(cn.IntegrationWarning, match="jump that moves"):
        result = cn.derivative(lambda x, a: jnp.ceil(x[0] - a), rule(1), key=key, args=(A,))
    assert (result.status, result.error) == (cn.Status.UNRESOLVED, np.inf)


def test_differences_pass_over_what_is_steep_or_kinked_or_fixed(key, precision):
    def f(values, x):
        (a,) = values
        return [jnp.tanh(300 * (x[0] - a)), jnp.abs(x[1] - a), a * step(x[0] > 0.5), x[0] * step(a > 0.301)]

    traced = capture(f, [A], 2, np.dtype(precision))
    assert not steps_with_inputs(traced, key, False, frozenset({0}), 1, 256, False)


def test_an_equal_argument_is_not_taken_for_the_parameter(key):
    result = cn.derivative(lambda x, a, b: a * step(x[0] > b), rule(1), key=key, args=(A, A))
    assert abs(result.value - 0.7) <= result.error < 1e-3


@pytest.mark.slow
def test_the_sign_bit_of_a_rare_event(key):
    result = cn.quad(lambda z: jnp.signbit(4.5 - z[0]), 1, key=key, measure=cn.Normal(), rtol=1e-2)
    assert abs(result.value - stats.norm.sf(4.5)) <= result.error < 1e-7


@pytest.mark.slow
def test_a_truncated_variance_has_a_delta(key):
    def call(z, s):
        vol = jnp.sqrt(jnp.maximum(0.04 + 0.04 * z[0], 0))
        return jnp.maximum(s * jnp.exp(0.1 * z[0] + vol * z[1]) - 100, 0)

    def given(z):
        variance = 0.04 + 0.04 * z
        return stats.norm.pdf(z) * np.exp(0.1 * z + variance / 2) * stats.norm.cdf((0.1 * z + variance) / variance**0.5)

    exact, options = integrate.quad(given, -1, 12)[0], {"key": key, "measure": cn.Normal()}
    tuned = with_cut(call, 2, 100.0, cn.Normal())
    delta = cn.derivative(call, tuned, args=(100.0,), **options)
    assert abs(delta.value - exact) <= delta.error < 3e-3
    assert jax.grad(lambda s: cn.integrate(call, tuned, args=(s,), **options).value)(100.0) == pytest.approx(
        delta.value
    )


@pytest.mark.parametrize(("m", "status"), [(2, cn.Status.UNRESOLVED), (8, cn.Status.OK)])
@pytest.mark.filterwarnings("ignore:This derivative may be wrong")
def test_the_checks_call_a_host_function_no_more_than_the_run_does(key, m, status):
    calls = []

    def g(x):
        calls.append(len(x))
        return 1 + x[:, 0]

    def f(x, a):  # With the square written out, the trace alone does not show that the branches join.
        return cn.from_numpy(g, smooth=True)(x) * jnp.where(x[0] > a, x[0] ** 2 - 2 * a * x[0] + a**2, 0)

    result = cn.derivative(f, rule(1, m=m), key=key, args=(A,))
    assert result.evaluations == sum(calls) <= 2 * 32 * 2**m
    assert result.status == status
    assert abs(result.value + 1.3 * 0.7**2 + 2 * 0.7**3 / 3) <= result.error


class Magnifying(Map):
    _static = ("gaussian",)

    def magnification(self):
        return 1e6

    def place(self, point, switches):
        return Spread(point[None])


def test_the_bound_counts_the_magnification_of_a_map(key):
    result = cn.derivative(lambda x, a: a + x[0], rule(1, Magnifying._build(gaussian=False)), key=key, args=(A,))
    assert result.error == pytest.approx(1e6 * np.finfo(float).eps, rel=0.01)
