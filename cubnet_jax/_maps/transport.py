"""A triangular map onto one skewed, curved or heavy-tailed mode (Marzouk, Moselhy, Parno and Spantini 2016)."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import matmul, namespace
from .learnt import Map, Spread, Switches, crowding

# The saved form of a map depends on the next five numbers.
# So many coordinates come first and may move and scale the others, as the hyperparameters of a model do.
LEADING = 4
# The highest power of one of them. Products have lower powers: they form a hyperbolic cross.
_DEGREE = 5
# Polynomials level off beyond this normal score, where no fit has seen them.
_LEVELLING = 5.0
# The normal scores at which the slope along an axis passes from one value to the next,
KNOTS = np.arange(-3.0, 4.0)
# and the square of the distance over which it does.
_BLEND = 0.5
# This growth makes a tail like Cauchy's. A larger one could overflow in float32.
MOST_GROWTH = 0.5


class Bend(NamedTuple):
    """``v_j = m_j + exp(s_j) S_j(z_j) exp(growth_j z_j**2)``. In NumPy or in JAX, for z of shape (..., dim).

    S_j is an increasing spline through the origin, which skews the axis, and the growth gives it tails like a power.
    m_j and s_j are polynomials in the leading coordinates that come before j, so the Jacobian is triangular.
    """

    log_slopes: Any  # (knots + 1, dim): of S, between the knots and beyond them
    growth: Any  # (dim,)
    offsets: Any  # (terms, dim): the coefficients of m
    log_scales: Any  # (terms, dim): and of s

    @classmethod
    def identity(cls, dim: int) -> "Bend":
        return cls(np.zeros((len(KNOTS) + 1, dim)), np.zeros(dim), *np.zeros((2, len(powers(dim)), dim)))

    def __call__(self, z: Any) -> tuple[Any, Any]:
        """v, and the diagonal of the Jacobian."""
        (shift, scale), (u, slope) = self._shift_and_scale(z), self._along_axes(z)
        return shift + scale * u, scale * slope

    def _shift_and_scale(self, z: Any) -> tuple[Any, Any]:
        xp, terms = namespace(self, z), monomials(z)
        product = np.matmul if xp is np else matmul
        return product(terms, self.offsets), xp.exp(product(terms, self.log_scales))

    def _along_axes(self, z: Any) -> tuple[Any, Any]:
        """A hyperbola turns from one slope to the next, and unlike a softplus needs no exponential."""
        xp = namespace(self, z)
        slopes, growth = xp.exp(self.log_slopes), xp.broadcast_to(self.growth, z.shape)
        slope = xp.broadcast_to((slopes[0] + slopes[-1]) / 2, z.shape)
        knots = KNOTS.astype(z.dtype).reshape(-1, *(1,) * z.ndim)
        turns = xp.diff(slopes, axis=0).reshape(*knots.shape[:-1], -1) / 2
        hyperbolas = xp.sqrt(_BLEND + (z[None] - knots) ** 2)
        spline = slope * z + (turns * (hyperbolas - np.sqrt(_BLEND + knots**2))).sum(0)
        slope = slope + (turns * (z[None] - knots) / hyperbolas).sum(0)
        tail = xp.exp(growth * z * z)
        return spline * tail, (slope + 2 * growth * z * spline) * tail

    def inverse(self, v: np.ndarray) -> np.ndarray:
        """Roughly, on the host, for v of shape (n, dim). Each pass settles one more leading coordinate."""
        grid, z = np.linspace(-30, 30, 1201), np.zeros_like(v)
        table = self._along_axes(np.repeat(grid[:, None], v.shape[1], 1))[0]
        for _ in range(LEADING + 1):
            shift, scale = self._shift_and_scale(z)
            u = (v - shift) / scale
            z = np.column_stack([np.interp(own, column, grid) for own, column in zip(u.T, table.T, strict=True)])
        return z


@cache
def powers(dim: int) -> np.ndarray:
    """(terms, leading coordinates). Terms in the earlier coordinates come first, beginning with the constant."""
    rows = itertools.product(range(_DEGREE + 1), repeat=min(dim, LEADING))
    return np.array([row[::-1] for row in rows if math.prod(power + 1 for power in row) <= _DEGREE + 1])


def allowed_terms(dim: int) -> np.ndarray:
    """(terms, dim): whether a term has only coordinates that come before the axis."""
    used = powers(dim) > 0
    last = np.where(used, np.arange(used.shape[1]), -1).max(1)
    return last[:, None] < np.arange(dim)


def monomials(z: Any) -> Any:
    """(..., terms), for z of shape (..., dim)."""
    xp, leading = namespace(z), z[..., :LEADING]
    t = leading / xp.sqrt(1 + (leading / _LEVELLING) ** 2)
    terms = [
        math.prod((t[..., j] ** power for j, power in enumerate(row) if power), start=xp.ones_like(t[..., 0]))
        for row in powers(z.shape[-1]).tolist()
    ]
    return xp.stack(terms, -1)


class Transport(Map):
    """In normal coordinates, ``z -> mean + factor @ bend(widths * z)``. It is onto all of space for any data."""

    _leaves = ("mean", "factor", "inverse", "log_det", "widths", *Bend._fields)
    reweights = True
    misfit = 100.0  # where a fit has seen few points, its weights reach this on the models of the corpus

    mean: Any
    factor: Any  # (dim, dim)
    inverse: Any
    log_det: Any  # of the factor
    widths: Any  # (dim,): above 1, so that the weights fall in the tails, where a fit is least sure
    log_slopes: Any
    growth: Any
    offsets: Any
    log_scales: Any

    @classmethod
    def of(cls, mean: np.ndarray, factor: np.ndarray, widths: np.ndarray, bend: Bend) -> "Transport":
        fields = (mean, factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1], widths, *bend)
        return cls._build(**dict(zip(cls._leaves, fields, strict=True)))

    @property
    def bend(self) -> Bend:
        return Bend(*(getattr(self, name) for name in Bend._fields))

    def magnification(self) -> Any:
        return (crowding(self.mean[None], self.inverse) ** 2).sum() ** 0.5

    def log_density(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            wide = self.bend.inverse((z - self.mean) @ self.inverse.T)
            logs = (z**2 - (wide / self.widths) ** 2) / 2 - np.log(self.bend(wide)[1] * self.widths)
        return np.nan_to_num(logs.sum(1) - self.log_det, nan=-np.inf)

    def place(self, point: Array, switches: Switches) -> Spread:
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf, point.dtype), self)
        v, slopes = own.bend(own.widths * point)
        z = own.mean + matmul(own.factor, v)
        logs = jnp.log(slopes * own.widths) + (point - z) * (point + z) / 2
        return Spread(z[None], None, (logs.sum() + own.log_det)[None])

    def is_valid(self, dim: int) -> bool:
        model = self.of(np.zeros(dim), np.eye(dim), np.ones(dim), Bend.identity(dim))
        if any(np.shape(getattr(self, name)) != np.shape(getattr(model, name)) for name in self._leaves):
            return False
        slack = np.finfo(self.factor.dtype).eps ** 0.6
        same = np.isclose(np.linalg.slogdet(self.factor)[1], self.log_det, slack, slack)
        triangular = not np.any(np.stack([self.offsets, self.log_scales])[:, ~allowed_terms(dim)])
        increasing = np.all(self.widths > 0) and np.all((self.growth >= 0) & (self.growth <= MOST_GROWTH))
        return bool(same and triangular and increasing)

    def describe(self) -> str:
        return "a transport map onto the mode"
