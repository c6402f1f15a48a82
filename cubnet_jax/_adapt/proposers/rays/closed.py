"""An edge that encloses a region, which parallel lines would graze."""

from collections.abc import Iterator

import numpy as np

from ...._engine.budget import power_of_two
from ...._maps.rotation import Rotation
from ...candidate import Candidate
from ...coordinates import Coordinates
from ...sizes import FEW_DIMENSIONS, FEW_POINTS, LEAST_SEARCH, MANY_POINTS, OVERHEAD
from ...survey.events import hits_at
from ...survey.level import has_comparisons, readings, switches_at
from ...survey.survey import Survey
from ..base import Brief, Proposer
from . import aiming

# Within a closed edge, the mean variance of the normal coordinates is below this.
_CONFINED = 0.9


class ClosedEdges(Proposer):
    """Has one turn, once lines across an edge have been tried. Rays from the middle of the region cross it squarely."""

    advance = 2 * LEAST_SEARCH

    def __init__(self) -> None:
        self.done = False

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, budget = survey.problem, survey.budget
        along_lines = any(each.shifts for one in survey.sampled for each in one.maps)
        if self.done or not along_lines or survey.event is not None or budget.left < LEAST_SEARCH / 2:
            return
        self.done = True
        # In more dimensions lines seldom graze, and rays gain little on them.
        if not 1 < problem.dim <= FEW_DIMENSIONS or not has_comparisons(problem):
            return
        z = problem.random.normal(size=(power_of_two(min(OVERHEAD * budget.left, 2 * MANY_POINTS)), problem.dim))
        hits, values = hits_at(problem, z), switches_at(problem, z)
        level = readings(problem, values, hits)[0]
        event = level.holds(values)
        for region in z[event], z[~event]:
            if len(region) < FEW_POINTS / 2 or np.cov(region.T).trace() > _CONFINED * problem.dim:
                continue
            pencil = aiming.Pencil(Rotation.onto(np.eye(problem.dim, 1)), problem.dim, region.mean(0))
            if (crossing := aiming.crossing(level, pencil, region, closed=True)) is None:
                continue
            survey.findings.append("f jumps at a closed edge")
            maps = (*pencil.maps[1:], aiming.with_nodes(crossing, level, False, not hits[~event].any()))
            yield Candidate(survey, Coordinates(maps, False, parent=survey.plain)).pilot(OVERHEAD * budget.left)
            return
