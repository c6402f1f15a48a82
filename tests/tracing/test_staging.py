import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cubnet_jax as cn
from cubnet_jax._tracing import on_demand

X = np.array([[0.0, 0.7], [1.1, 0.4], [0.2, 0.9]])


def pair(x):
    """The second has an infinite derivative at 0, which must not reach that of the first."""
    return jnp.sin(x[0] * x[1]) + x[1] ** 3, jnp.sqrt(x[0])


def transposed_batch(f):
    def function(x):
        tangents = jax.vmap(jax.linearize(f, x[1])[1])
        return jax.linear_transpose(tangents, x)(x[:, 0])

    return function


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.vmap(jax.jit(jax.grad(f))),
        lambda f: jax.grad(lambda x: jax.vmap(jax.jit(f))(x).sum()),
        lambda f: jax.vmap(jax.jacrev(jax.checkpoint(jax.grad(f)))),
        lambda f: jax.vmap(jax.jacrev(jax.jacfwd(f)), out_axes=1),
        lambda f: jax.vmap(jax.hessian(f)),
        transposed_batch,
    ],
)
def test_transformations_give_what_they_give_without_it(transform):
    staged = transform(lambda x: on_demand(lambda _, x: pair(x), x)[0])
    np.testing.assert_allclose(staged(X), transform(lambda x: pair(x)[0])(X), rtol=1e-14)


def test_the_function_learns_of_all_that_is_around_it():
    def f(x):
        return on_demand(lambda demand, x: x * (demand.copies + 100 * demand.differentiated), x)

    assert jax.vmap(jax.jit(jax.vmap(jax.jit(f))))(np.ones((3, 2)))[0, 0] == 6
    assert jax.vmap(jax.jit(jax.grad(f)))(np.ones(5))[0] == 105


def test_traced_limits_may_be_finite_in_one_member_of_a_batch_and_infinite_in_another(key):
    def integral(upper):
        return cn.integrate(lambda x: jnp.exp(-x[0]), cn.Rule(cn.sobol(1, 10)), key=key, measure=cn.Box(0, upper)).value

    batched = jax.jit(jax.vmap(jax.value_and_grad(integral)))
    for upper in np.array([[1.0, 2.0], [1.0, np.inf]]):
        np.testing.assert_allclose(batched(upper), (-np.expm1(-upper), np.exp(-upper)), atol=1e-5)
