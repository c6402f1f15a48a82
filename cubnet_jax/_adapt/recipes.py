"""Ways to make a rule of any size, and making one."""

from typing import NamedTuple

import numpy as np

from .._engine.pullback import total_cost
from .._engine.rule import Rule
from .._engine.run import count_work, used_m
from .._maps.cut import Cut
from .._maps.learnt import Map
from .._nets import design
from .._nets.gauss import midpoint_nodes
from .._nets.net import DigitalNet, interlace, make_net, strings
from .._nets.nodes import Nodes, check_nodes, kuperberg_nodes, scores
from .._nets.sobol import MAX_DIM, sobol
from .._nets.spectral import Group, node_groups, spectral_net
from .bench import Bench
from .node_choice import AxisBias, Choice, heavy_ladder, light_ladder
from .sampler import MAX_P

# A coordinate's first digits are designed together; the rest weigh too little to interact with them.
_GROUPED = 7


class Model(NamedTuple):
    """The arguments of a design. No one model fits every integrand, so the pilot run compares several."""

    gamma: np.ndarray
    curvature: np.ndarray | None  # the rate of further derivatives along each coordinate, if it is not gamma
    antithetic: bool
    shapes: np.ndarray | None = None  # in normal coordinates, in place of the curvature; see `node_groups`


class Recipe(NamedTuple):
    """A rule but for its size and the number of its nodes."""

    name: str
    maps: tuple[Map, ...] = ()
    order: np.ndarray | None = None  # the coordinates' importance
    model: Model | None = None  # without one the net is Sobol's
    heavy: int | None = None  # so many coordinates get weighted nodes, and the rest equal ones; None for no nodes
    interlaced: bool = False
    missed: np.ndarray | float = 0.0  # for each entry, the mass of known peaks that its maps do not cover


class Made(NamedTuple):
    name: str
    rule: Rule
    bias: np.ndarray | float  # an upper estimate, for each entry


class Workshop:
    """Makes rules whose run of ``replicates`` takes at most ``run_limit`` evaluations, and keeps what it measures."""

    def __init__(self, bench: Bench, replicates: int) -> None:
        self.bench, self.replicates, self.run_limit = bench, replicates, np.inf
        self._biases: dict[tuple[int, ...], AxisBias] = {}

    def axis_bias(self, maps: tuple[Map, ...]) -> AxisBias:
        name = tuple(map(id, maps))
        if name not in self._biases:
            self._biases[name] = AxisBias(self.bench, maps)
        return self._biases[name]

    def choose_nodes(self, recipe: Recipe, m: int, allowed: np.ndarray, evaluations: float) -> Choice | None:
        """The recipe's nodes for a bias of at most ``allowed``, or as near as they get; ``None`` if there are none."""
        top, bias = self._most_digits(recipe.maps, m), self.axis_bias(recipe.maps)
        if recipe.heavy is None or recipe.order is None or not top:
            return None
        light, heavy = light_ladder(bias.gaussian, top), heavy_ladder(bias.gaussian, top)
        # Under a cut, coordinate 0 only shifts the points along their line.
        shifts = int(any(isinstance(one, Cut) for one in recipe.maps))
        ranks = np.argsort(np.argsort(-recipe.order[shifts:], kind="stable"))
        ladders = [[midpoint_nodes(p) for p in range(1, top + 1)]] * shifts
        ladders += [heavy if rank < recipe.heavy else light for rank in ranks]
        choice = bias.choose(ladders, allowed, used_m(m, total_cost(recipe.maps)), evaluations)
        if recipe.model is None:  # Sobol's net gains nothing from fewer digits
            choice = choice._replace(nodes=[max(choice.nodes, key=lambda nodes: nodes.p)] * len(ladders))
        return choice

    def make(self, recipe: Recipe, m: int, choice: Choice | None) -> Made:
        nodes = None if choice is None else choice.nodes
        if recipe.model is None:
            net = (
                sobol(self.bench.dim, m) if recipe.order is None else _sorted_sobol(recipe.order, m, recipe.interlaced)
            )
        else:
            net = _designed(recipe.model, nodes, m, used_m(m, total_cost(recipe.maps)))
        rule = Rule(net, shared_if_alike(nodes), "lms" if recipe.model is None else "shift")._replace(maps=recipe.maps)
        name = recipe.name + ("" if nodes is None else ", " + describe_nodes(nodes))
        return Made(name, rule, recipe.missed + (0.0 if choice is None else choice.bias))

    def _most_digits(self, maps: tuple[Map, ...], m: int) -> int:
        """The largest p whose bias the final run can afford to measure on lines."""
        net = sobol(self.bench.dim, m)
        for p in range(MAX_P, 0, -1):
            rule = Rule(net, kuperberg_nodes(p))._replace(maps=maps)
            work = count_work(self.bench.integrand, rule, self.replicates)
            if work.lines and work.evaluations <= self.run_limit:
                return p
        return 0


def tolerating(rule: Rule, bias: np.ndarray | float, magnitude: np.ndarray) -> Rule:
    """The rule, marked as chosen in spite of this bias, or a few times it, which noise or other arguments may give."""
    share = np.max(bias / np.where(magnitude > 0, magnitude, np.inf), initial=0)
    return rule if rule.nodes is None else rule._replace(tolerated_bias=np.fmin(np.float64(10 * share), 0.01))


def can_interlace(dim: int) -> bool:
    """Whether there are direction numbers enough for a net of order 2."""
    return 2 * dim <= MAX_DIM


def shared_if_alike(nodes: list[Nodes] | None) -> Nodes | list[Nodes] | None:
    sets = None if nodes is None else check_nodes(nodes, len(nodes))
    return nodes[0] if nodes and len(getattr(sets, "sets", ())) == 1 else nodes


def describe_nodes(nodes: list[Nodes]) -> str:
    weighted = [one.p for one in nodes if one.weights is not None]
    equal = [one.p for one in nodes if one.weights is None]

    def span(digits: list[int]) -> str:
        return f"p={min(digits)}" + f" to {max(digits)}" * (max(digits) > min(digits))

    parts = [f"Gauss nodes of {span(weighted)} on {len(weighted)} ax{'ie'[len(weighted) > 1]}s"] if weighted else []
    return ", ".join(parts + ([span(equal) + " on the rest" * bool(weighted)] if equal else []))


def _sorted_sobol(weights: np.ndarray, m: int, interlaced: bool) -> DigitalNet:
    """Sobol's net, or that of order 2, with its first and best coordinates given to the largest weights."""
    weights = np.repeat(weights, 1 + interlaced)
    net = sobol(len(weights), m)
    net = make_net(np.asarray(strings(net).columns)[np.argsort(np.argsort(-weights, kind="stable"))], net.rows)
    return interlace(net, 2) if interlaced else net


def _designed(model: Model, nodes: list[Nodes] | None, m: int, used: int) -> DigitalNet:
    """Of ``2**m`` points, designed in its first ``2**used``."""
    dim, gamma = len(model.gamma), np.clip(model.gamma, 1e-12, 32)
    curvature = None if model.curvature is None else np.clip(model.curvature, 1e-12, 32)
    if nodes is not None and scores(nodes[0]) is not None:
        groups = node_groups(nodes, design.tempered(gamma, np.ones(1), used), curvature, model.shapes)
    else:
        gamma = design.tempered(gamma, design.digit_amplitudes(None), used)
        weighted = [j for j, one in enumerate(nodes or ()) if one.weights is not None]
        bends = None if curvature is None else curvature[weighted]
        heavy = node_groups([nodes[j] for j in weighted if nodes], gamma[weighted], bends)
        groups = [group._replace(coordinate=weighted[group.coordinate]) for group in heavy]
        light = {j: design.digit_amplitudes(nodes and nodes[j]) for j in np.argsort(-gamma) if j not in weighted}
        groups += _linear_groups(light, gamma, curvature)
    net = spectral_net(groups, dim, used, model.antithetic)
    return make_net(np.pad(np.asarray(strings(net).columns), ((0, 0), (0, m - used), (0, 0))), net.rows)


def _linear_groups(amplitudes: dict[int, np.ndarray], gamma: np.ndarray, curvature: np.ndarray | None) -> list[Group]:
    """For nodes that are linear in their digits, as in `design`. Without a curvature each digit is a group.

    With one, a coordinate's sets of digits have the weights for that rate, times a factor that restores those of
    single digits.
    """
    grouped, singles = [], []
    for j, steps in amplitudes.items():
        weights, first = np.tanh(gamma[j] * steps) ** 2, 0
        if curvature is not None:
            curved, first, spectrum = np.tanh(curvature[j] * steps) ** 2, min(len(steps), _GROUPED), np.ones(1)
            for weight in curved[:first]:
                spectrum = np.concatenate([spectrum, weight * spectrum])
            spectrum[1:] *= weights[0] / curved[0]
            grouped.append(Group(j, 0, spectrum))
        pairs = np.stack([np.ones_like(weights), weights], 1)
        singles += [Group(j, digit, pairs[digit]) for digit in range(first, len(steps))]
    return grouped + sorted(singles, key=lambda group: -group.spectrum[1])
