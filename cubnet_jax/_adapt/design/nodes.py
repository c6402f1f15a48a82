"""The fewest nodes on each axis whose measured bias is negligible."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.display import counted
from ..._engine.bound.bias import shortfall
from ..._engine.bound.lines import LEAST_ANCHORS, USUAL_ANCHORS, anchor_points, fine_points, fine_rules
from ..._engine.derivative import BIAS_SLACK
from ..._engine.evaluator.sampler import CHUNK_ENTRIES
from ..._maps.learnt import Map
from ..._nets.gauss import gaussian_nodes, legendre_nodes
from ..._nets.nodes import Nodes, kuperberg_nodes, scores
from ..problem import Problem

# A rule with nodes counts as so many points in finding a peak: the lines that measure its bias must cross it.
LINE_POINTS = 10**4
# A derivative may always have this relative bias.
_DERIVATIVE_FLOOR = 1e-6


@dataclass
class _Climb:
    """Where each axis stands on its ladder, and what is left to spend."""

    ladders: Sequence[list[Nodes]]
    rungs: np.ndarray
    digits: int
    evaluations: float

    @property
    def nodes(self) -> list[Nodes]:
        return [ladder[rung] for ladder, rung in zip(self.ladders, self.rungs, strict=True)]


class Choice(NamedTuple):
    nodes: list[Nodes]
    bias: np.ndarray  # an upper estimate, for each entry


def light_ladder(gaussian: bool, top: int) -> list[Nodes]:
    """Equal-weight nodes of rising degree, up to ``top`` digits."""
    return (
        [gaussian_nodes(p) for p in (1, 3, 6, 8, 10) if p <= top]
        if gaussian
        else list(map(kuperberg_nodes, range(1, top + 1)))
    )


def heavy_ladder(gaussian: bool, top: int) -> list[Nodes]:
    """Gauss's nodes."""
    rungs = (
        gaussian_nodes(p, weighted=p > 1) if gaussian else legendre_nodes(p) for p in range(1, 6 if gaussian else 7)
    )
    return [nodes for nodes in rungs if nodes.p <= top]


class AxisBias:
    """Errors of sets of nodes on lines through a few anchors, measured when they are first asked for."""

    def __init__(self, problem: Problem, maps: tuple[Map, ...]) -> None:
        self.problem, self.maps, self.gaussian = problem, maps, problem.sampler(maps).gaussian
        cost = problem.sampler(maps).cost
        uniform = problem.uniform(LEAST_ANCHORS if problem.dim * cost <= 128 else LEAST_ANCHORS // 2)
        self.anchors, _, self._shares = anchor_points(uniform, self.gaussian)
        self._fine = fine_rules(fine_points(4, self.gaussian), len(self.anchors), self.gaussian, problem.dtype)
        copies = 1 if problem.nudged is None else 2
        self._cost = len(self.anchors) * cost * copies  # of one point on an axis's lines
        self._sizes = np.zeros(0)  # the means of |values| at the anchors
        self._means: dict[tuple[int, bytes], np.ndarray] = {}

    def choose(
        self, ladders: Sequence[list[Nodes]], allowed: np.ndarray, digits: int, evaluations: float = np.inf
    ) -> Choice:
        """Climb each axis's ladder, the worst first, until the bias is within ``allowed``.

        The weighted nodes may have so many ``digits`` in all, and new measurements take about so many ``evaluations``.
        """
        climb = _Climb(ladders, np.zeros(len(ladders), int), digits, evaluations)
        while True:
            with np.errstate(all="ignore"):
                errors = self._errors(climb.nodes) / self._limits(allowed)
                total = errors.sum(0)
                central = np.where(self._shares[:, None] >= 1, total, 0)
                unseen = shortfall(total, central, self._noise(allowed), np.inf) * len(total) / USUAL_ANCHORS
                shares = np.nan_to_num(
                    abs(total.mean(0)) + total.std(0, ddof=1) / len(total) ** 0.5 + unseen, nan=np.inf
                )
                blame = np.sqrt((abs(errors) ** 2).mean(1)).max(1, initial=0)
            if np.all(shares <= 1) or not np.isfinite(blame).all() or not self._raise(climb, blame):
                own, changes = shares[: len(allowed)], shares[len(allowed) :]
                own = np.maximum(own, np.where(changes > 1, changes, 0)) if len(changes) else own
                return Choice(climb.nodes, own * allowed)

    def _raise(self, climb: _Climb, blame: np.ndarray) -> bool:
        """Move the worst axes up a rung, where there is room. Returns whether any moved."""
        nodes, raised = climb.nodes, False
        room = climb.digits - sum(map(_weighted_digits, nodes))
        for j in np.argsort(-blame):
            if blame[j] < blame.max() / 4:  # it waits for the next round, or matters little beside one that is stuck
                break
            for following in climb.ladders[j][climb.rungs[j] + 1 :][:1]:
                needed = _weighted_digits(following) - _weighted_digits(nodes[j])
                cost = 0 if (j, _name(following)) in self._means else self._cost * 2**following.p
                if needed <= room and cost <= climb.evaluations:
                    climb.rungs[j] += 1
                    room, climb.evaluations, raised = room - needed, climb.evaluations - cost, True
        return raised

    def _noise(self, allowed: np.ndarray) -> np.ndarray:
        """The rounding of a line, over the limits."""
        return np.resize(self.problem.eps * self.magnitude, len(self._sizes)) / self._limits(allowed)

    def _limits(self, allowed: np.ndarray) -> np.ndarray:
        """For the entries, and for their changes under a nudge of the arguments."""
        if self.problem.nudged is None:
            return allowed
        own, change = np.split(self._sizes, 2)
        share = np.fmax(BIAS_SLACK * allowed / np.where(own > 0, own, np.inf), _DERIVATIVE_FLOOR)
        return np.append(allowed, np.maximum(share * change + 8 * self.problem.eps * own, 1e-300))

    @property
    def magnitude(self) -> np.ndarray:
        return self._sizes[: len(self.problem.eps)]

    @property
    def price(self) -> int:
        """The evaluations that are needed before any nodes can be chosen."""
        return 0 if self._means else self._cost * self.problem.dim * (self._fine[0].shape[1] + 8)

    def _errors(self, nodes: list[Nodes]) -> np.ndarray:
        """(dim, anchors, entries)."""
        self._measure([*enumerate(nodes), *((j, None) for j in range(len(nodes)))])
        with np.errstate(all="ignore"):
            return np.array([self._means[j, _name(one)] - self._means[j, b""] for j, one in enumerate(nodes)])

    def _rule(self, nodes: Nodes | None) -> tuple[np.ndarray, np.ndarray]:
        """Abscissae and weights, (anchors or 1, points); ``None`` is the fine rule."""
        if nodes is None:
            return self._fine
        weights = np.full(2**nodes.p, 2.0**-nodes.p) if nodes.weights is None else nodes.weights
        return (scores(nodes) if self.gaussian else nodes.values)[None], weights[None]

    def _measure(self, wanted: list[tuple[int, Nodes | None]]) -> None:
        missing = {name: nodes for j, nodes in wanted if (name := (j, _name(nodes))) not in self._means}
        chunk, entries = {}, 0
        for k, (name, nodes) in enumerate(missing.items(), 1):
            chunk[name] = self._rule(nodes)
            entries += self.anchors.size * chunk[name][0].shape[1]
            if k == len(missing) or entries > CHUNK_ENTRIES:
                self._evaluate(chunk)
                chunk, entries = {}, 0

    def _evaluate(self, rules: dict[tuple[int, bytes], tuple[np.ndarray, np.ndarray]]) -> None:
        """Each rule along its axis. The sums are about the values at the anchors, which keeps rounding out."""
        ends = np.cumsum([1, *(abscissae.shape[1] for abscissae, _ in rules.values())])
        lines = list(zip(rules.items(), map(slice, ends, ends[1:]), strict=True))
        points = np.repeat(self.anchors[:, None], ends[-1], 1)
        for ((axis, _), (abscissae, _)), line in lines:
            points[:, line, axis] = abscissae
        values = self.problem.with_changes(points.reshape(-1, self.problem.dim), self.maps)[1]
        values = values.reshape(*points.shape[:2], -1)
        self._sizes = np.nan_to_num(np.average(abs(values[:, 0]), 0, self._shares))
        with np.errstate(all="ignore"):
            for (name, (_, weights)), line in lines:
                terms = (values[:, line] - values[:, :1]) * weights[..., None]
                far = self.gaussian & (weights[..., None] < self.problem.eps.min()) & ~np.isfinite(terms)
                self._means[name] = self._shares[:, None] * np.where(far, 0, terms).sum(1)


def describe_nodes(nodes: list[Nodes]) -> str:
    weighted = [one.p for one in nodes if one.weights is not None]
    equal = [one.p for one in nodes if one.weights is None]

    def span(digits: list[int]) -> str:
        return f"p={min(digits)} to {max(digits)}" if max(digits) > min(digits) else f"p={min(digits)}"

    if not weighted:
        return span(equal)
    heavy = f"Gauss nodes of {span(weighted)} on {counted(len(weighted), 'axis', 'axes')}"
    return f"{heavy}, {span(equal)} on the rest" if equal else heavy


def _weighted_digits(nodes: Nodes) -> int:
    return 0 if nodes.weights is None else nodes.p


def _name(nodes: Nodes | None) -> bytes:
    return b"" if nodes is None else nodes.values[:2].tobytes()
