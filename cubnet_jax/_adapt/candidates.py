"""The recipes that `tune` chooses among, by falling promise. Each is run before the next is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._maps.cascade import Cascade
from .._maps.cut import Cut
from .._maps.learnt import Map
from .._maps.rotation import WIDENED, Rotation
from .._nets.design import MAX_M
from .._nets.spectral import DEGREE
from . import directions, sensitivity
from .bench import Bench
from .frames import Frame
from .recipes import Model, Recipe, Workshop, can_interlace

# The unbiased rule widens its leading normal directions by this, which tames their tails.
_WIDTH = 1.5
_MOST_HEAVY = 7
_PAIRS = ", in mirrored pairs"
# A plain digit of a normal coordinate moves it about as far as this many times that of a uniform one.
_NORMAL_SPAN = 3.5


@dataclass
class Proposer:
    """Proposes recipes for frames, and notes what it learns. ``score`` is a recipe's error so far, or inf."""

    workshop: Workshop
    m: int
    scales: np.ndarray
    score: Callable[[Recipe], float]
    weights: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def bench(self) -> Bench:
        return self.workshop.bench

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
        if not self.bench.integrand.traits.smooth:  # nodes seldom survive an edge, so they wait their turn
            yield from (sobol, *(recipe._replace(heavy=None) for recipe in designs[1:]))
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
        plain = turned = _normal_recipes(frame.maps, *gradients.rates(None))
        rotation = Rotation.onto(np.eye(self.bench.dim, 1))
        if self.bench.dim > 1 and frame.smooth:
            rotation = gradients.rotation(fixed=int(any(isinstance(one, Cut) for one in frame.maps)))
            turned = _normal_recipes((*frame.maps, rotation), *gradients.rates(rotation))
        if frame.smooth:
            yield from self._with_normal_nodes(turned.designed, plain.designed)
        if not frame.maps or isinstance(frame.maps[-1], Cascade):
            for count in range(1, min(WIDENED, self.bench.dim) + 1):
                maps = (*frame.maps, rotation.widened(count, _WIDTH))
                yield turned.sobol._replace(name=f"Sobol', rotated and widened in {count}", maps=maps)
        yield from _if_uneven(turned.sobol)
        yield turned.designed._replace(model=Model(_NORMAL_SPAN * turned.gamma, None, True))
        if turned is not plain:
            yield from _if_uneven(plain.sobol)

    def _with_normal_nodes(self, turned: Recipe, plain: Recipe) -> Iterator[Recipe]:
        """First the basis and the number of weighted axes, and then other models for the best of those."""
        blended = self._shaped(turned, 0.5)
        yield from self._more_heavy(blended, min(2, self.bench.dim))
        yield from (blended._replace(heavy=1), plain._replace(heavy=min(2, self.bench.dim)), plain._replace(heavy=0))
        tried = [recipe._replace(heavy=heavy) for recipe in (blended, plain) for heavy in range(_MOST_HEAVY + 1)]
        if min(tried, key=self.score).model is plain.model:
            yield from self._more_heavy(plain, 3)
        best = min(tried, key=self.score)
        if np.isfinite(self.score(best)) and best.model is not None:
            yield self._shaped(best, 1.0)._replace(name=best.name.replace("interactions", "measured shapes"))
            yield best._replace(model=best.model._replace(shapes=None))
            yield best._replace(name=best.name.replace(_PAIRS, ""), model=best.model._replace(antithetic=False))
            weak = best.model._replace(gamma=best.model.gamma / 2)
            yield best._replace(name=best.name.replace("interactions", "weak interactions"), model=weak)

    def _shaped(self, recipe: Recipe, share: float) -> Recipe:
        """With this share of the shapes that lines along its axes show, and the rest those of an exponential."""
        assert recipe.model is not None
        orders = np.arange(DEGREE)
        exponential = np.minimum(recipe.model.gamma[:, None], 1) ** (2 * orders) / np.cumprod(orders + 1.0)
        shapes = share * self.workshop.axis_bias(recipe.maps).shapes(self.scales) + (1 - share) * exponential
        return recipe._replace(model=recipe.model._replace(shapes=shapes))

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


class _Basis(NamedTuple):
    """The recipes for one set of normal coordinates."""

    sobol: Recipe
    designed: Recipe
    gamma: np.ndarray


def _normal_recipes(maps: tuple[Map, ...], slope: np.ndarray, row: np.ndarray) -> _Basis:
    """The floor keeps interactions that the Hessian happens not to show from being taken for absent."""
    gamma, where = np.maximum(row, 0.3 * slope), ", rotated" * any(isinstance(one, Rotation) for one in maps[-1:])
    designed = Recipe(f"designed for interactions{_PAIRS}{where}", maps, gamma, Model(gamma, None, True))
    return _Basis(Recipe(f"sorted Sobol'{where}", maps, np.hypot(slope, row)), designed, gamma)


def _models(rates: sensitivity.Sensitivity) -> Iterator[tuple[str, Model]]:
    """Designs for the cube, in the order in which they are worth trying.

    The floors, as shares of ``slope``, keep interactions that the Hessian happens not to show from being
    taken for absent.
    """
    slope = rates.slope
    product = np.maximum.reduce([rates.row, 0.3 * slope, np.sqrt(slope * rates.curvature)])
    coupled = np.maximum(rates.coupling, 0.1 * slope), np.maximum(rates.curvature, 0.5 * slope)
    mixed = np.maximum(rates.mixed, 0.1 * slope), np.maximum(rates.curvature, 0.3 * slope)
    # Where curvature and coupling agree, product weights are the same model, and their digit order is better.
    mismatch = np.abs(np.log((coupled[1] + 1e-30) / (coupled[0] + 1e-30)))
    curved = np.average(mismatch, weights=slope) > np.log(1.25)
    yield "interactions" + _PAIRS, Model(product, None, True)
    if curved:
        yield "curvature", Model(*coupled, False)
    yield "slopes", Model(slope, None, False)
    if curved:
        yield "curvature and slopes", Model(*mixed, False)
        yield "curvature" + _PAIRS, Model(*coupled, True)
    yield "strong interactions", Model(2 * product, None, False)
    yield "steep slopes" + _PAIRS, Model(2 * slope, None, True)
    if curved:
        yield "strong curvature" + _PAIRS, Model(2 * mixed[0], 2 * mixed[1], True)
