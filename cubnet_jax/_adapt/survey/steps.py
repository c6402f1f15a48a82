"""Axes along which f only steps, as it does for a discrete input."""

import numpy as np
from scipy.special import ndtr

from ..._tracing import layout
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import LINES

# In more dimensions the scans cost too much, and few of the axes could be summed over.
_MOST_DIM = 16
# Two lines along each axis are scanned at so many points, after a short scan that most axes fail.
_SCAN = 512
# A scan of that size cannot tell more steps apart.
_MOST_STEPS = _SCAN // 2


def find_steps(problem: Problem, plain: Coordinates) -> dict[int, np.ndarray] | None:
    """For each such axis, the normal scores of its breaks. ``None`` if the turn cannot yet afford the search.

    It is made once, if the trace shows a table or a rounding. The steps must lie alike on two lines.
    """
    if plain.steps is None:
        if not problem.traits.may_jump or problem.dim > _MOST_DIM or not layout(problem.integrand.traced).elusive:
            plain.steps = {}
        elif problem.budget.left >= 8 * _SCAN:
            bases = problem.random.normal(size=(2, problem.dim))
            plain.steps = {j: breaks for j in range(problem.dim) if len(breaks := _breaks(problem, bases, j))}
    return plain.steps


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
    if not 0 < len(low) < _MOST_STEPS:
        return np.zeros(0)
    level = at(low, bases[:1])[0]
    for _ in range(limits.nmant - 4):
        middle = (low + high) / 2
        same = np.all(at(middle, bases[:1])[0] == level, axis=1)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    shared = changes(np.column_stack([low, high]).ravel())[1, ::2] | (abs(high) > reach / 2)
    return high if shared.all() else np.zeros(0)
