"""Smoothness, which a polynomial on a sparse grid turns into a small remainder."""

from collections.abc import Iterator

import numpy as np

from ..candidate import Candidate
from ..design.remainder import YOUNG, Remainder
from ..race import Race
from .base import Finder

# A grid may be slow to start, so it grows to this share of a run whatever it promises: up to `YOUNG` terms, or so many
# times more while it keeps up with the leader. In the last round it may take the third number of the run.
_YOUNG_SHARE, _KEEPING_UP, _ADVANCE = 1 / 16, 8, 0.4


class Smoothness(Finder):
    """Grows a grid in each promising set of coordinates, rotated and not."""

    share = 0.7

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.grids: dict[tuple[object, ...], Remainder] = {}

    def allowance(self, left: int) -> float:
        """Where a small run is the last, a grid would else be judged before it has any shape."""
        return max(self.share * left, self.race.is_last_round * min(_ADVANCE * self.race.target.evaluations, YOUNG))

    def propose(self) -> Iterator[Candidate]:
        grids, ratios = [], self.race.ratios()
        known = [grid.coordinates for grid in self.grids.values() if grid.converges]
        for coordinates in filter(lambda one: one.smooth, dict.fromkeys(self.race.promising() + known)):
            rotation = coordinates.gradients and coordinates.gradients.rotation
            for maps in [()] if rotation is None else [(rotation,), ()]:
                if (name := (coordinates, *maps)) not in self.grids:
                    self.grids[name] = Remainder(self.problem, coordinates, maps, self.race.target.m is not None)
                grids.append(self.grids[name])
        # The best so far takes most, and one that lags far behind the leader little.
        for grid in sorted(grids, key=lambda one: ratios.get(one, 0)):
            lag = np.clip(ratios.get(grid, 0) / min(ratios.values()) / 3, 1, 4 if grid.converges else np.inf)
            young = min(
                _YOUNG_SHARE * self.race.target.evaluations / grid.cost, YOUNG * (1 if lag > 3 else _KEEPING_UP)
            )
            if grid.grow(self.race.target, int(self.budget.left * (0.7 if len(grids) > 1 else 1) / lag), int(young)):
                yield grid
