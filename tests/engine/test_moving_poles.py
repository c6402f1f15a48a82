"""Singularities that move with a parameter, and whose operand touches zero without changing sign."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import norm
from scipy import special

import cubnet_jax as cn

A = 0.5
FORM = np.array([[2.0, 0.7], [0.7, 1.0]])


def offset(x, a):
    return x - a * jnp.eye(len(x))[0]


def potential(x, a):
    return 1 / norm(offset(x, a))


def slope(f, dim, order=1):
    def value(a):
        return cn.average(f, cn.sobol(dim, 1), args=(a,), measure=cn.Normal())

    for _ in range(order):
        value = jax.jacfwd(value)
    return value


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("f", "dim", "order"),
    [
        (lambda x, a: lax.rsqrt(offset(x, a) @ FORM @ offset(x, a)), 2, 1),
        slow(lambda x, a: jnp.log(jnp.sin(x[0] - a) ** 2), 1, 1),
        slow(lambda x, a: jnp.abs(x @ x - a) ** -0.3, 2, 1),
        slow(lambda x, a: lax.map(lambda c: potential(x[:2], a * c), jnp.arange(2.0)).sum(), 5, 1),
        slow(lambda x, a: jnp.log(norm(offset(x, a))), 2, 2),
    ],
)
def test_a_derivative_without_a_variance_warns(f, dim, order):
    with pytest.warns(cn.IntegrationWarning, match="singularity that moves"):
        slope(f, dim, order)(A)


@pytest.mark.parametrize(
    ("f", "dim", "order"),
    [
        (lambda x, a: offset(x, a) * potential(x, a), 2, 1),
        slow(potential, 6, 1),
        slow(lambda x, a: jnp.exp(-norm(offset(x, a))), 2, 2),
    ],
)
def test_a_weaker_singularity_is_quiet(f, dim, order):
    slope(f, dim, order)(A)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: jnp.exp(-norm(offset(x, a))),
        lambda x, a: jnp.exp(a * x[0]) / norm(x),
        lambda x, a: lax.rsqrt(0.1 + offset(x, a) @ offset(x, a)),
        lambda x, a: 1 / (9 + a * x[0]) ** 2 + jnp.log(1 + a * x @ x),
        lambda x, a: jax.scipy.stats.norm.logpdf(1.0, x[0], a * jnp.exp(x[1])),
    ],
)
def test_the_trace_alone_clears_other_quotients_and_roots(f):
    assert "callback" not in str(jax.make_jaxpr(slope(f, 2))(A))


@pytest.mark.slow
def test_derivative_and_quad_say_so_too(key):
    options = {"key": key, "measure": cn.Normal()}
    with pytest.warns(cn.IntegrationWarning, match="singularity that moves"):
        result = cn.derivative(potential, cn.Rule(cn.sobol(2, 8)), args=(A,), **options)
    assert (result.status, result.error) == (cn.Status.UNRESOLVED, np.inf)
    with pytest.raises(cn.IntegrationWarning, match="singularity that moves"):  # before the loop is compiled
        jax.grad(lambda a: cn.quad(potential, 2, args=(a,), **options).value)(A)


def test_the_way_out_that_the_warning_gives(key):
    def about_the_pole(y, a):
        return jnp.exp(-a * y[0] - a * a / 2) / norm(y)

    def value(a):
        return cn.integrate(about_the_pole, cn.Rule(cn.sobol(2, 12)), key=key, args=(a,), measure=cn.Normal()).value

    exact = (np.pi / 2) ** 0.5 * A / 2 * (special.i1e(A * A / 4) - special.i0e(A * A / 4))
    assert jax.jit(jax.grad(value))(A) == pytest.approx(exact, rel=0.01)
