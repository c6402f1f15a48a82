"""Integrands whose integrals are the derivatives of another's result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._engine.integrand import Integrand, Traits, halves
from .._engine.sums.moments import in_units
from .._tracing import Traced, capture


class Linearised(NamedTuple):
    """A plain integrand whose integral changes, to first order, as a result does."""

    integrand: Integrand
    first: int  # the place of the result's own first input among its inputs

    @classmethod
    def itself(cls, integrand: Integrand) -> "Linearised":
        return cls(integrand, 0)


class Differentiation(NamedTuple):
    """How an integrand is the derivative of another. Its last inputs are the other's, and then its directions."""

    program: Any
    traits: Traits
    moving: tuple[int, ...]  # the inputs in which it is taken
    directions: int  # how many tangents or cotangents there are
    forward: bool

    def of(self, inputs: list[Any]) -> Linearised:
        """The other integrand, from the inputs of the derivative."""
        end = len(inputs) - self.directions
        traced = Traced._build(inputs=inputs[end - len(self.program.jaxpr.invars) + 1 : end], program=self.program)
        return Linearised.itself(Integrand._build(traced=traced, traits=self.traits))


def linearised(integrand: Integrand, values: list[Array]) -> Linearised:
    """For the result with these ``values``, which are inputs too, so that higher derivatives follow them."""
    if not integrand.traits.scaled:
        return Linearised.itself(integrand)
    plain = integrand.derived(_relative, values, scaled=False, log=False, posterior=False)
    return Linearised(plain, len(plain.traced.inputs) - len(values) - len(integrand.traced.inputs))


def _relative(inner: Integrand, values: list[Array], point: Array) -> list[Array]:
    """With A the integral of ``y exp(s)``, log A changes by dA / A, and a ratio r = A / B by (dA - r dB) / B."""
    traits, count, (ys, logs) = inner.traits, len(values), halves(inner(point))

    def of_part(ys: list[Array], logs: list[Array]) -> list[Array]:
        if not traits.posterior:
            return [in_units(*term) for term in zip(ys, logs, values, strict=True)]
        weight, terms = in_units(ys[-1], logs[-1], values[-1]), []
        for y, s, value in zip(ys[:-1], logs, values, strict=False):
            evidence, own = values[-1].astype(s.dtype), weight.astype(y.dtype)
            terms.append(
                in_units(y, s, value + evidence) - own if traits.log else in_units(y, s, evidence) - value * own
            )
        return [*terms, weight]

    # The truncations, if there are any, follow the values.
    return [y for k in range(0, len(ys), count) for y in of_part(ys[k : k + count], logs[k : k + count])]


def pushed_forward(linear: Linearised, tangents: dict[int, Array]) -> tuple[Integrand, Differentiation]:
    """The derivative along these tangents of the inputs, by their places."""
    integrand, moving = linear.integrand, tuple(linear.first + place for place in tangents)

    def at_point(data: tuple[Traced, list[Array]], point: Array) -> list[Array]:
        traced, dots = data
        return jax.jvp(_of_some(traced, moving, point), [traced.inputs[i] for i in moving], dots)[1]

    return _derived(integrand, at_point, moving, list(tangents.values()), True)


def pulled_back(linear: Linearised, moving: Sequence[int], cotangents: list[Any]) -> tuple[Integrand, Differentiation]:
    """The gradient in the inputs that are ``moving``. A value whose cotangent is None stays out."""
    integrand, count = linear.integrand, len(cotangents)
    wanted = [k for k, one in enumerate(cotangents) if one is not None]

    def at_point(data: tuple[Traced, list[Array]], point: Array) -> list[Array]:
        traced, weights = data
        function, inputs = _of_some(traced, moving, point), [traced.inputs[i] for i in moving]

        def of_part(start: int) -> Any:
            return jax.vjp(lambda *own: [function(*own)[start + k] for k in wanted], *inputs)[1](weights)

        return [y for start in range(0, len(traced.outputs), count) for y in of_part(start)]

    return _derived(integrand, at_point, tuple(moving), [cotangents[k] for k in wanted], False)


def _of_some(traced: Traced, moving: Sequence[int], point: Array) -> Any:
    def function(*moved: Array) -> list[Array]:
        given = dict(zip(moving, moved, strict=True))
        return traced._replace(inputs=[given.get(*item) for item in enumerate(traced.inputs)])(point)

    return function


def _derived(
    integrand: Integrand, at_point: Any, moving: tuple[int, ...], directions: list[Array], forward: bool
) -> tuple[Integrand, Differentiation]:
    old, source = integrand.traits, integrand.traced
    traced = capture(at_point, (source, directions), source.dim, source.dtype, source)
    outputs = halves(traced.outputs)[0] if old.truncated else traced.outputs
    traits = old._replace(
        tree=jax.tree.structure([0] * len(outputs)),
        # The rules for a smooth function's derivative may compare, and so may a map that follows edges.
        jumping=tuple(not (old.smooth or old.followed) and jumps for jumps in traced.program.jumping[: len(outputs)]),
        discrete=(False,) * len(outputs),
        eps=tuple(max(*old.eps, float(jnp.finfo(out.dtype).eps)) for out in outputs),
    )
    change = Differentiation(source.program, old, moving, len(directions), forward)
    return Integrand._build(traced=traced, traits=traits), change
