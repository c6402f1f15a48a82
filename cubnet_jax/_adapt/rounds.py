"""The loop of `quad`: rounds of growing size, each of which learns and then may run the winner."""

import math
from functools import partial

from .._tracing import operations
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
# A search takes a tenth of a second or more, even when all is compiled. So do so many operations,
_SEARCH_OPERATIONS = 2**27
# of which making a point takes so many for each coordinate.
_PER_COORDINATE = 32


def converge(schedule: Schedule, runs: Runs, hurried: bool) -> None:
    """Until the tolerance is met or the budget is spent. If it is ``hurried``, a cheap f may do without a search."""
    with schedule.budget.until_exhausted():  # under a map, even the least run may be more than is left
        if hurried and not schedule.problem.costly:
            _without_search(schedule, runs)
        _rounds(schedule, runs)
        # In float32, Sobol' soon gets below the rounding of a grid.
        if runs.at_rounding and runs.reopen(schedule.drop_coarse(_target(schedule, runs, schedule.budget.left))):
            _rounds(schedule, runs)
    if not runs.done:
        runs.extend()
    if runs.best is None:
        baseline = schedule.baseline
        runs.attempt(baseline, *baseline.prepare(Target(schedule.budget.left, runs.replicates)))


def _without_search(schedule: Schedule, runs: Runs) -> None:
    """Run Sobol' or a product rule, if that should meet the tolerance in less time than a search takes."""
    problem, budget = schedule.problem, schedule.budget
    each = operations(problem.integrand.traced) + _PER_COORDINATE * (problem.dim + 2)
    size = int(min(_SEARCH_OPERATIONS / each, budget.left / _GROWTH))
    if size < _GROWTH * runs.least:
        return
    sizes = _trial_m(size // _GROWTH), int(_LEARNING * size)  # Most runs are far smaller than they may be.
    schedule.begin(_target(schedule, runs, size), *sizes)  # A relative tolerance needs the size of f.
    schedule.learn(_target(schedule, runs, size), *sizes, False, lambda: True)
    end = budget.spent + 2 * size
    while schedule.started and not runs.done:
        if not (needed := schedule.needed(_target(schedule, runs, min(size, end - budget.spent)))):
            return
        runs.attempt(*schedule.prepare(_target(schedule, runs, needed)))


def _trial_m(size: int) -> int:
    """Trials are a few doublings smaller than the run, and more so as there are more candidates to afford."""
    return max(int(0.7 * math.log2(size) - 3), 1)


def _rounds(schedule: Schedule, runs: Runs) -> None:
    budget = schedule.budget
    size = max(runs.least, budget.spent)
    while not runs.done and runs.affords_another:
        last = budget.left < 2 * _GROWTH * size
        if last:
            size = int(budget.left / (1 + _LEARNING))
        target, learning = _target(schedule, runs, size), min(int(_LEARNING * size), budget.left)
        with budget.within(budget.left - runs.replicates):
            schedule.learn(target, _trial_m(size), learning, last, partial(_suffices, schedule, runs, size))
        if not schedule.started:  # the budget holds one run and no more
            return
        # In the last round, a run that may fall short must leave most of the budget for the next.
        most = min(_REACH * size, budget.left // _GROWTH if last else budget.left)
        if needed := schedule.needed(_target(schedule, runs, most)):
            runs.attempt(*schedule.prepare(_target(schedule, runs, needed)))
        else:
            _test_tails(schedule, runs, min(max(int(OVERHEAD * size), runs.replicates), budget.left), last)
            if last:
                _spend_the_rest(schedule, runs)
                return
        size *= _GROWTH


def _spend_the_rest(schedule: Schedule, runs: Runs) -> None:
    """On the winner, unless the best run gains more by an extension."""
    budget = schedule.budget
    if not runs.done and (rival := schedule.thrifty_rival(target := _target(schedule, runs, budget.left))):
        with budget.within(budget.left / 2):
            runs.attempt(*schedule.prepare_rival(rival, target))
    if runs.done:
        return
    target = _target(schedule, runs, budget.left)
    target = target._replace(out_of_reach=not schedule.needed(target))
    if not runs.extension()[1] < schedule.excess(target):
        runs.attempt(*schedule.prepare(target))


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
