"""The few directions along which an integrand in normal coordinates varies most."""

from collections.abc import Iterator

import numpy as np

from ..._maps.polar import Polar
from ..._maps.rotation import Rotation
from ..candidate import Candidate
from ..coordinates import Coordinates, Rotated
from ..survey.slopes import Slopes
from ..survey.survey import Survey
from .base import Brief, Proposer

# f is isotropic if this share of its gradients is radial.
_RADIAL = 0.9


class Directions(Proposer):
    """A rotation onto the principal gradients; or polar coordinates, in which an isotropic f depends on the first."""

    share = 1 / 4

    def __init__(self) -> None:
        self.used: dict[Coordinates, Slopes] = {}
        self.polar: Candidate | None = None

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, plain = survey.problem, survey.plain
        for base in brief.bases:
            if not problem.sampler(base.maps).gaussian:
                continue
            slopes = survey.slopes(base, 0.75 * survey.budget.left, brief.scales)
            if slopes is None or slopes.gradients is None or slopes is self.used.get(base):
                continue
            self.used[base] = slopes
            gradients, fixed = slopes.gradients, sum(one.shifts for one in base.maps)
            # In fewer dimensions radial gradients may be chance, and a sparse grid does as well.
            if base is plain and self.polar is None and problem.dim > 3 and gradients.radial > _RADIAL:
                survey.findings.append("f depends mostly on the distance from the origin")
                polar = Polar._build(centre=np.zeros(problem.dim))
                self.polar = Candidate(survey, Coordinates((polar,), plain.smooth, parent=plain))
            if base.smooth and problem.dim > 1 + fixed:
                rotation = Rotation.onto(gradients.directions(fixed))
                base.rotated = Rotated(rotation, gradients.rates(rotation.rotated))
                yield Candidate(survey, base, "Sobol', rotated", (rotation,))
        if self.polar is not None and not self.polar.tried:
            yield self.polar
