"""One function whose sign tells the two sides of the edges of f, and walks that it guides."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.budget import GRADIENT
from ..._engine.edges.surfaces import to_point
from ..._tracing import Traced, integrand_jit, layout, search_jit, switches
from ..derivatives import differences
from ..problem import Problem
from ..sizes import MOST_SWITCHES

# The switches are compiled for so many points at a time.
BLOCK = 64
# A walk has so many steps, of which the last third are kept.
STEPS = 24
# None is longer than this, since a level may saturate.
_STRIDE = 2.0
# A walker this near to the event takes a random step.
_NEAR = 0.5
# That step keeps this share of its position.
_MEMORY = 0.88
# One that such a step has left this far from the event goes back, since the level may now lead to another region.
_ASTRAY = 1.5
# Directions that hold less than this share of the normals of an edge are left alone, where a fit would add only noise.
IDLE = 1e-4


class Walk(NamedTuple):
    """What the walkers of a level have found."""

    level: "Level"
    ends: np.ndarray  # (n, dim): points near the event and roughly of its law
    normals: np.ndarray  # (m, dim): unit normals of its edge
    design_points: np.ndarray  # (walkers, dim): the last end of each, less its part along the edges that it has met


class Level(NamedTuple):
    """The largest of the switches times ``signs``, in normal coordinates. The *event* is its positive or other side."""

    problem: Problem
    signs: np.ndarray
    positive: bool

    def _signed(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(self.signs != 0, self.signs * values, -np.inf)

    def heights(self, values: np.ndarray, guides: np.ndarray) -> np.ndarray:
        """From `switches_at`. A point's *guide* marks the switches that it must all keep crossed, if any."""
        signed = self._signed(values)
        return np.where(guides.any(-1), np.where(guides, signed, np.inf).min(-1), signed.max(-1))

    def guides(self, values: np.ndarray, hits: np.ndarray) -> np.ndarray:
        """In an event that is a union, they keep each of the ``hits`` in its own part of it. Other points have none.

        A switch that is crossed only at hits will do alone, and the one that a hit is least far past is taken. If it
        has crossed no such switch, it may need all that it has.
        """
        signed = self._signed(values)
        crossed = (signed > 0) & self.positive
        enough = crossed & ~crossed[~hits].any(0)
        nearest = np.where(enough, signed, np.inf).argmin(-1)[:, None] == np.arange(len(self.signs))
        return np.where(enough.any(-1)[:, None], nearest, crossed) & hits[:, None]

    def holds(self, values: np.ndarray) -> np.ndarray:
        """From `switches_at`, whether each point is in the event."""
        return (self._signed(values).max(-1) > 0) == self.positive

    def linearised(self, z: np.ndarray, guides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights and the gradients. Differences stand in for those that are NaN, as an idle branch makes them."""
        problem, signs = self.problem, self.signs.astype(self.problem.dtype, copy=False)
        traced, gaussian = problem.integrand.traced, problem.traits.gaussian
        walkers = np.column_stack([z, guides])
        heights, slopes = problem.by_rows(_slopes, (traced, signs), walkers, gaussian, BLOCK, GRADIENT)
        spoilt, step = np.isfinite(heights) & np.isnan(slopes).any(1), np.finfo(problem.dtype).eps ** 0.4
        if 0 < spoilt.sum() * problem.dim <= problem.budget.left / STEPS:

            def numbered_heights(points: np.ndarray) -> np.ndarray:
                return self.heights(switches_at(problem, points[:, :-1]), guides[points[:, -1].astype(int)])

            numbered, steps = np.column_stack([z, np.arange(len(z))]), np.append(np.full(problem.dim, step), 0)
            slopes[spoilt] = differences(numbered_heights, numbered[spoilt], steps)[1][:, :-1]
        return heights, slopes

    def walk(self, z: np.ndarray, guides: np.ndarray) -> Walk:
        """To the event, with walkers that start at z.

        Each takes steps that keep the normal law, and Newton's steps back into the event. They are never resampled, so
        the scale of the level does not matter. Without its guide, one in a deep region would drift to a likelier one.
        """
        problem, kept, normals = self.problem, [], []
        homes = np.full_like(z, np.nan)
        for _ in range(STEPS):
            heights, slopes = self.linearised(z, guides)
            with np.errstate(all="ignore"):
                sizes = np.linalg.norm(slopes, axis=1)
                gaps = np.where((heights > 0) == self.positive, 0, np.nan_to_num(abs(heights) / sizes, nan=np.inf))
                steps = -(np.sign(heights) * np.minimum(gaps, _STRIDE) / sizes)[:, None] * slopes
            lost = ~np.isfinite(steps).all(1)
            z = np.where(lost[:, None], z, z + steps)
            near = (gaps < _NEAR) & ~lost
            homes[near] = z[near]
            back = (lost | (gaps > _ASTRAY)) & np.isfinite(homes[:, 0])
            z[back] = homes[back]
            kept.append(z[near | back])
            normals.append(np.divide(slopes, sizes[:, None], out=np.zeros_like(z), where=near[:, None]))
            shaken = _MEMORY * z + np.sqrt(1 - _MEMORY**2) * problem.random.normal(size=z.shape)
            z = np.where((lost | near | back)[:, None], shaken, z)
        met = np.stack(normals[STEPS // 3 :], 1)
        arrived = np.isfinite(homes[:, 0])
        across = np.linalg.pinv(met[arrived], np.sqrt(IDLE)) @ (met[arrived] @ homes[arrived, :, None])
        return Walk(self, np.concatenate(kept[-STEPS // 3 :]), met[met.any(2)], across[..., 0])


def _has_level(problem: Problem) -> bool:
    """From the trace alone."""
    if problem.traits.scaled or problem.traits.smooth:
        return False
    static = layout(problem.integrand.traced)
    return 0 < static.count <= MOST_SWITCHES and static.reversible


def has_comparisons(problem: Problem) -> bool:
    """Whether it has a level, and switches at which f may jump."""
    return problem.traits.may_jump and _has_level(problem) and bool(layout(problem.integrand.traced).jumps.any())


def has_kinks(problem: Problem) -> bool:
    """Whether it has a level, and switches at which f can only kink."""
    return _has_level(problem) and not layout(problem.integrand.traced).jumps.all()


def _truths(problem: Problem) -> np.ndarray:
    """For each switch, the sign at which its comparison holds; 0 for a kink."""
    static = layout(problem.integrand.traced)
    return static.each([(group.truth or 1) * group.jumps for group in static.groups]).astype(float)


def readings(problem: Problem, values: np.ndarray, hits: np.ndarray) -> list[Level]:
    """That any comparison holds, that all do, that any fails, and that all do.

    First come those that best match the ``hits``, where f is not zero, at points whose switches have these ``values``.
    """
    truths, ways = _truths(problem), ((1, True), (-1, False), (-1, True), (1, False))
    levels = [Level(problem, sign * truths, side) for sign, side in ways[:: 1 if np.count_nonzero(truths) > 1 else 2]]
    return sorted(levels, key=lambda one: np.sum(one.holds(values) != hits))


def ways_off_zero(problem: Problem, values: np.ndarray, hits: np.ndarray) -> list[Level]:
    """That any of some switches is crossed, and that all of some are. The arguments and the order are of `readings`.

    A kink has no side that holds. So a switch is *crossed* on the other side than at most points where f is zero.
    """
    if hits.all():
        return []
    signs = np.where((values[~hits] > 0).mean(0) > 0.5, -1.0, 1.0)
    crossed = (values > 0) == (signs > 0)
    # One that is constant there, as the upper limit of a clip may be, would hide the slopes of the others.
    leads = (values[~hits] != values[~hits][:1]).any(0)
    sufficient, necessary = leads & ~crossed[~hits].any(0), leads & crossed[hits].all(0)
    levels = [Level(problem, signs * sufficient, True), Level(problem, -signs * necessary, False)]
    return sorted((one for one in levels if one.signs.any()), key=lambda one: np.sum(one.holds(values) != hits))


def beyond_each_switch(problem: Problem, z: np.ndarray) -> np.ndarray:
    """*Scouts*: points just past the switches that have one sign at all of z, by Newton's steps from there.

    Wide random points miss a small region, and in many dimensions they may all lie in a large one, which hides the
    others. A lone switch needs no scouts, since a walk goes to it.
    """
    values = switches_at(problem, z)
    signs = ((values <= 0).all(0) * 1.0 - (values > 0).all(0)) * (values != values[:1]).any(0)
    if np.count_nonzero(signs) < 2:
        return z[:0]
    aims = np.resize(problem.random.permutation(np.flatnonzero(signs)), BLOCK)
    return _scouts(Level(problem, signs, True), z, aims[:, None] == np.arange(len(signs)))


def beyond_all_conditions(problem: Problem, z: np.ndarray, values: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """Scouts from z at which all comparisons hold but those that suffice alone. The others are as in `readings`.

    A region that needs several conditions may be too rare for wide points, and no single switch leads to it.
    """
    truths = _truths(problem)
    signs = truths * (truths * values[~hits] > 0).any(0)
    if np.count_nonzero(signs) < 2 or ((signs * values > 0) | (signs == 0)).all(1).any():
        return z[:0]
    return _scouts(Level(problem, signs, True), z, np.tile(signs != 0, (BLOCK, 1)))


def _scouts(level: Level, z: np.ndarray, guides: np.ndarray) -> np.ndarray:
    z = np.resize(z, (BLOCK, z.shape[1]))
    for _ in range(STEPS // 3):
        heights, slopes = level.linearised(z, guides)
        with np.errstate(all="ignore"):
            sizes = np.linalg.norm(slopes, axis=1)
            steps = (np.minimum(_NEAR / 4 - heights / sizes, _STRIDE) / sizes)[:, None] * slopes
        z = np.where(((heights <= 0) & np.isfinite(steps).all(1))[:, None], z + steps, z)
    return z


def switches_at(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Along the last axis, in place of the coordinates."""
    traced, gaussian = problem.integrand.traced, problem.traits.gaussian
    values = problem.by_rows(_switches, (traced,), z.reshape(-1, problem.dim), gaussian, BLOCK)
    return values.reshape(*z.shape[:-1], -1)


@search_jit(2)
def _switches(traced: Traced, z: Array, gaussian: bool) -> Array:
    return jax.vmap(partial(switches, traced))(to_point(z, gaussian))


# Without XLA's usual passes, the two copies of a minimum in its gradient may round apart, which makes it NaN.
@integrand_jit(3)
def _slopes(traced: Traced, signs: Array, walkers: Array, gaussian: bool) -> tuple[Array, Array]:
    """Each row of ``walkers`` is a point, and then its guide."""

    def level(point: Array, guide: Array) -> Array:
        signed = jnp.where(signs != 0, signs * switches(traced, to_point(point, gaussian)), -jnp.inf)
        return jnp.where(guide.any(), jnp.where(guide, signed, jnp.inf).min(), signed.max())

    return jax.vmap(jax.value_and_grad(level))(walkers[:, : -len(signs)], walkers[:, -len(signs) :] != 0)
