"""A net and nodes made for the integrand."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._base import checks, random
from .._engine.integrand import Integrand, trace
from .._engine.integrate import count_work
from .._engine.report import Trial, Tuning
from .._engine.rule import Rule
from .._engine.stream import MAX_M
from .._maps.chart import MeasureLike
from .._nets import design
from .._nets.nodes import kuperberg_nodes
from .._nets.sobol import sobol
from . import candidates, sensitivity
from .pilot import MAX_P, Entrant, Pilot, bias_evaluations
from .race import BIAS_SHARE, Race

REPLICATES = 32
# The pilot draws from this child of the key, and so is independent of a final run with the same key.
_PILOT_STREAM = 2**29
# Share of the batches that may go to first looks at candidates; the rest tells the best apart.
_FIRST_LOOKS = 0.6


class Search(NamedTuple):
    """A tuned rule, and the pilot's RMSE of one replicate for each entry."""

    rule: Rule
    rmse: np.ndarray
    tuning: Tuning


def tune(
    f: Callable[..., Any],
    dim: int,
    m: int,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: MeasureLike | None = None,
    dtype: DTypeLike | None = None,
) -> Rule:
    """Choose a rule of ``2**m`` points for ``f``. Runs outside ``jit``.

    It learns coordinate weights by automatic differentiation (by differences if that fails), designs nets
    for them, takes the fewest nodes whose measured bias is negligible, and compares these with scrambled
    Sobol', Sobol' with nodes and an interlaced net on a pilot run. Sobol' is kept unless clearly beaten.

    From m = 17 up it spends no more evaluations than 32 replicates of the result; below, up to five times
    that. The pilot is independent of any later run, even one with the same key. The arguments are those of
    `integrate`.

    Returns
    -------
    Rule
        ``print(rule.tuning)`` shows what was tried, and why this rule was chosen.

    Examples
    --------
    >>> f = lambda x: 1 / (1 + x @ (1 / jnp.arange(1.0, 9.0) ** 2))
    >>> rule = cn.tune(f, 8, 12, key=jax.random.key(0))
    >>> rule.tuning.choice.startswith("designed")
    True
    """
    dim, m, key = checks.integer("dim", dim, 1), checks.exponent(m, MAX_M), checks.prng_key(key)
    integrand = trace(f, sobol(dim, 0).dim, checks.float_dtype(dtype), args, measure)
    checks.outside_jit("tune", integrand, key)
    return search(integrand, m, key, max(pilot_budget(m), 2 * sensitivity.most_evaluations(dim))).rule


def pilot_budget(m: int) -> int:
    """Evaluations for a pilot. A small one is cheap beside its compilation, so it gets more replicates."""
    return max(REPLICATES << m, min(5 * REPLICATES << m, 2**22))


def search(integrand: Integrand, m: int, key: Array, budget: int, run_limit: float = np.inf) -> Search:
    """`tune` within ``budget`` evaluations, for a rule whose own run takes at most ``run_limit``."""
    start = time.perf_counter()
    pilot = Pilot(integrand, m, 4 if budget >> m >= 96 else 2, random.child(key, _PILOT_STREAM))
    race = Race(pilot, Entrant("Sobol'", Rule(sobol(integrand.dim, m))), budget)
    winner, rates = race.baseline, None
    if not np.isfinite(race.rmse(winner)).all():
        reason = "f gave NaN or infinity, so nothing could be compared"
    elif race.at_rounding(winner):
        reason = "its replicates already agree to rounding"
    elif pilot.evaluations + sensitivity.most_evaluations(integrand.dim) > budget:
        reason = "the budget is too small for a comparison"
    else:
        rates, spent = sensitivity.measure(integrand, _scales(race), random.child(pilot.key, _PILOT_STREAM))
        pilot.evaluations += spent
        # Sizes too small to use up the budget would otherwise race for thousands of batches.
        race.budget = min(budget, pilot.evaluations + pilot_budget(m))
        if rates is None:
            reason = "neither derivatives nor differences of f gave coordinate weights"
        else:
            looks = int(_FIRST_LOOKS * race.batches_left())
            for entrant in itertools.islice(_entrants(race, rates, run_limit), looks):
                if race.batches_left() > 0:
                    race.enter(entrant)
            winner = race.finish()
            reason = "no other candidate was clearly better on the pilot run"
            if winner is not race.baseline:
                reason = f"on the pilot run its error was {1 / race.ratio(winner):.3g} times below that of Sobol'"
            reason += f", with weights from {rates.source}"
    tuning = Tuning(
        choice=winner.name,
        reason=f"Chose {winner.name}: {reason}.",
        trials=tuple(_trial(race, entrant, winner) for entrant in race.entrants),
        weights=None if rates is None else rates.slope,
        evaluations=pilot.evaluations,
        seconds=time.perf_counter() - start,
    )
    return Search(winner.rule._replace(tuning=tuning), race.error(winner, handicap=1), tuning)


def _trial(race: Race, entrant: Entrant, winner: Entrant) -> Trial:
    if entrant is race.baseline:
        return Trial(entrant.name, len(entrant.estimates), 1.0, "chosen" * (entrant is winner))
    note = "chosen" if entrant is winner else "limited by node bias" * race.biased(entrant)
    return Trial(entrant.name, len(entrant.estimates), 1 / race.ratio(entrant), note)


def _scales(race: Race) -> list[np.ndarray]:
    """Sobol's error in each output, so that the weights serve all outputs, whatever their units."""
    outputs = race.pilot.integrand.outputs
    parts = np.split(race.rmse(race.baseline), np.cumsum([out.size for out in outputs])[:-1])
    limits = [np.finfo(out.dtype) for out in outputs]
    return [
        np.where(part > limit.tiny, part, 1).reshape(out.shape).astype(limit.dtype)
        for part, out, limit in zip(parts, outputs, limits, strict=True)
    ]


def _entrants(race: Race, rates: sensitivity.Sensitivity, run_limit: float) -> Iterator[Entrant]:
    """Candidates by falling promise. Each is run before the next is made, so p can follow the results."""
    m = race.pilot.m
    models = list(candidates.models(rates)) if m <= design.MAX_M else []
    sorted_net = candidates.sorted_sobol(rates.slope, m)

    def candidate(model: candidates.Model | None, p: int | None) -> Entrant:
        """A design, or Sobol's net if there is no model."""
        nodes = None if p is None else kuperberg_nodes(p)
        rule = Rule(sorted_net, nodes) if model is None else candidates.designed_rule(model, m, nodes)
        name = "sorted Sobol'" if model is None else f"designed ({model.name})"
        return Entrant(name, rule) if p is None else Entrant(f"{name}, p={p}", rule, bias[p])

    def fewest_nodes() -> int | None:
        """The least p whose bias would be negligible even if the nodes halved the best error so far."""
        best = np.min([race.error(entrant) for entrant in race.entrants], axis=0)
        allowed = np.maximum(BIAS_SHARE * best / 2, 2 * race.rounding())
        return next((p for p in bias if np.all(bias[p] <= allowed)), None)

    def with_nodes(model: candidates.Model | None) -> Iterator[Entrant]:
        p = fewest_nodes()
        yield candidate(model, p)
        while p is not None and p + 1 in bias and race.biased(race.entrants[-1]):
            p += 1
            yield candidate(model, p)

    if models:
        yield candidate(models[0], None)
    bias = _node_bias(race, run_limit)
    if models and fewest_nodes():
        yield from with_nodes(models[0])
    for model in models[1:3]:
        yield from with_nodes(model)
    if fewest_nodes():
        yield from with_nodes(None)
    if interlaced := candidates.interlaced_sobol(rates.slope, m):
        yield Entrant("interlaced Sobol'", Rule(interlaced))
    if np.any(np.diff(rates.slope) > 0):
        yield candidate(None, None)
    for model in models[3:]:
        yield from with_nodes(model)
    if fewest_nodes():
        yield from (candidate(model, None) for model in models[1:])


def _node_bias(race: Race, run_limit: float) -> dict[int, np.ndarray]:
    """The bias for each p whose bias both the pilot and the final run can afford to measure on lines."""
    pilot = race.pilot

    def affordable(p: int) -> bool:
        work = count_work(pilot.integrand, pilot.m, p, REPLICATES)
        cheap = bias_evaluations(pilot.integrand.dim, p) <= (race.budget - pilot.evaluations) // 12
        return cheap and work.anchors > 0 and work.evaluations <= run_limit

    top = max(itertools.takewhile(affordable, range(2, MAX_P + 1)), default=0)
    return pilot.node_bias(top) if top else {}
