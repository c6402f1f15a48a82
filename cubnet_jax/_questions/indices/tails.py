"""How fast f grows towards the ends of each input, further out than the points of a study go.

If it grows like ``p**-xi`` at the tail probability p, its variance is infinite from xi = 1/2, and its mean from 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._engine.bound.error_budget import Region
from .inputs import Inputs

# Each tail probability is this share of the last.
_STEP = 2.0**-5
# They end at about the least that float32 can hold beside 1.
_PROBABILITIES = 2.0**-8 * _STEP ** np.arange(4)
# Beyond this one, nearly 8 deviations out, no point has been and a polynomial no longer follows a power.
_REMOTE = 2.0**-48
# A rise of fewer rounding units than this is noise.
_NOISE = 64


class InputTails(NamedTuple):
    """Both ends of each input, along axis 0."""

    y: np.ndarray  # (ends, outputs): f at the furthest point
    xi: np.ndarray  # (ends, outputs); 0 where f does not grow like a power

    def regions(self, mean: np.ndarray, worst: np.ndarray, points: int, power: int) -> list[Region]:
        """What so many points may miss of the mean of ``(f - mean)**power``, if they saw the ``worst`` term.

        That is a point like the worst, with all of a tail beyond it; and the remote tail, which the polynomial lacks.
        """
        remote = abs(self.y - mean) * (_PROBABILITIES[-1] / _REMOTE) ** self.xi
        return [
            Region(_with_tail(worst, power * self.xi.max(0)), 1 / points),
            Region(np.where(self.xi > 0, _with_tail(remote**power, power * self.xi), 0).sum(0), _REMOTE),
        ]


def input_tails(
    model: Callable[[np.ndarray], np.ndarray], inputs: Inputs, anchor: np.ndarray, eps: np.ndarray
) -> InputTails:
    """Along the axes through ``anchor``, a point of the cube.

    The rises of a power from one probability to the next grow by ``_STEP**-xi``, whatever is added to it. The least of
    their growths counts, so that a jump, which is one rise alone, does not.
    """
    dim, ends, count = len(anchor), np.stack([_PROBABILITIES, 1 - _PROBABILITIES]), len(_PROBABILITIES)
    u = np.where(np.eye(dim, dtype=bool)[:, None, None], ends[..., None], anchor).reshape(-1, dim)
    y = model(np.where(inputs.normal, special.ndtri(u), u)).reshape(2 * dim, count, -1)
    rises = np.diff(y, axis=1)
    clear = (abs(rises[:, 1:]) > _NOISE * eps * abs(y[:, 2:])).all(1)
    growth = abs(rises[:, 1:] / rises[:, :-1]).min(1)
    steady = clear & ((rises >= 0).all(1) | (rises <= 0).all(1)) & (growth > 1)
    return InputTails(y[:, -1], np.log(np.where(steady, growth, 1)) / -np.log(_STEP))


def _with_tail(height: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The mean of what exceeds a height, in a tail that grows like ``p**-xi``."""
    return np.where(xi < 1, height / (1 - xi), np.inf)
