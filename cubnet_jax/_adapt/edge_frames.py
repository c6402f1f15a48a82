"""Frames that follow the kinks and jumps of f."""

import numpy as np

from .._base import keys
from .._engine.edges.heights import before_follower
from .._engine.edges.jumps import follows_all
from .._maps.cascade import Cascade
from .._maps.cut import Cut
from .._maps.learnt import Map
from .._maps.rotation import Rotation
from .._maps.split import Split
from . import cuts
from .bench import Bench
from .frames import Frame, Survey, look, ranked


def with_edges(bench: Bench, found: Survey, budget: float, only: bool = False) -> Survey:
    """Add frames that follow the kinks and jumps of f. With ``only``, keep just those."""
    frames = []
    with bench.within(0 if bench.integrand.traits.smooth else budget):
        for maps in _following(bench, only):
            frames.append(look(bench, maps, smooth=maps[-1].gaussian))
    if not frames:
        return found
    findings = [*found.findings, "f has kinks or jumps that can be followed"]
    others = [] if only else [_checked(bench, frame, frames) for frame in found.frames]
    found = found._replace(frames=others + frames, findings=findings)
    return found._replace(frames=ranked(bench, found))


def _checked(bench: Bench, frame: Frame, followers: list[Frame]) -> Frame:
    """Where plain points contradict those that cross every edge, they have missed a region beyond one."""
    follower = next((one for one in followers if one.resolved), None)
    if frame.maps or follower is None:
        return frame
    (own, _), (other, sizes) = bench.replicates(frame.moments), bench.replicates(follower.moments)
    with np.errstate(invalid="ignore"):
        gap = abs(own.mean(0) - other.mean(0))
        missed = np.where(gap > own.std(0) + other.std(0) + 100 * bench.eps * sizes.mean(0), gap, 0)
    return frame._replace(resolved=False, missed=missed) if missed.any() else frame


def _following(bench: Bench, complete: bool) -> list[tuple[Map, ...]]:
    """Splits or a cascade, if they follow every edge, which leaves nothing for a cut to gain; else all proposals.

    With ``complete``, only those of them that follow every edge, if any does.
    """
    integrand, scaled = bench.integrand, bench.integrand.traits.scaled
    bench.spend(cuts.most_evaluations(integrand.traced))
    proposals = cuts.propose(
        integrand.traced, integrand.traits.gaussian, keys.from_data(bench.fresh_key()), scaled=scaled
    )
    by_kind: dict[type, list[tuple[Map, ...]]] = {}
    for direction, one in proposals:
        maps: tuple[Map, ...] = (one,)
        if direction is not None and not np.allclose(direction, np.eye(1, bench.dim), 0, 1e-12):
            maps = (Rotation.onto(direction[:, None]), one)
        by_kind.setdefault(type(one), []).append(maps)

    def follows(maps: tuple[Map, ...]) -> bool:
        inner, (follower,) = before_follower(integrand, maps)
        return bool(follows_all(inner.traced, follower, inner.traits.gaussian, scaled))

    # In one dimension a cut is nearly exact, and under a normal measure it alone has nodes for the rest.
    for kind in (Cascade, Split)[: 1 + (bench.dim > 1 and not integrand.traits.gaussian)]:
        if kind in by_kind and follows(by_kind[kind][0]):
            return by_kind[kind]
    kinds = [by_kind[kind][: 1 + (kind is Cut)] for kind in (Cut, Cascade, Split) if kind in by_kind]
    if complete and len(kinds) > 1:
        kinds = [alike for alike in kinds if follows(alike[0])] or kinds
    return [maps for alike in kinds for maps in alike]
