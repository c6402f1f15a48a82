"""The recipes that `tune` chooses among, by falling promise. Each is run before the next is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._maps.cascade import Cascade
from .._maps.cut import Cut
from .._maps.learnt import Map
from .._maps.rotation import Rotation
from .._nets.design import MAX_M
from . import directions, sensitivity
from .bench import Bench
from .recipes import Model, Recipe, can_interlace
from .survey import Frame

# The unbiased rule widens its leading normal directions by this, which tames their tails.
_WIDTH = 1.5
_MOST_HEAVY = 7
# A plain digit of a normal coordinate moves it about as far as this many times that of a uniform one.
_NORMAL_SPAN = 3.5


@dataclass
class Proposer:
    """Proposes recipes for frames, and notes what it learns. ``score`` is a recipe's error so far, or inf."""

    bench: Bench
    m: int
    scales: np.ndarray
    score: Callable[[Recipe], float]
    weights: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    def recipes(self, frame: Frame) -> Iterator[Recipe]:
        own = self._in_normal_coordinates if self.bench.sampler(frame.maps).gaussian else self._on_the_cube
        for recipe in own(frame):
            unbiased_and_blind = recipe.heavy is None and not frame.resolved and recipe.maps == frame.maps
            usable = (recipe.heavy is None or frame.smooth) and (recipe.model is None or self.m <= MAX_M)
            if usable and not unbiased_and_blind:
                yield recipe

    def _note(self, weights: np.ndarray, source: str) -> None:
        if self.weights is None:
            self.weights = weights
            self.notes.append(f"weights from {source}")

    def _on_the_cube(self, frame: Frame) -> Iterator[Recipe]:
        rates = sensitivity.measure(self.bench, frame.maps, self.scales)
        if rates is None:
            return
        self._note(rates.slope, rates.source)
        sobol = Recipe("sorted Sobol'", frame.maps, rates.slope)
        designs = [sobol._replace(name=f"designed for {name}", model=model, heavy=0) for name, model in _models(rates)]
        if not frame.smooth:
            designs = [recipe._replace(heavy=None) for recipe in designs]
        yield designs[0]._replace(heavy=None)
        yield from designs[:3]
        # Weights cost variance, so they go to the axes that bend most, where equal weights need many digits.
        bends = rates.slope * np.maximum(rates.curvature, rates.slope) ** 3
        weighted = min(designs[:3], key=self.score)._replace(order=bends)
        yield weighted._replace(heavy=1)
        yield sobol._replace(heavy=0)
        if can_interlace(self.bench.dim):
            yield sobol._replace(name="interlaced Sobol'", interlaced=True)
        yield from self._more_heavy(weighted, 2)
        if np.any(np.diff(rates.slope) > 0):
            yield sobol
        yield from designs[3:]
        yield from (recipe._replace(heavy=None) for recipe in designs[1:])

    def _in_normal_coordinates(self, frame: Frame) -> Iterator[Recipe]:
        gradients = directions.measure(self.bench, frame.maps, self.scales)
        if gradients is None:
            return
        self._note(gradients.rates(None)[0], gradients.source)
        plain = _normal_recipes(frame.maps, *gradients.rates(None))
        if self.bench.dim == 1 or not frame.smooth:
            rotation, turned = Rotation.onto(np.eye(self.bench.dim, 1)), plain
        else:
            rotation = gradients.rotation(fixed=int(any(isinstance(one, Cut) for one in frame.maps)))
            turned = _normal_recipes((*frame.maps, rotation), *gradients.rates(rotation))
        sobol, designed = turned
        yield designed._replace(heavy=min(2, self.bench.dim))
        yield from self._more_heavy(designed, 3)
        if turned is not plain:
            yield plain[1]._replace(heavy=min(2, self.bench.dim))
        for count in (1, 2)[: self.bench.dim * (not frame.maps or isinstance(frame.maps[-1], Cascade))]:
            maps = (*frame.maps, rotation.widened(count, _WIDTH))
            yield sobol._replace(name=f"Sobol', rotated and widened in {count}", maps=maps)
        tried = [recipe._replace(heavy=heavy) for recipe in (designed, plain[1]) for heavy in range(_MOST_HEAVY + 1)]
        best = min(tried, key=self.score)
        yield designed._replace(heavy=1)
        yield plain[1]._replace(heavy=0)
        if best.model is plain[1].model and turned is not plain:
            yield from self._more_heavy(best, 3)
        yield from _if_uneven(sobol)
        if frame.smooth and np.isfinite(self.score(best := min(tried, key=self.score))) and best.model:
            yield best._replace(
                name=best.name.replace(", in mirrored pairs", ""), model=best.model._replace(antithetic=False)
            )
            for label, factor in (("stronger", 2.0), ("weaker", 0.5)):
                model = best.model._replace(gamma=factor * best.model.gamma)
                yield best._replace(name=best.name.replace("for", f"for {label}"), model=model)
        assert designed.model is not None
        yield designed._replace(model=designed.model._replace(gamma=_NORMAL_SPAN * designed.model.gamma))
        if turned is not plain:
            yield from _if_uneven(plain[0])

    def _more_heavy(self, recipe: Recipe, first: int) -> Iterator[Recipe]:
        """Give weights to further coordinates, until that fails to help twice."""
        for heavy in range(first, min(self.bench.dim, _MOST_HEAVY) + 1):
            yield recipe._replace(heavy=heavy)
            scores = [self.score(recipe._replace(heavy=count)) for count in range(1, heavy + 1)]
            if np.argmin(scores) + 2 < heavy and np.isfinite(min(scores)):
                return


def _if_uneven(recipe: Recipe) -> Iterator[Recipe]:
    """Where all coordinates weigh about the same, sorting them could win only by luck."""
    if recipe.order is not None and recipe.order.max() > 2 * recipe.order.min():
        yield recipe


def _normal_recipes(maps: tuple[Map, ...], slope: np.ndarray, row: np.ndarray) -> tuple[Recipe, Recipe]:
    """Sobol's net and a design. The floor keeps interactions that the Hessian happens not to show."""
    gamma, where = np.maximum(row, 0.3 * slope), ", rotated" * any(isinstance(one, Rotation) for one in maps[-1:])
    sobol = Recipe(f"sorted Sobol'{where}", maps, np.hypot(slope, row))
    return sobol, Recipe(f"designed for interactions, in mirrored pairs{where}", maps, gamma, Model(gamma, None, True))


def _models(rates: sensitivity.Sensitivity) -> Iterator[tuple[str, Model]]:
    """Designs for the cube, in the order in which they are worth trying.

    The floors, as shares of ``slope``, keep interactions that the Hessian happens not to show from being
    taken for absent.
    """
    slope, pairs = rates.slope, ", in mirrored pairs"
    product = np.maximum.reduce([rates.row, 0.3 * slope, np.sqrt(slope * rates.curvature)])
    coupled = np.maximum(rates.coupling, 0.1 * slope), np.maximum(rates.curvature, 0.5 * slope)
    mixed = np.maximum(rates.mixed, 0.1 * slope), np.maximum(rates.curvature, 0.3 * slope)
    # Where curvature and coupling agree, product weights are the same model, and their digit order is better.
    mismatch = np.abs(np.log((coupled[1] + 1e-30) / (coupled[0] + 1e-30)))
    curved = np.average(mismatch, weights=slope) > np.log(1.25)
    yield "interactions" + pairs, Model(product, None, True)
    if curved:
        yield "curvature", Model(*coupled, False)
    yield "slopes", Model(slope, None, False)
    if curved:
        yield "curvature and slopes", Model(*mixed, False)
        yield "curvature" + pairs, Model(*coupled, True)
    yield "strong interactions", Model(2 * product, None, False)
    yield "steep slopes" + pairs, Model(2 * slope, None, True)
    if curved:
        yield "strong curvature" + pairs, Model(2 * mixed[0], 2 * mixed[1], True)
