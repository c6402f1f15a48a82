"""A rotation of normal coordinates, with the leading ones widened."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import matmul
from .._base.display import counted
from .learnt import Map, Spread, Switches, is_identity

# So many leading coordinates have a width.
WIDENED = 2


class Rotation(Map):
    """``z -> Q (widths * z)``, weighted by the ratio of the normal densities.

    Q is ``left``, or ``I + left @ right`` where that takes fewer operations.
    """

    _leaves = ("left", "right", "widths")

    left: Any
    right: Any
    widths: Any  # of the first coordinates; above 1 only in stored rules

    @classmethod
    def onto(cls, directions: np.ndarray) -> "Rotation":
        """The first columns of Q are the orthonormal ``directions``, and Q moves little else."""
        dim, rank = directions.shape
        # Q is the product of reflections, I - V T V^T, each of which takes an axis to what is left of a direction.
        left, factor, rest = np.zeros((dim, rank)), np.zeros((rank, rank)), directions.copy()
        for k in range(rank):
            v = np.where(np.arange(dim) < k, 0, rest[:, k])
            # This form of v[k] - 1 does not cancel.
            v[k] = v[k] - 1 if v[k] < 0 else -(v[k + 1 :] @ v[k + 1 :]) / (1 + v[k])
            if v @ v > 1e-200:
                left[:, k] = v = v / np.linalg.norm(v)
                factor[:k, k], factor[k, k] = -2 * factor[:k, :k] @ (left[:, :k].T @ v), 2
                rest -= 2 * np.outer(v, v @ rest)
        right, widths = -factor @ left.T, np.ones(min(WIDENED, dim))
        if 2 * rank >= dim:
            return cls._build(left=np.eye(dim) + left @ right, right=None, widths=widths)
        return cls._build(left=left, right=right, widths=widths)

    def rotated(self, rows: np.ndarray) -> np.ndarray:
        """Gradients of shape (n, dim), in the new coordinates."""
        return rows @ self.left if self.right is None else rows + rows @ self.left @ self.right

    def place(self, point: Array, switches: Switches) -> Spread:
        left, widths = jnp.asarray(self.left, point.dtype), jnp.asarray(self.widths, point.dtype)
        log_weight = sum(jnp.log(w) - (w * w - 1) / 2 * point[j] ** 2 for j, w in enumerate(widths))
        scales = jnp.pad(widths, (0, len(point) - len(widths)), constant_values=1)
        if self.right is None:
            z = matmul(left * scales[None], point)
        else:
            z = scales * point + matmul(left, matmul(jnp.asarray(self.right, point.dtype) * scales[None], point))
        return Spread(z[None], None, jnp.asarray(log_weight)[None])

    def is_valid(self, dim: int) -> bool:
        rank = dim if self.right is None else len(self.right)
        if (self.left.shape, self.widths.shape) != ((dim, rank), (min(WIDENED, dim),)) or np.any(self.widths < 1):
            return False
        if self.right is None:
            return is_identity(self.left @ self.left.T)
        # Q moves nothing outside these directions.
        span = np.linalg.qr(np.hstack([self.left, self.right.T]))[0].T
        return self.right.shape == (rank, dim) and is_identity(self.rotated(span) @ self.rotated(span).T)

    def describe(self) -> str:
        widened = int(np.sum(np.asarray(self.widths) != 1))
        return f"a rotation with {counted(widened, 'direction')} widened" if widened else "a rotation"
