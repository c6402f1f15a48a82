"""What `integrate` runs."""

from typing import Any

from .._base import checks
from .._base.display import table_html
from .._base.pytree import Pytree
from .._nets.net import DigitalNet, check_net
from .._nets.nodes import Nodes, check_nodes
from .._nets.scramble import METHODS
from .report import Tuning


class Rule(Pytree):
    """A net, optional nodes, and the way to randomise it.

    Parameters
    ----------
    net : DigitalNet
    nodes : Nodes, optional
        Without nodes the rule is unbiased.
    scramble : {"lms", "shift", "owen"}
        See `scramble`. A net from `design_net` needs ``"shift"``.

    Attributes
    ----------
    tuning : Tuning or None
        What `tune` tried and why it chose this rule. JAX transformations drop it.

    Examples
    --------
    >>> cn.Rule(cn.sobol(50, 17), cn.yoshiki_nodes(4))
    Rule(DigitalNet(dim=50, m=17, rows=17), Nodes(p=4, degree=11), scramble='lms')
    """

    _leaves = ("net", "nodes")
    _static = ("scramble",)

    net: DigitalNet
    nodes: Nodes | None
    scramble: str
    tuning: Tuning | None = None

    def __init__(self, net: DigitalNet, nodes: Nodes | None = None, scramble: str = "lms") -> None:
        self._set(
            net=check_net(net),
            nodes=check_nodes(nodes),
            scramble=checks.choice("scramble", scramble, METHODS),
        )

    def __repr__(self) -> str:
        return f"Rule({self.net!r}, {self.nodes!r}, scramble={self.scramble!r})"

    def _repr_html_(self) -> str:
        rows = [("net", self.net), ("nodes", self.nodes or "none"), ("scramble", self.scramble)]
        return table_html("Rule", rows + ([("tuned", self.tuning.reason)] if self.tuning else []))


def check_rule(rule: Any) -> Rule:
    """Return ``rule`` if it is a single rule."""
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a Rule, got {type(rule).__name__}. Pass Rule(net) or Rule(net, nodes).")
    check_net(rule.net)
    check_nodes(rule.nodes)
    return rule
