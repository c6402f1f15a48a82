"""Smoothness in a few axes that all interact, where nothing beats a product of Gauss rules."""

from collections.abc import Iterator

import numpy as np

from ..._engine.bound.lines import LEAST_ANCHORS
from ..._engine.bound.regions import is_rough
from ..._engine.product import has_stray_edges
from ..._maps.learnt import Map
from ..._nets.product import MOST_AXES, ProductGrid
from ..candidate import Candidate, reducible
from ..coordinates import Coordinates
from ..design.orders import AxisErrors
from ..design.product import OnProduct
from ..survey.slopes import Rates
from ..survey.steps import find_steps
from ..survey.survey import Survey
from .base import Brief, Proposer


class PlainProduct(Proposer):
    """In the coordinates that f came in, if they are few. It needs no gradient and no map, so it comes first.

    A rule that is reused has the size of its net, so `tune` gets no product rule.
    """

    share = 1 / 4
    urgent = True

    def __init__(self) -> None:
        self.products: dict[tuple[object, ...], OnProduct] = {}

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem, plain = survey.problem, survey.plain
        if brief.target.reused or problem.dim > MOST_AXES or not plain.takes_nodes:
            return
        if problem.traits.smooth:
            yield from self._planned(survey, brief, plain, (), list(range(problem.dim)))
        elif steps := find_steps(problem, plain):
            axes = tuple(tuple(steps[j].tolist()) if j in steps else 0 for j in range(problem.dim))
            grid = ProductGrid(axes, True)
            if self.products or not has_stray_edges(problem.integrand, (), grid):
                yield from self._planned(survey, brief, plain, (), [j for j in range(problem.dim) if j not in steps])

    def _planned(
        self, survey: Survey, brief: Brief, base: Coordinates, maps: tuple[Map, ...], axes: list[int]
    ) -> Iterator[OnProduct]:
        if base.largest is None or base.tails.failed:
            return
        if (name := (base, *maps)) not in self.products:
            sampler = survey.problem.sampler(base.maps + maps)
            price = 2 * AxisErrors.first_finest(sampler.gaussian) * len(axes) * sampler.cost
            # With its plan, its lines and its net, no product rule takes fewer evaluations than this run.
            least = brief.target._replace(evaluations=2 * LEAST_ANCHORS * price + brief.target.least)
            enough = np.all(reducible(brief.leader.forecast(least)) < least.goal)
            if enough or least.evaluations > brief.target.evaluations:
                return
            # A plan needs half as many, and does with a quarter if they would take most of the turn.
            anchors = LEAST_ANCHORS // (2 if LEAST_ANCHORS * price <= survey.budget.left else 4)
            self.products[name] = OnProduct(survey, base, maps, axes, anchors)
        self.products[name].refine(brief.target)
        yield self.products[name]


class Products(PlainProduct):
    """On the steepest axes of the best coordinates, after their rotation if they have one."""

    urgent = False

    def propose(self, survey: Survey, brief: Brief) -> Iterator[Candidate]:
        problem = survey.problem
        for base in () if brief.target.reused else brief.bases:
            if not base.takes_nodes or is_rough(problem.traits, base.maps):
                continue
            if base.rotated is not None:
                yield from self._planned(survey, brief, base, (base.rotated.rotation,), _steepest(base.rotated.rates))
            elif problem.dim <= MOST_AXES:
                yield from self._planned(survey, brief, base, (), list(range(problem.dim))) if base.maps else ()
            elif slopes := survey.slopes(base, survey.budget.left / 2, brief.scales):
                yield from self._planned(survey, brief, base, (), _steepest(slopes.rates))


def _steepest(rates: Rates) -> list[int]:
    return np.argsort(-np.hypot(rates.slope, rates.row), kind="stable")[:MOST_AXES].tolist()
