import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import cubnet_jax as cn
from cubnet_jax import IntegrationWarning
from cubnet_jax._engine.edges.jumps import jump_evaluations, visit
from cubnet_jax._engine.edges.motion import watch
from cubnet_jax._engine.edges.surfaces import walk
from cubnet_jax._maps.cut import Cut
from cubnet_jax._maps.split import Split
from cubnet_jax._tracing import capture


def traced(f, dim, *args):
    dtype = jnp.zeros(()).dtype
    return capture(lambda values, x: [jnp.asarray(y, dtype) for y in jax.tree.leaves(f(x, *values))], args, dim, dtype)


def watched(f, gaussian=True, follower=None, scaled=False):
    def value(a):
        one = watch(traced(f, 2, a), gaussian, follower, scaled=scaled)
        return one(jnp.full(2, 0.4))[-1]

    return value


def said(function, a=0.3):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(function(a))
        jax.effects_barrier()
    assert all(one.category is IntegrationWarning for one in caught)
    return " ".join(str(one.message) for one in caught)


def digital(z, a):
    return z.sum() < a


def call(z, a):
    return jnp.maximum(jnp.exp(z[0]) - a, 0)


def joined(z, a):
    s, r = jnp.exp(z[0]), z[1] - a
    huber = jnp.where(jnp.abs(r) < 1, r * r / 2, jnp.abs(r) - 0.5)
    safe = jnp.where(jnp.abs(r) > 1e-6, jnp.sin(r) / jnp.where(jnp.abs(r) > 1e-6, r, 1), 1)
    supports = stats.expon.pdf(s, scale=a) + stats.gamma.pdf(r, 3.0)
    return jnp.where(s > a, s - a, 0) + huber + safe + supports + jnp.where(z[0] > 1, a, 0)


TRANSFORMS = {
    "grad": jax.grad,
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "vmap": lambda f: lambda a: jax.vmap(jax.grad(f))(a * jnp.ones(3)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_moving_jump_warns_once(name):
    assert said(TRANSFORMS[name](watched(digital))).count("edges=True") == 1


@pytest.mark.parametrize(
    "f",
    [
        lambda z, a: jnp.floor(z[0] * a),
        lambda z, a: jnp.argmax(jnp.stack([z[0], z[1] + a])),
        lambda z, a: (z > 3 + a).all(),
        lambda z, a: lax.while_loop(lambda s: s < a, lambda s: s + 1, z[0]),
    ],
)
def test_other_jumps_warn(f):
    assert "jump that moves" in said(jax.jacfwd(watched(f)))


def test_fixed_jumps_and_joined_branches_are_quiet(precision):
    assert not said(jax.grad(watched(joined)))


def test_a_kink_warns_in_the_second_derivative_only():
    assert "callback" not in str(jax.make_jaxpr(jax.grad(watched(call)))(0.3))
    assert "callback" not in str(jax.make_jaxpr(watched(digital))(0.3))
    assert "kink that moves" in said(jax.hessian(jax.jit(watched(call))))


def test_logarithms_are_compared_as_values():
    def density(shape):
        return watched(lambda z, a: (1.0, stats.gamma.logpdf(z[0] - a, shape)), scaled=True)

    assert not said(jax.grad(density(3.0)))
    assert said(jax.grad(density(1.0)))


def test_a_map_silences_just_the_edges_that_it_follows():
    cut = Cut([[True]], [False], [0.0], 6, (1, 1))
    assert not said(jax.hessian(watched(digital, follower=cut)))
    assert "jump that moves" in said(jax.grad(watched(lambda z, a: z[1] < a, follower=cut)))
    both = Cut([[True, True]], [False], [0.0], 2, (1, 1))
    wedge = watched(lambda z, a: (z[0] + jnp.array([1.0, -2.0]) * z[1] < a).all(), follower=both)
    assert not said(jax.grad(wedge))
    assert "corners" in said(jax.hessian(wedge))
    assert not said(jax.grad(watched(lambda x, a: (x < a).all(), False, Split([0, 1], 2))))
    assert said(jax.grad(watched(lambda x, a: (x < a).all(), False, Split([0, -1], 2))))


@pytest.mark.parametrize("derivative", [jax.grad, jax.value_and_grad])
def test_a_derivative_inside_f(derivative):
    def inside(payoff):
        return watched(lambda z, a: derivative(lambda a: jnp.asarray(payoff(z, a), float))(a))

    assert "Differentiate integrate itself" in said(inside(digital))
    assert not said(inside(call))


def largest_jumps(traced, gaussian, key):
    return jax.jit(visit, static_argnums=1)(traced, gaussian, key).largest()


def test_heights_in_corners_and_none_at_joins(key, precision):
    def f(x):
        inside = x.sum() < 6.9
        return inside, jnp.where(inside, x[0], 0), jnp.where((x < 0.05).all(), 3, 0), jnp.where(x[0] < 0.3, 0.3, x[0])

    heights = largest_jumps(traced(f, 8), False, key)
    np.testing.assert_allclose(heights, [1, 0.95, 3, 0], rtol=0.06)


def test_heights_in_a_tail(key):
    one = traced(lambda z: (jnp.where(z.sum() > 15, 2, 0), z[0] > 12, jnp.floor(z[1]) / 4), 8)
    np.testing.assert_allclose(largest_jumps(one, True, key), [2, 0, 0.25])


def test_heights_behind_a_kink_and_among_many_switches(key):
    def f(z):
        return jnp.where(z[0] > 0.3, jnp.clip(1e3 * (z[1] - 4), 0, 1), 0), jnp.where(z > 4, 2, 0)[-1]

    for output, dim in enumerate((2, 100)):
        (height,) = largest_jumps(traced(lambda z, i=output: f(z)[i], dim), True, key)
        assert height == pytest.approx(1 + output)


def test_a_callback_is_searched_and_counted(key):
    calls = []

    def host(x):
        calls.append(x[..., 0].size)
        return 2.0 * (np.asarray(x)[..., 0] < 0.3)

    def f(x):
        y = jax.pure_callback(host, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims")
        return jnp.where(x[1] < 0.5, y + 1, y)

    one = traced(f, 2)
    np.testing.assert_allclose(largest_jumps(one, False, key), [2])
    assert sum(calls) == jump_evaluations(one)


def test_a_split_warns_of_an_argument_that_would_tilt_its_edge(key):
    def f(x, tilt):
        return x[0] + tilt * x[1] < 0.4

    rule = cn.Rule(cn.sobol(2, 8))._replace(maps=(Split([0, -1], 1),))
    with pytest.warns(IntegrationWarning, match="jump"):
        jax.grad(lambda tilt: cn.integrate(f, rule, key=key, args=(tilt,)).value)(0.0)


def test_walkers_step_past_points_where_the_slope_is_nan(key):
    @jax.custom_jvp
    def flawed(z):
        return z

    @flawed.defjvp
    def _(primals, tangents):
        flaw = lax.bitcast_convert_type(primals[0][0], np.int64) % 11 == 0
        return primals[0], jnp.where(flaw, jnp.nan, 1.0) * tangents[0]

    # The edge is several strides away, so that a third of the walkers meet such a point.
    landing = walk(traced(lambda z: flawed(z).sum() > 17, 2), True, np.zeros(64, np.int32), key)
    np.testing.assert_allclose(landing.z.sum(1), 17, rtol=1e-12)


def test_the_search_for_jumps_is_compiled_once_for_all_sizes(key, compilations):
    def error(m):
        rule = cn.Rule(cn.sobol(2, m))
        return cn.integrate(lambda x: jnp.where(x[0] < 1e-4, 3.0, 0.0), rule, key=key, replicates=4).error

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IntegrationWarning)
        first = error(4)
        compilations.clear()
        second = error(5)
    assert len(compilations) == 1
    np.testing.assert_allclose([first, second], -3 * np.log(0.05) / np.array([64, 128]))
    np.testing.assert_allclose(jax.jit(lambda: error(4))(), first)
