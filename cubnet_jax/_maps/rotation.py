"""A rotation of normal coordinates, with the leading ones widened."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import qr

from .._base.arrays import matmul
from .learnt import Map, Spread, Switches

WIDENED = 2


class Rotation(Map):
    """``z -> Q (widths * z)``, weighted by the ratio of the normal densities.

    Q is ``left``, or ``I + left @ right`` where that takes fewer operations.
    """

    _leaves = ("left", "right", "widths")

    left: Any
    right: Any
    widths: Any  # of the first coordinates

    @classmethod
    def onto(cls, directions: np.ndarray) -> "Rotation":
        """The first columns of Q span those of ``directions`` in turn, and Q moves little else."""
        dim, rank = directions.shape
        left, right = qr(directions)[0] if 2 * rank >= dim else None, None
        if left is None:
            # The product of Householder's reflections, I - V T V^T.
            (packed, tau), _ = qr(directions, mode="raw")
            left, factor = np.tril(packed, -1) + np.eye(dim, rank), np.zeros((rank, rank))
            for k in range(rank):
                factor[:k, k], factor[k, k] = -tau[k] * factor[:k, :k] @ (left[:, :k].T @ left[:, k]), tau[k]
            right = -factor @ left.T
        return cls._build(left=left, right=right, widths=np.ones(min(WIDENED, dim)))

    def widened(self, count: int, width: float) -> "Rotation":
        return self._replace(widths=np.where(np.arange(len(self.widths)) < count, width, 1.0))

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

    def describe(self) -> str:
        widened = int(np.sum(np.asarray(self.widths) != 1))
        return "a rotation" + f" with {widened} direction{'s' * (widened > 1)} widened" * (widened > 0)
