"""The few directions along which an integrand in normal coordinates varies most."""

from collections.abc import Iterator

from ..._maps.rotation import Rotation
from ..candidate import Candidate
from ..coordinates import Coordinates, Rotated
from ..survey.slopes import Slopes
from ..survey.survey import Survey
from .base import Brief, Proposer


class Directions(Proposer):
    """A rotation onto the principal gradients. It stays with its coordinates, for grids and nets to be built on."""

    share = 1 / 4

    def __init__(self) -> None:
        self.used: dict[Coordinates, Slopes] = {}

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem = survey.problem
        for base in brief.bases:
            if not problem.sampler(base.maps).gaussian:
                continue
            slopes = survey.slopes(base, 0.75 * survey.budget.left, brief.scales)
            if slopes is None or slopes.gradients is None or slopes is self.used.get(base):
                continue
            self.used[base] = slopes
            gradients, fixed = slopes.gradients, sum(one.shifts for one in base.maps)
            if base.takes_nodes and problem.dim > 1 + fixed:
                rotation = Rotation.onto(gradients.directions(fixed))
                base.rotated = Rotated(rotation, gradients.rates(rotation.rotated))
                yield Candidate(survey, base, "Sobol', rotated", (rotation,))
