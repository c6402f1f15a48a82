"""The `Rule` that the loop has ended on, for `integrate` and `save_rule`."""

import jax
import numpy as np

from .._base.arrays import flatten
from .._engine.rule import Rule
from .._maps.learnt import Map, total_cost
from .._maps.rotation import WIDENED, Rotation
from .._nets.gauss import MAX_WEIGHTED_P, gaussian_nodes, legendre_nodes
from .._nets.net import grid_net
from .loop import Ending
from .nets import growing_net
from .task import Member, Options


def rule_of(ending: Ending, member: Member, options: Options, maps: tuple[Map, ...]) -> Rule:
    """From values on the host. Nodes cannot follow a map that takes several evaluations, so the net stands in there."""
    dim, cost, directions = member.integrand.dim, total_cost(maps), ending.directions
    if ending.rotated and directions.left is not None:
        maps = (*maps, Rotation._build(left=directions.left, right=directions.right, widths=np.ones(min(WIDENED, dim))))
    unseen = jax.device_get(member.unseen)
    if np.any(ending.orders) and cost == 1:
        rule = _on_nodes(ending, member)
        unseen = unseen if member.curvature is None else None
    else:
        net = growing_net(dim, (int(ending.points) * cost - 1).bit_length(), options.interlacing)
        rule = Rule(jax.device_put(net), None, options.scramble)
    return rule._replace(maps=maps, unseen=unseen if unseen is not None and np.any(unseen.masses) else None)


def _on_nodes(ending: Ending, member: Member) -> Rule:
    """The full grid of the next powers of two, whose bias is accepted up to the bound that the loop has reached."""
    traits, places = member.integrand.traits, ending.directions.places
    orders = np.pad(ending.orders, (0, member.integrand.dim - len(ending.orders)), constant_values=1)
    digits = [(order - 1).bit_length() for order in (orders if places is None else orders[places]).tolist()]
    if traits.gaussian:
        digits = [min(p, MAX_WEIGHTED_P) for p in digits]
        nodes = [gaussian_nodes(max(p, 1), weighted=p > 1) for p in digits]
    else:
        nodes = [legendre_nodes(max(p, 1)) for p in digits]
    value, error = (flatten([fields[k] for fields in ending.fields]) for k in (0, 1))
    shares = error / np.where(member.tolerance.logarithmic, 1, np.fmax(abs(value), error + np.finfo(float).tiny))
    net = grid_net([max(digits[0], 1), *digits[1:]])
    return Rule(net, nodes, "shift")._replace(tolerated_bias=float(shares.max(initial=0)))
