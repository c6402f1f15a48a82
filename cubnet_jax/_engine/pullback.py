"""Integrands made from others: under a rule's maps, or in fixed units."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.normal import normal_cdf, normal_quantile
from .._base.smooth import smooth
from .._maps.learnt import EdgeMap, Map, Switches
from .._tracing import switches
from .integrand import Integrand, halves, weighed
from .sums.moments import in_units, largest_log

# Past its reach a measure is cut off. Twice what a map finds beyond this share of the reach counts as truncation,
# which covers a tail that is slow enough to matter.
_NEAR_THE_END = 0.95
# Smaller scores do not count towards that distance, since in many dimensions they would add up to it.
_FAR = 4.0


def mapped(integrand: Integrand, maps: Sequence[Map], learnt: bool = False) -> Integrand:
    """An integrand with the same integral. The first map is next to f, on which all may have been ``learnt``."""
    for one in maps:
        ready = learnt and isinstance(one, EdgeMap) and one.keeps_its_starts
        integrand = _pulled_back(in_coordinates(integrand, one.gives_gaussian), one, ready)
    return integrand


def in_coordinates(integrand: Integrand, gaussian: bool) -> Integrand:
    """The integrand as a function of normal coordinates, or on the cube."""
    if integrand.traits.gaussian == gaussian:
        return integrand
    convert = _inside_cube if gaussian else normal_quantile
    return integrand.derived(lambda inner, _, point: inner(convert(point)), (), gaussian=gaussian)


def logarithmic_part(integrand: Integrand) -> Integrand:
    """Where to look for peaks: in the s of a scaled integrand, and of a posterior in the likelihood alone."""
    traits = integrand.traits
    if not traits.scaled:
        return integrand
    return integrand.derived(lambda inner, _, x: halves(inner(x))[1][0 if traits.log else -1 :], ())


def _inside_cube(z: Array) -> Array:
    """Phi, no nearer to a face than the points of a net."""

    @jax.jit
    def smooth_lookup(z: Array) -> Array:
        return jnp.clip(normal_cdf(z), jnp.finfo(z.dtype).epsneg, 1 - jnp.finfo(z.dtype).epsneg)

    return smooth_lookup(z)


def _switches(integrand: Integrand) -> Switches:
    return partial(switches, integrand.traced)


def _pulled_back(integrand: Integrand, one: Map, ready: bool) -> Integrand:
    prepared = one if ready else one.prepare(_switches(integrand), integrand.dim, integrand.dtype)
    result = integrand.derived(_under_map, prepared, gaussian=one.gaussian, weighted=True, reach=math.inf)
    truncated = integrand.traits.truncated or len(result.traced.outputs) > len(integrand.traced.outputs)
    return result._replace(traits=result.traits._replace(truncated=truncated))


def _under_map(inner: Integrand, prepared: Map, point: Array) -> list[Array]:
    scaled, reach = inner.traits.scaled, inner.traits.reach if prepared.reweights else math.inf
    points, weights, log_weights, truncation = prepared.place(point, _switches(inner))

    def term(x: Array, weight: Any, log_weight: Any) -> list[Array]:
        leaves, share = weighed(inner(x), scaled, weight, log_weight), truncation
        if reach < math.inf:
            share = _cut_off(x, reach) + (0 if truncation is None else truncation)
        if share is None:
            return leaves
        values, logs = halves(leaves) if scaled else (leaves, [])
        count = len(inner.outputs)
        own = [y * share.astype(y.dtype) for y in values[:count]]
        if inner.traits.truncated:
            own = [y + earlier for y, earlier in zip(own, values[count:], strict=True)]
        return [*values[:count], *own, *logs[:count], *logs[:count]]

    if len(points) == 1:
        return term(*jax.tree.map(lambda leaf: leaf[0], (points, weights, log_weights)))
    return _added(jax.vmap(term)(points, weights, log_weights), scaled)


@smooth
def _cut_off(z: Array, reach: float) -> Array:
    return 2 * (jnp.where(abs(z) > _FAR, z * z, 0).sum() > (_NEAR_THE_END * reach) ** 2).astype(z.dtype)


def _added(terms: list[Array], scaled: bool) -> list[Array]:
    """The sum over axis 0."""
    if not scaled:
        return [y.sum(0) for y in terms]
    values, logs = halves(terms)
    shifts = [largest_log(s, 0) for s in logs]
    return [*(in_units(*term).sum(0) for term in zip(values, logs, shifts, strict=True)), *(s[0] for s in shifts)]


def unscaled(integrand: Integrand, shifts: list[Any]) -> Integrand:
    """The values alone, in units of ``exp(shifts)`` if the integrand is scaled."""
    count = len(integrand.outputs)
    if not integrand.traits.scaled and not integrand.traits.truncated:
        return integrand

    def at_point(inner: Integrand, shifts: list[Array], point: Array) -> list[Array]:
        if not inner.traits.scaled:
            return inner(point)[:count]
        values, logs = halves(inner(point))
        return [in_units(y, s, shift) for y, s, shift in zip(values[:count], logs, shifts, strict=False)]

    return integrand.derived(at_point, shifts, scaled=False, truncated=False)
