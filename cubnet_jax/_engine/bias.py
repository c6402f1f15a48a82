"""Measuring the product-cubature bias Q_p^prod(f) - I(f), which all replicates share.

Switching the coordinates from uniform to nodes one at a time writes the bias as a sum of one-dimensional
errors: along axis j, with the coordinates before j on nodes and those after j uniform. Each is sampled on
lines through random anchor points, by the node rule minus a much finer rule. The sum is not a first-order
approximation: its expectation is the whole bias.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.special import ndtr

from .._base.arrays import take
from .._base.bits import expand
from .._tracing import evaluate
from .blocks import CPU_MOST_ENTRIES
from .integrand import Integrand
from .mesh import spread

# The lines get this share of the main run's evaluations, within these numbers of anchors.
_SHARE = 1 / 32
LEAST_ANCHORS, _USUAL_ANCHORS, _MOST_ANCHORS = 8, 32, 256
# So few evaluations cost less than compiling the call, whatever the size of the main run.
_FREE_EVALUATIONS = 2**16
# The fine rule's ends taper over this many steps, which leaves less than rounding on analytic integrands.
_TAPER_WIDTH, _TAPER_STEPS = 2.5, 20


class Lines(NamedTuple):
    """For each output leaf: the bias, (anchors, ..., sets of nodes), and the mean of |f|, (anchors, ...)."""

    bias: list[Array]
    magnitude: list[Array]


def fine_steps(p: int) -> int:
    """The fine rule's inner spacing is the reciprocal of this."""
    return max(2 ** (p + 1), 32)


def line_points(p: int) -> int:
    """Evaluations on one line."""
    return 2**p + fine_steps(p) + 2 * _TAPER_STEPS


def count_anchors(integrand: Integrand, p: int, evaluations: int) -> int:
    """Anchors in proportion to a main run of ``evaluations``; 0 if even the fewest would outweigh it."""
    cost = integrand.dim * line_points(p)
    most = min(
        max(evaluations, _FREE_EVALUATIONS) // cost,
        CPU_MOST_ENTRIES // (integrand.width * line_points(p)),
    )
    wanted = np.clip(int(_SHARE * evaluations) // cost, _USUAL_ANCHORS, _MOST_ANCHORS)
    return int(min(most, wanted)) if most >= LEAST_ANCHORS else 0


@lru_cache(maxsize=16)
def fine_rules(p: int, count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Abscissae and weights, each (count, n), of ``count`` evenly shifted trapezoidal rules on [0, 1].

    The substitution x = phi(s), linear inside and tapering like a Gaussian at both ends, makes the rule
    converge exponentially for smooth integrands, end-point singularities included. Averaged over the shift
    it is exact for any integrand, so at a kink or a jump its error shows in the spread between anchors.
    """
    steps = fine_steps(p)
    s = np.arange(steps + 2 * _TAPER_STEPS)[None, :] + (np.arange(count)[:, None] + 0.5) / count - _TAPER_STEPS
    near = np.minimum(s, steps - s) / _TAPER_WIDTH
    far = near - steps / _TAPER_WIDTH

    def ramp(t: np.ndarray) -> np.ndarray:
        return _TAPER_WIDTH * (t * ndtr(t) + np.exp(-t * t / 2) / math.sqrt(2 * math.pi))

    # Stay a few rounding units inside, where formulas such as x / (exp(x) - 1) are still finite.
    distance = np.maximum((ramp(near) - ramp(far)) / steps, 2 * np.finfo(dtype).eps)
    weights = ndtr(near) - ndtr(far)
    return np.where(s > steps / 2, 1 - distance, distance), weights / weights.sum(1, keepdims=True)


def line_bias(
    integrand: Integrand, node_sets: Sequence[Array], anchors: Array, cpu: bool, mesh: Mesh | None = None
) -> Lines:
    """Estimates of the bias of each set of nodes, one from each of ``anchors``, shape (count, dim).

    The sets share the lines, whose anchors and fine rule are those of the last and largest.
    """
    rules = fine_rules(len(node_sets[-1]).bit_length() - 1, len(anchors), integrand.dtype)
    items = (anchors, *(jnp.asarray(part, integrand.dtype) for part in rules))
    shared = (integrand, [jnp.asarray(values, integrand.dtype) for values in node_sets])
    return spread(partial(_along_axes, cpu=cpu), shared, items, mesh)


def _along_axes(shared: tuple[Integrand, list[Array]], items: tuple[Array, Array, Array], cpu: bool) -> Lines:
    (integrand, node_sets), (anchors, fine, weights) = shared, items
    count, sizes = len(anchors), [len(values) for values in node_sets]
    on_nodes = take(node_sets[-1], (anchors * sizes[-1]).astype(jnp.int32))
    abscissae = jnp.concatenate([*(jnp.broadcast_to(v[None], (count, len(v))) for v in node_sets), fine], axis=1)
    means = np.repeat(np.diag(1 / np.array(sizes, integrand.dtype)), sizes, axis=1)
    signed = jnp.concatenate(  # (sets, anchors, points on a line)
        [jnp.broadcast_to(part, (len(sizes), count, part.shape[-1])) for part in (means[:, None], -weights[None])],
        axis=2,
    )
    axes = jnp.arange(integrand.dim, dtype=jnp.int32)[:, None]

    def add_axis(j: Array, total: Lines) -> Lines:
        base = jnp.where(axes < j, on_nodes.T, anchors.T)
        lines = evaluate(integrand.traced, jnp.where(axes[..., None] == j, abscissae[None], base[..., None]), cpu)
        # The weights sum to zero, so a value may be subtracted, which keeps their rounding out of the sum.
        errors = [
            ((y - y[..., :1])[..., None, :, :] * expand(signed, y.ndim + 1).astype(y.dtype)).sum(-1) for y in lines
        ]
        seen = [jnp.abs(y[..., : sum(sizes)]).mean(-1) / integrand.dim for y in lines]
        return jax.tree.map(lambda a, b: a + jnp.moveaxis(b, -1, 0), total, Lines(errors, seen))

    zeros = [jnp.zeros((count, *out.shape, len(sizes)), out.dtype) for out in integrand.outputs]
    return lax.fori_loop(np.int32(0), np.int32(integrand.dim), add_axis, Lines(zeros, [z[..., 0].real for z in zeros]))
