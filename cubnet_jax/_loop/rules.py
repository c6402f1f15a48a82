"""The `Rule` that the loop has ended on, for `integrate` and `save_rule`."""

import jax
import numpy as np

from .._base.arrays import flatten
from .._engine.rule import Rule
from .._maps.learnt import Map, total_cost
from .._maps.rotation import WIDENED, Rotation
from .._nets.product import ProductGrid
from .loop import Ending
from .nets import growing_net
from .task import Member, Options


def rule_of(ending: Ending, member: Member, options: Options, maps: tuple[Map, ...]) -> Rule:
    """From values on the host."""
    dim, cost, directions = member.integrand.dim, total_cost(maps), ending.directions
    if ending.rotated and directions.left is not None:
        maps = (*maps, Rotation._build(left=directions.left, right=directions.right, widths=np.ones(min(WIDENED, dim))))
    net = growing_net(dim, (int(ending.points) * cost - 1).bit_length(), options.interlacing)
    rule, unseen = Rule(jax.device_put(net), None, options.scramble), jax.device_get(member.unseen)
    if np.any(ending.orders):
        rule = _with_grid(rule, ending, member)
        unseen = unseen if member.curvature is None else None
    return rule._replace(maps=maps, unseen=unseen if unseen is not None and np.any(unseen.masses) else None)


def _with_grid(rule: Rule, ending: Ending, member: Member) -> Rule:
    """The last grid, whose bias is accepted up to the bound that the loop has reached. Idle axes go to the net."""
    places = ending.directions.places
    orders = np.pad(np.where(ending.orders > 1, ending.orders, 0), (0, member.integrand.dim - len(ending.orders)))
    grid = ProductGrid(tuple((orders if places is None else orders[places]).tolist()), member.integrand.traits.gaussian)
    value, error = (flatten([fields[k] for fields in ending.fields]) for k in (0, 1))
    shares = error / np.where(member.tolerance.logarithmic, 1, np.fmax(abs(value), error + np.finfo(float).tiny))
    return rule._replace(grid=grid, tolerated_bias=float(shares.max(initial=0))) if grid.is_valid() else rule
