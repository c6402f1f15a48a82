"""A mixture of normal components that share out the points of the net."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import take
from .._base.normal import normal_cdf, normal_quantile
from .._base.smooth import smooth
from .learnt import Map, Spread, Switches, is_identity

# Shares are multiples of one over this, so that a net gives each component its exact share.
SLOTS = 64


class Blend(Map):
    """Moves all but the first ``fixed`` coordinates. The first that it moves also picks the component.

    A component has a mean and a covariance in a few leading coordinates, and one deviation for all the rest.
    """

    _leaves = ("means", "axes", "widths", "scales", "slots")
    _static = ("fixed",)
    reweights = True

    means: Any  # (components, rank)
    axes: Any  # (components, rank, rank), with orthonormal rows
    widths: Any  # (components, rank): the deviations along them
    scales: Any  # (components,): that of the rest
    slots: Any  # (components,), with sum SLOTS
    fixed: int

    def magnification(self) -> Any:
        return 8 + (self.means**2).sum(1).max() + (1 / self.widths).max()

    def place(self, point: Array, switches: Switches) -> Spread:
        fields = (jnp.asarray(getattr(self, name), point.dtype) for name in self._leaves)
        z, log_weight = _placed(*fields, point[self.fixed :])
        return Spread(jnp.concatenate([point[: self.fixed], z])[None], None, log_weight[None])

    def is_valid(self, dim: int) -> bool:
        count, rank = self.means.shape
        shapes = [(count, rank), (count, rank, rank), (count, rank), (count,), (count,)]
        if not 0 <= self.fixed <= dim - rank or [getattr(self, name).shape for name in self._leaves] != shapes:
            return False
        positive = all(np.all(part > 0) for part in (self.widths, self.scales, self.slots))
        # The last is the measure itself, which bounds the weights.
        plain = not self.means[-1].any() and np.all(self.widths[-1] == 1) and self.scales[-1] == 1
        return bool(
            positive and plain and self.slots.sum() == SLOTS and is_identity(self.axes @ self.axes.swapaxes(1, 2))
        )

    def describe(self) -> str:
        return f"a blend of {len(self.means) - 1} normal components and the measure itself"


@smooth
def _placed(means: Array, axes: Array, widths: Array, scales: Array, slots: Array, y: Array) -> tuple[Array, Array]:
    ends, below, above = jnp.cumsum(slots), SLOTS * normal_cdf(y[0]), SLOTS * normal_cdf(-y[0])
    k = (ends[:-1] <= below).sum(dtype=np.int32)
    mean, own, width, scale, share, end = (take(part, k) for part in (means, axes, widths, scales, slots, ends))
    p, q = below - (end - share), above - (SLOTS - end)
    first = normal_quantile(jnp.maximum(jnp.minimum(p, q) / share, jnp.finfo(y.dtype).epsneg))
    lead, rest = jnp.split(jnp.where(np.arange(len(y)) == 0, jnp.where(p < q, first, -first), y), [len(mean)])
    lead, rest = mean + ((width * lead)[:, None] * own).sum(0), scale * rest
    white = (axes * (lead[None] - means)[:, None]).sum(2) / widths
    squares = (lead**2).sum() - (white**2).sum(1) + (rest**2).sum() * (1 - scales**-2)
    log_heights = jnp.log(slots / SLOTS / widths.prod(1)) - len(rest) * jnp.log(scales)
    return jnp.concatenate([lead, rest]), -jax.nn.logsumexp(log_heights + squares / 2)
