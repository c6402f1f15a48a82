"""Product rules, in which each axis has the one-dimensional rule that suits its law."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

# Higher orders take long to compute, and a peak that needs them is better served by a map.
MOST_ORDER = 512
# So many axes may get Gauss's nodes. With three on each, a grid has half a million points.
MOST_AXES = 12
# The points of a grid are counted in 32 bits.
MOST_POINTS = 2**30
# Hermite's nodes with less weight than eps to this power are left out. So far out f is more likely to overflow than to
# matter, and a finer rule would show if it did.
NEGLIGIBLE_POWER = 4
# Hermite's rule of this order goes 6.6 deviations out, so that no finer rule stops short of where a net may go.
FAR_ORDER = 16
# A tail holds z times its density if it is Cauchy's. One that falls like z**-1.5 holds so many times that.
_TAIL = 2
# The outer steps of a normal axis are taken to end here, with 1e-16 of the measure beyond.
_LAST_SCORE = 8.2
# A point stays so many roundings away from the end of a step.
_CLEARANCE = 8

# Of one axis: the order of Gauss's rule; or the points at which f steps; or 0, if the axis is left to the net.
AxisRule = int | tuple[float, ...]


class Quadrature(NamedTuple):
    """A one-dimensional rule, whose weights add up to 1."""

    nodes: np.ndarray
    weights: np.ndarray


@lru_cache(maxsize=256)
def gauss_rule(order: int, gaussian: bool) -> Quadrature:
    """Gauss-Hermite's for the standard normal law, or Gauss-Legendre's on [0, 1]."""
    nodes, weights = special.roots_hermitenorm(order) if gaussian else special.roots_legendre(order)
    weights = weights / weights.sum()
    kept = weights > np.finfo(float).eps ** NEGLIGIBLE_POWER
    return Quadrature(nodes[kept] if gaussian else (1 + nodes) / 2, weights[kept])


def lower_order(order: int) -> int:
    """One level down: by an eighth, or by one."""
    return max(order - max(round(order / 9), 1), min(order, 1))


def finer_order(order: int, gaussian: bool) -> int:
    """That of the rule which measures the error of this one."""
    return max(order + max(order // 2, 3), FAR_ORDER if gaussian else 0)


def checking_rule(order: int, gaussian: bool, eps: float) -> Quadrature:
    """The `finer_order`'s rule. Where nodes are left out, the last ones stand for a heavy tail beyond them."""
    nodes, weights = gauss_rule(order := finer_order(order, gaussian), gaussian)
    if not gaussian or (kept := weights > eps**NEGLIGIBLE_POWER).sum() == order:
        return Quadrature(nodes, weights)
    nodes, weights = nodes[kept], weights[kept]
    weights[[0, -1]] *= 1 + _TAIL * nodes[-1] / (nodes[-1] - nodes[-2])
    return Quadrature(nodes, weights)


def step_rule(breaks: tuple[float, ...], gaussian: bool) -> Quadrature:
    """One node in the middle of each step, with its probability: the atoms of a discrete law."""
    ends = _ends(breaks, gaussian)
    if not gaussian:
        return Quadrature((ends[:-1] + ends[1:]) / 2, np.diff(ends))
    low, high = np.append(-np.inf, breaks), np.append(breaks, np.inf)
    masses = np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))
    return Quadrature((ends[:-1] + ends[1:]) / 2, masses)


def step_ends(breaks: tuple[float, ...], gaussian: bool, eps: float) -> np.ndarray:
    """Points just inside the lower end of each step, and just inside the upper one: shape (2, steps)."""
    ends = _ends(breaks, gaussian)
    clearance = np.minimum(_CLEARANCE * eps * (1 + abs(np.stack([ends[:-1], ends[1:]]))), np.diff(ends)[None] / 2)
    return np.stack([ends[:-1] + clearance[0], ends[1:] - clearance[1]])


def _ends(breaks: tuple[float, ...], gaussian: bool) -> np.ndarray:
    return np.array([-_LAST_SCORE, *breaks, _LAST_SCORE] if gaussian else [0, *breaks, 1])


@dataclass(frozen=True)
class ProductGrid:
    """An `AxisRule` for each axis of the cube, or of standard normal coordinates. It is static to JAX."""

    axes: tuple[AxisRule, ...]
    gaussian: bool

    @property
    def own_axes(self) -> list[int]:
        """Those that are not left to the net."""
        return [j for j, axis in enumerate(self.axes) if axis]

    @property
    def stepped_axes(self) -> list[int]:
        return [j for j, axis in enumerate(self.axes) if isinstance(axis, tuple)]

    @property
    def is_full(self) -> bool:
        """Whether it leaves no axis to the net."""
        return all(self.axes)

    @property
    def centre(self) -> float:
        """Where its points are on the axes that it leaves to the net."""
        return 0.0 if self.gaussian else 0.5

    def rule(self, j: int) -> Quadrature:
        axis = self.axes[j]
        return step_rule(axis, self.gaussian) if isinstance(axis, tuple) else gauss_rule(axis or 1, self.gaussian)

    @property
    def size(self) -> int:
        return math.prod(len(self.rule(j).nodes) for j in self.own_axes)

    def lower(self) -> "ProductGrid":
        """With every order one level down."""
        return ProductGrid(tuple(a if isinstance(a, tuple) else lower_order(a) for a in self.axes), self.gaussian)

    def last_three(self) -> tuple["ProductGrid", "ProductGrid", "ProductGrid"]:
        """The grids whose gaps bound its error, by rising size."""
        return self.lower().lower(), self.lower(), self

    def is_valid(self) -> bool:
        """Whether data from a file make a rule."""

        def sound(axis: AxisRule) -> bool:
            if isinstance(axis, tuple):
                return len(axis) > 0 and bool(np.all(np.diff(_ends(axis, self.gaussian)) > 0))
            return type(axis) is int and (axis == 0 or 2 <= axis <= MOST_ORDER)

        return type(self.gaussian) is bool and all(map(sound, self.axes)) and 1 < self.size <= MOST_POINTS

    def describe(self) -> str:
        sizes = " x ".join(str(len(self.rule(j).nodes)) for j in self.own_axes)
        return f"a product rule of {sizes} points" + ("" if self.is_full else ", beside a net on the other axes")

    def __repr__(self) -> str:
        return f"<{self.describe()}>"
