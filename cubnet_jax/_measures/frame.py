"""The axes that an eigensolver gave a measure, which a learnt rule keeps.

Where eigenvalues repeat, their eigenvectors are up to the solver, and so differ between a CPU and a GPU. The measure is
the same, but a rule that was learnt in one set of axes gains nothing in another.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import matmul

# A larger factor would not fit in a rule's file, and is not kept.
MOST_VARIABLES = 2**12


class Frame(NamedTuple):
    """The point depends on the normal coordinates z through ``factor @ z``, so any rotation of z keeps its law."""

    factor: Any  # square
    ranks: Any = None  # of several Brownian paths: the coordinate for each component in time and across

    def fits(self, other: "Frame") -> bool:
        return all(np.shape(own) == np.shape(theirs) for own, theirs in zip(self, other, strict=True))

    def turned_to(self, other: "Frame") -> "Frame":
        """A frame of this measure that is as near as it can be to the ``other``, and is that if the measures agree."""
        return Frame(_nearest(self.factor, other.factor), other.ranks)

    def is_valid(self) -> bool:
        factor, ranks = self
        square = factor.ndim == 2 and 0 < len(factor) == factor.shape[1] and factor.dtype.kind == "f"
        ordered = ranks is None or (ranks.dtype == np.int32 and np.array_equal(np.sort(ranks, None), range(ranks.size)))
        return bool(square and np.isfinite(factor).all() and ordered)


@jax.jit
def _nearest(factor: Array, wanted: Array) -> Array:
    """By the orthogonal Procrustes rotation, which is a constant to JAX. Each variable counts alike, in any units."""
    own, theirs = (_unit_rows(lax.stop_gradient(one).astype(factor.dtype)) for one in (factor, wanted))
    left, _, right = jnp.linalg.svd(jnp.nan_to_num(matmul(own.T, theirs)))
    return matmul(factor, matmul(left, right))


def _unit_rows(matrix: Array) -> Array:
    lengths = jnp.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / jnp.where(lengths > 0, lengths, 1)
