import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from cubnet_jax._tracing import capture
from cubnet_jax._tracing.logs import count_terms, log_magnitudes, log_terms, may_underflow

X = np.array([0.3, 0.6])
CENTRES = np.array([[0.1, 0.1], [0.9, 0.2], [0.5, 0.9]])
WEIGHTS = np.array([0.2, 0.3, 0.5])


def traced(f):
    return capture(lambda _, x: jax.tree.leaves(f(x)), [], 2, jnp.zeros(()).dtype)


def q(x, i=0):
    return -1e4 * jnp.sum((x - CENTRES[i]) ** 2)


def qs(x):
    return -1e4 * jnp.sum((x[None] - CENTRES) ** 2, 1)


def peak(x, i=0):
    return jnp.exp(q(x, i))


def normal(x):
    return stats.norm.logpdf(x, 0.1, 0.005).sum()


MAGNITUDES = {
    "scaled": (lambda x: -3 * jax.jit(peak)(x) / x[0], lambda x: q(x) + jnp.log(3 / x[0])),
    "overflow": (lambda x: jnp.sqrt(1 / peak(x)) ** 3, lambda x: -1.5 * q(x)),
    "mixture": (lambda x: WEIGHTS @ jnp.exp(qs(x)), lambda x: special.logsumexp(qs(x), b=WEIGHTS)),
    "product": (lambda x: jnp.prod(jnp.tile(x, 600)), lambda x: 600 * jnp.log(x).sum()),
    "chosen": (lambda x: jnp.stack([jnp.where(x[0] > 0, peak(x), 0), x[0]])[0], q),
    "logistic": (lambda x: jax.nn.relu(jax.nn.sigmoid(q(x))), q),
    "complex": (lambda x: jnp.exp(jax.lax.complex(q(x), x[0])).real, lambda x: q(x) + jnp.log(jnp.cos(x[0]))),
    "tail": (lambda x: special.ndtr(-200 * x[0]), lambda x: special.log_ndtr(-200 * x[0])),
    "zero": (lambda x: 0 * peak(x), lambda x: -np.inf),
    "cancelled": (lambda x: peak(x) - peak(x) + (x[0] - x[0]), lambda x: -np.inf),
}


@pytest.mark.parametrize("name", MAGNITUDES)
def test_magnitudes_survive_underflow(name):
    f, exact = MAGNITUDES[name]
    assert may_underflow(traced(f)) == (True,)
    np.testing.assert_allclose(jax.jit(log_magnitudes)(traced(f), X)[0], jax.jit(exact)(X), rtol=1e-9)


def test_ordinary_outputs_do_not_underflow():
    assert may_underflow(traced(lambda x: (x[0] - x[0], jnp.sin(peak(x)), x[0] > 0, x @ x))) == (False,) * 4


TERMS = {
    "slope": (lambda x: 2 * (0.5 + x[0] + 3 * peak(x)), lambda x: [jnp.log(2 * x[0]), q(x) + np.log(6)]),
    "moment": (lambda x: (x @ x) * peak(x), lambda x: [jnp.log(x @ x) + q(x)]),
    "dot": (lambda x: 1 + WEIGHTS @ jnp.exp(qs(x)), lambda x: qs(x) + np.log(WEIGHTS)),
    "mean": (lambda x: jnp.exp(qs(x)).mean(), lambda x: qs(x) - np.log(3)),
    "logsumexp": (lambda x: jnp.exp(special.logsumexp(qs(x)) - x[0]), lambda x: qs(x) - x[0]),
    "pdf": (lambda x: 1 + jnp.prod(stats.norm.pdf(x, 0.1, 0.005)), lambda x: [normal(x)]),
    "multivariate": (
        lambda x: stats.multivariate_normal.pdf(x, CENTRES[0], 0.005**2 * np.eye(2)) + peak(x, 1),
        lambda x: [normal(x), q(x, 1)],
    ),
    "deep": (lambda x: jnp.sqrt(1 + jnp.sqrt(peak(x))), lambda x: [0 * x[0], q(x)]),
    "wide": (lambda x: 1 + peak(x) * jnp.ones(50), lambda x: [q(x) + np.log(50)]),
    "log of two": (lambda x: jnp.logaddexp(q(x), q(x, 1)) + x[0], lambda x: [q(x) + x[0], q(x, 1) + x[0]]),
    "log of weighted": (lambda x: special.logsumexp(qs(x), b=WEIGHTS), lambda x: qs(x) + np.log(WEIGHTS)),
}


def check_terms(name, rtol):
    f, exact = TERMS[name]
    function, logs = traced(f), (name.startswith("log of"),)

    @jax.jit
    def both(x):
        sides = (lambda x: log_terms(function, x, logs=logs), lambda x: jnp.asarray(exact(x)))
        return [(side(x), jax.jacrev(side)(x)) for side in sides]

    found, expected = both(X.copy())
    assert count_terms(function, logs) == len(expected[0]) == len(found[0])
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=rtol)


@pytest.mark.parametrize("name", TERMS)
def test_terms_and_their_gradients(name):
    check_terms(name, 1e-9)


def test_terms_in_single_precision(x32):
    check_terms("pdf", 1e-5)


def test_the_number_of_terms_is_bounded():
    def unrolled(x):
        y = x[0]
        for _ in range(300):
            y = y + 0.1 * y * jnp.exp(-y)
        return y

    assert 0 < count_terms(traced(unrolled)) <= 32
    many = traced(lambda x: sum(jnp.exp(i * x[0]) for i in range(40)))
    assert jax.eval_shape(log_terms, many, X).shape == (32,) == (count_terms(many),)
    assert log_terms(traced(lambda x: jnp.ones(())), jnp.asarray(X)).shape == (0,)
