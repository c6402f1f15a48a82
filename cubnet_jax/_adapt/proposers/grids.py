"""Smoothness, which a polynomial on a sparse grid turns into a small remainder."""

from collections.abc import Iterator

import numpy as np

from ..candidate import Candidate, ratio
from ..design.remainder import OnSparseGrid
from ..sizes import OVERHEAD
from ..survey.survey import Survey
from .base import Brief, Proposer

# A grid may be slow to start, so whatever it promises it grows to so many terms, if the run is far larger.
_YOUNG = 512


class SparseGrids(Proposer):
    """Grows a grid in each set of coordinates that has been among the best, rotated and not."""

    advance = _YOUNG

    def __init__(self) -> None:
        self.grids: dict[tuple[object, ...], OnSparseGrid] = {}

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        target, grids = brief.target, []
        earlier = [grid.coordinates for grid in self.grids.values()]
        for base in filter(lambda one: one.takes_nodes, dict.fromkeys(brief.bases + earlier)):
            for maps in [()] if base.rotated is None else [(base.rotated.rotation,), ()]:
                if (name := (base, *maps)) not in self.grids:
                    self.grids[name] = OnSparseGrid(survey, base, maps, target.reused)
                grids.append(self.grids[name])
        best = brief.leader.forecast(target)
        lags = {grid: ratio(grid.forecast(target), best) if grid.tried else 0 for grid in grids}
        # The best so far takes most, and one that lags far behind the leader little.
        for grid in sorted(grids, key=lags.__getitem__):
            share = (0.7 if len(grids) > 1 else 1) / np.clip(lags[grid] / 3, 1, 4)
            young = min(OVERHEAD / 2 * target.evaluations / grid.cost, _YOUNG)
            if grid.grow(target, int(share * survey.budget.left), int(young)):
                yield grid
        # A small grid often promises more than it keeps, and one on an earlier rotation has no more to offer.
        for old in self.grids.values():
            newer = (one for one in grids if one.coordinates is old.coordinates and one.maps != one.coordinates.maps)
            old.outgrown = old not in grids and any(len(one.grid) > len(old.grid) for one in newer)
