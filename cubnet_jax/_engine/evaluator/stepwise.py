"""The back end that drives a run from the host, through the compiled blocks of a `Sampler`."""

from functools import partial
from typing import Any

import jax
import numpy as np

from ..._base import random
from ..._base.keys import from_data
from ..._maps.surrogate import Surrogate
from ..._nets.product import ProductGrid
from .. import control
from ..bound.lines import Lines, probe
from ..edges.heights import jump_heights
from ..edges.jumps import Jumps
from ..integrand import halves
from ..product import centred, differences, has_stray_edges
from ..rule import Rule
from ..sums.draws import Space, draw_lines
from ..sums.listed import Listed
from ..sums.moments import Moments, in_units
from ..work import Work, plain_rule
from .sampler import CHUNK_ENTRIES, Evaluate, Sampler


class Stepwise:
    """An `Evaluator` on the host, which charges the sampler's budget as it goes.

    ``key`` is the data of a key. ``on_grid`` are the leaves at the points of the rule's sparse grid, if they are known.
    """

    def __init__(
        self, sampler: Sampler, rule: Rule, key: np.ndarray, work: Work, on_grid: list[np.ndarray] | None = None
    ) -> None:
        self.base, self.rule, self.work = sampler.base, rule, work
        self.sampler, self.key, self.on_grid = sampler, key, on_grid
        self.last_key = random.split(key, work.replicates + 1)[-1]

    def replicates(self) -> list[Moments]:
        through = None if self.rule.surrogate is None else self._less(self.rule.surrogate)
        if self.rule.grid is not None and not self.rule.grid.is_full:
            through = partial(self._differences, self.rule.grid)
        return self.sampler.moments(self.rule, self.work.m, self.work.replicates, self.key, through)

    def summed(self, points: Listed, differentiable: bool) -> list[Moments]:
        return self.sampler.summed(points)

    def stray_edges(self) -> bool:
        assert self.rule.grid is not None
        return bool(has_stray_edges(self.base, self.rule.maps, self.rule.grid))

    def plain_replicates(self, m: int) -> list[Moments]:
        return self.sampler.moments(plain_rule(self.rule), m, self.work.replicates, self.key)

    def lines(self, shifts: list[Any]) -> list[Lines]:
        base, nodes, gaussian = self.base, jax.device_get(self.rule.nodes), self.sampler.gaussian
        assert nodes is not None and self.work.lines is not None

        def evaluate(x: np.ndarray) -> list[np.ndarray]:
            leaves = self.sampler.at(x.reshape(base.dim, -1))
            if shifts:
                leaves = [in_units(y, s, shift[..., None]) for y, s, shift in zip(*halves(leaves), shifts, strict=True)]
            return [y.reshape(*y.shape[:-1], *x.shape[1:]) for y in leaves[: len(base.outputs)]]

        probes = draw_lines(Space(base.dim, base.dtype, gaussian), nodes, self.last_key, self.work.lines)
        with np.errstate(all="ignore"):
            return probe(evaluate, probes, nodes.p, gaussian, CHUNK_ENTRIES // base.dim)

    def jumps(self, shifts: list[Any]) -> Jumps:
        self.sampler.budget.spend(self.work.jumps)
        return jax.device_get(jump_heights(self.base, self.rule.maps, shifts, from_data(self.last_key)))

    def _differences(self, grid: ProductGrid, x: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return differences(self.sampler.at(x), self.sampler.at(centred(grid, x)), self.base.traits.scaled)

    def _less(self, surrogate: Surrogate) -> Evaluate:
        """`control.remainders`, in place of f."""
        base, at = self.base, self.sampler.at
        on_grid = at(surrogate.points(base.dtype).T) if self.on_grid is None else self.on_grid
        with np.errstate(all="ignore"):
            fits = control.fit(surrogate, [np.moveaxis(y, -1, 0) for y in on_grid], base.traits.scaled)

        def evaluate(points: np.ndarray) -> list[np.ndarray]:
            x, weight = surrogate.place(points.astype(base.dtype))
            return control.remainders(surrogate, fits, x, weight, at(x))

        return evaluate
