"""Every way to evaluate a surrogate gives the polynomial that it interpolates."""

import itertools

import jax
import numpy as np
import pytest

from cubnet_jax._adapt.design.sparse_grid import leja_knots
from cubnet_jax._maps import surrogate
from cubnet_jax._maps.surrogate import Surrogate, by_order


@pytest.mark.parametrize(("entries", "unit"), [(1, 1.0), (3, 1j), (20, 1.0), (60, 1.0)])
def test_a_polynomial_is_reproduced_on_the_host_and_on_the_device(entries, unit, monkeypatch):
    monkeypatch.setattr(surrogate, "_STORED", 1)
    monkeypatch.setattr(surrogate, "_CHUNK", 1)
    degrees = np.array([one for one in itertools.product(range(10), repeat=4) if np.dot(one, [2, 1, 3, 2]) < 10])
    degrees, random = degrees[by_order(degrees)].astype(np.uint8), np.random.default_rng(0)
    weights, x = unit * random.normal(size=(len(degrees), entries)), random.random((40, 4))
    grid = Surrogate.of(degrees, leja_knots(False), np.zeros(4), False)

    def polynomial(x):
        return np.prod(x[:, None] ** degrees, -1) @ weights

    coefficients = grid.coefficients(polynomial(grid.points(np.float64)))
    expected = (polynomial(x) - np.prod(1 / (degrees + 1.0), 1) @ weights).T
    for variation in (Surrogate.variation, jax.jit(Surrogate.variation)):
        np.testing.assert_allclose(variation(grid, coefficients, x.T), expected, atol=1e-12)


def test_an_envelope_makes_a_product_of_the_terms_along_the_axes():
    degrees = np.vstack([np.eye(4, 3, -1), 2 * np.eye(3)[::2], [[1, 0, 1]]]).astype(np.uint8)
    plain, x = Surrogate.of(degrees, leja_knots(False), np.zeros(3), False), np.random.default_rng(0).random((9, 3))

    def product(x):
        return (1 + x[:, 0] ** 2) * (3 - x[:, 1]) * (0.2 - x[:, 2] ** 2)

    grid = plain.enveloped(plain.along_axes(plain.coefficients(product(plain.points(np.float64))[:, None])[:, 0]))
    other = grid.points(np.float64)
    coefficients = grid.coefficients((product(other) * (1 + other[:, 1]))[:, None])
    mean = 4 / 3 * (11 / 3) * (0.2 - 1 / 3)
    np.testing.assert_allclose(grid.integral(coefficients), mean, rtol=1e-13)
    for variation in (Surrogate.variation, jax.jit(Surrogate.variation)):
        np.testing.assert_allclose(variation(grid, coefficients, x.T)[0], product(x) * (1 + x[:, 1]) - mean, atol=1e-13)
