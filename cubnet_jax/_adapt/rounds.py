"""The loop of `quad`: rounds of growing size, each of which learns and then may run the winner."""

import math
from functools import partial

from .runs import Runs
from .schedule import Schedule
from .sizes import OVERHEAD
from .target import Target

# Each round is for a run this many times as large as the last.
_GROWTH = 4
# It spends this share of that run's evaluations on learning.
_LEARNING = 1 / 4
# The winner is run at the size that should meet the tolerance, if that is at most so many times the round's.
_REACH = 2


def converge(schedule: Schedule, runs: Runs) -> None:
    """Until the tolerance is met or the budget is spent."""
    with schedule.budget.until_exhausted():  # under a map, even the least run may be more than is left
        _rounds(schedule, runs)
    if runs.best is None:
        baseline = schedule.baseline
        runs.attempt(baseline, *baseline.prepare(Target(schedule.budget.left, runs.replicates)))


def _rounds(schedule: Schedule, runs: Runs) -> None:
    budget = schedule.budget
    size = max(runs.least, budget.spent)
    while not runs.done and runs.affords_another:
        last = budget.left < 2 * _GROWTH * size
        if last:
            size = int(budget.left / (1 + _LEARNING))
        # Trials are a few doublings smaller than the run, and more so as there are more candidates to afford.
        m = max(int(0.7 * math.log2(size) - 3), 1)
        target, learning = _target(schedule, runs, size), min(int(_LEARNING * size), budget.left)
        with budget.within(budget.left - runs.replicates):
            schedule.learn(target, m, learning, last, partial(_suffices, schedule, runs, size))
        if not schedule.started:  # the budget holds one run and no more
            return
        # In the last round, a run that may fall short must leave most of the budget for the next.
        most = min(_REACH * size, budget.left // _GROWTH if last else budget.left)
        if needed := schedule.needed(_target(schedule, runs, most)):
            runs.attempt(*schedule.prepare(_target(schedule, runs, needed)))
        else:
            _test_tails(schedule, runs, min(max(int(OVERHEAD * size), runs.replicates), budget.left), last)
            if last:
                if not runs.done:
                    runs.attempt(*schedule.prepare(_target(schedule, runs, budget.left)))
                return
        size *= _GROWTH


def _target(schedule: Schedule, runs: Runs, evaluations: int) -> Target:
    return runs.target(evaluations, schedule.winner().sample if schedule.started else None)


def _suffices(schedule: Schedule, runs: Runs, evaluations: int) -> bool:
    return bool(schedule.needed(_target(schedule, runs, evaluations)))


def _test_tails(schedule: Schedule, runs: Runs, evaluations: int, last: bool) -> None:
    """A small run, if it goes beyond what is known of them. Of a costly f it also keeps a result at hand."""
    candidate = schedule.best_if_tails_pass()
    coordinates = candidate.coordinates
    if last:
        useful = evaluations >= runs.least and coordinates.tails.failed
    else:
        known = coordinates.largest.evaluations if coordinates.largest else 0
        useful = evaluations >= max(runs.least, known) or schedule.problem.costly
    if useful:
        rule = candidate.rule(candidate.size(Target(evaluations, runs.replicates)))
        runs.run(candidate, rule._replace(tuning=schedule.report(candidate)))
