"""One run of `quad`: as many replicates as its evaluations allow, with all that its bound needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import keys
from .._engine.bound import bias
from .._engine.bound.verdict import Evidence
from .._engine.control import evidence_of
from .._engine.edges.heights import jump_cost, jump_heights
from .._engine.edges.jumps import Jumps
from .._engine.edges.plateaus import is_level
from .._engine.integrand import halves
from .._engine.rule import Rule
from .._engine.run import Run, conclude, count_work
from .._engine.sums.collect import Work, plain_rule, used_net
from .._engine.sums.moments import Moments, in_units
from .._maps.surrogate import Surrogate
from .._nets.table import node_table
from .design.sparse_grid import less_surrogate
from .problem import Problem
from .sampler import Evaluate

# A run of more coordinates than this repays its own compilation.
_FUSED_COORDINATES = 2**29
_LINE_ENTRIES = 2**22
# Of a cheap f the bound may take this share of what is left, up to so many evaluations, however small the run.
_FREE_SHARE, _MOST_FREE = 1 / 8, 2**16
# An earlier result is checked on so many replicates at this confidence, with this share of its sparse grid.
CHECK_REPLICATES, _CHECK_CONFIDENCE, _CHECK_SHARE = 4, 0.9999, 1 / 8

# Runs a rule in one compiled program, with the data of a key.
Fused = Callable[[Rule, np.ndarray, Work], Evidence]


class Runner(NamedTuple):
    """Small runs share the problem's compiled blocks. Large ones, and all on a mesh, are ``fused``."""

    problem: Problem
    replicates: int
    confidence: float
    fused: Fused | None = None
    on_mesh: bool = False

    def run(self, rule: Rule, evaluations: int, through: Evaluate | None = None) -> tuple[Run, list[Moments]]:
        """``through`` holds the values on the rule's sparse grid. The result has `replicates` estimates."""
        problem, key = self.problem, self.problem.fresh_key()
        work = self._work(rule, evaluations)
        large = self.on_mesh or (work.evaluations * (problem.dim + 16) > _FUSED_COORDINATES and not problem.costly)
        if self.fused and large and through is None:
            problem.budget.spend(work.evaluations - work.plateaus)
            evidence = self.fused(rule, key, work)
        else:
            evidence = self._evidence(rule, key, work, through)
        if evidence.rises is not None or not any(np.any(is_level(one)) for one in evidence.moments):
            work = work._replace(plateaus=0)
        problem.budget.spend(work.plateaus)
        run = conclude(problem.integrand, rule, evidence, work, self.confidence, sent=False)
        estimates = jax.tree.map(self._regrouped, run.result.estimates)
        return run._replace(result=run.result._replace(rule=rule, estimates=estimates)), evidence.moments

    def check(self, rule: Rule) -> Run:
        """A few replicates, whose bound is all but sure but for the bias."""
        problem, part = self.problem, None
        if (whole := rule.surrogate) is not None:
            degrees = np.asarray(whole.degrees)
            low = np.count_nonzero(degrees, axis=1) < 2  # an envelope is made of these
            low[np.argsort(degrees.sum(1), kind="stable")[: int(_CHECK_SHARE * whole.size)]] = True
            part = Surrogate.of(degrees[low], np.asarray(whole.knots), np.asarray(whole.spread), whole.gaussian)
            part = part if whole.envelope is None else part.enveloped(np.asarray(whole.envelope)) or part
        work = count_work(problem.integrand, rule, CHECK_REPLICATES)._replace(
            lines=None, plain=None, jumps=0, plateaus=0
        )
        evidence = self._evidence(rule, problem.fresh_key(), work, self.evaluator(rule._replace(surrogate=part)))
        heights = [np.zeros(out.shape, out.dtype).real for out in problem.integrand.outputs]
        return conclude(
            problem.integrand, rule, evidence._replace(jumps=Jumps(heights, heights)), work, _CHECK_CONFIDENCE
        )

    def evaluator(self, rule: Rule) -> Evaluate | None:
        """What `run` needs for a rule whose sparse grid has not been evaluated."""
        if (surrogate := rule.surrogate) is None:
            return None
        sampler = self.problem.sampler(rule.maps)
        return less_surrogate(sampler, surrogate, sampler.at(surrogate.points(self.problem.dtype).T))

    def _work(self, rule: Rule, evaluations: int) -> Work:
        """Sizes are powers of two, so what a net leaves of the evaluations goes to further replicates."""
        problem, left = self.problem, self.problem.budget.left
        sampler, free = problem.sampler(rule.maps), min(int(_FREE_SHARE * left), _MOST_FREE)
        if problem.traits.may_jump and any(one.smooths for one in rule.maps):  # only the search shows that it does
            free = max(free, jump_cost(problem.integrand, rule.maps))
        most = int(np.clip(evaluations >> rule.net.m, self.replicates, 2 * self.replicates))
        for count in np.unique(np.linspace(self.replicates, most, 33, dtype=int))[::-1].tolist():
            work = count_work(problem.integrand, rule._replace(surrogate=None), count, free)
            padding = sampler.cost * (-(count << work.m) % sampler.multiple + bool(rule.nodes) * 4 * sampler.multiple)
            if problem.is_blind(work.evaluations) or (count == self.replicates and work.evaluations + padding > left):
                work = work._replace(jumps=0, plateaus=0, evaluations=work.evaluations - work.jumps - work.plateaus)
            if work.evaluations + padding <= left:
                break
        return work

    def _evidence(self, rule: Rule, key: np.ndarray, work: Work, through: Evaluate | None) -> Evidence:
        """As `collect`."""
        problem = self.problem
        moments = problem.moments(rule, work.replicates, key, through)
        evidence = Evidence(moments) if through is None else evidence_of(moments, problem.traits, rule.maps)
        if work.plain is not None:
            plain = plain_rule(rule)
            plain = plain._replace(net=used_net(plain.net, rule.net.m - work.m + work.plain))
            evidence = evidence._replace(plain=problem.moments(plain, work.replicates, key))
        shifts = [one.shift.max(-1) for one in evidence.moments if one.shift is not None]
        if work.lines:
            evidence = evidence._replace(lines=self._lines(rule, work.lines, shifts))
        if work.jumps:
            problem.budget.spend(work.jumps)
            heights = jump_heights(problem.integrand, rule.maps, shifts, keys.from_data(problem.fresh_key()))
            evidence = evidence._replace(jumps=jax.device_get(heights))
        return evidence

    def _lines(self, rule: Rule, layout: bias.Layout, shifts: list[np.ndarray]) -> list[bias.Lines]:
        problem, sampler = self.problem, self.problem.sampler(rule.maps)

        def evaluate(x: np.ndarray) -> list[np.ndarray]:
            leaves = sampler.at(x.reshape(problem.dim, -1))
            if shifts:
                leaves = [in_units(y, s, shift[..., None]) for y, s, shift in zip(*halves(leaves), shifts, strict=True)]
            return [y.reshape(*y.shape[:-1], *x.shape[1:]) for y in leaves[: len(problem.traits.eps)]]

        anchors = bias.make_anchors(layout, problem.uniform(layout.anchors), sampler.gaussian)
        assert rule.nodes is not None
        table = node_table(rule.nodes, problem.dim, problem.dtype, sampler.gaussian)
        with np.errstate(all="ignore"):
            return bias.line_bias(evaluate, table, anchors, sampler.gaussian, _LINE_ENTRIES // problem.dim)

    def _regrouped(self, estimates: Any) -> np.ndarray:
        """Means over equal stretches of the replicates. One that straddles two stretches is shared between them."""
        estimates, groups, log = np.asarray(estimates), self.replicates, self.problem.traits.log
        if len(estimates) == groups:
            return estimates
        with np.errstate(all="ignore"):
            centre = np.nan_to_num(estimates.max(0) if log else estimates[0], posinf=0, neginf=0)
            parts = np.exp(estimates - centre) if log else estimates - centre
            whole, share = np.divmod(np.arange(groups + 1) * len(parts) / groups, 1)
            sums, index = np.cumsum(parts, 0) - parts, np.minimum(whole.astype(int), len(parts) - 1)
            ends = sums[index] + (share + whole - index).reshape(-1, *(1,) * centre.ndim) * parts[index]
            means = np.diff(ends, axis=0) * (groups / len(parts))
            return (centre + (np.log(means) if log else means)).astype(estimates.dtype)
