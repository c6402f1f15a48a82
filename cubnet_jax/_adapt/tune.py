"""A rule made for the integrand."""

import dataclasses
import sys
import time
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import DTypeLike

from .._base import checks
from .._engine.integrand import AnyMeasure, trace
from .._engine.rule import Rule
from .._engine.sums.stream import MAX_M
from .._nets.sobol import sobol
from . import sensitivity
from .bench import Bench
from .edge_frames import with_edges
from .frames import look
from .pilot import Pilot
from .recipes import Workshop
from .survey import survey

REPLICATES = 32
# Maps take about the same to learn whatever the size of the rule.
SURVEY_BUDGET = 2**20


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
    dtype: DTypeLike | None = None,
) -> Rule:
    """Choose a rule of ``2**m`` points for ``f``. Runs outside ``jit``.

    It first looks for a change of variables: onto peaks, away from singular faces, across kinks and jumps, or a
    rotation of normal coordinates. It then designs nets and takes the fewest nodes whose measured bias is
    negligible, and races all these against scrambled Sobol' on a pilot run. Sobol' is kept unless clearly beaten.

    From m = 17 up it spends no more evaluations than 32 replicates of the result. Below, it spends up to five
    times that, and up to ``2**20`` more on learning maps. The pilot is independent of any later run, even one with
    the same key. Arguments not listed are those of `integrate`.

    Parameters
    ----------
    edges : bool
        Choose only among rules that integrate across the kinks and jumps of ``f``, even if they do not win on the
        value. Derivatives under such a rule include the motion of the edge.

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
    start = time.perf_counter()
    dim, m, key = checks.integer("dim", dim, 1), checks.exponent(m, MAX_M), checks.prng_key(key)
    integrand = trace(f, sobol(dim, 0).dim, checks.float_dtype(dtype), args, measure, log)
    checks.outside_jit("tune", integrand, key)
    bench = Bench(integrand, key, sys.maxsize, max(4 << m, 64))
    found = with_edges(bench, survey(bench, look(bench, ()), SURVEY_BUDGET), SURVEY_BUDGET, bool(edges))
    # A small pilot is cheap beside its compilation, so it gets more replicates, and room to measure f.
    budget = max(REPLICATES << m, min(5 * REPLICATES << m, 2**22))
    budget = budget - bench.evaluations if m >= 17 else budget + (m < 12) * (2**16 + sensitivity.most_evaluations(dim))
    rule = Pilot(Workshop(bench, REPLICATES), found, m, budget).search().rule
    assert rule.tuning is not None
    tuning = dataclasses.replace(rule.tuning, evaluations=bench.evaluations, seconds=time.perf_counter() - start)
    return rule._replace(tuning=tuning)
