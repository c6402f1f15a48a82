"""Figures. Each function draws on the axes it is given, or on new ones, and returns them. Needs matplotlib."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from . import diagnostics
from ._base import checks
from ._engine.result import Result
from ._nets.net import DigitalNet, check_net, select
from ._nets.nodes import NodesLike, check_nodes, for_each_coordinate
from ._nets.points import points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "marginals", "pair_heatmap", "projection", "sobol_indices"]

# More than 2**20 points cannot be told apart in a figure.
_MAX_DRAWN_M = 20
# A corner plot has a panel for each pair of coordinates, and more of them could not be read.
_MAX_CORNER_COORDINATES = 16
# A corner plot leaves out this much weight at either end of an axis, so that a few far points do not set its scale.
_TRIMMED_WEIGHT = 1e-3


def convergence(budgets: Sequence[int], errors: Any, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The median absolute error against N, with the band between the quartiles.

    Parameters
    ----------
    budgets : sequence of int
        The exponents m.
    errors : array, shape (len(budgets), replicates)
        For example ``result.estimates - exact`` at each m. Errors of exactly zero are drawn at the least
        nonzero one.
    """
    errors = np.abs(np.asarray(errors))
    if errors.ndim != 2 or len(errors) != len(budgets):
        raise ValueError(
            f"errors must have shape ({len(budgets)}, replicates), one row for each budget, got {errors.shape}."
        )
    sizes = [2.0 ** checks.exponent(m, 63) for m in budgets]
    floor = errors[errors > 0].min() if (errors > 0).any() else np.finfo(float).eps
    low, median, high = np.quantile(np.maximum(errors, floor), (0.25, 0.5, 0.75), axis=1)
    ax = _axes(ax)
    (line,) = ax.plot(sizes, median, marker="o", markersize=3, label=label)
    ax.fill_between(sizes, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_xscale("log", base=2)
    ax.set(yscale="log", xlabel="points $N$", ylabel="absolute error")
    if label is not None:
        ax.legend()
    return ax


def projection(
    net: DigitalNet, nodes: NodesLike | None = None, coords: Sequence[int] = (0, 1), *, ax: "Axes | None" = None
) -> "Axes":
    """Two coordinates of the points, over the grid of nodes if there is one. Empty crossings are unrecovered."""
    pair = checks.coordinates(coords, check_net(net).dim)
    if len(pair) != 2:
        raise ValueError(f"coords must name two coordinates, got {pair}.")
    checks.integer("the net's m", net.m, 0, _MAX_DRAWN_M, "More points cannot be told apart; draw a smaller net.")
    nodes = check_nodes(nodes, net.dim)
    two = None if nodes is None else [for_each_coordinate(nodes, net.dim)[j] for j in pair]
    x = np.unique(np.asarray(points(select(net, np.array(pair)), two)), axis=0)
    ax = _axes(ax)
    if two is not None:
        ax.vlines(np.asarray(two[0].values), 0, 1, color="0.85", linewidth=0.6, zorder=0)
        ax.hlines(np.asarray(two[1].values), 0, 1, color="0.85", linewidth=0.6, zorder=0)
        ax.set_title(f"{len(x):,} of {2 ** (two[0].p + two[1].p):,} node pairs")
    ax.scatter(x[:, 0], x[:, 1], s=float(np.clip(4000 / len(x), 0.5, 16)), linewidths=0)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        aspect="equal",
        xlabel=f"coordinate {pair[0]}",
        ylabel=f"coordinate {pair[1]}",
    )
    return ax


def pair_heatmap(net: DigitalNet, p: int | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The rank of every pair at ``p`` digits or, without ``p``, its t-value. Darker is worse in both."""
    table = diagnostics.pair_t_values(net) if p is None else diagnostics.pair_ranks(net, p)
    shown = np.ma.array(table, mask=np.eye(net.dim, dtype=bool) & (net.dim > 1))
    low, high = (0, int(shown.max())) if p is None else (int(shown.min()), 2 * p)
    ax = _axes(ax)
    from matplotlib import colormaps, ticker

    colours = colormaps["viridis_r" if p is None else "viridis"].resampled(max(high - low + 1, 2))
    if high <= low:  # All pairs are at their best. The scale still needs a second, worse value.
        low, high = (0, 1) if p is None else (high - 1, high)
    image = ax.imshow(shown, cmap=colours, vmin=low - 0.5, vmax=high + 0.5, interpolation="nearest")
    label = "t-value" if p is None else f"rank at p={p} (full: {2 * p})"
    ax.figure.colorbar(image, ax=ax, label=label, ticks=ticker.MaxNLocator(integer=True))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="coordinate", ylabel="coordinate")
    return ax


def marginals(
    points: Any,
    weights: Any = None,
    *,
    coords: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    bins: int = 40,
    axes: Any = None,
) -> np.ndarray:
    """A corner plot: the density of each coordinate on the diagonal, and that of each pair below it.

    Parameters
    ----------
    points, weights : arrays of shapes (..., dim) and (...)
        As `sample` returns them. Without weights, all points count alike.
    coords : sequence of int, optional
        Up to 16 coordinates to draw; by default all.
    labels : sequence of str, optional
        One for each that is drawn.
    axes : square array of axes, optional

    Examples
    --------
    >>> x, w = cn.sample(cn.Rule(cn.sobol(2, 8)), key=jax.random.key(0), measure=cn.Normal())
    >>> cn.plot.marginals(x, w, labels=["a", "b"]).shape
    (2, 2)
    """
    x, w = _weighted_rows(points, weights)
    chosen = checks.coordinates(coords, x.shape[1])
    bins = checks.integer("bins", bins, 1)
    count = checks.integer(
        "the number of coordinates", len(chosen), 1, _MAX_CORNER_COORDINATES, "Choose some with coords=."
    )
    x = x[:, chosen]
    names = _names(labels, chosen)
    if axes is None:
        size = (1 + 1.7 * count,) * 2
        axes = _pyplot().subplots(count, count, figsize=size, squeeze=False, layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (count, count):
        raise ValueError(f"axes must have shape {count, count}, got {axes.shape}. Use pyplot.subplots{count, count}.")
    ends = np.quantile(x, [_TRIMMED_WEIGHT, 1 - _TRIMMED_WEIGHT], axis=0, weights=w, method="inverted_cdf").T
    edges = [np.histogram_bin_edges([], bins, tuple(pair)) for pair in ends]
    for (i, j), ax in np.ndenumerate(axes):
        if i < j:
            ax.set_axis_off()
            continue
        if i == j:
            ax.stairs(np.histogram(x[:, j], edges[j], weights=w)[0] / np.diff(edges[j]), edges[j], fill=True)
            ax.set_yticks([])
        else:
            mass = np.histogram2d(x[:, i], x[:, j], (edges[i], edges[j]), weights=w)[0]
            ax.pcolormesh(edges[j], edges[i], mass, cmap="Blues", vmin=0)
            ax.set_ylabel(names[i] if j == 0 else "")
        ax.set(xlim=edges[j][[0, -1]], xlabel=names[j] if i == count - 1 else "")
        ax.tick_params(labelbottom=i == count - 1, labelleft=j == 0)
    return axes


def sobol_indices(
    result: Result, *, labels: Sequence[str] | None = None, output: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Bars for the first-order and the total index of each input, with their bounds, from `analysis.sobol_indices`.

    If the model has several outputs, ``output`` is the index or the key of one.
    """
    if not (isinstance(result, Result) and isinstance(result.value, dict) and {"first", "total"} <= set(result.value)):
        raise TypeError("result must come from analysis.sobol_indices.")
    parts = [part[name] for name in ("first", "total") for part in (result.value, result.error)]
    try:  # on the host, since JAX would clamp an index that is out of range
        parts = parts if output is None else [jax.device_get(part)[output] for part in parts]
    except (LookupError, TypeError):
        parts = [None]
    if getattr(parts[0], "ndim", None) != 1:
        raise ValueError("output must pick one number from the model's output, such as output=0 or output='flow'.")
    places = np.arange(len(parts[0]))
    names = _names(labels, places.tolist())
    ax = _axes(ax)
    ax.bar(places - 0.2, parts[0], 0.4, yerr=parts[1], capsize=2, label="first-order")
    ax.bar(places + 0.2, parts[2], 0.4, yerr=parts[3], capsize=2, label="total")
    ax.set_xticks(places, names, rotation=90 if len(places) > 10 else 0)
    ax.set(ylim=(0, None), ylabel="share of the variance")
    ax.legend()
    return ax


def _weighted_rows(points: Any, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """The points that have weight, as (n, dim), and their shares of it."""
    if isinstance(points, tuple) and len(points) == 2 and np.shape(points[0]) != np.shape(points[1]):
        raise TypeError("points is a pair. Unpack what sample returns: marginals(*sample(...)).")
    x = np.asarray(points, float)
    w = np.ones(x.shape[:-1]) if weights is None else np.asarray(weights, float)
    if not w.ndim or w.shape not in (x.shape, x.shape[:-1]):
        raise ValueError(f"points and weights must have shapes (..., dim) and (...), got {x.shape} and {w.shape}.")
    x, w = x.reshape(w.size, -1), w.ravel()
    if not (np.all(w >= 0) and 0 < w.sum() < np.inf and np.isfinite(x[w > 0]).all()):
        raise ValueError("points must be finite, and weights finite, 0 or more and not all 0. Check the measure.")
    return x[w > 0], w[w > 0] / w.sum()


def _names(labels: Sequence[str] | None, coords: Sequence[int]) -> list[str]:
    if labels is not None and len(labels) != len(coords):
        raise ValueError(f"labels must have {len(coords)} names, one for each coordinate drawn, got {len(labels)}.")
    return [f"x[{j}]" for j in coords] if labels is None else list(labels)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib, the 'plot' extra. Run: pip install matplotlib") from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax
