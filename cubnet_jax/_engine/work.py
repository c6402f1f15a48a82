"""The sizes of one run: its points, and what its bound needs beyond them."""

from typing import NamedTuple

from .._maps.learnt import has_edge_map, total_cost
from .._nets.net import DigitalNet, strings, with_strings
from .._nets.sobol import MAX_DIM, sobol
from .._tracing import operations
from .bound.lines import LineSizes, lay_out
from .bound.regions import is_rough
from .edges import plateaus
from .edges.heights import jump_cost
from .integrand import Integrand
from .product import grid_evaluations
from .rule import Rule

# So few evaluations of a cheap f take less time than compiling the call.
FREE_EVALUATIONS = 2**16
# From so many operations in f, they take more.
COSTLY_OPERATIONS = 2**17


class Work(NamedTuple):
    """The static sizes of one run."""

    m: int  # the net's first 2**m points are used: fewer than all if a map takes several evaluations for each
    replicates: int
    lines: LineSizes | None  # which measure the node bias
    plain: int | None  # the m of replicates without nodes, if the bias is also measured against those
    jumps: int  # evaluations in the search for jumps
    plateaus: int  # the most evaluations further out, for an output that seems constant
    evaluations: int

    @property
    def points(self) -> int:
        """Of the nets of all replicates."""
        return self.replicates << self.m


def count_work(integrand: Integrand, rule: Rule, replicates: int, free: int = FREE_EVALUATIONS) -> Work:
    """Decide what the bound needs beyond the replicates.

    Of a costly f it takes no more evaluations than they do. A cheap one has some ``free``, however small the run.
    """
    cost, traits, costly = total_cost(rule.maps), integrand.traits, is_costly(integrand)
    m, free = used_m(rule.net.m, cost), 0 if costly else free
    points, lines, plain, for_bias = replicates << m, None, None, 0
    if rule.grid is not None:
        return _product_work(integrand, rule, m, replicates)
    if rule.nodes is not None and replicates > 1:
        # Lines are noisy across kinks and jumps, where the plain net is as accurate as the nodes anyway.
        rough = is_rough(traits, rule.maps)
        if not (rough and costly):
            shape = (integrand.dim, integrand.width * cost, rule.nodes.p, takes_gaussian(integrand, rule))
            lines = lay_out(*shape, points, free // cost)
        if lines is not None:
            for_bias += cost * lines.evaluations(rule.nodes.p)
        if rough or lines is None:
            plain = max(m - 1, 0) if costly else m
            for_bias += cost * replicates << plain
    spare = max(cost * points - for_bias if costly else cost * points, free)
    for_jumps = jump_cost(integrand, rule.maps) if traits.may_jump and replicates > 1 else 0
    for_jumps = for_jumps if for_jumps <= spare else 0
    for_plateaus = plateaus.POINTS if any(plateaus.kinked(integrand)) and plateaus.POINTS + for_jumps <= spare else 0
    grid = 0 if rule.surrogate is None else rule.surrogate.size
    evaluations = cost * (points + grid) + for_bias + for_jumps + for_plateaus
    return Work(m, replicates, lines, plain, for_jumps, for_plateaus, evaluations)


def _product_work(integrand: Integrand, rule: Rule, m: int, replicates: int) -> Work:
    """A product rule allows for jumps without a search, unless a map should have removed them."""
    assert rule.grid is not None
    for_jumps = jump_cost(integrand, rule.maps) if integrand.traits.may_jump and has_edge_map(rule.maps) else 0
    for_net = (replicates << m) * (1 if rule.grid.is_full else 2)
    evaluations = total_cost(rule.maps) * (grid_evaluations(rule.grid, integrand.dtype) + for_net) + for_jumps
    return Work(m, replicates, None, None, for_jumps, 0, evaluations)


def is_costly(integrand: Integrand) -> bool:
    """Whether evaluations of f, and not compilation, are what its user waits for."""
    return operations(integrand.traced) > COSTLY_OPERATIONS


def takes_gaussian(integrand: Integrand, rule: Rule) -> bool:
    """Whether the rule's points are taken in normal coordinates."""
    if (beside := rule.grid or rule.surrogate) is not None:
        return beside.gaussian
    return rule.maps[-1].gaussian if rule.maps else integrand.traits.gaussian


def used_m(m: int, cost: int) -> int:
    """So that a replicate takes at most ``2**m`` evaluations, at ``cost`` for each point."""
    return max(m - (cost - 1).bit_length(), 0)


def used_net(net: DigitalNet, m: int) -> DigitalNet:
    """The first ``2**m`` points."""
    return net if m == net.m else with_strings(net, columns=strings(net).columns[..., :m, :])


def plain_rule(rule: Rule) -> Rule:
    """What a rule with nodes is compared with. A net designed for its nodes has too few digits to do without them."""
    designed = rule.scramble == "shift" and rule.net.dim <= MAX_DIM
    return rule._replace(net=sobol(rule.net.dim, rule.net.m) if designed else rule.net, nodes=None, scramble="lms")
