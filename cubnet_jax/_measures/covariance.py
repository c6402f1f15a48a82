"""Factors A of a covariance, A A^T = cov, that stay differentiable where eigenvectors do not.

The law of A z is the same for any factor. So each factor here is a smooth one times a rotation that is
held constant under differentiation: derivatives of the expectation stay right, to any order, and repeated
eigenvalues do no harm.
"""

from collections import deque
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import matmul
from .parameters import widened


def safe_sqrt(variance: Array) -> Array:
    """The square root, with derivative 0 at 0. A negative variance gives NaN."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def negativity_tolerance(dim: int, dtype: np.dtype) -> float:
    """How far below zero rounding may put an eigenvalue of a correlation matrix, relative to the largest."""
    return 16 * dim**0.5 * float(np.finfo(dtype).eps)


def check_covariance(name: str, cov: np.ndarray) -> None:
    """Refuse what is not a variance, a vector of them, or a positive semidefinite matrix."""
    variances = np.diag(cov) if cov.ndim == 2 else cov
    if np.any(variances < 0):
        raise ValueError(f"{name} must be positive semidefinite, but holds the variance {variances.min()}.")
    if cov.ndim == 2:
        scale = np.sqrt(np.where(variances > 0, variances, 1), dtype=np.float64)
        correlation = cov / np.outer(scale, scale)
        values = np.linalg.eigvalsh(correlation)
        tolerance = negativity_tolerance(len(cov), jax.dtypes.canonicalize_dtype(cov.dtype)) * values[-1]
        if np.abs(correlation - correlation.T).max() > tolerance:
            raise ValueError(f"{name} must be symmetric. Pass it whole, not a factor, or ({name} + {name}.T) / 2.")
        if values[0] < -tolerance:
            raise ValueError(
                f"{name} must be positive semidefinite, but is indefinite: its correlation matrix has the "
                f"eigenvalue {values[0]:.3g}. Clip the negative eigenvalues, or add to the diagonal."
            )


@partial(jax.jit, static_argnums=1)
def covariance_factor(cov: Array, method: str) -> Array:
    """A factor of a positive semidefinite matrix; NaN for any other."""
    # It is judged in the precision that it came in, and factorised in the best there is.
    given = jnp.result_type(float) if cov.dtype.kind in "iu" else widened(cov).dtype
    cov = cov.astype(float)
    identity = jnp.eye(len(cov), dtype=cov.dtype)
    # Ranks are judged on the correlations, so that a variable in small units is not lost.
    scale = lax.stop_gradient(jnp.sqrt(jnp.where(jnp.diag(cov) > 0, jnp.diag(cov), 1)))
    correlation = cov / scale[:, None] / scale[None, :]
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(correlation))
    values, vectors = values[::-1], vectors[:, ::-1]
    kept = values > 4 * jnp.finfo(cov.dtype).eps * values[0]
    change = matmul(matmul(vectors.T, correlation - lax.stop_gradient(correlation)), vectors)
    root = jnp.where(kept[None, :], jnp.linalg.cholesky(jnp.diag(jnp.where(kept, values, 1)) + change), 0)
    factor = scale[:, None] * matmul(vectors, root)
    tolerance = negativity_tolerance(len(cov), given) * values[0]
    valid = (values[-1] >= -tolerance) & (jnp.abs(correlation - correlation.T).max() <= tolerance)
    if method == "pca":
        factor = _principal(factor)
    else:
        regular = values[-1] > tolerance
        cholesky = jnp.linalg.cholesky(jnp.where(regular, cov, identity))
        factor = jnp.where(regular, cholesky, _triangular(factor, np.arange(len(cov))))
    return factor * jnp.where(valid, 1, jnp.nan)


@partial(jax.jit, static_argnums=1)
def brownian_factor(times: Array, method: str) -> Array:
    """A factor of min(s, t), by principal components or by bisection."""
    steps = safe_sqrt(jnp.diff(times, prepend=jnp.zeros(1, times.dtype)))
    factor = jnp.tril(jnp.broadcast_to(steps[None, :], (len(times), len(times))))
    return _principal(factor) if method == "pca" else _triangular(factor, _bisection_order(len(times)))


def _principal(factor: Array) -> Array:
    """Rotate so that the columns are principal components, the largest first."""
    fixed = lax.stop_gradient(factor)
    rotation = jnp.linalg.eigh(matmul(fixed.T, fixed))[1][:, ::-1]
    # An eigenvector's sign is up to the solver. Fix it against a direction with no symmetry.
    direction = jnp.sqrt(jnp.arange(1, len(factor) + 1, dtype=factor.dtype))
    flipped = matmul(matmul(direction, fixed), rotation) < 0
    return matmul(factor, jnp.where(flipped[None, :], -rotation, rotation))


def _triangular(factor: Array, order: np.ndarray) -> Array:
    """Rotate so that variable ``order[k]`` depends on the first k + 1 columns alone."""
    rotation, upper = jnp.linalg.qr(lax.stop_gradient(factor)[order].T)
    return matmul(factor, jnp.where(jnp.diag(upper)[None, :] < 0, -rotation, rotation))


def _bisection_order(count: int) -> np.ndarray:
    order, gaps = [count - 1], deque([(-1, count - 1)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            order.append((left + right) // 2)
            gaps.extend([(left, order[-1]), (order[-1], right)])
    return np.array(order)
