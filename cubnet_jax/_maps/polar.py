"""Polar coordinates, in which the radius and each angle are again standard normal."""

import math
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._base.arrays import take
from .._base.normal import normal_cdf
from .._base.smooth import smooth
from .learnt import Map, Spread, Switches

# Quantiles are splines over scores up to this size, beyond which lies 1e-33 of the measure.
END = 12.0
# With this spacing and degree the splines are good to some eight digits.
_SPACING = 0.25
_DEGREE = 5
_SCORES = np.arange(-END, END + _SPACING / 2, _SPACING)


class Polar(Map):
    """Coordinate 0 sets the distance from ``centre``, and the rest set the direction.

    Coordinate j sets the angle from axis j - 1 within the axes from there on, and the last one the angle in the last
    plane. The weights hold the splines' own slopes, so their errors cause no bias. About the origin they are 1 to some
    eight digits.
    """

    _leaves = ("centre",)

    centre: Any  # (rank,): coordinates beyond these stay as they are

    @property
    def angles(self) -> tuple[int, ...]:
        return (len(self.centre) - 1,)

    def magnification(self) -> Any:
        return 8 + 2 * len(self.centre) + (self.centre**2).sum()

    def place(self, point: Array, switches: Switches) -> Spread:
        rank = len(self.centre)
        z, log_weight = _placed(jnp.asarray(self.centre, point.dtype), point[:rank])
        return Spread(jnp.concatenate([z, point[rank:]])[None], None, log_weight[None])

    def scores(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `place`, for points (n, rank) on the host."""
        z, dim = z - self.centre, z.shape[1]
        squares, k = np.cumsum(z[:, ::-1] ** 2, 1)[:, ::-1], np.arange(dim - 1, 1, -1)
        lower, upper = (tail(dim / 2, squares[:, 0] / 2) for tail in (special.gammainc, special.gammaincc))
        radius = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
        caps = special.betainc(k / 2, 0.5, squares[:, 1:-1] / squares[:, :-2]) / 2
        turn = special.ndtri(np.arctan2(z[:, -1], z[:, -2]) / (2 * np.pi) + 0.5)
        return np.column_stack([radius, -np.sign(z[:, :-2]) * special.ndtri(caps), turn]).clip(-END, END)

    def along(self, z: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Shape (n, scores, rank): on the rays through the points z, where coordinate 0 has these scores."""
        rays, radii = z - self.centre, np.sqrt(_squared_radii(z.shape[1], scores))
        return self.centre + radii[:, None] * (rays / np.linalg.norm(rays, axis=1, keepdims=True))[:, None]

    def is_valid(self, dim: int) -> bool:
        return self.centre.ndim == 1 and 1 < len(self.centre) <= dim and bool(np.all(abs(self.centre) < 40))

    def describe(self) -> str:
        return "polar coordinates"


@smooth
def _placed(centre: Array, point: Array) -> tuple[Array, Array]:
    dim, dtype = len(point), point.dtype
    table, constant = _table(dim)
    y = jnp.clip(point[:-1], -END, END)
    cell = jnp.minimum(jnp.floor((y + END) / _SPACING), len(_SCORES) - 2)
    row = cell.astype(np.int32) + np.arange(dim - 1, dtype=np.int32) * (len(_SCORES) - 1)
    # Single coefficients are looked up where they are used. Whole rows of them would be stored for every point.
    coefficients = (take(column.astype(dtype), row) for column in table.T)
    step, x, slope = y - (cell * _SPACING - END), next(coefficients), jnp.zeros_like(y)
    for coefficient in coefficients:
        x, slope = x * step + coefficient, slope * step + x
    is_radius, grown = np.arange(dim - 1) == 0, jnp.expm1(x)
    excess = grown * grown / (2 * jnp.exp(x))  # cosh(x) - 1
    densities = jnp.where(is_radius, dim / 2 * (x - grown), -np.arange(dim, 1, -1, dtype=dtype) * jnp.log1p(excess))
    log_weight = (densities + y * y / 2 + jnp.log(slope * constant.astype(dtype))).sum()
    turn = 2 * math.pi * (normal_cdf(point[-1]) - 0.5)
    lengths = jnp.cumprod(jnp.where(is_radius, math.sqrt(dim) * jnp.exp(x / 2), 1 / (1 + excess)))
    ray = jnp.concatenate([lengths[:-1] * jnp.tanh(x[1:]), lengths[-1] * jnp.stack([jnp.cos(turn), jnp.sin(turn)])])
    return centre + ray, log_weight - (centre * (ray + centre / 2)).sum()


def _squared_radii(dim: int, scores: np.ndarray) -> np.ndarray:
    tails = special.ndtr(-abs(scores))
    return 2 * np.where(scores < 0, special.gammaincinv(dim / 2, tails), special.gammainccinv(dim / 2, tails))


@lru_cache(maxsize=8)
def _table(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's polynomials, cell by cell, and the constant of its density over that of the normal one.

    They give ``log(r**2 / dim)``, and then for each angle the x with cosine ``tanh(x)``, whose density is a power of
    ``1 / cosh(x)``.
    """
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    halves = np.arange(dim - 1, 1, -1) / 2
    caps = special.betaincinv(halves, halves, special.ndtr(-abs(_SCORES))[:, None])
    angles = -np.sign(_SCORES)[:, None] * special.logit(caps) / 2
    spline = make_interp_spline(_SCORES, np.column_stack([np.log(_squared_radii(dim, _SCORES) / dim), angles]), _DEGREE)
    table = np.stack([spline(_SCORES[:-1], k).T / math.factorial(k) for k in range(_DEGREE, -1, -1)], -1)
    logs = np.append(dim / 2 * (math.log(dim / 2) - 1) - math.lgamma(dim / 2), -special.betaln(halves, 0.5))
    return table.reshape(-1, _DEGREE + 1), math.sqrt(2 * math.pi) * np.exp(logs)
