"""Gradients for the survey: by JAX where f has them, and else by differences."""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import random
from .._engine.budget import GRADIENT
from .._engine.evaluator.batches import in_batches
from .._engine.evaluator.sampler import CHUNK_ENTRIES
from .._engine.integrand import Integrand
from .._engine.pullback import unscaled
from .._tracing import for_derivatives, integrand_jit, traces
from .problem import Problem

# Gradients are compiled for so many points at a time. Padding is counted, so they are few.
BATCH = 4
# JAX does not remember a trace that fails, and that of a solver takes a second.
_DIFFERENTIABLE: WeakKeyDictionary[Problem, bool] = WeakKeyDictionary()


def differences(evaluate: Callable[[np.ndarray], np.ndarray], z: np.ndarray, steps: Any) -> tuple[Any, Any]:
    """The values at points (n, dim), and their slopes, (n, dim, ...). There is one step, or one for each coordinate."""
    dim, steps, parts = z.shape[1], np.broadcast_to(steps, z.shape), []
    for rows in np.array_split(np.arange(len(z)), min(z.size * dim // CHUNK_ENTRIES + 1, len(z))):
        values = evaluate((z[rows, None] + steps[rows, None] * np.eye(dim + 1, dim, -1)).reshape(-1, dim))
        parts.append(values.reshape(len(rows), dim + 1, *values.shape[1:]))
    values = np.concatenate(parts)
    with np.errstate(all="ignore"):
        return values[:, 0], (values[:, 1:] - values[:, :1]) / steps.reshape(*z.shape, *(1,) * (values.ndim - 2))


def differentiable(problem: Problem) -> bool:
    if problem not in _DIFFERENTIABLE:
        x, seeds = np.zeros((BATCH, problem.dim), problem.dtype), np.zeros(BATCH, np.uint32)
        _DIFFERENTIABLE[problem] = traces(_gradients, *_shared(problem, np.ones(len(problem.eps))), x, seeds)
    return _DIFFERENTIABLE[problem]


def gradients(problem: Problem, scales: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Of the entries over ``scales``, added with random signs: in the mean square, derivatives then add over entries.

    The points have shape (copies, n, dim) and fill whole batches. The copies of a point share their signs.
    """
    seeds = np.tile(problem.random.integers(2**32, size=x.shape[1], dtype=np.uint32), len(x))
    batches = zip(x.astype(problem.dtype).reshape(-1, BATCH, problem.dim), seeds.reshape(-1, BATCH), strict=True)
    problem.budget.spend(GRADIENT * len(seeds))
    return np.reshape(in_batches(_gradients, [_shared(problem, scales)], list(batches)), x.shape).astype(float)


def _shared(problem: Problem, scales: np.ndarray) -> tuple[Integrand, list[np.ndarray]]:
    integrand = unscaled(problem.integrand, problem.units.shifts)
    leaves = zip(problem.as_leaves(scales), integrand.outputs, strict=True)
    typed = [part.astype(np.finfo(out.dtype).dtype) for part, out in leaves]
    return integrand._replace(traced=for_derivatives(integrand.traced)), typed


@integrand_jit()
def _gradients(integrand: Integrand, scales: list[Array], x: Array, seeds: Array) -> Array:
    def added(point: Array, seed: Array) -> Array:
        total = jnp.zeros((), x.dtype)
        for stream, (y, scale) in enumerate(zip(integrand(point), scales, strict=True)):
            parts = jnp.stack([y.real, y.imag]) if jnp.iscomplexobj(y) else y[None]
            counter = jnp.arange(math.prod(parts.shape), dtype=jnp.uint32).reshape(parts.shape)
            signs = (random.mix(random.mix(seed + np.uint32(stream)) + counter) & 1).astype(parts.dtype) * 2 - 1
            total += (parts / scale[None] * signs).sum().astype(x.dtype)
        return total

    return jax.vmap(jax.grad(added))(x, seeds)
