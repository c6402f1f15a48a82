"""A change of variables that rules may be built on, and what the survey knows of f under it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._engine.bound.known import KnownRegions
from .._maps.learnt import Map, has_edge_map
from .estimates import Estimates
from .sizes import REPLICATES
from .survey.slopes import Rates

# A sample has missed a part of f if its mean of |f|, or its range, is this many times less than another's.
_BLIND = 4


@dataclass
class TailTests:
    """How the runs so far have judged the tails. One near the limit passes now and then, so no single run decides."""

    score: int = 0  # the runs that were resolved, less those that were not
    heavy: bool = False  # whether a tail widened the bound of the last

    @property
    def failed(self) -> bool:
        return self.score < 0

    def add(self, passed: bool, heavy: bool) -> None:
        if not passed:  # old passes count as one, and two more passes make up for any number of failures
            self.score = max(min(self.score, 1) - 1, -2)
        elif heavy:
            self.score += 1
        else:  # a light tail clears old failures
            self.score = max(self.score + 1, 1)
        self.heavy = heavy


class Rotated(NamedTuple):
    """A rotation that may follow some coordinates, and the rates of change of f along its axes."""

    rotation: Map
    rates: Rates


@dataclass(eq=False)
class Coordinates:
    """Without maps, they are the *plain* ones that f came in."""

    maps: tuple[Map, ...] = ()
    # Whether they leave f fit for nodes and polynomials. Splines and splits do not, and under most mixtures the bias
    # comes from thin shells that the lines of the bound seldom cross.
    keep_smooth: bool = True
    parent: "Coordinates | None" = None  # whose regions stay hidden, unless the maps were fitted to them
    rare_event: bool = False  # whether they were fitted to one, and so see as much of it as lines across its edge
    pole_on_face: bool = False
    crosses_all_edges: bool = False  # whether their points go beyond every edge, and so into the far regions

    # The rest is learnt.
    regions: list[KnownRegions] = field(default_factory=list)  # with probabilities for one evaluation
    far_regions: list[KnownRegions] = field(default_factory=list)  # those in the tails of the measure
    leaks: bool = False  # whether a fitted map leaves out enough of them to limit a long run
    pole: bool = False  # whether one has been found in them
    tails: TailTests = field(default_factory=TailTests)
    rotated: Rotated | None = None
    steps: dict[int, np.ndarray] | None = None  # from `find_steps`
    span: np.ndarray | float = 0.0  # the range of all values so far
    largest: Estimates | None = None  # of the unbiased samples
    sobol: Estimates | None = None  # the sample of Sobol' in them
    reference: Estimates | None = None  # the largest of them that has enough replicates to check others by

    @property
    def has_edge_map(self) -> bool:
        return has_edge_map(self.maps)

    @property
    def removes_edges(self) -> bool:
        return any(one.removes_edges for one in self.maps)

    @property
    def sees_past_edges(self) -> bool:
        return self.rare_event or self.has_edge_map

    @property
    def final(self) -> bool:
        """Whether nothing is to be built on them."""
        return self.rare_event or any(one.needs_its_net for one in self.maps)

    @property
    def unbounded(self) -> bool:
        """A pole on a face is a tail in normal coordinates. Any other is inherited."""
        return self.pole or (self.parent is not None and self.parent.unbounded and not self.parent.pole_on_face)

    @property
    def takes_nodes(self) -> bool:
        """Or a sparse grid."""
        return self.keep_smooth and not self.unbounded

    @property
    def sound(self) -> bool:
        return self.tails.score > 0 and not self.leaks

    def hidden_near(self) -> list[KnownRegions]:
        """The regions that their points seldom reach for being small."""
        return [*self.regions, *(self.parent.hidden_near() if self.parent else [])]

    def hidden_far(self) -> list[KnownRegions]:
        """The regions that their points seldom reach for lying in the tails."""
        return [*self.far_regions, *(self.parent.hidden_far() if self.parent and not self.crosses_all_edges else [])]

    def pool(self, sample: Estimates) -> None:
        self.span = np.fmax(self.span, sample.span)
        if self.largest is None or sample.evaluations >= self.largest.evaluations:
            self.largest = sample
        if sample.count >= REPLICATES and (self.reference is None or sample.m >= self.reference.m):
            self.reference = sample

    def overlooked(self, sample: Estimates) -> np.ndarray | float:
        """The deviation of one point that is due to rare values, if this sample has met none of them."""
        if self.largest is None:
            return 0.0
        return np.sqrt(np.maximum(self.largest.magnitude - _BLIND * sample.magnitude, 0)) * np.sqrt(self.span)

    def beyond(self, run: Estimates) -> KnownRegions:
        """The region of the values that earlier samples have met, and this run has not come near."""
        probability = 1 / self.largest.evaluations if self.largest else 1.0
        heights = np.maximum(self.span - _BLIND * run.span, 0)
        return KnownRegions(np.array([probability]), probability * np.atleast_2d(heights))

    def describe(self) -> str:
        """A phrase to follow the name of a rule."""
        return f" on {self.maps[-1].describe()}" if self.maps else ""
