import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from cubnet_jax._tracing import capture


def program(f, *args):
    return capture(lambda args, x: jax.tree.leaves(f(x, *args)), args, 4, np.dtype(float)).program


def walk(x, steps, wrap=lambda step: step):
    return lax.scan(wrap(lambda y, _: (jnp.sin(jnp.cos(y) * y), None)), x, length=steps)[0]


def test_only_what_depends_on_x_counts():
    def f(x, data):
        def step(carry, row):
            return (carry[0] * jnp.abs(row).max(), carry[1] + (row[0] > 0).astype(float)), None

        y, count = lax.scan(step, (x, 0.0), data)[0]
        return lax.cond(count > 1, lambda: y.sum() * jnp.floor(data).sum(), lambda: y[0])

    found = program(jax.jit(f), jnp.ones((50000, 8)))
    assert (found.width, found.smooth) == (4, True)
    assert program(jax.jit(lambda x, data: (data @ x).sum()), jnp.ones((500, 4))).width == 500


def test_a_jump_reaches_only_the_outputs_that_use_it():
    def f(x):
        swapped = lax.scan(lambda c, _: ((c[1], jnp.floor(c[2]), c[2]), None), (0.0, 0.0, x[0]), length=3)[0]
        steps = lax.while_loop(lambda y: y < x[0], lambda y: y + 0.1, 0.0)
        return swapped[0], swapped[2], steps, jnp.abs(x[0]), 1.0

    found = program(jax.jit(f))
    assert found.jumping == (True, False, True, False, False)
    assert found.varies == (True, True, True, True, False)


def test_kept_grows_with_the_steps_and_falls_with_a_checkpoint():
    short, long = (program(lambda x, n=n: walk(x, n)).kept for n in (5, 500))
    assert long == 100 * short >= 500 * 4
    assert 500 * 4 <= program(lambda x: walk(x, 500, jax.checkpoint)).kept < long / 2
    assert program(lambda x: lax.scan(lambda y, _: (walk(y, 5), None), x, length=100)[0]).kept == long


SMOOTH = [special.ndtr, special.ndtri, special.log_ndtr, special.erf, special.logsumexp, stats.norm.cdf, jnp.sinc]
SMOOTH += [jax.nn.softplus, jax.nn.log_sigmoid, jax.nn.softmax, jax.nn.log_softmax]
SMOOTH += [lambda x: jnp.logaddexp(x, 1.0), lambda x: special.logsumexp(x, b=x), lambda x: special.xlogy(x, x)]


@pytest.mark.parametrize("f", SMOOTH)
def test_smooth_functions_are_known_and_hide_nothing(f):
    assert not program(f).may_jump
    assert program(f).smooth
    again = capture(lambda _, x: [f(x)], [], 4, np.dtype(float))
    assert not program(again).may_jump
    assert program(lambda x: f(jnp.floor(x))).may_jump
    assert program(lambda x: f(x) > 0.5).may_jump
    assert not program(lambda x: jnp.abs(f(x))).smooth


def test_a_name_or_a_sign_does_not_pass_for_smooth():
    def ndtr(x):
        return jnp.where(x > 0.5, 1.0, 0.0)

    assert program(jax.jit(ndtr)).may_jump
    assert program(lambda x: jnp.isnan(jnp.sqrt(x - 0.5))).may_jump
    assert program(lambda x: special.logsumexp(x, b=x - 0.5, return_sign=True)[1]).may_jump


def test_the_index_guard_prints_a_plain_integer():
    with pytest.raises(IndexError, match="index 7 of an axis of size 4"):
        program(lambda x: x[7])
