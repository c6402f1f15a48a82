"""The recipes that are worth a trial, by falling promise. Each has had it before the next is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._maps.learnt import Map
from ..._maps.rotation import WIDENED, Rotation
from ..._nets.sobol import MAX_DIM
from ..._nets.spectral import DEGREE
from .gradients import Gradients
from .nets import Model
from .recipes import Recipe
from .sensitivity import Sensitivity

# The unbiased rule widens its leading normal directions by this, which tames their tails.
_WIDTH = 1.5
_MOST_HEAVY = 7
_PAIRS = ", in mirrored pairs"
# A plain digit of a normal coordinate moves it about as far as this many times that of a uniform one.
_NORMAL_SPAN = 3.5


@dataclass
class Menu:
    """``score`` is a recipe's error so far, or inf. ``shapes`` are those of `AxisBias` under some maps."""

    dim: int
    smooth: bool  # whether nodes may be tried
    score: Callable[[Recipe], float]
    shapes: Callable[[tuple[Map, ...]], np.ndarray]

    def on_the_cube(self, rates: Sensitivity, rough: bool) -> Iterator[Recipe]:
        sobol = Recipe("sorted Sobol'", (), rates.slope)
        designs = [sobol._replace(name=f"designed for {name}", model=model, heavy=0) for name, model in _models(rates)]
        plain = [recipe._replace(heavy=None) for recipe in designs]
        yield plain[0]
        if rough:  # nodes seldom survive an edge, so they wait their turn
            yield from (sobol, *plain[1:])
        if self.smooth:
            yield from designs[:3]
            # Weights cost variance, so they go to the axes that bend most, where equal weights need many digits.
            bends = rates.slope * np.maximum(rates.curvature, rates.slope) ** 3
            weighted = min(designs[:3], key=self.score)._replace(order=bends)
            yield from (weighted._replace(heavy=1), sobol._replace(heavy=0))
        if 2 * self.dim <= MAX_DIM:
            yield sobol._replace(name="interlaced Sobol'", interlaced=True)
        if self.smooth:
            yield from self._more_heavy(weighted, 2)
            # The first trials said little of which model suits weighted nodes.
            counts = sorted(range(1, _MOST_HEAVY + 1), key=lambda heavy: self.score(weighted._replace(heavy=heavy)))
            for heavy in counts[: min(2, self.dim)]:
                yield from (one._replace(order=bends, heavy=heavy) for one in designs[:3])
            yield from designs[3:]
        yield from plain[1:]
        if np.any(np.diff(rates.slope) > 0):
            yield sobol

    def in_normal_coordinates(self, gradients: Gradients, widen: bool) -> Iterator[Recipe]:
        rotation = gradients.rotation
        plain = _normal_recipes((), *gradients.rates(None))
        turned = plain if rotation is None else _normal_recipes((rotation,), *gradients.rates(rotation))
        if self.smooth:
            yield from self._with_normal_nodes(turned.designed, plain.designed)
        for count in range(1, min(WIDENED, self.dim) * widen + 1):
            maps = ((rotation or Rotation.onto(np.eye(self.dim, 1))).widened(count, _WIDTH),)
            yield turned.sobol._replace(name=f"Sobol', rotated and widened in {count}", maps=maps)
        yield turned.designed._replace(model=Model(_NORMAL_SPAN * turned.gamma, None, True))
        yield from _if_uneven(plain.sobol)

    def _with_normal_nodes(self, turned: Recipe, plain: Recipe) -> Iterator[Recipe]:
        """First the basis and the number of weighted axes, and then other models for the best of those."""
        blended = self._shaped(turned, 0.5)
        yield from self._more_heavy(blended, min(2, self.dim))
        yield from (blended._replace(heavy=1), plain._replace(heavy=min(2, self.dim)), plain._replace(heavy=0))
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
        shapes = share * self.shapes(recipe.maps) + (1 - share) * exponential
        return recipe._replace(model=recipe.model._replace(shapes=shapes))

    def _more_heavy(self, recipe: Recipe, first: int) -> Iterator[Recipe]:
        """Give weights to further coordinates, until that fails to help twice."""
        for heavy in range(first, min(self.dim, _MOST_HEAVY) + 1):
            yield recipe._replace(heavy=heavy)
            scores = [self.score(recipe._replace(heavy=count)) for count in range(1, heavy + 1)]
            if np.argmin(scores) + 2 < heavy and np.isfinite(min(scores)):
                return


def _if_uneven(recipe: Recipe) -> Iterator[Recipe]:
    """Where all coordinates weigh about the same, sorting them could win only by luck."""
    if recipe.order.max() > 2 * recipe.order.min():
        yield recipe


class _Basis(NamedTuple):
    """The recipes for one set of normal coordinates."""

    sobol: Recipe
    designed: Recipe
    gamma: np.ndarray


def _normal_recipes(maps: tuple[Map, ...], slope: np.ndarray, row: np.ndarray) -> _Basis:
    """The floor keeps interactions that the Hessian happens not to show from being taken for absent."""
    gamma, where = np.maximum(row, 0.3 * slope), ", rotated" * bool(maps)
    designed = Recipe(f"designed for interactions{_PAIRS}{where}", maps, gamma, Model(gamma, None, True))
    return _Basis(Recipe(f"sorted Sobol'{where}", maps, np.hypot(slope, row)), designed, gamma)


def _models(rates: Sensitivity) -> Iterator[tuple[str, Model]]:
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
