"""An f that depends mostly on the length of a normal vector."""

from collections.abc import Iterator

import numpy as np

from ...._maps.polar import Polar
from ...candidate import Candidate
from ...coordinates import Coordinates
from ..base import MapFinder

# This share of the gradients must be radial. In fewer dimensions that may be chance, and a sparse grid does as well.
_RADIAL, _LEAST_DIM = 0.9, 4


class Isotropy(MapFinder):
    """Reads the gradients that have been measured already. In polar coordinates f is a function of the first."""

    share = 0.5
    polar: Candidate | None = None

    def propose(self) -> Iterator[Candidate]:
        plain, dim = self.race.plain, self.problem.dim
        if self.polar is None and dim >= _LEAST_DIM and plain.gradients and plain.gradients.radial > _RADIAL:
            self.race.findings.append("f depends mostly on the distance from the origin")
            maps = (Polar._build(centre=np.zeros(dim)),)
            self.polar = Candidate(self.problem, Coordinates(maps, plain.smooth, plain.rare))
        if self.polar is not None and self.polar not in self.race.candidates:
            yield self.polar
