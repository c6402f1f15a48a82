"""The protocol of the changes of variables that `tune` learns."""

import math
from collections.abc import Callable, Sequence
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
    truncation: Array | None = None  # a scalar: this multiple of the value may lie where floats cannot place a point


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
    reweights: bool = False  # whether it is importance sampling: dense where f is large, with large weights elsewhere
    misfit: float = 0.0  # if it is fitted to leave f constant: the share of the mean of |f| by which it may fail to
    needs_its_net: bool = False  # whether it serves only the mean over the net that it was made for
    shifts: int = 0  # so many of its first coordinates only shift its points along a line
    losses: Any = None  # if it goes close to the faces of the cube: shares of the mass near each that floats lose

    @property
    def gives_gaussian(self) -> bool:
        """Whether the points that it gives are in standard normal coordinates."""
        return self.gaussian

    @property
    def cost(self) -> int:
        """Evaluations of f for one point."""
        return 1

    @property
    def removes_edges(self) -> bool:
        """Whether it takes kinks or jumps out of f."""
        return False

    @property
    def angles(self) -> tuple[int, ...]:
        """The coordinates that go round a circle, so that every f is periodic in them."""
        return ()

    def magnification(self) -> Any:
        """The systematic rounding that the map adds or uncovers, in units of eps times the mean of |f|."""
        return 0.0

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """Of its evaluations over that of the measure, at points (n, dim) in normal coordinates. On the host."""
        return np.zeros(len(z))

    def for_any_net(self) -> "Map":
        """What is left of it if it ``needs_its_net``, and that gives way to another."""
        return self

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


class EdgeMap(Map):
    """Reads the switches of f, and puts its *breaks* on the kinks and jumps that they mark.

    With ``shifts`` it searches each line for its breaks, and so follows an edge of any shape. Without, it follows
    planes only.
    """

    keeps_its_starts: bool = False  # whether it needs no `prepare` for the f that it was learnt on

    @property
    def removes_edges(self) -> bool:
        return True

    @property
    def samples_its_breaks(self) -> bool:
        """Whether its points come near enough to a break to meet what lies between that and the true edge."""
        return True

    def magnification(self) -> Any:
        return _EDGE_ROUNDING

    def miss(self, point: Array, normal: Array, switches: Switches) -> Array:
        """How far from a point on an edge, whose unit normal is given, the break that should be there lies."""
        raise NotImplementedError


def total_cost(maps: Sequence[Map]) -> int:
    """Evaluations of f for one point of the net."""
    return math.prod(one.cost for one in maps)


def has_edge_map(maps: Sequence[Map]) -> bool:
    """It need not follow every edge. The search for jumps finds those that it misses."""
    return any(isinstance(one, EdgeMap) for one in maps)


def reweights(maps: Sequence[Map]) -> bool:
    return any(one.reweights for one in maps)
