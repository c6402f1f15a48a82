"""What the loop needs of a finder."""

import math
from collections.abc import Iterator

from ..candidate import Candidate
from ..coordinates import Coordinates
from ..race import Race

# A costly f has no reserve, unless it is a logarithm or a likelihood, which is nearly always a peak.
RESERVE, _COSTLY_RESERVE = 2**21, 2**15


class Finder:
    """Knows one kind of structure, and keeps what it learns of it from one round to the next."""

    share: float  # of what is left of a round
    advance = 0.0  # evaluations that it may take from the last run of `quad`, up to a third of that
    audits = False  # whether it can show a bound or a forecast to be false, and so is heard before any run
    done = False  # for those that have one turn

    def __init__(self, race: Race) -> None:
        self.race, self.problem, self.budget = race, race.problem, race.problem.budget

    def allowance(self, left: int) -> float:
        """The evaluations for its turn, when the round has so many left."""
        return max(self.share * left, self.race.is_last_round * min(self.advance, self.budget.left / 3))

    def propose(self) -> Iterator[Candidate]:
        """Candidates, within ``budget.left`` evaluations; spending more just ends its turn.

        Each has had its trial when the next is asked for. One that is in the race already gets a new trial.
        """
        raise NotImplementedError


class MapFinder(Finder):
    """Learns a change of variables, whose price does not depend on the size of the rule.

    So where no later round would make up for a small one, its share is of a reserve.
    """

    def allowance(self, left: int) -> float:
        reserve = _COSTLY_RESERVE * self.problem.traits.scaled if self.problem.costly else RESERVE
        urgent = self.audits or self.race.target.m is not None
        return max(super().allowance(left), urgent * self.share * min(self.budget.left, reserve))

    def piloted(self, coordinates: Coordinates, evaluations: float) -> Candidate:
        """Sobol' in new coordinates, after a run of about this size that tests their tails."""
        candidate = Candidate(self.problem, coordinates)
        candidate.record(*candidate.pilot(evaluations))
        return candidate


class Ideas(Finder):
    """Makes what other finders have put off, once it is wanted and a round can afford it."""

    share, advance, audits = 0.9, math.inf, True  # what seems good enough for so large a run often is not

    def propose(self) -> Iterator[Candidate]:
        for idea in list(self.race.ideas):
            if self.race.started and idea.price <= self.budget.left and idea.wanted():
                candidate = idea.make()
                self.race.ideas.remove(idea)
                yield candidate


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
            if one.stands_for_coordinates and race.m - one.sample.m > max(
                math.log2(ratio / min(ratios.values())) / 2, 1
            ):
                yield one
