"""A mixture of normal components on the peaks, beside the measure itself."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, logsumexp

from .._base.arrays import matmul
from .._base.display import counted
from .learnt import Map, Spread, Switches, crowding

_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class Mixture(Map):
    """Every component, and the standard normal, takes each point of the net; a partition of unity shares f out.

    With Q the mixture's density, the standard normal phi keeps the part phi**2 / (phi**2 + (boost * Q)**2), and
    the components divide the rest in proportion to their terms of Q. So no weight exceeds ``boost / 2`` or 1,
    whatever f is. The squares keep a peak out of the defensive part, whose points would meet it too rarely to show
    in the spread of the replicates.
    """

    _leaves = ("means", "factors", "inverses", "log_dets", "shares", "boost")
    reweights = True

    means: Any  # (components, dim)
    factors: Any  # (components, dim, dim): each covariance is L L^T
    inverses: Any
    log_dets: Any  # of the factors
    shares: Any  # (components,), with sum 1
    boost: Any

    @classmethod
    def of(cls, means: np.ndarray, factors: np.ndarray, shares: np.ndarray, boost: float) -> "Mixture":
        inverses, log_dets = np.linalg.inv(factors), np.linalg.slogdet(factors)[1]
        fields = (means, factors, inverses, log_dets, shares / shares.sum(), np.float64(boost))
        return cls._build(**dict(zip(cls._leaves, fields, strict=True)))

    @property
    def cost(self) -> int:
        return len(self.means) + 1

    def magnification(self) -> Any:
        return (self.shares * (crowding(self.means[:, None], self.inverses) ** 2).sum((1, 2)) ** 0.5).sum()

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.logaddexp(logsumexp(self._log_components(z), 0), 0) - np.log(self.cost)

    def holes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ellipsoid that each component takes out of the parts of the others and of the measure.

        Returns its radius in widths, its share of the measure, and the chance that an evaluation of theirs falls in it.
        """
        half, logs = self.means.shape[1] / 2, self._log_components(self.means)
        own, others = np.diag(logs), np.where(np.eye(len(logs), dtype=bool), -np.inf, logs)
        rivals = np.logaddexp(logsumexp(others + np.log(self.shares)[:, None], 0), -np.log(self.boost))
        depths = np.maximum(own + np.log(self.shares) - rivals, 1)
        log_volumes = np.minimum(half * np.log(depths) - gammaln(half + 1) - own, 0)
        chances = np.exp(np.minimum(log_volumes + np.logaddexp(logsumexp(others, 0), 0), 0)) / self.cost
        return np.sqrt(2 * depths), np.exp(log_volumes), chances

    def _log_components(self, z: np.ndarray) -> np.ndarray:
        """(components, n): their densities over that of the measure."""
        white = (z[None] - self.means[:, None]) @ self.inverses.swapaxes(1, 2)
        return ((z**2).sum(-1) - (white**2).sum(-1)) / 2 - self.log_dets[:, None]

    def place(self, point: Array, switches: Switches) -> Spread:
        means, factors, inverses, log_dets, shares, boost = (
            jnp.asarray(getattr(self, name), point.dtype) for name in self._leaves
        )
        steps, length = matmul(factors, point), jnp.sum(point**2)
        # Offsets are added after the products, where they take no pass over memory of their own.
        gaps = _einsum("kab,ikb->ika", inverses, jnp.pad(means, ((1, 0), (0, 0)))[:, None] - means[None])
        first = jnp.sum((matmul(inverses, point) + gaps[0]) ** 2, -1)
        rest = jnp.sum((_einsum("kab,ib->ika", inverses, steps) + gaps[1:]) ** 2, -1)
        # At its own point a component's density is known without cancellation.
        squares = jnp.concatenate([first[None], jnp.where(np.eye(len(means), dtype=bool), length, rest)])
        log_q = jax.nn.logsumexp((jnp.log(shares) - log_dets)[None] - squares / 2, 1)
        ratio = log_q + jnp.concatenate([length[None], jnp.sum((means + steps) ** 2, -1)]) / 2  # log(Q / phi)
        contrast = 2 * (ratio + jnp.log(boost))
        taken = jnp.log(shares) - ratio[1:] - jax.nn.softplus(-contrast[1:])
        points = jnp.concatenate([point[None], means + steps])
        return Spread(points, None, jnp.concatenate([-jax.nn.softplus(contrast[:1]), taken]))

    def is_valid(self, dim: int) -> bool:
        count = len(self.means)
        shapes = [(count, dim), (count, dim, dim), (count, dim, dim), (count,), (count,), ()]
        if [getattr(self, name).shape for name in self._leaves] != shapes or not count:
            return False
        again, slack = (
            self.of(self.means, self.factors, self.shares, self.boost),
            np.finfo(self.factors.dtype).eps ** 0.6,
        )
        sizes = abs(again.inverses).max((1, 2), keepdims=True)
        same = np.all(abs(again.inverses - self.inverses) <= slack * sizes) and np.allclose(
            again.log_dets, self.log_dets, slack, slack
        )
        return bool(same and np.all(self.shares > 0) and 0 < self.boost <= 1e3)

    def describe(self) -> str:
        return f"a mixture of {counted(len(self.means), 'normal component')} and the measure itself"
