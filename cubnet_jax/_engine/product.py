"""A run of a product rule. The same code runs in NumPy and in JAX.

Let g be f with the axes that the grid leaves to the net at their centres. The estimate is the grid's sum of g, plus
the net's mean of f - g. The grid's error is measured twice: along lines through random anchors, against finer rules,
and by the gaps to two smaller grids, which also show what lies off the lines. The net's points check both.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from .._base import bits, random
from .._base.arrays import constant, namespace
from .._maps.learnt import Map
from .._nets.product import ProductGrid, checking_rule, step_ends
from .._tracing import Traced, layout, search_jit, switches
from .bound.error_budget import missable
from .bound.evidence import Evidence
from .bound.gaps import CONTRADICTION, GRID_NOISE, later_gaps
from .bound.lines import LEAST_ANCHORS, USUAL_ANCHORS, Lines, anchor_points
from .bound.regions import is_rough
from .bound.sampling import interval, student
from .control import remainder_height
from .integrand import Integrand, halves
from .sums.listed import GridPoints, LinePoints, Listed
from .sums.moments import Moments, in_units, in_units_of

# The lines get this share of the points of a large grid.
LINES_SHARE = 1 / 32
# The confidence of the interval that the net's own mean is compared by.
_CHECK_LEVEL = 0.95


def anchor_count(grid: ProductGrid, dtype: np.dtype) -> int:
    wanted = int(LINES_SHARE * grid.size) // _line_points(grid, dtype)
    return min(max(wanted, LEAST_ANCHORS), 2 * USUAL_ANCHORS)


def grid_evaluations(grid: ProductGrid, dtype: np.dtype) -> int:
    """Of the grids and the lines."""
    return sum(one.size for one in set(grid.last_three())) + anchor_count(grid, dtype) * _line_points(grid, dtype)


def _line_points(grid: ProductGrid, dtype: np.dtype) -> int:
    return len(_on_lines(grid, dtype)[0])


@lru_cache(maxsize=64)
def _on_lines(grid: ProductGrid, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axes, abscissae and weights of the points through one anchor, whose sum is the error along all axes.

    Gauss's rule is compared with a finer one, and the middle of each step with both its ends. The errors of steps may
    cancel where the true ones do not, so they get a random sign for each anchor.
    """
    axes, abscissae, weights, most = list[int](), [], [], 2 * USUAL_ANCHORS
    eps = float(np.finfo(dtype).eps)
    for j in grid.own_axes:
        own, axis = grid.rule(j), grid.axes[j]
        if isinstance(axis, tuple):
            ends = np.random.default_rng(j).choice([-1, 1], (2, len(own.nodes), most)) * own.weights[None, :, None]
            abscissae += [own.nodes, *step_ends(axis, grid.gaussian, eps)]
            weights += [-ends.sum(0), *ends]
        else:
            fine = checking_rule(axis, grid.gaussian, eps)
            abscissae += [own.nodes, fine.nodes]
            weights += [np.repeat(part[:, None], most, 1) for part in (own.weights, -fine.weights)]
        axes += [j] * (sum(map(len, abscissae)) - len(axes))
    return np.array(axes), np.concatenate(abscissae), np.concatenate(weights)


def centred(grid: ProductGrid, x: Any) -> Any:
    """Where g takes f, for points of shape (dim, ...)."""
    own = np.array(list(map(bool, grid.axes))).reshape(-1, *(1,) * (x.ndim - 1))
    return namespace(x).where(own, x, grid.centre)


def differences(at_points: list[Any], at_centred: list[Any], scaled: bool) -> list[Any]:
    """The leaves of an integrand with twice the values: f, and then f - g."""
    if not scaled:
        return [*at_points, *(y - g for y, g in zip(at_points, at_centred, strict=True))]
    xp, (values, logs), changes, shifts = namespace(at_points), halves(at_points), [], []
    for y, s, g, t in zip(values, logs, *halves(at_centred), strict=True):
        shifts.append(xp.maximum(constant(xp.maximum(s, t)), xp.finfo(s.dtype).min))
        changes.append(in_units(y, s, shifts[-1]) - in_units(g, t, shifts[-1]))
    return [*values, *changes, *logs, *shifts]


def beside_grid(integrand: Integrand, grid: ProductGrid) -> Integrand:
    """What the net sums."""

    def at_point(inner: Integrand, _: Any, point: Array) -> list[Array]:
        both = jax.vmap(inner)(jnp.stack([point, centred(grid, point)]))
        return differences([y[0] for y in both], [y[1] for y in both], inner.traits.scaled)

    return integrand if grid.is_full else integrand.derived(at_point, ())


def product_evidence(
    base: Integrand,
    grid: ProductGrid,
    of_net: list[Moments],
    points: int,
    summed: Callable[[Listed, bool], list[Moments]],
    key: Any,
    stray: Any,
) -> Evidence:
    """From the moments of `beside_grid` on a net of so many ``points`` in all.

    ``summed`` is as in `Evaluator`, and ``stray`` says whether f may have an edge that nothing follows.
    """
    three = grid.last_three()
    sums = {one: summed(GridPoints(one, base.dtype), one == grid) for one in dict.fromkeys(three)}
    line_points, shares = _lines(base, grid, key)
    on_lines = summed(line_points, False)
    plain, changes = (of_net, [None] * len(of_net)) if grid.is_full else halves(of_net)
    evidence = Evidence([], lines=[], remainders=[])
    assert evidence.lines is not None and evidence.remainders is not None
    for leaf, (top, own, change) in enumerate(zip(sums[grid], constant(plain), changes, strict=True)):
        moments = _estimates(top, change, own.means.shape[-1])
        evidence.moments.append(moments)
        if leaf >= len(base.outputs):  # The others are truncations.
            continue
        xp, shift = namespace(moments), None if top.shift is None else moments.shift[..., :1]
        grids = [in_units_of(constant(sums[one][leaf]), shift) for one in three]
        own, along, moments = in_units_of(own, shift), in_units_of(on_lines[leaf], shift), constant(moments)
        magnitude, seen = grids[-1].magnitude[..., 0], own.extremes.max(-1).sum(0)
        noise = GRID_NOISE * base.traits.eps[leaf] * magnitude
        gap = later_gaps(xp.stack([one.value[..., 0] for one in grids]), noise)[1]
        height = xp.zeros_like(seen) if grid.is_full else remainder_height(moments)
        # The net contradicts the grid by its mean, or by values far outside those on the grid.
        spanned = grids[-1].extremes[..., 0].sum(0) + moments.extremes.max(-1).sum(0) + noise
        gap = xp.maximum(gap - noise, 0) + _contradiction(moments, own, gap + missable(points, _CHECK_LEVEL) * spanned)
        height = xp.maximum(height, xp.where(seen > 2 * spanned, seen, 0))
        evidence.remainders.append(xp.maximum(height, xp.where(stray, _jump(seen, magnitude), 0)))
        evidence.lines.append(_as_lines(along.value, shares, magnitude, gap))
    return evidence


def _lines(base: Integrand, grid: ProductGrid, key: Any) -> tuple[LinePoints, Any]:
    """Their points, and the weight of each anchor."""
    count, own = anchor_count(grid, base.dtype), grid.own_axes
    anchors, _, shares = anchor_points(random.uniform(key, (count, len(own)), base.dtype), grid.gaussian)
    places = np.searchsorted(own, np.arange(base.dim)).clip(max=len(own) - 1)
    axes, abscissae, weights = _on_lines(grid, base.dtype)
    return LinePoints(centred(grid, anchors.T[places].astype(base.dtype)), axes, abscissae, weights[:, :count]), shares


def _estimates(top: Moments, change: Moments | None, count: int) -> Moments:
    """For each replicate, the grid's sum plus its mean of f - g. The extremes are those of that sum at one point."""
    xp, shift = namespace(top, change), top.shift
    if change is not None and shift is not None:
        shift = xp.maximum(shift, change.shift.max(-1, keepdims=True))
        top, change = in_units_of(top, shift), in_units_of(change, shift)
    level = constant(abs(top.value) if xp.iscomplexobj(top.value) else top.value)
    moments = Moments(top.means, xp.stack([level, -level]), shift)
    if change is not None:
        high, low = constant(change.extremes)
        reach = xp.stack([high, high if xp.iscomplexobj(top.value) else low])
        moments = Moments(top.means + change.means, moments.extremes + reach, shift)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (*leaf.shape[:-1], count)), moments)


def _contradiction(moments: Moments, plain: Moments, allowed: Any) -> Any:
    """How far the value may be from the integral, if the net's own mean of f is clearly another; or else 0."""
    xp, estimates = namespace(moments, plain), namespace(plain).moveaxis(plain.value, -1, 0)
    width = interval(estimates, plain.magnitude.mean(-1), student(len(estimates), _CHECK_LEVEL))[1]
    distance = abs(moments.value.mean(-1) - estimates.mean(0))
    return xp.where(distance > CONTRADICTION * (width + allowed), distance + width, 0)


def _jump(seen: Any, magnitude: Any) -> Any:
    """A jump may span all values. If there was only one, f is taken to step by that, or by 1."""
    xp = namespace(seen, magnitude)
    return xp.where(seen > 0, seen, xp.maximum(magnitude, 1))


def _as_lines(errors: Any, shares: Any, magnitude: Any, gap: Any) -> Lines:
    """The grid has seen all of |f|, and the gap is what lies beyond the lines."""
    xp = namespace(errors, shares)
    bias = errors * bits.expand(shares, errors.ndim).astype(errors.dtype)
    seen, beyond = (xp.broadcast_to(part[..., None], bias.shape) for part in (magnitude, gap))
    lines = Lines(bias, seen, beyond, xp.where(bits.expand(shares >= 1, bias.ndim), bias, 0))
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, -1, 0), lines)


def has_stray_edges(base: Integrand, maps: tuple[Map, ...], grid: ProductGrid) -> Any:
    """Whether f may have a kink or a jump that neither a map nor the steps of the grid follow."""
    if not is_rough(base.traits, maps):
        return False
    if maps or not grid.stepped_axes or layout(base.traced).hidden:
        return True
    # Every step of every such axis has a point, at which all other coordinates are NaN. No switch may notice.
    steps = {j: grid.rule(j).nodes for j in grid.stepped_axes}
    points = np.full((max(map(len, steps.values())), base.dim), np.nan, base.dtype)
    for j, nodes in steps.items():
        points[:, j] = np.resize(nodes, len(points))
    if grid.gaussian != base.traits.gaussian:
        points = ndtr(points) if grid.gaussian else ndtri(points)
    return _has_nan_switch(constant(base.traced), points)


@search_jit()
def _has_nan_switch(traced: Traced, points: Array) -> Array:
    return jnp.isnan(jax.vmap(lambda x: switches(traced, x))(points)).any()
