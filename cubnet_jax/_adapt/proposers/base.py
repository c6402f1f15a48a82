"""What a proposer is given, and what it gives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..candidate import Candidate
from ..coordinates import Coordinates
from ..survey.survey import Survey
from ..target import Target


class Brief(NamedTuple):
    """What is wanted, and how things stand when a proposer's turn begins."""

    target: Target
    m: int  # trials have 2**m evaluations
    last: bool  # whether no round will follow
    leader: Candidate  # the one to beat
    bases: list[Coordinates]  # the best to build on
    scales: np.ndarray  # an error in each entry, by which outputs are compared whatever their units


class Proposer:
    """Knows one kind of rule. An instance serves one call, and keeps on itself what its next turn can use."""

    share = 0.7  # of what is left of a round
    advance = 0.0  # evaluations that it may take from the last run, when that is more than its share
    urgent = False  # whether it waits neither for a large round nor for need, as a cure for the survey's findings

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        """Candidates, within ``survey.budget.left`` evaluations; spending more just ends its turn.

        Each has had its trial when the next is asked for. One that was proposed before gets a new trial.
        """
        raise NotImplementedError
