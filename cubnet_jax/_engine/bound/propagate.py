"""Carrying an error bound through a function of the integrals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._base.arrays import centred_mean, matmul
from .error_budget import BIAS_MARGIN
from .sampling import interval, student


def propagate(
    g: Callable[[Any], Any], confidence: float, value: Any, error: Any, bias: Any, estimates: Any
) -> dict[str, Any]:
    """The first five fields of the `Result` for ``g(value)``."""
    if not callable(g):
        raise TypeError(f"g must be a function of the result's value, got {type(g).__name__}.")

    def real(leaves: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf, leaves)

    def flat(tree: Any) -> Array:
        return ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(widest), real(tree)))[0]

    def of_flat(v: Array) -> Any:
        def restore(leaf: Array, like: Array) -> Array:
            return (lax.complex(*leaf) if jnp.iscomplexobj(like) else leaf).astype(like.dtype)

        outputs = jax.tree.map(jnp.asarray, g(jax.tree.map(restore, unravel(v), value)))
        if not jax.tree.leaves(outputs) or not all(
            jnp.issubdtype(y.dtype, jnp.inexact) for y in jax.tree.leaves(outputs)
        ):
            raise TypeError("g must return floating-point arrays, since the bound needs its derivative.")
        return outputs

    value, estimates = jax.tree.map(jnp.asarray, (value, estimates))
    widest = max((leaf.dtype for leaf in jax.tree.leaves(real(value))), key=lambda dtype: dtype.itemsize)
    centre, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(widest), real(value)))
    replicates = jax.vmap(flat)(estimates)
    deviations, t = replicates - centred_mean(replicates)[None], student(len(replicates), confidence)
    new, linear = jax.linearize(of_flat, centre)
    changes = jax.vmap(linear)(deviations)

    def systematic(v: Array, total: Array, own: Array, samples: Array) -> Array:
        """What the bound of one leaf holds beside the spread of its replicates and the bias itself."""
        width = interval(samples, jnp.abs(v), t)[1]
        rest = jnp.maximum(total - BIAS_MARGIN * jnp.abs(own), width)
        # The uncertainty of a bias was added in quadrature.
        rest = jnp.where(own == 0, rest - width, jnp.sqrt(rest - width) * jnp.sqrt(rest + width))
        rest = jnp.maximum(rest + BIAS_MARGIN * jnp.abs(own), jnp.finfo(v.dtype).eps * jnp.abs(v))
        return lax.complex(rest, rest) if jnp.iscomplexobj(v) else rest

    fixed, steps = lax.stop_gradient((centre, deviations * (t / len(replicates) ** 0.5)))
    slack = flat(jax.tree.map(systematic, *lax.stop_gradient((value, error, bias, estimates))))
    jacobian = jax.jacfwd(of_flat)(fixed)

    def bounded(y: Array, slope: Array, change: Array, *moved: Array) -> tuple[Array, ...]:
        """``moved`` has g one half-width away on either side, towards each replicate and along the slack."""
        y, slope, change, ahead, behind = lax.stop_gradient((y, slope, change, *moved))
        stderr, width = interval(change, jnp.abs(y), t)
        pushes = matmul(slope, probes.T.astype(y.dtype))
        bends = jnp.abs(jnp.stack([ahead, behind]) - y[None, None] - jnp.moveaxis(jnp.stack([pushes, -pushes]), -1, 1))
        curvature = bends.max(0)[:-1].mean(0) * 2 + bends.max(0)[-1]
        carried = matmul(jnp.abs(slope), slack.astype(width.dtype))
        total = width + carried + curvature + jnp.finfo(y.dtype).eps * jnp.abs(y)
        return jnp.where(jnp.isnan(total), jnp.inf, total), stderr, matmul(slope, flat(bias).astype(y.dtype))

    probes = jnp.concatenate([steps, slack[None]])
    moved = (jax.vmap(of_flat)(fixed[None] + sign * probes) for sign in (1, -1))
    parts = jax.tree.map(bounded, new, jacobian, changes, *moved)
    fields = jax.tree.transpose(jax.tree.structure(new), jax.tree.structure((0, 0, 0)), parts)
    linearised = jax.tree.map(lambda y, change: y[None] + change, new, changes)
    return dict(zip(("value", "error", "stderr", "bias", "estimates"), (new, *fields, linearised), strict=True))
