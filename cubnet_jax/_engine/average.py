"""The rule on one fixed net."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.typing import DTypeLike

from .._base import checks
from .._maps.chart import MeasureLike
from .._nets.net import DigitalNet, check_net
from .._nets.nodes import Nodes, check_nodes
from . import blocks
from .integrand import Integrand, trace
from .stream import check_budget, net_means


def average(
    f: Callable[..., Any],
    net: DigitalNet,
    nodes: Nodes | None = None,
    *,
    args: tuple[Any, ...] = (),
    measure: MeasureLike | None = None,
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
    net, nodes = check_net(net), check_nodes(nodes)
    check_budget(net.m)
    integrand = trace(f, net.dim, checks.float_dtype(dtype), args, measure)
    return integrand.unflatten(_average(integrand, net, nodes, blocks.plan(integrand, net.m, nodes, 1, block_size)))


@partial(jax.jit, static_argnums=3)
def _average(integrand: Integrand, net: DigitalNet, nodes: Nodes | None, plan: blocks.Plan) -> list[Array]:
    means = blocks.planned(net_means, plan)(integrand, jax.tree.map(lambda leaf: leaf[None], net), nodes)
    return [value[0] for value in means.value]
