"""Axes along which f only steps, as it does for a discrete input."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from ..._maps.strata import Strata
from ..._tracing import layout
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import LINES
from ..survey.survey import Survey
from .base import Brief, Proposer

# In more dimensions the scans cost too much, and few of the axes could be summed over.
_MOST_DIM = 16
# Each point of the net is placed in at most so many boxes.
_MOST_BOXES = 256
# Two lines along each axis are scanned at so many points, after a short scan that most axes fail.
_SCAN = 512
# Where there are too many boxes, breaks are given up that have less than this beyond them; then whole axes.
_SLIGHT = 1e-9


class Atoms(Proposer):
    """Has one turn, if the trace shows a table or a rounding. The steps must lie alike on both lines."""

    advance = math.inf

    def __init__(self) -> None:
        self.done = False

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem = survey.problem
        if self.done or not problem.traits.may_jump or problem.dim > _MOST_DIM or survey.budget.left < 8 * _SCAN:
            return
        if not layout(problem.integrand.traced).elusive:
            return
        bases = problem.random.normal(size=(2, problem.dim))
        found = {j: breaks for j in range(problem.dim) if len(breaks := _breaks(problem, bases, j))}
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


def _breaks(problem: Problem, bases: np.ndarray, axis: int) -> np.ndarray:
    """The scores at which f steps along an axis, or none if it does anything else."""
    limits = np.finfo(problem.dtype)

    def at(t: np.ndarray, lines: np.ndarray = bases) -> np.ndarray:
        z = np.where(np.arange(problem.dim) == axis, t[:, None], lines[:, None]).reshape(-1, problem.dim)
        values = problem.values(z if problem.traits.gaussian else ndtr(z).clip(limits.epsneg, 1 - limits.epsneg))
        return values.reshape(len(lines), len(t), -1)

    def changes(t: np.ndarray) -> np.ndarray:
        values = at(t)
        return np.any(values[:, 1:] != values[:, :-1], axis=2)

    reach = 8.0 if limits.bits == 64 else 5.0
    for t in np.linspace(-1, 1, LINES), np.linspace(-reach, reach, _SCAN):
        first, second = changes(t)
        # f must stay level between a quarter of the points.
        if first.mean() > 0.75 or np.any((first != second) & (abs(t[1:]) < reach / 2)):
            return np.zeros(0)
    low, high = t[:-1][first], t[1:][first]
    if not 0 < len(low) < _MOST_BOXES:
        return np.zeros(0)
    level = at(low, bases[:1])[0]
    for _ in range(limits.nmant - 4):
        middle = (low + high) / 2
        same = np.all(at(middle, bases[:1])[0] == level, axis=1)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    shared = changes(np.column_stack([low, high]).ravel())[1, ::2] | (abs(high) > reach / 2)
    return high if shared.all() else np.zeros(0)
