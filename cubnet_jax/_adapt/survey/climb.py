"""Finding peaks that no point hits, by climbing the logarithms of f's terms in normal coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..sizes import WIDEST
from .mixtures import Component

# From points (n, dim) to the logarithm of a term's density there, (n,), and its gradient, (n, dim).
Slope = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# A climb takes at most so many steps, which a curved ridge may need.
_STEPS = 200
# It remembers so many of them for its model of the curvature.
_MEMORY = 8
# It ends when that model promises less than this gain in the logarithm.
_GAIN = 1e-3
# Widths are found from this one, in units of the measure's own.
_FIRST_WIDTH = 1e-2


class Peak(NamedTuple):
    """A normal fit in normal coordinates."""

    shape: Component
    log_mass: float


@dataclass
class _Climbers:
    """Limited-memory BFGS from many starts at once, each with its own step."""

    z: np.ndarray
    height: np.ndarray
    gradient: np.ndarray
    length: np.ndarray  # the share of the full step that is tried next
    moves: np.ndarray  # (memory, n, dim), the newest first
    turns: np.ndarray  # the falls of the gradient over those moves

    def direction(self) -> np.ndarray:
        curvature = (self.moves * self.turns).sum(-1)
        inverse, q, parts = 1 / np.where(curvature > 0, curvature, np.inf), self.gradient.copy(), []
        for move, turn, rho in zip(self.moves, self.turns, inverse, strict=True):
            parts.append(rho * (move * q).sum(-1))
            q -= parts[-1][:, None] * turn
        steep = np.maximum(np.linalg.norm(self.gradient, axis=-1), 1)
        q *= np.where(curvature[0] > 0, curvature[0] / (self.turns[0] ** 2).sum(-1), 0.5 / steep)[:, None]
        for move, turn, rho, part in zip(self.moves[::-1], self.turns[::-1], inverse[::-1], parts[::-1], strict=True):
            q += (part - rho * (turn * q).sum(-1))[:, None] * move
        return np.nan_to_num(q / np.maximum(np.linalg.norm(q, axis=-1, keepdims=True), 1))

    def advance(self, move: np.ndarray, height: np.ndarray, gradient: np.ndarray) -> None:
        """Take the moves that rose, and shorten the others."""
        rose = (height > self.height) & np.isfinite(height) & np.isfinite(gradient).all(-1)
        turn = self.gradient - gradient
        concave = rose & ((move * turn).sum(-1) > 0)
        for history, newest in ((self.moves, move), (self.turns, turn)):
            history[:, concave] = np.concatenate([newest[None, concave], history[:-1, concave]])
            history[:, rose & ~concave] = 0
        self.z[rose], self.height[rose], self.gradient[rose] = (self.z + move)[rose], height[rose], gradient[rose]
        self.length = np.where(rose, np.minimum(3 * self.length, 1), self.length / 4)


def climb(slope: Slope, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest points reached, and the heights there."""
    with np.errstate(all="ignore"):
        height, gradient = slope(starts)
        empty = np.zeros((2, _MEMORY, *starts.shape))
        height = np.where(np.isfinite(height), height, -np.inf)
        state = _Climbers(starts.copy(), height, np.nan_to_num(gradient), np.ones(len(starts)), *empty)
        for _ in range(_STEPS):
            move = state.length[:, None] * state.direction()
            if not np.any((move * state.gradient).sum(-1) > _GAIN * state.length**0.5):
                break
            state.advance(move, *slope(state.z + move))
    return state.z, state.height


def fit(slope: Slope, mode: np.ndarray, height: float) -> Peak:
    """Laplace's fit, with the Hessian taken from gradients one width either side, so that a flat top does no harm."""
    dim = len(mode)
    mean, factor = mode, _FIRST_WIDTH * np.eye(dim)
    for _ in range(10):
        with np.errstate(all="ignore"):
            heights, gradients = slope(mean + np.concatenate([factor.T, -factor.T]))
            sound = (np.isfinite(heights) & np.isfinite(gradients).all(-1)).reshape(2, dim, 1)
            ahead, behind = np.where(sound, (gradients @ factor).reshape(2, dim, dim), 0)
        # Where the peak ends within a width, it is taken to be that wide.
        hessian = np.where(sound.all(0), (behind - ahead) / 2, np.eye(dim))
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        curvatures = np.clip(curvatures, 1 / 16, 1e8)
        if sound.all():
            pull = axes @ (axes.T @ (ahead + behind).mean(0) / (2 * np.maximum(curvatures, 1)))
            mean = mean + factor @ (pull / max(1, float(np.linalg.norm(pull))))
        axes, widths, _ = np.linalg.svd(factor @ axes / np.sqrt(curvatures))
        widths = np.minimum(widths, WIDEST)
        factor = axes * widths
        if np.abs(np.log(curvatures)).max() < 0.05:
            break
    return Peak(Component(mean, axes.T, widths), height + float(np.log(widths).sum()))
