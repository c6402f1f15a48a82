"""An edge that encloses a region, which parallel lines would graze."""

from collections.abc import Iterator

import numpy as np

from ...._maps.cut import Cut
from ...._maps.rotation import Rotation
from ...budget import power_of_two
from ...candidate import Candidate
from ...coordinates import Coordinates
from ..base import MapFinder
from . import aiming
from .level import has_level, readings, switches_at
from .population import hits_at

# In more dimensions lines seldom graze, and rays gain little on them.
_MOST_DIM = 8
# Points that find the region, of which the second number must lie in it; and the evaluations that it needs to start.
_POINTS, _LEAST_INSIDE, _LEAST = 2048, 8, 2**12
# Within a closed edge, the mean variance of the normal coordinates is below this.
_CONFINED = 0.9


class ClosedEdges(MapFinder):
    """Has one turn, after a cut has been found. Rays from the middle of the region then cross its edge squarely."""

    share, advance = 0.9, 4 * _LEAST

    def propose(self) -> Iterator[Candidate]:
        problem, others = self.problem, [one.coordinates for one in self.race.candidates]
        cut = any(isinstance(each, Cut) for one in others for each in one.maps)
        if self.done or not cut or any(one.aimed for one in others) or self.budget.left < _LEAST:
            return
        self.done = True
        if not 1 < problem.dim <= _MOST_DIM or not has_level(problem):
            return
        z = problem.random.normal(size=(min(_POINTS, power_of_two(self.budget.left / 8)), problem.dim))
        hits, values = hits_at(problem, z), switches_at(problem, z)
        level = readings(problem, values, hits)[0]
        event = level.holds(values)
        for region in z[event], z[~event]:
            if len(region) < _LEAST_INSIDE or np.cov(region.T).trace() > _CONFINED * problem.dim:
                continue
            pencil = aiming.Pencil(Rotation.onto(np.eye(problem.dim, 1)), problem.dim, region.mean(0))
            if (crossing := aiming.crossing(level, pencil, region, closed=True)) is None:
                continue
            self.race.findings.append("f jumps at a closed edge")
            maps = (*pencil.maps[1:], aiming.with_nodes(crossing, level, False, not hits[~event].any()))
            yield self.piloted(Coordinates(maps, False, self.race.plain.short_of_edges()), self.budget.left / 2)
            return
