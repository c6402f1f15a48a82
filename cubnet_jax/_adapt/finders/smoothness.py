"""Smoothness, which a polynomial on a sparse grid turns into a small remainder."""

from collections.abc import Iterator

import numpy as np

from ..candidate import Candidate
from ..design.remainder import Remainder
from ..race import Race
from .base import Finder

# A grid may be slow to start, so whatever it promises it grows to so many terms, or to this share of a run.
_YOUNG, _YOUNG_SHARE = 512, 1 / 16


class Smoothness(Finder):
    """Grows a grid in each set of coordinates that has been promising, rotated and not."""

    share, advance = 0.7, _YOUNG

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.grids: dict[tuple[object, ...], Remainder] = {}

    def propose(self) -> Iterator[Candidate]:
        grids, ratios, target = [], self.race.ratios(), self.race.target
        known = [grid.coordinates for grid in self.grids.values()]
        for coordinates in filter(lambda one: one.smooth, dict.fromkeys(self.race.promising() + known)):
            rotation = coordinates.gradients and coordinates.gradients.rotation
            for maps in [()] if rotation is None else [(rotation,), ()]:
                if (name := (coordinates, *maps)) not in self.grids:
                    self.grids[name] = Remainder(self.problem, coordinates, maps, target.m is not None)
                grids.append(self.grids[name])
        # The best so far takes most, and one that lags far behind the leader little.
        for grid in sorted(grids, key=lambda one: ratios.get(one, 0)):
            share = (0.7 if len(grids) > 1 else 1) / np.clip(ratios.get(grid, 0) / min(ratios.values()) / 3, 1, 4)
            young = min(_YOUNG_SHARE * target.evaluations / grid.cost, _YOUNG)
            if grid.grow(target, int(share * self.budget.left), int(young)):
                yield grid
