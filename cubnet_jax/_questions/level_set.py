"""Derivatives of quantiles and shortfalls.

A quantile moves by the mean of the motion of f on its level set, and by the weight that crosses it. One order statistic
shows neither. So derivatives, of every order, are those of the root of a smoothed distribution function. They take
passes of their own, which run only under differentiation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .cloud import Cloud
from .histogram import TIE
from .inversion import Found
from .sweep import Settings, flat

# A kernel of order 4 on (-1, 1) with two continuous derivatives, its integral, and the integral of that.
_KERNEL = np.polynomial.Polynomial([1, 0, -1]) ** 3 * np.polynomial.Polynomial([3, 0, -11]) * (315 / 512)
_STEP = _KERNEL.integ(lbnd=-1)
_RAMP = _STEP.integ(lbnd=-1)
# Loops are short and nested, so that sums are trees and a reverse pass keeps little.
_LOOP_BITS = 7


class _Smoothed(NamedTuple):
    """Weighted means about the quantile t, of shape (levels, outputs, replicates). On an atom nothing is smoothed."""

    density: Array  # of f at t, or the mass of the atom
    above: Array  # of f > t
    excess: Array  # of max(f - t, 0)
    on_atom: Array  # of f - t on the atom: zero, but not its derivative


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def moving(settings: Settings, drawn: Cloud, q: Array, found: Found, shift: Array) -> tuple[Array, Array]:
    """``found.value`` and ``found.estimates``, with their derivatives in ``drawn`` and q."""
    return found.value, found.estimates


@moving.defjvp
def _moving_jvp(settings: Settings, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    drawn, q, found, shift = primals
    # Held fixed in this derivative, but moving in the next.
    t = moving(settings._replace(shortfall=False), drawn, q, found._replace(value=found.quantile), shift)[0]
    level, d_level = (one.astype(t.dtype)[:, None, None] for one in (q, tangents[1]))

    # Only the floats of the integrand can move.
    leaves, tree = jax.tree.flatten(drawn)
    dots = jax.tree.leaves(tangents[0])
    free = [i for i, dot in enumerate(dots) if dot.dtype != jax.dtypes.float0]

    def sums(*values: Array) -> tuple[_Smoothed, Array]:
        given = dict(zip(free, values, strict=True))
        own = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _tree_mean(
            partial(_of_block, settings, own, t, found.bandwidth, shift), own.m - settings.derivative_bits
        )

    (smooth, weight), (d_smooth, d_weight) = jax.jvp(sums, [leaves[i] for i in free], [dots[i] for i in free])
    # Means under the normalised weights, and their changes by each replicate.
    total = weight.mean()
    mean = jax.tree.map(lambda leaf: leaf.mean(-1, keepdims=True) / total, smooth)
    change = jax.tree.map(lambda dot, own: (dot - own * d_weight[None, None]) / total, d_smooth, mean)
    atom = (found.bandwidth == 0)[..., None]
    motion = jnp.where(atom, change.on_atom, change.above + d_level) / mean.density
    if settings.shortfall:  # of t + E max(f - t, 0) / (1 - q)
        motion += (change.excess - mean.above * motion + mean.excess / (1 - level) * d_level) / (1 - level)
    return moving(settings, *primals), (motion.mean(-1), motion)


def _of_block(settings: Settings, drawn: Cloud, t: Array, bandwidth: Array, shift: Array, index: Array) -> Any:
    """The means of one block for each replicate, and that of the weights."""
    y, _, logs = flat(drawn.block(index, settings.derivative_bits, settings.cpu, settings.mesh))
    w, t, h = jnp.exp(logs - shift), t[..., None, None], bandwidth[..., None, None]
    gap = jnp.where((w > 0)[None] & (y > -np.inf), y, jnp.finfo(y.dtype).min / 4)[None] - t
    atom, h = h == 0, jnp.where(h == 0, 1, h)
    tied = abs(gap) <= 2 * TIE * max(drawn.integrand.traits.eps) * abs(t)
    inside, beyond = (abs(gap) < h) & ~atom, (gap > 0) & ~(atom & tied)
    u = jnp.where(inside, gap, 0) / h
    kernel, step, ramp = (jnp.polyval(jnp.asarray(one.coef[::-1], y.dtype), u) for one in (_KERNEL, _STEP, _RAMP))
    terms = _Smoothed(
        density=jnp.where(inside, kernel / h, (atom & tied).astype(y.dtype)),
        above=jnp.where(inside, step, beyond.astype(y.dtype)),
        excess=jnp.where(inside, h * ramp, jnp.where(beyond & settings.shortfall, gap, 0)),
        on_atom=jnp.where(atom & tied, gap, 0),
    )
    return jax.tree.map(lambda term: (w[None, None] * term).mean(-1), terms), w.mean(-1)


def _tree_mean(block: Callable[[Array], Any], bits: int, first: Any = 0) -> Any:
    """The mean of ``2**bits`` blocks."""
    if bits == 0:
        return block(first)
    inner = max(bits - _LOOP_BITS, 0)
    step = jax.checkpoint(lambda start: _tree_mean(block, inner, start), prevent_cse=False)
    parts = lax.map(step, first + (jnp.arange(2 ** (bits - inner), dtype=np.int32) << inner))
    return jax.tree.map(lambda leaf: leaf.mean(0), parts)
