"""What a run evaluates: its replicates, and all else that its bound needs."""

from typing import Any, Protocol

import numpy as np

from ..bound.evidence import Evidence
from ..bound.lines import Lines
from ..control import evidence_of
from ..edges.jumps import Jumps
from ..integrand import Integrand
from ..product import product_evidence
from ..rule import Rule
from ..sums.listed import Listed
from ..sums.moments import Moments
from ..work import Work


class Evaluator(Protocol):
    """One run of a rule, with one key. Of ``random.split(key, replicates + 1)`` the last serves the bound.

    ``shifts`` are the logarithms of the units of a scaled integrand, and else an empty list.
    """

    base: Integrand
    rule: Rule
    work: Work

    @property
    def last_key(self) -> Any:
        """The key that serves the bound, or its data."""

    def replicates(self) -> list[Moments]:
        """Of f under the rule; with a surrogate, of `control.remainders`; with a grid, of `product.beside_grid`."""

    def summed(self, points: Listed, differentiable: bool) -> list[Moments]:
        """Of f under the rule's maps. The means are weighted sums."""

    def stray_edges(self) -> Any:
        """From `has_stray_edges`."""

    def plain_replicates(self, m: int) -> list[Moments]:
        """Of f under `plain_rule`, with ``2**m`` points."""

    def lines(self, shifts: list[Any]) -> list[Lines]:
        """The bias of the nodes, along lines."""

    def jumps(self, shifts: list[Any]) -> Jumps:
        """From `jump_heights`."""


def collect(evaluator: Evaluator) -> Evidence:
    rule, work = evaluator.rule, evaluator.work
    moments = evaluator.replicates()
    if rule.grid is not None:
        key, stray = evaluator.last_key, evaluator.stray_edges()
        with np.errstate(all="ignore"):
            evidence = product_evidence(evaluator.base, rule.grid, moments, work.points, evaluator.summed, key, stray)
    elif rule.surrogate is not None:
        evidence = evidence_of(moments, evaluator.base.traits, rule.maps)
    else:
        evidence = Evidence(moments)
    return evidence._replace(
        plain=None if work.plain is None else evaluator.plain_replicates(work.plain),
        lines=evaluator.lines(evidence.shifts) if work.lines else evidence.lines,
        jumps=evaluator.jumps(evidence.shifts) if work.jumps else None,
    )
