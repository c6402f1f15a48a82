"""Weighted points that stand for |f| times the measure, as in importance sampling."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from ..._base import bits
from ..._engine.bound.known import KnownRegions
from ..._engine.budget import power_of_two
from ..._nets.net import strings
from ..._nets.scramble import host_scrambles
from ..._nets.sobol import sobol
from ..problem import Problem
from ..sizes import CONTRAST, FEW_POINTS, LEAST_SEARCH, SAMPLE_SHARE

# Weights are concentrated on a few points if their `effective_share` is below this,
CONCENTRATED = 0.05
# and are as good as equal if it is above this.
EVEN = 0.95


@dataclass(frozen=True, eq=False)
class Particles:
    """Points in normal coordinates."""

    z: np.ndarray  # (n, dim)
    signs: np.ndarray  # (n, entries), of f
    logs: np.ndarray  # (n, entries): log|f|
    log_volumes: np.ndarray  # (n,): of the part of the measure that each stands for

    @classmethod
    def at(
        cls, problem: Problem, z: np.ndarray, log_densities: np.ndarray | float, gaps: np.ndarray | None = None
    ) -> "Particles":
        """For points that were drawn with these densities over the measure's. ``gaps`` is as in `Problem.log_sizes`."""
        return cls(z, *problem.signs_and_logs(z, gaps), np.full(len(z), -np.log(len(z))) - log_densities)

    @property
    def log_masses(self) -> np.ndarray:
        return self.logs + self.log_volumes[:, None]

    @cached_property
    def log_sizes(self) -> np.ndarray:
        """One size for each point, in which all entries count alike."""
        return combined(self.logs, self.log_volumes)

    @cached_property
    def log_weights(self) -> np.ndarray:
        return self.log_sizes + self.log_volumes

    @cached_property
    def share(self) -> float:
        """Their `effective_share`, or 0 if f is zero at all of them."""
        return float(np.nan_to_num(effective_share(self.log_weights)))

    @property
    def heaviest(self) -> np.ndarray:
        return self.z[np.argmax(self.log_weights)]

    @property
    def highest_point(self) -> np.ndarray:
        """In the cube."""
        return ndtr(self.z[np.argmax(self.log_sizes)])

    @property
    def weights(self) -> np.ndarray:
        """With sum 1."""
        return softmax(self.log_weights)

    def tempered(self, power: float = 1.0) -> np.ndarray:
        """Weights to this power, or to a lesser one at which a fit would not collapse onto a few points."""
        powers = power * 0.7 ** np.arange(40)
        chosen = next((one for one in powers if effective_share(one * self.log_weights) > CONCENTRATED), powers[-1])
        return softmax(chosen * self.log_weights)

    def whole(self, problem: Problem) -> KnownRegions:
        """The one region that they fill."""
        return KnownRegions(np.exp(self.log_volumes).sum()[None], problem.from_logs(self.log_masses).sum(0)[None])

    def left_out(self, problem: Problem, log_densities: np.ndarray | float, magnitude: np.ndarray) -> KnownRegions:
        """Those that a rule with these densities seldom meets, since its weighted |f| there is far above its mean."""
        masses, probabilities = problem.from_logs(self.log_masses), np.exp(self.log_volumes + log_densities)
        bare = np.any(masses > CONTRAST * probabilities[:, None] * magnitude, axis=1)
        return KnownRegions.of_pieces(probabilities[bare], masses[bare])


def normal_net(problem: Problem) -> np.ndarray:
    """A scrambled net in normal coordinates, for one sample of a search."""
    size = power_of_two(np.clip(SAMPLE_SHARE * problem.budget.left, 2 * FEW_POINTS, LEAST_SEARCH))
    net = sobol(problem.dim, size.bit_length() - 1)
    columns, shift, _ = strings(host_scrambles(net, problem.fresh_key(), 1, "lms"))
    return ndtri((bits.host_span(bits.join(columns[0])) ^ bits.join(shift[0])[:, None]).T * 2.0**-64)


def combined(logs: np.ndarray, log_weights: np.ndarray | float = 0.0) -> np.ndarray:
    """One logarithm for each point, in which every entry has the same weighted sum."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    with np.errstate(all="ignore"):
        sums = logsumexp(logs + np.reshape(log_weights, (-1, 1)), 0)
        return logsumexp(logs - np.where(np.isfinite(sums), sums, 0), 1)


def effective_share(logs: np.ndarray) -> np.ndarray:
    """Kish's effective sample size of the weights ``exp(logs)`` along axis 0, over their number. NaN if all are 0."""
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    with np.errstate(all="ignore"):
        weights = np.exp(logs - logs.max(0))
        return weights.sum(0) ** 2 / (weights**2).sum(0) / len(logs)
