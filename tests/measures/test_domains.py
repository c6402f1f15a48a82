import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._measures.chart import chart
from cubnet_jax._measures.iterated import Iterated
from cubnet_jax._tracing import capture

INF = np.inf


def mean(f, measure, dim, count=2**12):
    """The product midpoint rule."""
    u = (np.indices((count,) * dim).reshape(dim, -1).T + 0.5) / count
    x, weight = jax.vmap(measure.cube_map(dim))(jnp.asarray(u))
    return jnp.mean(jax.vmap(f)(x) * weight)


def test_every_kind_of_traced_interval_with_derivatives_in_its_finite_limits(precision):
    def value(lower, upper):
        return mean(lambda x: 1 / (1 + x[0] ** 2), cn.Box(lower, upper), 1)

    lower, upper = np.array([(a, b) for a in (-INF, -0.5, INF) for b in (-INF, 2.0, INF)]).T
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1))))(lower, upper)
    np.testing.assert_allclose(values, np.arctan(upper) - np.arctan(lower), atol=3e-6)
    np.testing.assert_allclose(slopes, [-1 / (1 + lower**2), 1 / (1 + upper**2)], atol=3e-6)


def test_the_corners_of_the_cube_stay_finite_and_off_the_limits(precision):
    lower, upper = np.array([[-1, 1], [1, 0], [5, INF], [-INF, 0], *[[-INF, INF]] * 12]).T
    u = np.array([0, 1e-30, 1 - np.finfo(precision).epsneg], precision)[:, None].repeat(16, 1)
    x, weight = jax.jit(jax.vmap(cn.Box(lower, upper).cube_map(16)))(u)
    assert np.all((np.minimum(lower, upper) < np.asarray(x)) & (np.asarray(x) < np.maximum(lower, upper)))
    np.testing.assert_array_equal(weight * (x**4 * jnp.exp(-(x**2))).prod(1), 0)


def test_a_volume_beyond_the_floats_is_kept_as_a_logarithm():
    placed = jax.jit(chart(cn.Box(0, [-1e-100, 1e-100, 1e-200]), 3, log=True).place)(jnp.full(3, 0.3))
    assert placed.weight == -1
    assert placed.log_weight == pytest.approx(-400 * math.log(10))
    line, u = cn.Box(-INF, [INF, 2]), jnp.array([0.2, 0.7])
    logged, plain = (jax.jit(chart(line, 2, log).place)(u) for log in (True, False))
    assert np.exp(logged.log_weight) == pytest.approx(plain.weight)


def test_iterated_regions_and_their_derivatives():
    def disc(radius):
        def edge(x):
            return jnp.sqrt(radius**2 - x[0] ** 2)

        return mean(lambda x: x @ x, Iterated((-radius, radius), (lambda x: -edge(x), edge)), 2, 256)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(disc))(2.0), [8 * np.pi, 16 * np.pi], rtol=1e-3)

    # Over y > s x > 0, the integral of exp(-y) is 1 / s.
    wedge = Iterated((0, INF), (jax.tree_util.Partial(lambda s, x: s * x[0], 2.0), INF))
    value, slopes = jax.jit(jax.value_and_grad(lambda m: mean(lambda x: jnp.exp(-x[1]), m, 2, 256)))(wedge)
    np.testing.assert_allclose([value, slopes.limits[1][0].args[0], slopes.limits[0][0]], [0.5, -0.25, -1], rtol=1e-4)


@pytest.mark.parametrize("log", [False, True])
def test_only_a_limit_can_make_a_domain_rough(log):
    def program(measure):
        return capture(lambda _, u: jax.tree.leaves(chart(measure, 2, log).place(u)), [], 2, np.dtype(float)).program

    assert program(cn.Box(0, 1)).smooth
    assert program(cn.Box(0, [1, INF])).smooth
    assert program(Iterated((0, 1), (lambda x: x[0], INF))).smooth
    assert program(Iterated((0, 1), (0, lambda x: jnp.floor(3 * x[0])))).may_jump


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
def test_half_precision_parameters(half):
    def place(times):
        measures = cn.Brownian(times), cn.Normal(times, jnp.diag(times)), cn.Box(0, times)
        return [measure.cube_map(2)(jnp.array([0.3, 0.8], jnp.float32))[0] for measure in measures]

    times = np.array([0.5, 2.0], np.float32)
    np.testing.assert_allclose(jax.jit(place)(times.astype(half)), jax.jit(place)(times), rtol=1e-6)
    assert cn.Brownian(times.astype(half)).times.dtype == np.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Iterated(), "got none"),
        (lambda: Iterated([(0, 1), (0, 1)]), r"Iterated\(\*pairs\)"),
        (lambda: Iterated(0, 1), "must be a pair"),
        (lambda: Iterated((0, np.nan), (0, 1)), "upper of coordinate 0"),
        (lambda: Iterated((0, 1)), "dimension is 2"),
        (lambda: Iterated((0, 1), (0, lambda x: jnp.ones(2))), "one real number"),
        (lambda: Iterated((0, 1), (0, lambda x: x[1])), "upper limit of coordinate 1 .* axis of size 1"),
    ],
)
def test_bad_regions(make, message, key):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        cn.integrate(jnp.sum, cn.Rule(cn.sobol(2, 4)), key=key, measure=make())
