"""An f that depends mostly on the length of a normal vector."""

from collections.abc import Iterator

import numpy as np

from ..._maps.polar import Polar
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..survey.survey import Survey
from .base import Brief, Proposer

# This share of the gradients must be radial.
_RADIAL = 0.9
# In fewer dimensions that may be chance, and a sparse grid does as well.
_LEAST_DIM = 4


class Isotropy(Proposer):
    """Reads the gradients that the survey has already. In polar coordinates f is a function of the first."""

    def __init__(self) -> None:
        self.done = False

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        plain, dim = survey.plain, survey.problem.dim
        if self.done or dim < _LEAST_DIM or not survey.problem.traits.gaussian:
            return
        slopes = survey.slopes(plain, 0, brief.scales)
        if slopes is not None and slopes.gradients is not None and slopes.gradients.radial > _RADIAL:
            survey.findings.append("f depends mostly on the distance from the origin")
            yield Candidate(survey, Coordinates((Polar._build(centre=np.zeros(dim)),), plain.takes_nodes, parent=plain))
            self.done = True
