import jax
import jax.numpy as jnp
import numpy as np

from cubnet_jax._questions.tally import Tally, compensated

EPS = np.finfo(np.float32).eps


def test_sums_by_bin_are_right_to_rounding():
    rng, points = np.random.default_rng(0), 3 * 2**15
    bins = rng.integers(4, size=(2, points), dtype=np.int32)
    scales = np.array([1e-20, -0.7, 3e10, 0.1])
    terms = (scales[bins] * rng.choice([1, 0.3, 1e-3], bins.shape)).astype(np.float32)
    empty, largest = Tally.empty(2, points, 4, 1, np.float32), abs(scales)[:, None].astype(np.float32)
    found = jax.jit(lambda *own: empty.added(*own).sums())(bins, terms[..., None], largest)
    exact = [np.bincount(*row) for row in zip(bins, terms.astype(float), strict=True)]
    np.testing.assert_allclose(found[..., 0], exact, rtol=2 * EPS)


def test_a_long_running_sum_loses_nothing():
    term, zero = np.float32(0.7), jnp.zeros((), np.float32)
    total, _ = jax.lax.fori_loop(0, 10**6, lambda _, state: compensated(*state, term), (zero, zero))
    np.testing.assert_allclose(total, 1e6 * float(term), rtol=EPS)
    assert compensated(*compensated(zero, zero, zero + np.inf), term)[0] == np.inf
