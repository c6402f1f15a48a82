"""What the loop needs of a finder."""

import math
from collections.abc import Iterator

from ..candidate import Candidate
from ..race import Race


class Finder:
    """Knows one kind of structure, and keeps what it learns of it from one round to the next."""

    share: float  # of what is left of a round
    # Whether what it finds can show a bound to be false. It is then heard before any run, and where evaluations are
    # cheap its share is of the whole budget.
    audits = False
    # Whether it learns a change of variables, whose price does not depend on the size of the rule.
    learns_maps = False

    def __init__(self, race: Race) -> None:
        self.race, self.problem, self.budget = race, race.problem, race.problem.budget

    def advance(self) -> float:
        """Evaluations that it may take whatever its share."""
        return 0

    def propose(self) -> Iterator[Candidate]:
        """Candidates, within ``budget.left`` evaluations; spending more just ends its turn.

        Each has had its trial when the next is asked for. One that is in the race already gets a new trial.
        """
        raise NotImplementedError


class Baseline(Finder):
    """Plain Sobol', which is always in the race, and the same under each map.

    Their rates differ, so they are tried again as the trials grow: the less often, the further they lag.
    """

    share, audits = 1.0, True

    def propose(self) -> Iterator[Candidate]:
        race = self.race
        if not race.started:
            yield race.baseline
        ratios = race.ratios()
        for one, ratio in ratios.items():
            age = race.m - one.sample.m
            if one.stands_for_coordinates and age > max(math.log2(ratio / min(ratios.values())) / 2 - 1, 0):
                yield one
