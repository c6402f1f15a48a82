"""What a run evaluates: its replicates, and all else that its bound needs."""

from typing import Any, Protocol

from ..bound.evidence import Evidence
from ..bound.lines import Lines
from ..control import evidence_of
from ..edges.jumps import Jumps
from ..integrand import Integrand
from ..rule import Rule
from ..sums.moments import Moments
from ..work import Work


class Evaluator(Protocol):
    """One run of a rule, with one key. Of ``random.split(key, replicates + 1)`` the last serves the bound.

    ``shifts`` are the logarithms of the units of a scaled integrand, and else an empty list.
    """

    base: Integrand
    rule: Rule
    work: Work

    def replicates(self) -> list[Moments]:
        """Of f under the rule; if it has a surrogate, of `control.remainders`."""

    def plain_replicates(self, m: int) -> list[Moments]:
        """Of f under `plain_rule`, with ``2**m`` points."""

    def lines(self, shifts: list[Any]) -> list[Lines]:
        """The bias of the nodes, along lines."""

    def jumps(self, shifts: list[Any]) -> Jumps:
        """From `jump_heights`."""


def collect(evaluator: Evaluator) -> Evidence:
    rule, work = evaluator.rule, evaluator.work
    moments = evaluator.replicates()
    evidence = Evidence(moments) if rule.surrogate is None else evidence_of(moments, evaluator.base.traits, rule.maps)
    return evidence._replace(
        plain=None if work.plain is None else evaluator.plain_replicates(work.plain),
        lines=evaluator.lines(evidence.shifts) if work.lines else None,
        jumps=evaluator.jumps(evidence.shifts) if work.jumps else None,
    )
