"""Measuring the product-cubature bias Q_p^prod(f) - I(f), which all replicates share.

Switching the coordinates from their measure to nodes one at a time writes the bias as a sum of one-dimensional
errors: along axis j, with the coordinates before j on nodes and those after j not. Each is sampled on lines
through random anchor points, by the node rule minus a much finer rule. The sum is not a first-order
approximation: its expectation is the whole bias. The same code runs in NumPy and in JAX.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from scipy.special import ndtr, ndtri

from ..._base.arrays import namespace, take
from ..._base.bits import expand
from ..._base.normal import normal_cdf, normal_quantile
from ..._nets.table import NodeTable
from ..sums.blocks import CPU_MOST_ENTRIES

# The lines get this share of a long run's evaluations. The more lines, the narrower a peak between the nodes that they
# still cross.
_SHARE = 1 / 32
# To reach the usual number of anchors, they get up to this share.
_LARGE_SHARE = 1 / 4
# Fewer anchors give no interval worth having.
LEAST_ANCHORS = 8
USUAL_ANCHORS = 32
_MOST_ANCHORS = 256
# Where the anchors cannot each afford all axes, there are so many of them.
_SPARSE_ANCHORS = 16
# Each then takes so many leading axes,
_LEADING = 4
# and one in so many of the rest.
_STRIDE = 8
# The fine rule's ends taper like a normal density of this width, in steps.
_TAPER_WIDTH = 2.5
# After so many steps that leaves less than rounding on analytic integrands.
_TAPER_STEPS = 20
# In normal coordinates it reaches this far, somewhat past the points of a net, by the size of a float.
_REACH = {4: 6.4, 8: 9.6}
# Wide anchors are wider by this over the root of the dimension.
_WIDENING = 3.0
# They stop at this score, beyond which formulas begin to overflow.
_FURTHEST = 6.0


class LineSizes(NamedTuple):
    """The static sizes of the lines."""

    anchors: int
    axes: int  # lines through each anchor
    fine: int  # points of the fine rule

    def evaluations(self, p: int) -> int:
        return self.anchors * self.axes * (2**p + self.fine)


class Lines(NamedTuple):
    """For one leaf, each of shape (anchors, ...)."""

    bias: Any
    magnitude: Any  # the mean of |f|
    beyond: Any  # what may lie past the ends of the fine rule
    central: Any = None  # the bias of the anchors that are not in a tail, and 0 for the others


class Anchors(NamedTuple):
    """Everything that differs between the anchors, along a leading axis."""

    uniform: Any  # (dim,): picks the nodes
    points: Any  # (dim,): the same in the integrand's coordinates
    axes: Any  # (axes,)
    shares: Any  # (axes,): how many axes each line stands for, times the anchor's weight
    abscissae: Any  # (fine,)
    weights: Any  # (fine,)


class Probes(NamedTuple):
    """The lines themselves, again with the anchors along a leading axis."""

    before: Any  # (dim,): the anchor on nodes, for the coordinates before a line's axis
    after: Any  # (dim,): for those after it
    axes: Any  # (axes,)
    shares: Any  # (axes,)
    rows: Any  # (axes,): the set of nodes on each line
    abscissae: Any  # (sets, points): the nodes, then the fine rule
    weights: Any  # (sets, points): the fine rule's are negative


def fine_points(p: int, gaussian: bool) -> int:
    """Points of a rule that is much finer than ``2**p`` nodes."""
    return 64 if gaussian else min(max(2 ** (p + 1), 32), 128) + 2 * _TAPER_STEPS


def lay_out(dim: int, width: int, p: int, gaussian: bool, evaluations: int, free: int) -> LineSizes | None:
    """Lines in proportion to a main run of ``evaluations``; ``None`` if even the fewest would outweigh it.

    So many ``free`` evaluations may be spent whatever the size of the run.
    """
    fine = fine_points(p, gaussian)
    cost, budget = dim * (2**p + fine), max(evaluations, free)
    held = CPU_MOST_ENTRIES // (width * (2**p + fine))
    wanted = np.clip(max(int(_SHARE * evaluations), min(evaluations, free)) // cost, USUAL_ANCHORS, _MOST_ANCHORS)
    modest = max(int(_LARGE_SHARE * evaluations), free) // cost
    if min(budget // cost, held) >= LEAST_ANCHORS:
        return LineSizes(int(min(wanted, held, max(modest, LEAST_ANCHORS))), dim, fine)
    sparse = LineSizes(_SPARSE_ANCHORS, _LEADING + -(-(dim - _LEADING) // _STRIDE), fine)
    return sparse if sparse.axes < dim and sparse.evaluations(p) <= budget and held >= sparse.anchors else None


@lru_cache(maxsize=16)
def fine_rules(points: int, count: int, gaussian: bool, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Abscissae and weights, each (count, points), of ``count`` evenly shifted trapezoidal rules.

    On [0, 1] the substitution x = phi(s), linear inside and tapering like a Gaussian at both ends, makes the rule
    converge exponentially for smooth integrands, end-point singularities included. The normal density tapers by
    itself. Averaged over the shift the rule is exact for any integrand, so at a kink or a jump its error shows in
    the spread between anchors.
    """
    s = np.arange(points)[None, :] + (np.arange(count)[:, None] + 0.5) / count
    if gaussian:
        x = _REACH[dtype.itemsize] * (2 * s / points - 1)
        weights = np.exp(-x * x / 2)
    else:
        steps, s = points - 2 * _TAPER_STEPS, s - _TAPER_STEPS
        near = np.minimum(s, steps - s) / _TAPER_WIDTH
        far = near - steps / _TAPER_WIDTH
        # Stay a few rounding units inside, where formulas such as x / (exp(x) - 1) are still finite.
        distance = np.maximum((_ramp(near) - _ramp(far)) / steps, 2 * np.finfo(dtype).eps)
        x, weights = np.where(s > steps / 2, 1 - distance, distance), ndtr(near) - ndtr(far)
    return x.astype(dtype), (weights / weights.sum(1, keepdims=True)).astype(dtype)


def _ramp(t: np.ndarray) -> np.ndarray:
    return _TAPER_WIDTH * (t * ndtr(t) + np.exp(-t * t / 2) / math.sqrt(2 * math.pi))


def anchor_points(uniform: Any, gaussian: bool) -> tuple[Any, Any, Any]:
    """From uniform points (anchors, dim): points in the integrand's coordinates, their probabilities and weights.

    The bias may all lie in a tail of the other coordinates, or in a corner, so some are drawn wide: half of them under
    the normal measure, and on the cube about a quarter, since a peak between its nodes needs the rest.
    """
    xp, dim = namespace(uniform), uniform.shape[1]
    width, (quantile, cdf) = 1 + _WIDENING / dim**0.5, (ndtri, ndtr) if xp is np else (normal_quantile, normal_cdf)
    z = quantile(uniform)
    # By the count of its bits, so that each part has all shifts of the fine rule and all axes.
    wide = np.array([[number.bit_count() % (2 if gaussian else 4) == 1] for number in range(len(uniform))])
    share = float(wide.mean())
    z = xp.where(wide, xp.clip(width * z, -_FURTHEST, _FURTHEST), z)
    ratio = xp.exp(xp.minimum((1 - width**-2) / 2 * (z * z).sum(1) - dim * math.log(width), 80))
    inside = xp.minimum(cdf(z), 1 - xp.finfo(z.dtype).epsneg)
    weights = 1 / (1 - share + share * ratio)
    # With a mean of exactly 1, they leave a bias that is the same on all lines as it is.
    return z if gaussian else inside, inside, weights / weights.mean()


def make_anchors(sizes: LineSizes, uniform: Any, gaussian: bool) -> Anchors:
    """From uniform points of shape (anchors, dim)."""
    (count, dim), (points, uniform, weights) = uniform.shape, anchor_points(uniform, gaussian)
    axes, shares = np.tile(np.arange(sizes.axes), (count, 1)), np.ones((count, sizes.axes))
    if sizes.axes < dim:
        axes[:, _LEADING:] = _LEADING + _STRIDE * (axes[:, _LEADING:] - _LEADING) + np.arange(count)[:, None] % _STRIDE
        shares[:, _LEADING:] = _STRIDE * (axes[:, _LEADING:] < dim)
    fine = fine_rules(sizes.fine, count, gaussian, uniform.dtype)
    shares = shares.astype(uniform.dtype) * weights[:, None]
    return Anchors(uniform, points, np.minimum(axes, dim - 1).astype(np.int32), shares, *fine)


def place_lines(table: NodeTable, anchors: Anchors) -> Probes:
    """Put the nodes and the fine rule on each line."""
    xp, count = namespace(table, anchors), len(anchors.axes)
    node_weights = xp.ones_like(table.values) if table.weights is None else table.weights

    def joined(on_nodes: Any, fine: Any) -> Any:
        parts = on_nodes[None], fine[:, None]
        return xp.concatenate([xp.broadcast_to(part, (count, len(on_nodes), part.shape[2])) for part in parts], 2)

    return Probes(
        before=table.points(_drawn_labels(table, anchors.uniform.T)).T,
        after=anchors.points,
        axes=anchors.axes,
        shares=anchors.shares,
        rows=take(table.rows, anchors.axes),
        abscissae=joined(table.values, anchors.abscissae),
        weights=joined(node_weights / 2**table.p, -anchors.weights),
    )


def probe(
    evaluate: Callable[[Any], list[Any]], probes: Probes, p: int, gaussian: bool, most_points: int
) -> list[Lines]:
    """An estimate of the bias from each anchor. ``evaluate`` takes up to ``most_points`` in a block (dim, a, b)."""
    xp, (count, sets, points) = namespace(probes), probes.weights.shape
    dim, total = probes.after.shape[1], probes.axes.shape[1]
    index = np.arange(dim, dtype=np.int32)[:, None, None]

    def along(axes: Any, shares: Any, rows: Any) -> list[Lines]:
        """The sum over some lines of each anchor, (anchors, step)."""
        abscissae, weights = (
            xp.broadcast_to(part, (*axes.shape, points)) if sets == 1 else xp.take_along_axis(part, rows[..., None], 1)
            for part in (probes.abscissae, probes.weights)
        )
        base = xp.where(index < axes[None], probes.before.T[..., None], probes.after.T[..., None])
        x = xp.where(index[..., None] == axes[None, ..., None], abscissae[None], base[..., None])
        values = [y.reshape(*y.shape[:-2], *abscissae.shape) for y in evaluate(x.reshape(dim, axes.size, -1))]
        return [_errors(y, weights, shares, 2**p, gaussian, dim) for y in values]

    lines, fitting = (probes.axes, probes.shares, probes.rows), max(most_points // (count * points), 1)
    if xp is np:
        parts = [along(*(part[:, k : k + fitting] for part in lines)) for k in range(0, total, fitting)]
        return _by_anchor(jax.tree.map(lambda *leaves: np.sum(leaves, 0), *parts), probes)
    step = max(k for k in range(1, min(fitting, total) + 1) if total % k == 0)

    def at_step(number: Any) -> list[Lines]:
        return along(
            *(lax.dynamic_slice_in_dim(part, number * step, step, 1, allow_negative_indices=False) for part in lines)
        )

    sums = along(*lines) if step == total else _summed(jax.jit(at_step), total // step)
    return _by_anchor(sums, probes)


def _by_anchor(sums: list[Lines], probes: Probes) -> list[Lines]:
    """The first line of an anchor stands for one axis, so its share is the anchor's weight."""
    xp, central = namespace(sums, probes), probes.shares[:, 0] >= 1
    sums = [one._replace(central=xp.where(expand(central, one.bias.ndim), one.bias, 0)) for one in sums]
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), sums)


def _summed(function: Callable[[Any], Any], count: int) -> Any:
    def add(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], None]:
        return (state[0] + 1, jax.tree.map(lax.add, state[1], function(state[0]))), None

    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, np.int32(0)))
    return lax.scan(add, (np.int32(0), zeros), length=count)[0][1]


def _drawn_labels(table: NodeTable, uniform: Any) -> Any:
    """Labels of shape (dim, anchors), each drawn with its node's weight."""
    if table.weights is None:
        return (uniform * 2**table.p).astype(np.int32)
    levels = take(table.weights.cumsum(1)[:, :-1], table.rows)
    return (uniform[..., None] * 2**table.p > levels[:, None]).sum(-1, dtype=np.int32)


def _errors(y: Any, weights: Any, shares: Any, size: int, gaussian: bool, dim: int) -> Lines:
    """From values of shape (..., anchors, step, points), the first ``size`` of them on the nodes."""
    xp, points = namespace(y), weights.shape[-1]

    def weigh(values: Any, weights: Any) -> Any:
        return (values * expand(weights * shares[..., None], values.ndim).astype(values.dtype)).sum((-2, -1))

    if gaussian:  # so far out, a formula may overflow that is sound wherever a net has points
        far = (np.arange(points) >= size)[None, None] & (-weights < xp.finfo(weights.dtype).eps)
        y = xp.where(expand(far, y.ndim) & ~xp.isfinite(y), 0, y)
    # The weights sum to zero, so a value may be subtracted, which keeps their rounding out of the sum.
    bias = weigh(y - y[..., size // 2 : size // 2 + 1], weights)
    seen = weigh(abs(y[..., :size]), weights[..., :size] / dim)
    # A tail as heavy as Cauchy's holds z times its density, which is half the line's points times the last term.
    last = points - size - 1
    beyond = weigh(abs(y[..., size::last]), weights[..., size::last] * (-last / 2)) if gaussian else xp.zeros_like(seen)
    return Lines(bias, seen, beyond)
