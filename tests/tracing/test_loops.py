import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cubnet_jax as cn
from cubnet_jax._engine.sums import blocks
from cubnet_jax._tracing import capture, with_grouped_steps

X = np.array([0.2, 0.5, 0.7])


def path(x, a, length, reverse):
    def step(state, t):
        y, count, level, still = state
        return (y + 0.1 * jnp.sin(a * y + t * still), count + 1, level * 0.9, still), (y[0] * level, count, t)

    (y, count, level, still), ys = lax.scan(step, (x, 0, 1.0, x), np.linspace(0, 1, length), reverse=reverse)
    swapped = lax.fori_loop(0, 16, lambda _, pair: pair[::-1], (x[0], a * x[1]))
    return [y * level, still, ys[0], (ys[1] + count).astype(float), ys[2], *swapped]


@pytest.mark.parametrize(("length", "reverse"), [(9, False), (14, False), (14, True)])
def test_the_same_values_and_derivatives(length, reverse):
    def values(change, a):
        traced = capture(lambda a, x: jax.jit(path, static_argnums=(2, 3))(x, a, length, reverse), a, 3, X.dtype)
        assert with_grouped_steps(traced).program != traced.program
        return jnp.hstack(change(traced)(X))

    def results(change):
        return jax.jit(lambda a: (values(change, a), jax.jacrev(values, 1)(change, a)))(0.8)

    np.testing.assert_allclose(results(with_grouped_steps), results(lambda traced: traced), rtol=1e-13)


def test_an_accelerator_keeps_less_for_a_gradient_through_a_scan(monkeypatch, key):
    def value(a):
        def f(x):
            return lax.scan(lambda y, _: (jnp.sin(a * y + x), None), x, length=64)[0].sum()

        return cn.integrate(f, cn.Rule(cn.sobol(3, 8)), key=key, block_size=256).value

    def compiled():
        return jax.jit(lambda a: jax.grad(value)(a)).lower(0.8).compile()

    plain = compiled()
    monkeypatch.setattr(blocks, "platform", lambda mesh: "gpu")
    grouped = compiled()
    np.testing.assert_allclose(grouped(0.8), plain(0.8), rtol=1e-13)
    assert grouped.memory_analysis().temp_size_in_bytes < plain.memory_analysis().temp_size_in_bytes / 2
