"""Which inputs matter, and the structure of the error: product cubature, bias, residual and its Walsh terms.

In the paper's symbols, Q_{N,p}(f) - I(f) = [Q_p^prod(f) - I(f)] + [Q_{N,p}(f) - Q_p^prod(f)]: the
product-cubature bias plus the net's residual.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._base import checks
from ._base.bits import join, mask
from ._engine.average import average
from ._engine.integrand import trace
from ._engine.integrate import check_confidence
from ._engine.result import Status
from ._engine.rule import Rule
from ._engine.run import run
from ._engine.work import count_work
from ._nets.net import DigitalNet, check_net, grid_net, strings, with_strings
from ._nets.nodes import AnyNodes, Nodes, NodesLike, check_nodes, for_each_coordinate
from ._nets.scramble import scramble
from ._nets.sobol import sobol
from ._nets.spectral import walsh_transform
from ._questions.indices.study import sobol_indices

__all__ = [
    "Decomposition",
    "WalshResidual",
    "WalshTerm",
    "decompose",
    "product_cubature",
    "sobol_indices",
    "walsh_residual",
]

# A grid whose values are all held has at most 2**24 points, which take 128 MiB in float64.
_HELD_BITS = 24
# A grid that is summed as it is made needs no memory, so only its time sets this limit.
_STREAMED_BITS = 32


class Decomposition(NamedTuple):
    """``average - I(f) = bias + residual``, each with the structure of f's output.

    The two uncertainties are half-widths of confidence intervals, and zero for a term that was computed.
    """

    average: Any
    bias: Any
    residual: Any
    bias_uncertainty: Any
    residual_uncertainty: Any


class WalshTerm(NamedTuple):
    """One dual vector: the coordinates that it uses, its h_j there, and what it adds to the residual."""

    coords: tuple[int, ...]
    frequencies: tuple[int, ...]
    value: complex


class WalshResidual(NamedTuple):
    """The sum over the nonzero retained dual, its largest terms, and its largest parts by coordinates."""

    residual: complex
    terms: list[WalshTerm]
    interactions: dict[tuple[int, ...], complex]


def product_cubature(
    f: Callable[..., Any],
    dim: int,
    nodes: NodesLike,
    *,
    coords: Sequence[int] | None = None,
    args: tuple[Any, ...] = (),
) -> Any:
    """Q_{p,u}^prod(f): the mean over all combinations of nodes in u = ``coords``, by default all coordinates.

    Other coordinates are held at one node. The grid is streamed and may have up to ``2**32`` points.

    Examples
    --------
    >>> value = cn.analysis.product_cubature(lambda x: (x[0] * x[1]) ** 3, 2, cn.kuperberg_nodes(1))
    >>> round(float(value), 12)
    0.0625
    """
    dim = checks.integer("dim", dim, 1)
    nodes = _required(nodes, dim)
    chosen = checks.coordinates(coords, dim)
    each = for_each_coordinate(nodes, dim)
    digits = [one.p if j in chosen else 0 for j, one in enumerate(each)]
    _check_grid(sum(digits), len(chosen), _STREAMED_BITS)
    if any(one.weights is not None for one in each):  # a coordinate that is held has no weight
        nodes = [one if j in chosen else Nodes(one.values) for j, one in enumerate(each)]
    middle = np.broadcast_to(mask([0]), (dim, 2))
    return average(f, with_strings(grid_net(digits), shift=middle), nodes, args=args)


def decompose(
    f: Callable[..., Any],
    net: DigitalNet,
    nodes: NodesLike,
    *,
    integral: Any = None,
    key: Array | None = None,
    args: tuple[Any, ...] = (),
    confidence: float = 0.95,
) -> Decomposition:
    """Split the error of ``average(f, net, nodes)`` into product-cubature bias and net residual.

    The residual is exact if the product grid has at most ``2**24`` points, and the bias too if ``integral``,
    the true I(f), is given. Anything else is estimated as in `integrate`, which needs ``key``.

    Examples
    --------
    >>> f = lambda x: x[0] ** 4 * x[1]
    >>> parts = cn.analysis.decompose(f, cn.sobol(2, 2), cn.kuperberg_nodes(1), integral=0.1)
    >>> round(float(parts.bias), 6), abs(float(parts.residual)) < 1e-15
    (-0.002778, True)
    """
    nodes = _required(nodes, check_net(net).dim)
    confidence = check_confidence(confidence)
    digits = sum(one.p for one in for_each_coordinate(nodes, net.dim))
    fits = digits <= _HELD_BITS
    if key is None and not (fits and integral is not None):
        cause = "integral= is not given" if fits else f"the product grid has 2**{digits} points"
        raise TypeError(f"key is needed: {cause}, so a term must be estimated. Pass key=jax.random.key(0).")
    mean = average(f, net, nodes, args=args)
    means = jax.tree.leaves(mean)
    tree: Any = jax.tree.structure(mean)
    exact = (
        None
        if integral is None
        else [jnp.asarray(a, q.dtype) for a, q in zip(tree.flatten_up_to(integral), means, strict=True)]
    )
    if exact and [a.shape for a in exact] != [q.shape for q in means]:
        raise ValueError(f"integral must have the shapes of f's output, {[q.shape for q in means]}.")
    zeros = [jnp.zeros_like(q.real) for q in means]
    # Each is a list of leaves with a list of their uncertainties.
    product = (jax.tree.leaves(product_cubature(f, net.dim, nodes, args=args)), zeros) if fits else None
    if product and exact:
        bias = [q - a for q, a in zip(product[0], exact, strict=True)], zeros
    else:
        integrand = trace(f, net.dim, checks.float_dtype(None), args, None)
        rule = Rule(sobol(net.dim, max(net.m, 12)), nodes)
        result, outcomes = run(integrand, rule, checks.prng_key(key), count_work(integrand, rule, 32), confidence)
        if result.status == Status.NONFINITE:
            raise ValueError(result.message)
        bias = (
            jax.tree.leaves(result.bias),
            [jnp.asarray(one.bias_error + one.rounding) for one in outcomes],
        )
        product = product or (
            jax.tree.leaves(result.value),
            [jnp.asarray(one.scatter + one.rounding) for one in outcomes],
        )
        if exact:  # Q^prod = I + bias, so the sharper estimate serves for both
            for i, a in enumerate(exact):
                sharper = bias[1][i] < product[1][i]
                bias[0][i] = jnp.where(sharper, bias[0][i], product[0][i] - a)
                product[0][i] = a + bias[0][i]
                bias[1][i] = product[1][i] = jnp.minimum(bias[1][i], product[1][i])
    residual = [q - prod for q, prod in zip(means, product[0], strict=True)]
    return Decomposition(mean, *map(tree.unflatten, (bias[0], residual, bias[1], product[1])))


def walsh_residual(
    f: Callable[..., Any],
    net: DigitalNet,
    nodes: NodesLike,
    *,
    coords: Sequence[int] | None = None,
    args: tuple[Any, ...] = (),
    top: int = 10,
) -> WalshResidual:
    """The residual of a scalar ``f`` as a sum over the retained dual, by a fast Walsh transform.

    The term of h is wal_h(shift) times the Walsh coefficient of f on the product grid, which gathers all
    frequencies whose retained digits are h. The grid may have ``2**24`` points. In more dimensions, choose
    ``coords``: the result is then the part of the residual from interactions within them, with f averaged
    over the other coordinates on up to 256 points, and so an approximation.

    Examples
    --------
    >>> f = lambda x: x[0] * x[1] + x[2]
    >>> list(cn.analysis.walsh_residual(f, cn.sobol(3, 2), cn.kuperberg_nodes(2), top=1).interactions)
    [(0, 1)]
    """
    chosen = checks.coordinates(coords, check_net(net).dim)
    nodes = _required(nodes, net.dim)
    if not isinstance(nodes, Nodes) or nodes.weights is not None:
        raise ValueError(
            "nodes has weights or differs between coordinates, and this transform needs one grid of equal cells. "
            "decompose takes such nodes."
        )
    p = nodes.p
    top = checks.integer("top", top, 1)
    _check_grid(p * len(chosen), len(chosen), _HELD_BITS)
    if strings(net).seeds is not None:
        raise ValueError("net has a nested scramble, and so no dual. Scramble it with 'lms' or 'shift'.")
    coefficients = walsh_transform(_on_grid(f, net.dim, nodes, chosen, args))

    # Bit k of a grid index, and so of a frequency, is this digit of this coordinate.
    digits = [(j, p - 1 - bit) for j in chosen for bit in range(p)]
    columns, shift = join(strings(net).columns).tolist(), join(strings(net).shift).tolist()
    syndromes, signs = np.zeros(1, np.uint64), np.ones(1, np.int8)
    for j, digit in digits:
        row = sum((column >> (63 - digit) & 1) << c for c, column in enumerate(columns[j]))
        syndromes = np.concatenate([syndromes, syndromes ^ np.uint64(row)])
        signs = np.concatenate([signs, -signs if shift[j] >> (63 - digit) & 1 else signs])
    dual = np.flatnonzero(syndromes == 0)[1:]
    values = signs[dual] * coefficients[dual]

    def used(index: int) -> dict[int, int]:
        labels = {j: index >> (k * p) & (2**p - 1) for k, j in enumerate(chosen)}
        return {j: int(f"{label:0{p}b}"[::-1], 2) for j, label in labels.items() if label}

    support = sum(((dual >> (k * p) & (2**p - 1) > 0) << k for k in range(len(chosen))), np.zeros_like(dual))
    _, first, group = np.unique(support, return_index=True, return_inverse=True)
    sums = np.zeros(len(first), values.dtype)
    np.add.at(sums, group, values)
    terms = [(used(int(dual[i])), values[i].item()) for i in np.argsort(-abs(values))[:top]]
    return WalshResidual(
        values.sum().item(),
        [WalshTerm(tuple(h), tuple(h.values()), value) for h, value in terms],
        {tuple(used(int(dual[first[i]]))): sums[i].item() for i in np.argsort(-abs(sums))[:top]},
    )


def _required(nodes: Any, dim: int) -> AnyNodes:
    checked = check_nodes(nodes, dim)
    if checked is None:
        raise TypeError("nodes is needed: without nodes there is no product grid. Pass kuperberg_nodes(p).")
    return checked


def _check_grid(digits: int, count: int, bits: int) -> None:
    if digits > bits:
        raise ValueError(
            f"The product grid on {count} coordinates has 2**{digits} points, and the limit is 2**{bits}. "
            f"Choose at most {bits * count // digits} with coords=."
        )


def _on_grid(f: Callable[..., Any], dim: int, nodes: Nodes, chosen: tuple[int, ...], args: Any) -> np.ndarray:
    """f on the product grid, the first chosen coordinate's label in the lowest bits of the index."""
    integrand = trace(f, dim, checks.float_dtype(None), args, None)
    if [out.shape for out in integrand.outputs] != [()]:
        raise ValueError("f must return one scalar here. Select an output, as in lambda x: f(x)[0].")
    bits = nodes.p * len(chosen)
    rest = scramble(sobol(dim, 0 if len(chosen) == dim else min(_HELD_BITS - bits, 8)), jax.random.key(0))
    values = jnp.asarray(nodes.values, integrand.dtype)
    places = nodes.p * np.arange(len(chosen), dtype=np.int32)

    def at(index: Array) -> Array:
        y = values[index >> places & (2**nodes.p - 1)]
        return average(lambda x: integrand(x.at[np.array(chosen)].set(y))[0], rest, nodes)

    batch = min(2**bits, 2 ** max(12 - rest.m, 0))
    grid = np.asarray(jax.jit(lambda: jax.lax.map(at, jnp.arange(2**bits, dtype=jnp.int32), batch_size=batch))())
    return grid.astype(np.result_type(grid, np.float64))
