"""A rule made for the integrand."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import DTypeLike

from .._base import checks
from .._engine.budget import Budget, check_evaluations
from .._engine.host import Ledger
from .._engine.integrand import AnyMeasure, trace
from .._engine.rule import Rule
from .._engine.sums.stream import MAX_M
from .._engine.work import FREE_EVALUATIONS, is_costly
from .._nets.sobol import sobol
from .problem import Problem
from .schedule import RESERVE, Schedule
from .sizes import REPLICATES
from .target import Target

# A small race of a cheap f costs less than its compilation, so it gets this many times the run's evaluations,
_GENEROSITY = 5
# up to so many.
_MOST_GENEROUS = 2**22
# Trials are as large as the rule if the budget holds so many of them.
_TRIALS = 24
# These pay for a screening and a trial of Sobol'.
_LEAST_EVALUATIONS = 64


def tune(
    f: Callable[..., Any],
    dim: int,
    m: int,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    edges: bool = False,
    max_evaluations: float | None = None,
    dtype: DTypeLike | None = None,
) -> Rule:
    """Choose a rule of ``2**m`` points for ``f``. Runs outside ``jit``.

    It looks for a change of variables: onto peaks, away from singular faces, across kinks and jumps, or a rotation
    of normal coordinates. It grows a sparse grid, designs nets, takes the fewest nodes whose measured bias is
    negligible, and races all these against scrambled Sobol', which is kept unless clearly beaten. The trials are
    independent of any later run, even one with the same key. Arguments not listed are those of `integrate`.

    Parameters
    ----------
    edges : bool
        Choose only among rules that integrate across the kinks and jumps of ``f``, even if they do not win on the
        value. Derivatives under such a rule include the motion of the edge.
    max_evaluations : int, optional
        Never exceeded. By default it is what 32 replicates of the result take. Below m = 17, an ``f`` whose trace
        shows it to be cheap gets up to five times that, and about ``2**21`` more if it has maps to learn.

    Returns
    -------
    Rule
        ``print(rule.tuning)`` shows what was found and tried, and why this rule was chosen.

    Examples
    --------
    >>> f = lambda x: 1 / (1 + x @ (1 / jnp.arange(1.0, 9.0) ** 2))
    >>> rule = cn.tune(f, 8, 12, key=jax.random.key(0))
    >>> rule.tuning.choice.startswith("designed")
    True
    """
    dim, m, key = checks.integer("dim", dim, 1), checks.exponent(m, MAX_M), checks.prng_key(key)
    with Ledger() as ledger:
        integrand = trace(f, sobol(dim, 0).dim, checks.float_dtype(dtype), args, measure, log)
    checks.outside_jit("tune", integrand, key)
    run = learning = total = max(REPLICATES << m, _LEAST_EVALUATIONS)
    if run < _MOST_GENEROUS and not is_costly(integrand):
        learning = min(_GENEROSITY * run, _MOST_GENEROUS) + FREE_EVALUATIONS
        total = learning + RESERVE
    if max_evaluations is not None:
        total = check_evaluations(max_evaluations, _LEAST_EVALUATIONS, "With fewer, use Rule(sobol(dim, m)).")
        learning = min(total, max(learning, _GENEROSITY * run))

    schedule = Schedule(Problem(integrand, key, Budget(total, 0, ledger)))
    target = Target(REPLICATES << m, REPLICATES, m=m, edges=bool(edges))
    trial_m = min(m, (learning // _TRIALS).bit_length() - 1)
    with ledger.raising():
        schedule.learn(target, trial_m, learning, True, schedule.nothing_to_gain)
        winner, rule, _ = schedule.prepare(target)
    unseen = winner.unseen(m, target.evaluations)
    return rule._replace(net=jax.device_put(rule.net), unseen=unseen, frame=jax.device_get(integrand.frame))
