"""What a run saw, and what its bound must know of the rule."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..edges.jumps import Jumps
from ..sums.moments import Moments, in_units_of
from .error_budget import Region
from .lines import Lines


class Evidence(NamedTuple):
    """For each leaf. All but ``moments`` is in units of ``exp(shifts)`` if the integrand is scaled."""

    moments: list[Moments]
    plain: list[Moments] | None = None  # of the same net without nodes
    lines: list[Lines] | None = None
    jumps: Jumps | None = None  # None if there was no search
    rises: list[Any] | None = None  # of f beyond a kink, where it had one value at every point
    remainders: list[Any] | None = None  # how far f may leave its surrogate where no point has been

    @property
    def shifts(self) -> list[Any]:
        """The largest of the replicates' shifts. The list is empty if the integrand is not scaled."""
        return [one.shift.max(-1) for one in self.moments if one.shift is not None]

    def extended(self, more: "Evidence") -> "Evidence":
        """With the replicates of another run of the same rule, on the host. The units stay as they are."""
        moments, remainders = [], self.remainders and list(self.remainders)
        for leaf, (own, new) in enumerate(zip(self.moments, more.moments, strict=True)):
            unit = None if own.shift is None else own.shift.max(-1, keepdims=True)
            if remainders and more.remainders:
                factor = 1 if unit is None else np.exp(new.shift.max(-1) - unit[..., 0])
                remainders[leaf] = np.maximum(remainders[leaf], factor * more.remainders[leaf])
            new = in_units_of(new, None if unit is None else np.minimum(new.shift, unit))
            moments.append(jax.tree.map(lambda *parts: np.concatenate(parts, -1), own, new))
        return self._replace(moments=moments, remainders=remainders)


class Terms(NamedTuple):
    """The numbers in a bound that follow from the rule, the size of the run and the confidence alone."""

    t: float  # Student's, for the replicates
    t_anchors: float  # and for the anchors of the lines
    missable: Any  # as in `ErrorBudget`
    resolution: float  # between them the fine rules of the lines place a jump to within this, even if they all agree
    rounding: Any  # in units of eps times the mean of |f|
    # The rest are shares of the mean of |f|.
    least_step: float  # from `regions.least_step`
    misfit: float  # as in `Map`
    tolerated_bias: Any  # as in `Rule`
    known: list[Any] | None  # for each leaf, the height of the region that stands for ``Rule.unseen``
    log_losses: list[Any] | None = None  # as in `Integrand`, and so in the units of f


class Observed(NamedTuple):
    """The evidence on one leaf, with replicates and anchors along axis 0."""

    estimates: Any
    magnitude: Any  # the mean of |f|
    tail: Any  # what a heavy tail adds to the interval
    truncation: Any  # what a map or the measure may have lost where floats end
    regions: list[Region]  # the first is the step that no point has met
    lines: Lines | None
    plain: Any  # estimates from the same net without nodes, or None
