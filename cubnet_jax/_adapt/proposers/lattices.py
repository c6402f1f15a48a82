"""Few dimensions, in which a lattice converges faster than any power, even with poles on the faces."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from ..._base import bits
from ..._engine.bound.known import KnownRegions
from ..._engine.rule import Rule
from ..._engine.work import used_m
from ..._maps.faces import Faces
from ..._maps.lattice import MAX_M, Lattice
from ..._maps.learnt import EdgeMap, Map, total_cost
from ..._nets.net import make_net
from ..candidate import Candidate
from ..coordinates import Coordinates
from ..problem import Problem
from ..sizes import FAST_RATE, FEW_DIMENSIONS, WIDEST
from ..survey.survey import Survey
from ..target import Target
from .base import Brief, Proposer

# A lattice shows its rate only near its full size, so trials are just this many digits smaller than the run.
_BELOW = 3
# A trial needs so many digits for each axis that is widened, and those of three axes in any case.
_PER_AXIS = 2
# With n points for each axis, aliasing and the ends balance at a width of about this times the root of n.
_WIDTH = 0.75
# The weight of an axis in the choice of the lattice,
_WEIGHT = 1 / 2
# and of one that only shifts the nodes on a line.
_SLIGHT = 1 / 64


class Lattices(Proposer):
    """Builds on the coordinates of a pole, and on the best in which f is smooth."""

    advance = math.inf

    def __init__(self) -> None:
        self.known: dict[Coordinates, OnLattice] = {}

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, m = survey.problem, brief.target.size() - _BELOW
        if problem.dim > FEW_DIMENSIONS or not 3 * _PER_AXIS <= m <= MAX_M - _BELOW:
            return
        smooth = [one for one in brief.bases if problem.traits.smooth or one.has_edge_map]
        poles = [one for one in survey.sampled if one.pole_on_face]
        for base in dict.fromkeys([*poles, *smooth[:1]]):
            if used_m(m, total_cost(base.maps)) >= _PER_AXIS * np.sum(~_periodic(problem, base.maps)):
                if base not in self.known:
                    self.known[base] = OnLattice(survey, base)
                self.known[base].trial_m = m
                yield self.known[base]


class OnLattice(Candidate):
    """A randomly shifted rank-1 lattice."""

    rate = FAST_RATE
    trial_m = 0

    def __init__(self, survey: Survey, base: Coordinates) -> None:
        problem = survey.problem
        self.base, self.before, self.rules = base, base.maps, dict[int, Rule]()
        self.periodic, self.shifts = _periodic(problem, base.maps), _shifts(problem, base.maps)
        if not problem.traits.gaussian and (not base.maps or base.maps[0].gives_gaussian):
            # Any face may hold a pole, and what floats lose of it would else be missing from so small a bound.
            gaps, faces = np.full((2, problem.dim), float(np.finfo(problem.dtype).epsneg)), survey.faces()
            losses = faces.shallow_losses if faces else np.zeros_like(gaps)
            self.before = (Faces._build(gaps=gaps, singular=gaps > 0, losses=losses), *base.maps)
        super().__init__(survey, Coordinates((*self.before, self._lattice(0)), False))
        self.name = f"a lattice{base.describe()}"

    def rule(self, m: int) -> Rule:
        if m not in self.rules:
            columns = np.zeros((self.problem.dim, m, 2), np.uint32)
            columns[0] = [bits.mask([digit]) for digit in range(m)]
            lattice = self._lattice(used_m(m, total_cost(self.before)))
            self.rules[m] = Rule(make_net(columns, m), None, "shift")._replace(maps=(*self.before, lattice))
        return self.rules[m]

    def size(self, target: Target) -> int:
        return min(super().size(target), MAX_M)

    def try_out(self, m: int, count: int) -> None:
        super().try_out(max(m, self.trial_m), count)

    def hidden(self, m: int) -> list[KnownRegions]:
        """Its widened points are thinner in the middle, and a far region is so many times less deep for them."""
        cost = total_cost(self.before)
        widths = self._widths(used_m(m, cost))
        near = [
            KnownRegions(probabilities / widths.prod(), masses) for probabilities, masses in self.base.hidden_near()
        ]
        far = [
            KnownRegions(ndtr(ndtri(np.minimum(cost * probabilities, 0.5)) / widths.max()) / cost, masses)
            for probabilities, masses in self.base.hidden_far()
        ]
        return near + far

    def _extrapolated(self, target: Target) -> tuple[np.ndarray, np.ndarray, float]:
        """It converges so late and so fast that a trial says nothing of a smaller size."""
        stderr, step, evaluations = super()._extrapolated(target)
        return np.full_like(stderr, np.inf) if self.size(target) < self.sample.m else stderr, step, evaluations

    def _lattice(self, m: int) -> Lattice:
        """Of ``2**m`` points."""
        steps = generator(np.where(np.arange(len(self.periodic)) < self.shifts, _SLIGHT, _WEIGHT), m)
        steps[0] = 0
        return Lattice._build(steps=steps, size=np.array(2**m, np.uint32), widths=self._widths(m))

    def _widths(self, m: int) -> np.ndarray:
        along_each = 2 ** (m / max(len(self.periodic) - self.shifts, 1))
        return np.where(self.periodic, 1, np.clip(_WIDTH * along_each**0.5, 1, WIDEST))


def _shifts(problem: Problem, maps: tuple[Map, ...]) -> int:
    """The shifts that are left as they are. Widening one crowds the points towards the breaks of its line."""
    if not maps or not isinstance(last := maps[-1], EdgeMap):
        return 0
    return last.shifts if last.samples_its_breaks or not problem.traits.may_jump else 0


def _periodic(problem: Problem, maps: tuple[Map, ...]) -> np.ndarray:
    """The coordinates that need no widening: shifts along a line, and angles."""
    periodic = np.arange(problem.dim) < _shifts(problem, maps)
    for outermost in [one for one in maps if not one.shifts][-1:]:
        periodic[list(outermost.angles)] = True
    return periodic


def generator(weights: np.ndarray, m: int) -> np.ndarray:
    """Each entry in turn minimises the worst error in the Korobov space with these weights, for ``2**m`` points.

    Odd numbers are the powers of 5 up to sign, so the errors of all choices are a sum of cyclic correlations.
    """
    n, powers = 2**m, np.ones(1, np.int64)
    while len(powers) < n // 4:
        powers = np.append(powers, powers * pow(5, len(powers), n) % n)
    k = np.arange(n)
    kernel = 2 * np.pi**2 * (k / n * (k / n - 1) + 1 / 6)
    products, steps = np.ones(n), [1]
    for weight in weights[:-1]:
        products, errors = products * (1 + weight * kernel[k * steps[-1] % n]), np.zeros(1)
        for level in range(3, m + 1):
            orbit = (powers[: 2 ** (level - 2)] << m - level) % n
            errors = np.tile(errors, 2) + np.fft.irfft(np.fft.rfft(products[orbit]).conj() * np.fft.rfft(kernel[orbit]))
        steps.append(powers[np.argmin(errors)])
    return np.array(steps, np.uint32)
