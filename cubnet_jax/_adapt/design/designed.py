"""The candidates that follow a design, with plain digits or on nodes."""

import numpy as np

from ..._engine.bound.regions import is_rough
from ..._engine.budget import OutOfBudgetError
from ..._engine.evaluator.sampler import MAX_P
from ..._engine.rule import Rule
from ..._engine.work import FREE_EVALUATIONS, count_work, used_m
from ..._maps.learnt import total_cost
from ..._nets.gauss import midpoint_nodes
from ..._nets.nodes import Nodes, kuperberg_nodes
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..estimates import Estimates
from ..sizes import OVERHEAD
from ..survey.survey import Survey
from ..target import Target
from .models import Design
from .nets import designed_net, sorted_sobol
from .nodes import AxisBias, Choice, describe_nodes, heavy_ladder, light_ladder

# Nodes may have a bias of this share of the RMSE of one replicate: the mean of 32 has 0.18 of it, and the bias is an
# upper estimate.
BIAS_SHARE = 0.25


class Designed(Candidate):
    """A net made for f, with plain digits."""

    def __init__(self, survey: Survey, coordinates: Coordinates, design: Design) -> None:
        super().__init__(survey, coordinates, design.name, design.maps)
        self.design, self._rules = design, dict[int, Rule]()
        # At best it gains on Sobol' by so many binary digits for each doubling, as designs have on the corpus.
        self._best_lead = (0.4 if self.problem.traits.smooth else 0.1) + (0.2 if self.on_nodes else 0)
        self.rate = 1.0 if design.model is None else 1 + self._best_lead

    def record(self, new: Estimates) -> None:
        """It is taken to have won its lead over Sobol' in the later half of its doublings, and to go on no faster."""
        super().record(new)
        if self.design.model is not None and (sobol := self.coordinates.sobol) is not None:
            with np.errstate(all="ignore"):
                digits = np.log2(sobol.rmse / self.sample.rmse) + sobol.m - self.sample.m
            lead = np.median(np.nan_to_num(digits, nan=np.inf).clip(0, 64)) / (self.sample.m / 2)
            self.rate = 1 + min(float(lead), self._best_lead)

    @property
    def tests_tails(self) -> bool:
        """Mirrored pairs cancel two opposite tails, even if the integral does not exist."""
        mirrored = self.design.model is not None and self.design.model.antithetic
        return super().tests_tails and not mirrored

    def rule(self, m: int) -> Rule:
        if m not in self._rules:
            self._rules[m] = self._made(m)
        return self._rules[m]

    def _made(self, m: int, nodes: list[Nodes] | None = None) -> Rule:
        if self.design.model is None:
            net = sorted_sobol(self.design.order, m, self.design.interlaced)
        else:
            net = designed_net(self.design.model, nodes, m, used_m(m, total_cost(self.maps)))
        shared = nodes[0] if nodes and all(one is nodes[0] for one in nodes) else nodes
        return Rule(net, shared, "lms" if self.design.model is None else "shift")._replace(maps=self.maps)


class OnNodes(Designed):
    """The same on the fewest nodes whose bias is small beside the error that is expected at each size."""

    on_nodes = True
    polynomial = True

    def __init__(self, survey: Survey, coordinates: Coordinates, design: Design, heavy: int, lines: AxisBias) -> None:
        """So many ``heavy`` coordinates get weighted nodes, and the rest equal ones."""
        super().__init__(survey, coordinates, design)
        self.heavy, self.lines, self._choices = heavy, lines, dict[int, tuple[Choice, np.ndarray]]()
        # The lines take some of a run, and a run across an edge is repeated without nodes, which halves the rest.
        self.usable = 0.42 if is_rough(self.problem.traits, self.maps) else 0.8

    def choose(self, m: int, allowed: np.ndarray, target: Target) -> Choice | None:
        """Nodes for this size with a bias of at most ``allowed``, or as near as those get that the target affords."""
        top, design, gaussian = self._most_digits(target), self.design, self.lines.gaussian
        if not top:
            return None
        # Coordinates that only shift the points along their line are periodic.
        shifts = sum(one.shifts for one in self.maps)
        ranks = np.argsort(np.argsort(-design.order[shifts:], kind="stable"))
        light, heavy = light_ladder(gaussian, top), heavy_ladder(gaussian, top)
        ladders = [[midpoint_nodes(p) for p in range(1, top + 1)]] * shifts
        ladders += [heavy if rank < self.heavy else light for rank in ranks]
        spare = OVERHEAD * min(self.problem.budget.left, target.evaluations)
        choice = self.lines.choose(ladders, allowed, used_m(m, total_cost(self.maps)), spare)
        self._choices[m], self._target = (choice, allowed), target
        self.name = f"{design.name}, {describe_nodes(choice.nodes)}{self.coordinates.describe()}"
        self.bias = choice.bias
        return choice

    def nodes_at(self, m: int) -> tuple[bytes, ...]:
        """What tells its nodes from others."""
        return tuple(one.values[:2].tobytes() for one in self._choices[m][0].nodes)

    def _most_digits(self, target: Target) -> int:
        """The largest p whose bias the target's run can afford to measure on lines."""
        net = self.problem.sobol(self.size(target))
        for p in range(MAX_P, 0, -1):
            rule = Rule(net, kuperberg_nodes(p))._replace(maps=self.maps)
            work = count_work(self.problem.integrand, rule, target.replicates, FREE_EVALUATIONS if target.reused else 0)
            if work.lines and (target.reused or work.evaluations <= 0.97 * target.evaluations):
                return p
        return 0

    def _made(self, m: int, nodes: list[Nodes] | None = None) -> Rule:
        if m not in self._choices:
            run = self._target._replace(evaluations=self._target.replicates << m, m=m)
            self._choose_for(run, self._target._replace(evaluations=max(self._target.evaluations, 2 * run.evaluations)))
        choice, _ = self._choices[m]
        magnitude = self.sample.magnitude if self.tried else self.lines.magnitude
        return self.tolerating(super()._made(m, choice.nodes), choice.bias, magnitude)

    def _choose_for(self, run: Target, target: Target) -> None:
        error = np.maximum(self.forecast(run).sampling, target.goal) / run.t * run.replicates**0.5
        allowed = np.maximum(BIAS_SHARE * error / 2, self.problem.rounding_of(self.sample.magnitude))
        if self.choose(self.size(run), allowed, target) is None:
            raise OutOfBudgetError

    def prepare(self, target: Target) -> tuple[Rule, int]:
        before, m = self.problem.budget.spent, self.size(target)
        if not target.reused or m not in self._choices:
            self._rules.pop(m, None)
            earlier = self._choices.get(m)  # Forecasts need it until there is another.
            with self.problem.budget.within(np.inf if target.reused else OVERHEAD * target.evaluations):
                self._choose_for(target, target)
            if self._choices.get(m) is earlier:
                raise OutOfBudgetError
        return self.rule(m), int(self.usable * target.evaluations) - (self.problem.budget.spent - before)

    def _expected_bias(self, target: Target) -> np.ndarray:
        """More nodes are taken to keep pace with the error, unless these have already fallen behind."""
        m = self.size(target)
        known = m if m in self._choices else self.sample.m
        choice, allowed = self._choices[known]
        bias = choice.bias * np.where(choice.bias <= 2 * allowed, 2.0 ** (self.rate * (known - m)), 1)
        return np.fmin(bias, 1e300)
