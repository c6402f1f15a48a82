"""What `integrate` runs."""

from typing import Any

from .._base import checks
from .._base.display import table_html
from .._base.pytree import Pytree
from .._maps.learnt import Map
from .._maps.surrogate import Surrogate
from .._measures.frame import Frame
from .._nets.net import DigitalNet, check_net
from .._nets.nodes import AnyNodes, NodesLike, check_nodes, for_each_coordinate
from .._nets.product import ProductGrid
from .._nets.scramble import METHODS
from .bound.known import KnownRegions
from .report import Tuning


class Rule(Pytree):
    """A net, optional nodes, and the way to randomise it.

    Parameters
    ----------
    net : DigitalNet
    nodes : Nodes, or a list with one for each coordinate, optional
        Without nodes the rule is unbiased. A list becomes a sequence whose ``p`` is the largest.
    scramble : {"lms", "shift", "owen"}
        See `scramble`. A net from `design_net` needs ``"shift"``.

    Attributes
    ----------
    maps : tuple
        The changes of variables that `tune` learnt, the one next to f first. They leave every integral as it is.
        Where one takes several evaluations for a point, a replicate uses so much fewer of the net's points.
    tolerated_bias : scalar or None
        A node bias, as a share of the mean of ``|f|``, that `tune` or `quad` has accepted. Up to it the status is
        not `Status.BIAS_DOMINATES`. The bound includes the bias all the same.
    surrogate : optional
        A sparse grid of ``surrogate.size`` points, which each run evaluates once. The polynomial through those values
        is integrated exactly, and the net takes the remainder.
    grid : optional
        A product rule of ``grid.size`` points, from `quad`, which each run sums once. The net checks it, and takes any
        axes that it leaves. Its bias is measured in each run, and is in the bound.
    unseen : optional
        The ``probabilities`` of regions that `tune` or `quad` has found and this rule's points seldom reach, and their
        ``masses``, as shares of the mean of ``|f|``. The bound includes what a run may miss of them.
    frame : optional
        The axes that the measure had when the rule was learnt, if an eigensolver chose them. Each run turns its
        measure's axes to these, so the rule carries over to another device, and to a covariance that has moved.
    tuning : Tuning or None
        What `tune` tried and why it chose this rule. JAX transformations drop it.

    Examples
    --------
    >>> cn.Rule(cn.sobol(50, 17), cn.yoshiki_nodes(4))
    Rule(DigitalNet(dim=50, m=17, rows=17), Nodes(p=4, degree=11), scramble='lms')
    """

    _leaves = ("net", "nodes", "maps", "tolerated_bias", "surrogate", "unseen", "frame")
    _static = ("scramble", "grid")

    net: DigitalNet
    nodes: AnyNodes | None
    maps: tuple[Map, ...] = ()
    tolerated_bias: Any = None
    surrogate: Surrogate | None = None
    unseen: KnownRegions | None = None
    frame: Frame | None = None
    scramble: str
    grid: ProductGrid | None = None
    tuning: Tuning | None = None

    def __init__(self, net: DigitalNet, nodes: NodesLike | None = None, scramble: str = "lms") -> None:
        self._set(
            net=check_net(net),
            nodes=check_nodes(nodes, net.dim),
            scramble=checks.choice("scramble", scramble, METHODS),
        )

    @property
    def weighted(self) -> bool:
        """Whether any nodes have weights."""
        each = [] if self.nodes is None else for_each_coordinate(self.nodes, self.net.dim)
        return any(one.weights is not None for one in each)

    def __repr__(self) -> str:
        maps = f", maps={self.maps!r}" if self.maps else ""
        surrogate = f", surrogate={self.surrogate!r}" if self.surrogate else ""
        grid = f", grid={self.grid!r}" if self.grid else ""
        return f"Rule({self.net!r}, {self.nodes!r}, scramble={self.scramble!r}{maps}{surrogate}{grid})"

    def _repr_html_(self) -> str:
        size = 2**self.net.m
        rows: list[tuple[str, object]] = [
            ("dimensions", self.net.dim),
            ("net", f"{size:,} evaluations in each replicate (m = {self.net.m}), and {32 * size:,} in 32"),
            ("scramble", self.scramble),
        ]
        rows += [("nodes", self.nodes)] if self.nodes else []
        rows += [("change of variables", one.describe()) for one in self.maps]
        rows += [("once in each run", repr(self.surrogate)[1:-1])] if self.surrogate else []
        rows += [("once in each run", self.grid.describe())] if self.grid else []
        return table_html("Rule", rows + ([("tuned", self.tuning.reason)] if self.tuning else []))


def check_rule(rule: Any) -> Rule:
    """Return ``rule`` if it is a single rule."""
    if not isinstance(rule, Rule):
        raise TypeError(
            f"rule must be a Rule, got {type(rule).__name__}. Pass Rule(net), as in Rule(sobol(dim, 12)) for 2**12 "
            "points in each replicate, or a rule from tune."
        )
    check_nodes(rule.nodes, check_net(rule.net).dim)
    return rule
