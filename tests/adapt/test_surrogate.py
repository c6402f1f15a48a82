"""Every way to evaluate a surrogate gives the polynomial that it interpolates."""

import itertools

import jax
import numpy as np
import pytest

from cubnet_jax._adapt.design.sparse_grid import leja_knots
from cubnet_jax._maps import surrogate
from cubnet_jax._maps.surrogate import Surrogate, by_order


@pytest.mark.parametrize(("entries", "unit"), [(1, 1.0), (3, 1j), (40, 1.0)])
def test_a_polynomial_is_reproduced_on_the_host_and_on_the_device(entries, unit, monkeypatch):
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
