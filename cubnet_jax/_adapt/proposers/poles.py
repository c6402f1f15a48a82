"""A pole at one point inside the domain, which polar coordinates about it turn into a singular face."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ..._maps.polar import Polar
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import FEW_DIMENSIONS, LINES, SAMPLE_SHARE
from ..survey.particles import combined
from ..survey.poles import LEAST_POWER, find_pole
from ..survey.survey import RENEWAL, Survey
from .base import Brief, Proposer


class Poles(Proposer):
    """Closes in on the survey's pole as far as floats go."""

    share = 0.5
    urgent = True

    def __init__(self) -> None:
        self.granted = 0.0  # to its last attempt; infinite once one has ended

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, granted = survey.problem, survey.budget.left
        if survey.pole is None or survey.plain.pole_on_face or not 1 < problem.dim <= FEW_DIMENSIONS:
            return
        if granted <= RENEWAL * self.granted:
            return
        self.granted = granted
        entry = int(np.nan_to_num(problem.log_sizes(ndtri(survey.pole[None]))).argmax())
        pole = find_pole(problem, survey.pole, LINES * problem.dim, entry, True, 4 * np.finfo(problem.dtype).eps)
        if pole is not None and _is_one_point(problem, ndtri(pole)):
            coordinates = Coordinates((Polar._build(centre=ndtri(pole)),), False, pole_on_face=True)
            candidate = Candidate(survey, coordinates).pilot(min(SAMPLE_SHARE * granted, survey.budget.left / 2))
            survey.audit(coordinates)
            yield candidate
        self.granted = math.inf


def _is_one_point(problem: Problem, z: np.ndarray) -> bool:
    """Whether f grows towards it by the same power from all directions, and by one that is integrable."""
    rays = problem.random.normal(size=(LINES, problem.dim))
    radii = float(np.finfo(problem.dtype).eps) ** np.array([0.35, 0.6])
    far, near = combined(problem.log_sizes((z + radii[:, None, None] * rays).reshape(-1, problem.dim))).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        powers = (near - far) / np.log(radii[0] / radii[1])
    return bool(np.ptp(powers) < LEAST_POWER < powers.mean() < problem.dim)
