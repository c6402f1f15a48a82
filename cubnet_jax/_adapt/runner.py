"""One run of `quad`: as many replicates as its evaluations allow, with all that its bound needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.bound.evidence import Evidence
from .._engine.edges.heights import jump_cost
from .._engine.edges.plateaus import is_level
from .._engine.evaluator.collect import collect
from .._engine.evaluator.stepwise import Stepwise
from .._engine.rule import Rule
from .._engine.run import Run, conclude
from .._engine.work import FREE_EVALUATIONS, Work, count_work
from .._maps.surrogate import Surrogate
from .problem import Problem
from .sizes import ALL_BUT_SURE, OVERHEAD, TRIAL_REPLICATES

# A run of more coordinates than this repays its own compilation.
_FUSED_COORDINATES = 2**29

# `fused_evidence`, with the data of a key.
RunFused = Callable[[Rule, np.ndarray, Work], Evidence]


class Runner(NamedTuple):
    """Small runs share the problem's compiled blocks. Large nets are ``fused``, and so may all but sparse grids be."""

    problem: Problem
    replicates: int
    confidence: float
    fused: RunFused | None = None
    always_fused: bool = False

    def gather(self, rule: Rule, evaluations: int, on_grid: list[np.ndarray] | None = None) -> tuple[Evidence, Work]:
        """Make a run. ``on_grid`` is as in `Stepwise`."""
        return self._gathered(rule, self._work(rule, evaluations), on_grid)

    def extend(
        self, rule: Rule, evidence: Evidence, work: Work, count: int, on_grid: list[np.ndarray] | None
    ) -> tuple[Evidence, Work]:
        """A run of a net without nodes, with so many further replicates. Its search for jumps serves them too."""
        evaluations = self.problem.sampler(rule.maps).cost * count << work.m
        more = self._gathered(rule, Work(work.m, count, None, None, 0, 0, evaluations), on_grid)[0]
        total = work._replace(replicates=work.replicates + count, evaluations=work.evaluations + evaluations)
        return evidence.extended(more), total

    def _gathered(self, rule: Rule, work: Work, on_grid: list[np.ndarray] | None) -> tuple[Evidence, Work]:
        problem, key = self.problem, self.problem.fresh_key()
        large = work.evaluations * (problem.dim + 16) > _FUSED_COORDINATES and not problem.costly
        if self.fused and (self.always_fused or (large and rule.grid is None)) and rule.surrogate is None:
            problem.budget.spend(work.evaluations - work.plateaus)
            evidence = self.fused(rule, key, work)
        else:
            evidence = collect(Stepwise(problem.sampler(rule.maps), rule, key, work, on_grid))
        if not any(np.any(is_level(one)) for one in evidence.moments):
            work = work._replace(plateaus=0)
        problem.budget.spend(work.plateaus)
        return evidence, work

    def conclude(self, rule: Rule, evidence: Evidence, work: Work) -> Run:
        """The result has the rule, and as many estimates as ``replicates``."""
        run = conclude(self.problem.integrand, rule, evidence, work, self.confidence, sent=False)
        estimates = jax.tree.map(self._regrouped, run.result.estimates)
        return run._replace(result=run.result._replace(rule=rule, estimates=estimates))

    def check(self, rule: Rule) -> Run:
        """A few replicates, whose bound is all but sure but for bias and jumps. Of a product rule, only its net."""
        problem = self.problem
        integrand = problem.integrand._replace(
            traits=problem.traits._replace(jumping=(False,) * len(problem.traits.eps))
        )
        rule = rule._replace(grid=None, tolerated_bias=None) if rule.grid else rule
        work = count_work(integrand, rule, TRIAL_REPLICATES)._replace(lines=None, plain=None, plateaus=0)
        lesser = rule._replace(surrogate=rule.surrogate and _lowest_terms(rule.surrogate))
        return conclude(integrand, rule, self._gathered(lesser, work, None)[0], work, ALL_BUT_SURE)

    def _work(self, rule: Rule, evaluations: int) -> Work:
        """Sizes are powers of two, so what a net leaves of the evaluations goes to further replicates."""
        problem, left = self.problem, self.problem.budget.left
        sampler, free = problem.sampler(rule.maps), min(int(OVERHEAD * left), FREE_EVALUATIONS)
        if problem.traits.may_jump and any(one.removes_edges for one in rule.maps):  # only the search shows that it has
            free = max(free, jump_cost(problem.integrand, rule.maps))
        most = int(np.clip(evaluations >> rule.net.m, self.replicates, 2 * self.replicates))
        for count in np.unique(np.linspace(self.replicates, most, 33, dtype=int))[::-1].tolist():
            work = count_work(problem.integrand, rule._replace(surrogate=None), count, free)
            # The last block of the replicates is padded, as are a few of the lines.
            padding = sampler.cost * (-work.points % sampler.multiple + (4 * sampler.multiple if rule.nodes else 0))
            if problem.skips_jumps(work.evaluations) or (
                count == self.replicates and work.evaluations + padding > left
            ):
                work = work._replace(jumps=0, plateaus=0, evaluations=work.evaluations - work.jumps - work.plateaus)
            if work.evaluations + padding <= left:
                break
        return work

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


def _lowest_terms(whole: Surrogate) -> Surrogate:
    """A small part of a sparse grid."""
    degrees = np.asarray(whole.degrees)
    low = np.count_nonzero(degrees, axis=1) < 2  # an envelope is made of these
    low[np.argsort(degrees.sum(1), kind="stable")[: int(OVERHEAD * whole.size)]] = True
    part = Surrogate.of(degrees[low], np.asarray(whole.knots), np.asarray(whole.spread), whole.gaussian)
    return part if whole.envelope is None else part.enveloped(np.asarray(whole.envelope)) or part
