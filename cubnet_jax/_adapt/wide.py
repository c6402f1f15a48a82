"""`quad` of more outputs than the search can hold: it learns from a sample of them, and its rule then runs on all."""

import jax
import numpy as np
from jax import Array

from .._base.keys import from_data
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.rule import Rule
from .._engine.tolerance import Tolerance
from .problem import Problem
from .proposers.grids import SparseGrids
from .rounds import converge
from .runner import Runner
from .runs import SAFETY, Runs
from .schedule import Schedule
from .sizes import CHECKS, TRIAL_REPLICATES
from .stage import Stage, judge
from .target import Target

# The search keeps thousands of values of each entry.
_MOST_ENTRIES = 2**12


def is_wide(integrand: Integrand) -> bool:
    return sum(out.size for out in integrand.outputs) > _MOST_ENTRIES


def converge_by_samples(runs: Runs, hurried: bool) -> None:
    """As `converge`. Each search may take half of what is left, so that its last run can be made again."""
    # The worst of all entries is worse than that of a sample, so each search is held to a tighter tolerance.
    budget, tighter = runs.budget, SAFETY**2
    while not runs.done:
        before, learnt = budget.spent, _search(runs, tighter, hurried)
        if learnt is None and runs.best is not None:
            return
        stage = _run(
            runs, learnt.rule if learnt else Rule(runs.problem.sobol(Target(budget.left, runs.replicates).size()))
        )
        if learnt is not None and learnt.result.status == Status.UNRESOLVED:
            stage = stage.marked(Status.UNRESOLVED)
        runs.keep(stage)
        if learnt is None or not (learnt.met and stage.trusted) or budget.left < budget.spent - before:
            return
        tighter *= SAFETY**2


def _search(runs: Runs, tighter: float, hurried: bool) -> Stage | None:
    """The best run on a sample. A sparse grid would hold all entries at each of its points, so none is proposed."""
    whole, budget = runs.problem, runs.budget
    chosen = _choose(runs)
    starts = np.cumsum([0, *(out.size for out in whole.integrand.outputs)])
    entries = np.concatenate([start + own.ravel() for start, own in zip(starts, chosen, strict=False)])
    rtol, atol, of_magnitude, logarithmic = runs.tolerance
    tolerance = Tolerance(
        rtol[entries] / tighter, atol[entries] / tighter, of_magnitude / tighter, logarithmic[entries]
    )
    sample = whole.integrand.derived(_taken, chosen, arguments=0)._replace(log_losses=None)
    problem = Problem(sample, from_data(whole.fresh_key()), budget)
    part = Runs(Runner(problem, runs.replicates, runs.runner.confidence), tolerance, lambda *_: None)
    with budget.within(budget.left / 2):
        converge(Schedule(problem, without=SparseGrids), part, hurried)
    return part.best


def _choose(runs: Runs) -> list[np.ndarray]:
    """For each leaf, the places of the sample's entries. Half are those that were furthest from the tolerance."""
    problem, best = runs.problem, runs.best
    with np.errstate(all="ignore"):
        excesses = np.zeros(len(problem.eps)) if best is None else best.error / best.goal
    chosen = []
    for own in problem.as_leaves(excesses):
        order = problem.random.permutation(own.size)
        worst = order[np.argsort(-own.ravel()[order], kind="stable")[: CHECKS // 2]]
        chosen.append(np.concatenate([worst, np.setdiff1d(order[:CHECKS], worst)])[:CHECKS].astype(np.int32))
    return [
        own.reshape(()) if not out.shape else own for own, out in zip(chosen, problem.integrand.outputs, strict=True)
    ]


def _taken(inner: Integrand, chosen: list[Array], point: Array) -> list[Array]:
    return [y.ravel()[chosen[leaf % len(chosen)]] for leaf, y in enumerate(inner(point))]


def _run(runs: Runs, rule: Rule) -> Stage:
    """A full grid gives all replicates one value, and its net only checks that. So it is run as a few longer ones."""
    runner, doublings = runs.runner, (runs.replicates // TRIAL_REPLICATES).bit_length() - 1
    if rule.grid is None or not rule.grid.is_full or doublings < 1:
        return judge(runner.conclude(rule, *runner.gather(rule, 0)), runs.tolerance)
    runner, longer = (
        runner._replace(replicates=TRIAL_REPLICATES),
        rule._replace(net=runs.problem.sobol(rule.net.m + doublings)),
    )
    run = runner.conclude(longer, *runner.gather(longer, 0))
    estimates = jax.tree.map(
        lambda own: np.broadcast_to(own[:1], (runs.replicates, *own.shape[1:])), run.result.estimates
    )
    return judge(run._replace(result=run.result._replace(estimates=estimates, rule=rule)), runs.tolerance)
