"""Parallel lines, or rays from a centre, if nearly all of them cross the edge once."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...._maps.crossing import SCAN, Crossing
from ...._maps.learnt import Map
from ...._maps.polar import END, Polar
from ...._maps.rotation import Rotation
from ...sizes import LINES
from ...survey.clusters import NEGLIGIBLE
from ...survey.level import Level, switches_at

# Each ray is looked at in so many places.
_RADII = 24
# The scan goes on until the logarithm of the density has fallen by half of this.
_DEPTH = 40


class Pencil(NamedTuple):
    """In the first ``rank`` coordinates after a rotation: rays from a ``centre``, or else lines along the first."""

    rotation: Rotation
    rank: int
    centre: np.ndarray | None = None

    @property
    def polar(self) -> Polar | None:
        return None if self.centre is None else Polar._build(centre=self._rotated(self.centre))

    @property
    def maps(self) -> tuple[Map, ...]:
        return tuple(filter(None, (self.rotation, self.polar)))

    def scores(self, z: np.ndarray) -> np.ndarray:
        """The coordinates that its maps take to the points z."""
        return self._rotated(z) if self.polar is None else self.polar.scores(self._rotated(z))

    def log_weights(self, z: np.ndarray) -> np.ndarray:
        centre = np.zeros(self.rank) if self.centre is None else self._rotated(self.centre)
        return -(self._rotated(z) - centre / 2) @ centre

    def along(self, z: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Shape (n, t, dim): on the lines through the points z, where coordinate 0 is t."""
        w, first = self._rotated(z), np.arange(self.rank) == 0
        moved = np.where(first, t[:, None], w[:, None]) if self.polar is None else self.polar.along(w, t)
        return z[:, None] + (moved - w[:, None]) @ self._rotated(np.eye(z.shape[1])).T

    def _rotated(self, z: np.ndarray) -> np.ndarray:
        return self.rotation.rotated(z)[..., : self.rank]


def crossing(level: Level, pencil: Pencil, z: np.ndarray, closed: bool = False) -> Crossing | None:
    """Judged on the lines through points z, of which all must cross if it is ``closed``. It has no nodes yet."""
    low, high = np.quantile(pencil.scores(z)[:, 0], [0.01, 0.99])
    bottom, top = (min(np.sqrt(max(end, 0) ** 2 + _DEPTH), END - 1) for end in (-low, high))
    near = np.linspace(max(low - 1, 0.5 - bottom), min(high + 1, top - 0.5), _RADII - 4)
    t = np.concatenate([[-bottom, (near[0] - bottom) / 2], near, [(near[-1] + top) / 2, top]])
    inside = level.holds(switches_at(level.problem, pencil.along(z[:LINES], t)))
    changes, starts_inside = inside[:, 1:] != inside[:, :-1], bool(inside[:, 0].mean() > 0.5)
    cells = np.where(t[1:] > 0, -np.diff(ndtr(-t)), np.diff(ndtr(t)))
    # As the map will see them: from the inner side to the other, once.
    seen = np.maximum.accumulate(inside != starts_inside, 1) != starts_inside
    wrong = (seen != inside)[:, 1:] @ cells > NEGLIGIBLE * ((inside[:, 1:] | inside[:, :-1]) @ cells)
    if wrong.any() or not (changes.any(1).all() if closed else changes.any()):
        return None
    first, last = np.clip(
        [t[:-1][changes.any(0)][0], t[1:][changes.any(0)][-1]], [0.5 - bottom, 1 - bottom], [top - 1, top - 0.5]
    )
    grid = np.array([-bottom, *np.linspace(first, last, SCAN - 3), (last + top) / 2, top])
    return Crossing._build(signs=level.signs, inner=np.array(starts_inside == level.positive), grid=grid)


def with_nodes(found: Crossing, level: Level, flat: bool, alone: bool) -> Crossing:
    """For an integrand that may be ``flat`` along the rays in the event, and may live there ``alone``."""
    # With the scan and the steps, each of these fills a power of two.
    if not alone:
        steps, within, outside = 10, 24, 24
    elif flat:
        steps, within, outside = 8, 1, 0
    else:
        steps, within, outside = 9, 16, 0
    return found._replace(steps=steps, nodes=(within, outside) if found.inner == level.positive else (outside, within))
