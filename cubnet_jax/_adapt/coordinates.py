"""A change of variables that rules may be built on, and what is known of f under it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._maps.learnt import Map
from .design.gradients import Gradients

# A sample has missed where the integral comes from if it saw this many times less of |f| than a larger one.
_BLIND = 4


class Rare(NamedTuple):
    """Regions where f is known to have mass, and that few points hit."""

    chances: np.ndarray  # (regions,): a run sees those whose chances add up to one over its points
    masses: np.ndarray  # (regions, entries)
    beyond_edges: bool = False  # whether lines that cross every edge reach them

    def unseen(self, points: float) -> np.ndarray:
        order = np.argsort(-(self.masses.max(1, initial=0) / np.maximum(self.chances, 1e-300)))
        return self.masses[order][np.cumsum(self.chances[order]) * points < 1].sum(0)


@dataclass(eq=False)
class Coordinates:
    """Without maps, those that f came in."""

    maps: tuple[Map, ...] = ()
    # Whether nodes or a polynomial may follow. Splines and splits are not smooth enough, and under most mixtures the
    # bias comes from thin shells that the lines of the bound seldom cross.
    smooth: bool = True
    rare: list[Rare] = field(default_factory=list)
    # Runs whose tails passed, less those whose tails failed. A tail near the limit passes now and then.
    credit: int = 0
    heavy: bool = False  # whether a tail widened the bound of the last of them
    gradients: Gradients | None = None  # in normal coordinates, once they are known
    # For each entry, the range of all values so far; and the mean of |f| in the largest sample, with its evaluations.
    span: np.ndarray | float = 0.0
    magnitude: tuple[int, np.ndarray | float] = (0, 0.0)
    aimed: bool = False  # whether they were fitted to a rare event, and so see as much of it as lines across its edge
    unbounded: bool = False  # whether f is, in them
    singular_faces: bool = False  # whether a pole of f lies on their faces

    @property
    def follows_edges(self) -> bool:
        return any(one.follows_edges for one in self.maps)

    @property
    def removes_edges(self) -> bool:
        return any(one.smooths for one in self.maps)

    @property
    def rippled(self) -> bool:
        """Whether the weights of a fitted map vary on scales that gradients do not show."""
        return not self.smooth and any(one.reweights for one in self.maps)

    @property
    def final(self) -> bool:
        """Whether nothing is to be built on them."""
        return self.aimed or any(one.needs_its_net for one in self.maps)

    @property
    def sees_past_edges(self) -> bool:
        return self.aimed or self.follows_edges

    def short_of_edges(self) -> list[Rare]:
        """The mass that stays hidden from lines that cross every edge."""
        return [one for one in self.rare if not one.beyond_edges]

    def note(self, resolved: bool, heavy: bool) -> None:
        """Take in what a run has shown of the tails. A light one clears old failures, so chance ones do not last."""
        least = 1 if resolved and not heavy else -2
        self.credit, self.heavy = max(self.credit + 1 if resolved else min(self.credit, 1) - 1, least), heavy

    def see(self, evaluations: int, magnitude: np.ndarray, span: np.ndarray) -> None:
        self.span = np.fmax(self.span, span)
        if evaluations >= self.magnitude[0]:
            self.magnitude = evaluations, magnitude

    def overlooked(self, magnitude: np.ndarray) -> np.ndarray:
        """The deviation of one point that is due to rare values, if a sample with this mean of |f| has met none."""
        return np.sqrt(np.maximum(self.magnitude[1] - _BLIND * magnitude, 0)) * np.sqrt(self.span)

    def outside(self, span: np.ndarray) -> np.ndarray:
        """The mass of the values that earlier samples have met, and one with this range has not come near."""
        return np.maximum(self.span - _BLIND * span, 0) / max(self.magnitude[0], 1)

    def unseen(self, points: float) -> np.ndarray | float:
        """The mass that a run of so many points would miss. The tip of a pole holds about what the nearest adds."""
        return sum((one.unseen(points) for one in self.rare), self.unbounded * self.span / points)

    def describe(self) -> str:
        """A phrase to follow the name of a rule."""
        return "".join(f" on {one.describe()}" for one in self.maps[-1:])
