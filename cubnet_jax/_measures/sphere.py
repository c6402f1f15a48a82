"""Expectations over directions."""

import math

import jax.numpy as jnp
from jax import Array

from .._base import checks
from .._base.smooth import smooth
from .chart import Chart, Charted, Placed
from .covariance import safe_sqrt
from .parameters import check_count

# Up to here an angle and a height cover the sphere evenly. A normal vector's direction is singular at the origin,
# which in so few dimensions costs most of the accuracy.
_MOST_ANGULAR = 3


class Sphere(Charted):
    """The mean over unit vectors with ``n`` entries. Multiply by the sphere's area for the surface integral.

    Attributes
    ----------
    dim : int
        The dimension of the net: ``n - 1`` coordinates of the cube for the circle and for ``n=3``, and ``n`` normal
        coordinates beyond.

    Examples
    --------
    >>> measure = cn.Sphere(3)
    >>> rule = cn.Rule(cn.sobol(measure.dim, 10))
    >>> round(float(cn.integrate(lambda x: x[0] ** 4, rule, key=jax.random.key(0), measure=measure).value), 3)
    0.2
    """

    _static = ("n",)

    n: int

    def __init__(self, n: int) -> None:
        self._set(n=checks.integer("n", n, 2, hint="It counts the entries of a vector: 2 for the circle."))

    @property
    def dim(self) -> int:
        return self.n - 1 if self.n <= _MOST_ANGULAR else self.n

    def _chart(self, dim: int, log: bool = False) -> Chart:
        check_count("a Sphere", self.dim, dim)
        gaussian = self.n > _MOST_ANGULAR
        return Chart(gaussian, lambda point: Placed((_direction if gaussian else _by_angle)(point)))

    def __repr__(self) -> str:
        return f"Sphere({self.n})"


@smooth
def _by_angle(u: Array) -> Array:
    """By Archimedes' theorem the height on a sphere is uniform."""
    circle = jnp.stack([jnp.cos(2 * math.pi * u[0]), jnp.sin(2 * math.pi * u[0])])
    return circle if len(u) == 1 else jnp.append(2 * safe_sqrt(u[1] * (1 - u[1])) * circle, 2 * u[1] - 1)


@smooth
def _direction(z: Array) -> Array:
    """A grid may hold the origin, where f must still get a unit vector."""
    z = jnp.where((z * z).sum() == 0, 1, z)
    return z / jnp.sqrt((z * z).sum())
