"""The loop as a JAX function. Each derivative of an integral is another integral, with a loop of its own."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.warning import IntegrationWarning
from .._engine.integrand import Integrand
from .._engine.result import Status
from .._engine.tolerance import Tolerance, least_positive
from .._tracing import for_members, lean_jit
from .batch import Each, each
from .linearised import Differentiation, Linearised, linearised, pulled_back, pushed_forward
from .loop import Ending, run_loop
from .task import Member, Options, field_types, real

# An entry of a derivative that cancels is held to rtol times this share of the mean of its size. Zero is common among
# derivatives, and no rule has any relative accuracy there.
_CANCELLED = 1 / 16
# Of each leaf's five fields, these have derivatives.
_VALUE = 0
_ESTIMATES = 4
_FIELDS = 5


def solve(member: Member, options: Options, source: Differentiation | None = None) -> tuple[Any, Array, Array]:
    """The fields of each leaf, the code of the status, and the evaluations."""
    leaves, tree = jax.tree.flatten(member)
    return _unpacked(for_members(_Integral(tree, member.integrand.traced.program, options, source), leaves))


def solve_now(member: Member, options: Options) -> Ending:
    """The same for a member that has values, with the rule that it ends on."""
    leaves, tree = jax.tree.flatten(member)
    return _ending(_Integral(tree, member.integrand.traced.program, options, None), list(map(jnp.asarray, leaves)))


def _unpacked(results: list[Any]) -> tuple[list[list[Any]], Any, Any]:
    *fields, code, evaluations = results
    return [fields[start : start + _FIELDS] for start in range(0, len(fields), _FIELDS)], code, evaluations


@dataclass(frozen=True)
class _Integral:
    """A `MemberTask`, whose operands are the leaves of a `Member`."""

    tree: Any
    program: Any  # The hash of the tree leaves it out.
    options: Options
    source: Differentiation | None  # what the integrand is the derivative of

    @property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        integrand = self.tree.unflatten([0] * self.tree.num_leaves).integrand
        counts = [jax.ShapeDtypeStruct((), dtype) for dtype in (np.int32, jnp.result_type(int))]
        return [*itertools.chain(*field_types(integrand, self.options.replicates)), *counts]

    @property
    def differentiable(self) -> list[bool]:
        return [k % _FIELDS in (_VALUE, _ESTIMATES) for k in range(len(self.results) - 2)] + [False, False]

    def run(self, operands: Sequence[Any], batched: tuple[bool, ...], size: int) -> list[Any]:
        return _results(self, list(operands), batched, size)

    def report(self, results: list[Any]) -> None:
        """A derivative has no status, so its shortfall is a warning."""
        codes = _unpacked(results)[1]
        if self.options.derivative and not checks.is_traced(codes) and (failed := np.setdiff1d(codes, 0)).size:
            message = f"A derivative of quad's result has missed the tolerance. {Status(failed[0])}"
            if int(Status.UNRESOLVED) in failed:
                message += " One such entry makes the derivative NaN. An atol ten times its bound excuses it."
            warnings.warn(message, IntegrationWarning, stacklevel=2)

    def tangents(self, operands: list[Any], results: list[Any], tangents: list[Any]) -> list[Any]:
        member: Member = self.tree.unflatten(operands)
        moving = {i: dot for i, dot in enumerate(tangents[: len(member.integrand.traced.inputs)]) if dot is not None}
        dots: list[Any] = [None] * len(results)
        if not moving:
            return dots
        fields, code, evaluations = _unpacked(results)
        linear = linearised(member.integrand, [one[_VALUE] for one in fields])
        integrand, change = pushed_forward(linear, moving)
        # What the value has met only after many points, its derivative may not meet sooner.
        member = member._replace(least=evaluations // 2, vouched=code == int(Status.OK))
        for leaf, one in enumerate(self._derivative(member, integrand, change)):
            dots[leaf * _FIELDS + _VALUE], dots[leaf * _FIELDS + _ESTIMATES] = one[_VALUE], one[_ESTIMATES]
        return dots

    def cotangents(self, operands: list[Any], linear: list[int], cotangents: list[Any]) -> list[Any]:
        member: Member = self.tree.unflatten(operands)
        inputs, source = member.integrand.traced.inputs, self.source
        if source is not None and source.forward and min(linear) >= len(inputs) - len(source.moving):
            # A function with a rule for reverse mode alone has no tangent that could be transposed.
            places = dict(zip(range(len(inputs) - len(source.moving), len(inputs)), source.moving, strict=True))
            function, moving = source.of(inputs), [places[i] for i in linear]
        else:
            function, moving = Linearised.itself(member.integrand), linear
        fields = _unpacked(cotangents)[0]
        found = [jnp.zeros_like(operands[i]) for i in linear]
        if any(one[_VALUE] is not None for one in fields):
            parts = self._derivative(member, *pulled_back(function, moving, [one[_VALUE] for one in fields]))
            found = [one[_VALUE] for one in parts]
        if any(one[_ESTIMATES] is not None for one in fields):
            # Each replicate has a cotangent of its own, and so an integrand of its own.
            def of_replicate(number: Array, own: list[Any]) -> list[Array]:
                parts = self._derivative(member, *pulled_back(function, moving, own))
                return [one[_ESTIMATES][number] for one in parts]

            stacks = jax.vmap(of_replicate)(jnp.arange(self.options.replicates), [one[_ESTIMATES] for one in fields])
            found = [total + stack.sum(0) for total, stack in zip(found, stacks, strict=True)]
        return found

    def _derivative(self, member: Member, integrand: Integrand, change: Differentiation) -> list[list[Array]]:
        """The fields of the integral of a derivative, to the tightest tolerance of the member's entries."""
        old = jax.tree.map(real, member.tolerance)
        rtol = least_positive(old.rtol)
        atol = jnp.where(rtol > 0, old.atol.min(), least_positive(old.atol))
        tolerance = Tolerance(rtol, atol, jnp.maximum(old.of_magnitude, _CANCELLED * rtol), False)
        derived = member._replace(integrand=integrand, tolerance=tolerance, jumps=None, rises=None)
        return solve(derived, self.options._replace(derivative=True), change)[0]

    def solved(self, operands: list[Any], batched: tuple[bool, ...], size: int) -> Ending:
        members: Member = self.tree.unflatten([Each(x) if own else x for x, own in zip(operands, batched, strict=True)])
        if self.source is not None:
            # A derivative is linear in its direction, and so is the error that it may have.
            inputs = members.integrand.traced.inputs
            atol = each(_scaled, members.tolerance.atol, inputs[len(inputs) - self.source.directions :])
            members = members._replace(tolerance=members.tolerance._replace(atol=atol))
        ending = run_loop(members, self.options, size)
        if self.source is None:
            return ending
        return ending._replace(fields=each(_unless_disowned, members.vouched, Each(ending[:2])).stack)


def _unless_disowned(vouched: Array, ending: tuple[Any, Array]) -> Any:
    """NaN for a derivative that has no bound, if no status tells of it. Under ``jit`` nothing else could."""
    fields, code = ending
    return jax.tree.map(lambda leaf: jnp.where(vouched & (code == int(Status.UNRESOLVED)), np.nan, leaf), fields)


def _scaled(atol: Array, directions: list[Array]) -> Array:
    return atol * jnp.stack([real(abs(one).max(initial=0)) for one in directions]).max()


@lean_jit(0, 2, 3)
def _results(task: _Integral, operands: list[Any], batched: tuple[bool, ...], size: int) -> list[Array]:
    ending = task.solved(operands, batched, size)
    return [*itertools.chain(*ending.fields), ending.code, ending.evaluations]


@lean_jit(0)
def _ending(task: _Integral, operands: list[Any]) -> Ending:
    return jax.tree.map(lambda leaf: leaf[0], task.solved(operands, (False,) * len(operands), 1))
