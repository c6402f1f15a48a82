"""The protocol of the changes of variables that `tune` learns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import namespace
from .._base.pytree import Pytree

# From a point to the values whose changes of sign mark the kinks and jumps of the integrand.
Switches = Callable[[Array], Array]
# In units of eps. Beside its kink a payoff is the difference of numbers some ten times as large, each a few roundings
# off. That shows once a map has removed the sampling error of the edge.
_EDGE_ROUNDING = 28.0


class Spread(NamedTuple):
    """The mapped integrand is the sum of f at these points, each times ``weights * exp(log_weights)``."""

    points: Array  # (fan, dim)
    weights: Array | None = None  # (fan,); None leaves a factor out
    log_weights: Array | None = None
    doubt: Array | None = None  # a scalar: this multiple of the value may be lost to the rounding of the points


def crowding(centres: Any, inverse_widths: Any) -> Any:
    """`Map.magnification` along one axis, for points within some width of a centre, in normal coordinates.

    Rounding moves such points by a share of that width, and not at random. The factor is twice the most that normal and
    Cauchy peaks of widths from 1e-6 to 1e-2 showed in float32.
    """
    return 0.5 * namespace(centres).maximum(abs(centres), 1) * inverse_widths


def is_identity(product: Any) -> bool:
    """To the rounding of its dtype; for a stack of matrices too."""
    return np.allclose(product, np.eye(product.shape[-1]), 0, 1e4 * np.finfo(product.dtype).eps)


class Map(Pytree):
    """A change of variables that leaves the integral of every f as it is. It holds data only, so it can be saved."""

    gaussian: bool = True  # whether it takes standard normal coordinates, or else those of the cube
    reweights: bool = False  # whether it crowds the points where f is large, and gives the rest large weights
    flattens: bool = False  # whether it may leave f constant to many digits, wherever its points go
    ready: bool = False  # whether it needs no `prepare` for the f that it was learnt on
    shifts: int = 0  # so many of its first coordinates only shift its points, and are periodic
    needs_its_net: bool = False  # whether it serves only the mean over the net that it was made for

    @property
    def gives_gaussian(self) -> bool:
        """The same for the points that it gives."""
        return self.gaussian

    @property
    def cost(self) -> int:
        """Evaluations of f for one point."""
        return 1

    @property
    def follows_edges(self) -> bool:
        """Whether it reads the switches of f."""
        return False

    @property
    def smooths(self) -> bool:
        """Whether it takes edges out of f."""
        return self.follows_edges

    @property
    def hides_slivers(self) -> bool:
        """Whether its points may all miss what lies between a break and the edge that it was aimed at."""
        return False

    def magnification(self) -> Any:
        """The systematic rounding that the map adds or uncovers, in units of eps times the mean of |f|."""
        return _EDGE_ROUNDING * self.follows_edges

    def prepare(self, switches: Switches, dim: int, dtype: Any) -> "Map":
        """Do the work that is the same for all points."""
        return self

    def place(self, point: Array, switches: Switches) -> Spread:
        """Where to evaluate f for one point of shape (dim,)."""
        raise NotImplementedError

    def is_valid(self, dim: int) -> bool:
        """Whether finite data from a file make a map that keeps integrals in so many dimensions."""
        raise NotImplementedError

    def describe(self) -> str:
        """What it does, in plain words."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{self.describe()}>"
