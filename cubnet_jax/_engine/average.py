"""The rule on one fixed net."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._base import checks
from .._nets.net import DigitalNet, check_net
from .._nets.nodes import AnyNodes, NodesLike, check_nodes
from .._tracing import integrand_jit
from .edges.heights import watched
from .integrand import AnyMeasure, Integrand, trace
from .sums import blocks
from .sums.draws import ScrambledNets
from .sums.stream import check_budget, drawn_moments, space_of


def average(
    f: Callable[..., Any],
    net: DigitalNet,
    nodes: NodesLike | None = None,
    *,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Any:
    """The paper's Q_{N,p}(f): the mean of ``f`` over ``points(net, nodes)``, without holding them all.

    There is no randomness and so no error bound. The arguments are those of `integrate`.

    Examples
    --------
    >>> exact = cn.average(lambda x: x[0] ** 7, cn.sobol(1, 3), cn.yoshiki_nodes(3))
    >>> round(float(exact), 12)
    0.125
    """
    nodes = check_nodes(nodes, check_net(net).dim)
    check_budget(net.m)
    integrand = watched(trace(f, net.dim, checks.float_dtype(dtype), args, measure, log), (), 2**net.m)[0]
    values = _average(integrand, net, nodes, blocks.plan(integrand, net.m, nodes, 1, block_size))
    return jax.tree.unflatten(integrand.traits.tree, values)


@integrand_jit(3)
def _average(integrand: Integrand, net: DigitalNet, nodes: AnyNodes | None, plan: blocks.Plan) -> list[Array]:
    table = None if nodes is None else space_of(integrand).table(nodes)
    moments = blocks.planned(
        drawn_moments, plan, integrand, ScrambledNets(jax.tree.map(lambda leaf: leaf[:, None], net), table)
    )
    traits = integrand.traits
    values = [(jnp.log(one.value) + one.shift if traits.log else one.value)[..., 0] for one in moments]
    if not traits.posterior:
        return values
    return [y - values[-1].astype(y.dtype) if traits.log else y / values[-1].astype(y.dtype) for y in values[:-1]]
