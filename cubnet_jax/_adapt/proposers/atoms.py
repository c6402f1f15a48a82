"""Discrete inputs beside inputs that are too many or too rough for a product rule."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ..._maps.strata import Strata
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..survey.steps import find_steps
from ..survey.survey import Survey
from .base import Brief, Proposer

# Each point of the net is placed in at most so many boxes.
_MOST_BOXES = 256
# Where there are too many boxes, breaks are given up that have less than this beyond them; then whole axes.
_SLIGHT = 1e-9


class Atoms(Proposer):
    """Sums each point of a net over the steps."""

    advance = math.inf

    def __init__(self) -> None:
        self.done = False

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        if self.done or (found := find_steps(survey.problem, survey.plain)) is None:
            return
        self.done = True
        if math.prod(len(breaks) + 1 for breaks in found.values()) > _MOST_BOXES:
            found = {j: breaks[ndtr(-abs(breaks)) > _SLIGHT] for j, breaks in found.items()}
        axes = sorted((j for j in found if len(found[j])), key=lambda j: len(found[j]))
        counts = [len(found[j]) + 1 for j in axes]
        if kept := int(np.sum(np.cumprod(counts, dtype=float) <= _MOST_BOXES)):
            breaks = np.concatenate([found[j] for j in axes[:kept]])
            strata = Strata._build(breaks=breaks, axes=tuple(axes[:kept]), counts=tuple(counts[:kept]))
            survey.findings.append(f"f only steps along {len(axes)} of its axes")
            yield Candidate(survey, Coordinates((strata,), False, parent=survey.plain))
