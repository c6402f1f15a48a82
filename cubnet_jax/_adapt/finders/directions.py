"""The few directions along which an integrand in normal coordinates varies most."""

from collections.abc import Iterator

from ..candidate import Candidate
from ..design import gradients
from .base import Finder

# Directions are measured anew, and what was built on them is begun again, for this many times the gradients.
_RENEWAL = 8


class Directions(Finder):
    """Leaves the gradients and their rotation with the coordinates, for the later finders to build on."""

    share = 1 / 4

    def propose(self) -> Iterator[Candidate]:
        for coordinates in self.race.promising():
            if not self.problem.sampler(coordinates.maps).gaussian:
                continue
            count = gradients.affordable(self.problem, coordinates.maps, self.budget.left * 3 // 4)
            known = 0 if coordinates.gradients is None else len(coordinates.gradients.first)
            if count > _RENEWAL * known:
                found = gradients.measure(self.problem, coordinates.maps, self.race.scales(), count, coordinates.smooth)
                coordinates.gradients = found or coordinates.gradients
                if found is not None and found.rotation is not None:
                    yield Candidate(self.problem, coordinates, "Sobol', rotated", (found.rotation,))
