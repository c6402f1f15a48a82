"""A hashable description of the custom derivative rules in a jaxpr, which its fingerprint leaves out."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from .caches import per_jaxpr
from .fingerprint import describe
from .jaxprs import CUSTOM_RULES, apply, is_own_root, jax_function, nested_equations, opened, placeholders
from .precision import full_precision

# A rule may call functions with rules of their own, without end. They are followed until one repeats, which is
# not believed before this order of derivative.
_LEAST_ORDER = 2
# Rules that never repeat are followed to this order, since each further one takes another trace.
_MOST_ORDER = 4
# A rule of more equations than this, such as an ODE solver's adjoint, takes seconds to follow past the least order.
_LARGE_RULE = 100


def describe_rules(jaxpr: core.Jaxpr, active: Sequence[int]) -> Hashable:
    """Tell apart jaxprs of one fingerprint whose derivatives in the ``active`` inputs differ."""
    return _read_rules(jaxpr, tuple(active))


# Each trace of f makes a new jaxpr, of which a search asks many times. The rules of a solver take a second to read.
@per_jaxpr
def _read_rules(jaxpr: core.Jaxpr, active: Sequence[int]) -> Hashable:
    reader = _RuleReader()
    rules = reader.rules(jaxpr, ())
    if not reader.incomplete:
        return rules
    # Some rule depends on which of its operands move, so ask for the very derivative that may be taken.
    derivative = any_derivative(jaxpr, active)
    return rules, describe(derivative), derivative and reader.rules(opened(derivative)[0], (None,))


def any_derivative(jaxpr: core.Jaxpr, active: Sequence[int]) -> Any:
    """The jaxpr of a derivative in the ``active`` inputs, in whichever mode has one, or None."""
    function = partial(jax.core.eval_jaxpr, jaxpr, [])
    return _derivative(function, jaxpr.invars, active, True) or _derivative(function, jaxpr.invars, active, False)


class _RuleReader:
    def __init__(self) -> None:
        self.incomplete = False  # whether a rule could not be described on its own

    def rules(self, jaxpr: core.Jaxpr, above: tuple[Hashable, ...]) -> Hashable:
        """The rules in a jaxpr, which was reached through the rules ``above``."""
        found = []
        for eqn in jaxpr.eqns:
            if eqn.primitive.name in CUSTOM_RULES:
                found.append(self._rule(eqn, jaxpr, above))
            for inner in core.jaxprs_in_params(eqn.params):
                found.append(self._jitted(inner, above) if eqn.primitive.name == "jit" else self.rules(inner, above))
        return tuple(filter(None, found))

    def _jitted(self, jaxpr: core.Jaxpr, above: tuple[Hashable, ...]) -> Hashable:
        rules, incomplete = _read_jitted(jaxpr, above)
        self.incomplete |= incomplete
        return rules

    def _rule(self, eqn: core.JaxprEqn, owner: core.Jaxpr, above: tuple[Hashable, ...]) -> Hashable:
        rule = getattr(eqn.params.get("jvp_jaxpr_fun"), "debug_info", None)
        # The library's roots are those of the switches of f, whose own rules are described where f is called.
        if is_own_root(eqn) or (jax_function(rule) and jax_function(opened(eqn.params["call_jaxpr"])[0].debug_info)):
            return rule.func_src_info  # type: ignore[union-attr]
        avals: list[Any] = [atom.aval for atom in eqn.invars]
        active = [i for i in range(eqn.params["num_consts"], len(avals)) if _is_inexact(avals[i])]
        reverse = eqn.primitive.name == "custom_vjp_call"
        derivative = _derivative(lambda *operands: apply(eqn, operands, owner), eqn.invars, active, reverse)
        self.incomplete |= derivative is None or (eqn.params["symbolic_zeros"] and not above)
        if derivative is None:
            return "no derivative"
        described = describe(derivative)
        order = len(above) + 1
        large = sum(1 for outer in opened(derivative)[0].eqns for _ in nested_equations(outer)) > _LARGE_RULE
        if order >= _MOST_ORDER or (order >= _LEAST_ORDER and (large or described in above)):
            return described
        return described, self.rules(opened(derivative)[0], (*above, described))


@per_jaxpr
def _read_jitted(jaxpr: core.Jaxpr, above: tuple[Hashable, ...]) -> tuple[Hashable, bool]:
    """JAX differentiates a jitted function only once, so its rules are read only once."""
    reader = _RuleReader()
    return reader.rules(jaxpr, above), reader.incomplete


def _is_inexact(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.inexact)


def _derivative(function: Callable[..., Any], arguments: Sequence[Any], active: Sequence[int], reverse: bool) -> Any:
    """The jaxpr of a derivative in the active arguments, or None if there is none."""

    def derivative(values: list[Any], tangents: list[Any]) -> Any:
        def outputs(*chosen: Any) -> list[Any]:
            given = dict(zip(active, chosen, strict=True))
            results = function(*(given.get(i, value) for i, value in enumerate(values)))
            return [y for y in results if _is_inexact(jax.typeof(y))]

        if not reverse:
            return jax.jvp(outputs, [values[i] for i in active], tangents)
        primal, backward = jax.vjp(outputs, *(values[i] for i in active))
        return primal, backward(primal)

    try:
        shapes = placeholders(arguments)
        with full_precision():
            return jax.make_jaxpr(derivative)(shapes, [shapes[i] for i in active])
    except Exception:  # A rule may refuse in any way, which is no fault unless the derivative is asked for.
        return None
