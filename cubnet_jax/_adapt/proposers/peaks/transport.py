"""Fitting a transport map to an integrand that is known by its logarithm, in stages."""

from typing import NamedTuple

import jax
import numpy as np

from ...._engine.budget import GRADIENT, power_of_two
from ...._engine.pullback import in_coordinates, logarithmic_part
from ...._maps.transport import LEADING, Bend, Transport
from ...._tracing import for_derivatives, integrand_jit, traces
from ...problem import Problem
from ...sizes import FEW_POINTS
from ...survey.landscape import Landscape
from .descent import Density, Pose, descend, widening

# The sizes of the steps in one stage. They fall, so that it ends with little noise.
_STEPS = np.linspace(1, 0.1, 256)
# The first size for a normal law, and for a bend, whose parts get in each other's way.
_FIRST_SIZES = {False: 0.5, True: 0.25}
# Each step takes at most so many points. More gained nothing on the models of the corpus.
_BATCH = 4 * FEW_POINTS
# A fit has so many stages. The last ones hardly lower the divergence, but mend the tails.
_STAGES = 9
# A stage is undone if it raises the divergence by more than this, which is some three times the noise in that.
_NOISE = 0.03
# The evaluations that a fit takes, with full batches and with the least.
FULL_FIT = _STAGES * len(_STEPS) * GRADIENT * _BATCH
LEAST_FIT = _STAGES * len(_STEPS) * GRADIENT * FEW_POINTS


class _Fitted(NamedTuple):
    pose: Pose
    bound: float  # the evidence lower bound, but for a constant: the higher, the less the divergence
    misfit: np.ndarray  # as from `descend`


def fit_transport(problem: Problem, landscape: Landscape, evaluations: float) -> Transport | None:
    """First a normal law, whose misfit shows which coordinates should lead, and then its bend.

    Nothing comes of it if f has no derivative, or the steps diverge.
    """
    logs = for_derivatives(in_coordinates(logarithmic_part(problem.integrand), True).traced)
    density = Density(logs, problem.units.shifts[-len(logs.outputs) :])
    if not traces(_gradient, density, np.zeros(problem.dim, problem.dtype)):
        return None
    batch = power_of_two(_BATCH * min(evaluations / FULL_FIT, 1))

    def best_stage(poses: list[Pose], bends: bool) -> _Fitted:
        return max((_stage(problem, density, pose, batch, bends) for pose in poses), key=lambda fit: fit.bound)

    starts = _starts(problem.dim, landscape)
    if not np.isfinite((fit := best_stage(starts, False)).bound):
        return None
    arrangements = _arrangements(fit)
    if not np.isfinite((fit := best_stage(arrangements, True)).bound):
        return None
    for _ in range(_STAGES - len(starts) - len(arrangements)):
        if (later := best_stage([fit.pose], True)).bound > fit.bound - _NOISE:
            fit = later
    return Transport.of(fit.pose.mean, fit.pose.factor, widening(problem.dim), fit.pose.bend)


@integrand_jit()
def _gradient(density: Density, x: jax.Array) -> jax.Array:
    return jax.grad(density.log_at)(x)


def _starts(dim: int, landscape: Landscape) -> list[Pose]:
    """The heaviest peak, and the middle of the measure: a hierarchical model often peaks where it has no mass."""
    middle, heaviest = Pose(np.zeros(dim), 0.1 * np.eye(dim), Bend.identity(dim)), landscape.peaks[:1]
    return [middle, *(middle._replace(mean=peak.shape.mean, factor=peak.shape.factor) for peak in heaviest)]


def _arrangements(normal: _Fitted) -> list[Pose]:
    """The same normal law on other axes, with those along which it fits worst in the lead.

    They are directions of any kind (Brennan et al. 2020), or coordinates, as hyperparameters are. The other coordinates
    keep their own axes, along which they may be skewed; or take the principal ones, as suits a time series.
    """
    factor = normal.pose.factor
    directions = factor @ np.linalg.eigh(normal.misfit)[1][:, ::-1]
    rows = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    order = np.argsort(-np.sum(rows @ normal.misfit * rows, 1))
    coordinates = np.linalg.qr(factor[order].T).R.T[np.argsort(order)]  # Cholesky's factor in that order
    factors = [directions, coordinates]
    if len(factor) > LEADING + 1:
        axes, widths, _ = np.linalg.svd(coordinates[:, LEADING:], full_matrices=False)
        factors.append(np.hstack([coordinates[:, :LEADING], axes * widths]))
    return [normal.pose._replace(factor=one) for one in factors]


def _stage(problem: Problem, density: Density, pose: Pose, batch: int, bends: bool) -> _Fitted:
    """A bend is fitted at points that are wider again than those of the finished map, so that its tails are seen."""
    problem.budget.spend(GRADIENT * len(_STEPS) * batch)
    widths = widening(problem.dim) ** 2 if bends else np.ones(problem.dim)
    z = widths * problem.random.normal(size=(len(_STEPS), batch, problem.dim))
    inputs = jax.tree.map(lambda leaf: leaf.astype(problem.dtype), (pose, z, _FIRST_SIZES[bends] * _STEPS))
    outputs = jax.device_get(descend(density, *inputs, np.bool_(bends)))
    pose, logs, misfit = jax.tree.map(lambda leaf: leaf.astype(float), outputs)

    z, logs = z[-len(z) // 8 :], logs[-len(z) // 8 :]  # by then the map hardly moves
    weights, finite = np.exp(-np.sum(z * z * (1 - widths**-2), -1) / 2), np.isfinite(logs)
    if not (finite.any() and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((pose, misfit)))):
        return _Fitted(pose, -np.inf, misfit)
    # Where f is zero the map loses its points, and no more.
    bound = np.average(logs[finite], weights=weights[finite]) + np.log(np.average(finite, weights=weights))
    return _Fitted(pose, bound + np.linalg.slogdet(pose.factor)[1], misfit)
