"""Few dimensions, in which a lattice converges faster than any power, even with poles on the faces."""

from collections.abc import Iterator

import numpy as np

from ..._base import bits
from ..._engine.pullback import total_cost
from ..._engine.rule import Rule
from ..._engine.run import used_m
from ..._maps.faces import Faces
from ..._maps.lattice import MAX_M, Lattice
from ..._maps.learnt import Map
from ..._maps.polar import Polar
from ..._nets.net import make_net
from ..candidate import Candidate, Target
from ..coordinates import Coordinates
from ..problem import Problem
from ..race import Race
from .base import Finder
from .peaks.faces import probe_faces

# A lattice shows its rate only near its full size, so trials are just this many digits smaller than the run.
_BELOW = 3
# A trial needs so many digits for each axis, and the second number in all. Each axis multiplies the weights.
_PER_AXIS, _LEAST_M, _MOST_DIM = 2, 6, 6
# With n points for each axis, aliasing and the ends balance at a width of about this times the root of n.
_WIDTH, _WIDEST = 0.75, 4.0
# The weight of an axis in the choice of the lattice, and of one that only shifts the nodes on a line.
_WEIGHT, _SLIGHT = 1 / 2, 1 / 64


class Lattices(Finder):
    """Builds on the coordinates of a pole, and on the best in which f is smooth."""

    share, advance = 0.7, np.inf

    def __init__(self, race: Race) -> None:
        super().__init__(race)
        self.known: dict[Coordinates, OnLattice] = {}

    def propose(self) -> Iterator[Candidate]:
        problem, race = self.problem, self.race
        m = race.baseline.size(race.target) - _BELOW
        if problem.dim > _MOST_DIM or not _LEAST_M <= m <= MAX_M - _BELOW:
            return
        smooth = [one for one in race.promising() if problem.traits.smooth or one.follows_edges]
        poles = [one.coordinates for one in race.candidates if one.coordinates.singular_faces]
        for base in dict.fromkeys([*poles, *smooth[:1]]):
            if used_m(m, total_cost(base.maps)) >= _PER_AXIS * np.sum(~_periodic(problem, base.maps)):
                if base not in self.known:
                    self.known[base] = OnLattice(problem, base)
                self.known[base].trial_m = m
                yield self.known[base]


class OnLattice(Candidate):
    """A randomly shifted rank-1 lattice."""

    rate, trial_m = 1.5, 0

    def __init__(self, problem: Problem, base: Coordinates) -> None:
        self.base, self.rules = base.maps, dict[int, Rule]()
        self.periodic, self.shifts = _periodic(problem, base.maps), _shifts(problem, base.maps)
        if not problem.traits.gaussian and (not base.maps or base.maps[0].gives_gaussian):
            # Any face may hold a pole, and what floats lose of it would else be missing from so small a bound.
            gaps = np.full((2, problem.dim), float(np.finfo(problem.dtype).epsneg))
            losses = found.losses if (found := probe_faces(problem, np.zeros(problem.dim))) else 0 * gaps
            self.base = (Faces._build(gaps=gaps, singular=gaps > 0, losses=losses), *base.maps)
        # Its points reach what lies far out. The list of the plain coordinates may still change.
        rare = base.short_of_edges() if base.maps else base.rare
        maps = (*self.base, self._lattice(0))
        super().__init__(problem, Coordinates(maps, False, rare))
        self.name = f"a lattice{base.describe()}"

    def rule(self, m: int) -> Rule:
        if m not in self.rules:
            columns = np.zeros((self.problem.dim, m, 2), np.uint32)
            columns[0] = [bits.mask([digit]) for digit in range(m)]
            lattice = self._lattice(used_m(m, total_cost(self.base)))
            self.rules[m] = Rule(make_net(columns, m), None, "shift")._replace(maps=(*self.base, lattice))
        return self.rules[m]

    def size(self, target: Target) -> int:
        return min(super().size(target), MAX_M)

    def measure(self, m: int, count: int) -> None:
        super().measure(max(m, self.trial_m), count)

    def _extrapolated(self, target: Target) -> np.ndarray:
        """It converges so late and so fast that a trial says nothing of a smaller size."""
        return super()._extrapolated(target) + (np.inf if self.size(target) < self.sample.m else 0)

    def _lattice(self, m: int) -> Lattice:
        """Of ``2**m`` points."""
        dim, shifts = len(self.periodic), self.shifts
        steps = generator(np.where(np.arange(dim) < shifts, _SLIGHT, _WEIGHT), m)
        steps[0] = 0
        widths = np.where(self.periodic, 1, np.clip(_WIDTH * 2 ** (m / max(dim - shifts, 1) / 2), 1, _WIDEST))
        return Lattice._build(steps=steps, size=np.array(2**m, np.uint32), widths=widths)


def _shifts(problem: Problem, maps: tuple[Map, ...]) -> int:
    """Widening a shift crowds the points towards the breaks, so that they meet any sliver beside a jump."""
    return maps[-1].shifts if maps and not (problem.traits.may_jump and maps[-1].hides_slivers) else 0


def _periodic(problem: Problem, maps: tuple[Map, ...]) -> np.ndarray:
    """The coordinates that need no widening: shifts along a line, and the last angle of polar ones."""
    periodic = np.arange(problem.dim) < _shifts(problem, maps)
    outer = [one for one in maps if not one.shifts][-1:]
    periodic[[len(one.centre) - 1 for one in outer if isinstance(one, Polar)]] = True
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
