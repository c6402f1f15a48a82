"""The derivative of an integral, with a bound of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .._base import checks
from .._base.arrays import constant
from .._maps.learnt import Map, has_edge_map, total_cost
from .._measures.chart import Chart, Charted, MeasureLike, Placed, chart
from .._measures.posterior import Posterior
from .._tracing import with_finite_slopes
from .edges.heights import before_follower
from .edges.motion import lacking_motion, motion_evaluations, watch
from .edges.quotients import quotient_evaluations, sample_size, steps_with_inputs
from .host import Ledger
from .integrand import Integrand, trace
from .integrate import MAX_REPLICATES, check_confidence
from .pullback import mapped
from .result import MOVING_EDGE, Result, warn_if_failed
from .rule import Rule, check_rule
from .run import run
from .sums.mesh import check_mesh, fit_for
from .sums.stream import check_budget
from .work import count_work, takes_gaussian, used_m, used_net

# `tune` allows a derivative more bias than the value, and judges all its entries together. The bound includes it.
BIAS_SLACK = 30


class _OwnPoints(Charted):
    """The rule's own points, as they are."""

    _static = ("gaussian",)

    gaussian: bool

    def _chart(self, dim: int, log: bool = False) -> Chart:
        return Chart(self.gaussian, Placed)


def derivative(
    f: Callable[..., Any],
    rule: Rule,
    *,
    key: Array,
    args: tuple[Any, ...],
    argnum: int = 0,
    order: int = 1,
    measure: MeasureLike | None = None,
    replicates: int = 32,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """The derivative of ``integrate(...).value`` in ``args[argnum]``, as a `Result` with its own bound.

    The value is what ``jax.jacfwd`` gives, so with a rule from ``tune(..., edges=True)`` it includes the motion of
    kinks and jumps; where it lacks that, the status is `Status.UNRESOLVED` and the bound infinite.
    ``order=2`` gives the Hessian. The other arguments are those of `integrate`.

    Examples
    --------
    >>> rule = cn.Rule(cn.sobol(1, 10))
    >>> res = cn.derivative(lambda x, a: jnp.exp(a * x[0]), rule, key=jax.random.key(0), args=(1.0,))
    >>> bool(abs(res.value - 1) <= res.error < 1e-4)
    True
    """
    rule, key, mesh, dtype = check_rule(rule), checks.prng_key(key), check_mesh(mesh), checks.float_dtype(dtype)
    check_budget(rule.net.m)
    replicates, order = (
        checks.integer("replicates", replicates, 1, MAX_REPLICATES),
        checks.integer("order", order, 1, 2),
    )
    if isinstance(measure, Posterior):
        raise TypeError("measure is a Posterior, whose ratio has no pointwise derivative. Use jax.grad of integrate.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(a,).")
    if not args:
        raise ValueError("args is empty. Pass the parameter to differentiate in, as args=(a,).")
    argnum = checks.integer("argnum", argnum, 0, len(args) - 1, "It counts the entries of args, from 0.")
    args = _unshared(args, argnum, (f, measure))
    leaves = jax.tree.leaves(args[argnum])
    tree: Any = jax.tree.structure(args[argnum])
    floats = [leaf if _is_float(leaf) else None for leaf in leaves]
    if not jax.tree.leaves(floats):
        raise TypeError(f"args[{argnum}] must hold real floats to be differentiated. Write 1.0 for 1.")

    followed = has_edge_map(rule.maps)

    def with_parameter(parameter: Any) -> tuple[Any, ...]:
        given = zip(leaves, tree.flatten_up_to(parameter), strict=True)
        whole = tree.unflatten([leaf if moved is None else moved for leaf, moved in given])
        return (*args[:argnum], whole, *args[argnum + 1 :])

    def unweighted(parameter: Any, x: Any) -> Any:
        values = zip(jax.tree.leaves(f(x, *with_parameter(parameter))), base.outputs, strict=True)
        return [jnp.asarray(y).astype(out.dtype) for y, out in values]

    def pointwise(parameter: Any, point: Array) -> Any:
        integrand = trace(f, rule.net.dim, dtype, with_parameter(parameter), without_piles, frame=rule.frame)
        if followed:
            integrand = integrand._replace(traced=with_finite_slopes(integrand.traced))
        return base.traits.tree.unflatten(mapped(integrand, rule.maps)(point)[: len(base.outputs)])

    with Ledger() as ledger:
        base = trace(f, rule.net.dim, dtype, args, measure, frame=rule.frame)
        piled = None if measure is None or base.log_losses is None else chart(measure, base.dim)
        without_piles = measure if piled is None else piled.like(rule.frame)._replace(piles=None, frame=None)
        coordinates = _OwnPoints._build(gaussian=takes_gaussian(base, rule))
        integrand = _differentiated(pointwise, tree.unflatten(floats), order, base, coordinates)
        if piled is not None:  # The derivative has losses of its own there.
            losses = _differentiated(unweighted, tree.unflatten(floats), order, base, piled).log_losses
            integrand = integrand._replace(log_losses=losses)
    if base.traits.smooth or followed:  # the comparisons are then the maps' own
        integrand = integrand._replace(
            traits=integrand.traits._replace(smooth=True, jumping=(False,) * len(integrand.outputs))
        )
    cost = total_cost(rule.maps)
    plain = rule._replace(net=used_net(rule.net, used_m(rule.net.m, cost)), maps=())
    if rule.tolerated_bias is not None:
        plain = plain._replace(tolerated_bias=BIAS_SLACK * rule.tolerated_bias)
    work = count_work(integrand, plain, replicates)
    spare = 2 * (replicates << rule.net.m) - cost * work.evaluations
    with ledger.raising():
        fitted = fit_for(mesh, (integrand, plain, key))
        result, outcomes = run(*fitted, work, check_confidence(confidence), mesh, folded=rule.maps)
        share, checked = fit_for(mesh, _lacking(base, rule.maps, floats, order, key, cost * work.evaluations, spare))
        result = result._replace(evaluations=cost * result.evaluations + checked)
        if ledger.used and not checks.is_traced((result, share)):
            result = jax.block_until_ready(result)._replace(evaluations=ledger.calls)
    xp = jnp if mesh is not None or checks.is_traced((result, share)) else np  # NumPy spares compilations.
    lacking = xp.isinf(share)
    errors = [
        xp.where(
            lacking,
            np.inf,
            xp.asarray(error) + xp.asarray(xp.where(lacking, 0, share), error.dtype) * xp.asarray(one.magnitude),
        )
        for error, one in zip(jax.tree.leaves(result.error), outcomes, strict=True)
    ]
    errors, code = jax.device_put((errors, xp.where(lacking, MOVING_EDGE, result._code)))
    result = result._replace(error=integrand.traits.tree.unflatten(errors), _code=code)
    # `lacking_motion` has given its own warning.
    return result if checks.is_traced(lacking) or lacking else warn_if_failed(result)


def _lacking(
    base: Integrand, maps: tuple[Map, ...], parameters: list[Any], order: int, key: Array, spent: int, spare: int
) -> tuple[Any, int]:
    """`lacking_motion` for a run that has ``spent`` so many evaluations, and those that it adds."""
    followed = has_edge_map(maps)
    inner, rest = before_follower(base, maps) if followed else (base, (None,))
    traced, gaussian = inner.traced, inner.traits.gaussian
    moved = frozenset(i for i, value in enumerate(traced.inputs) if any(value is leaf for leaf in parameters))
    orders = (moved,) * order
    walked = motion_evaluations(traced, rest[0], orders, spare)
    points = sample_size(traced, spent, spare - walked)
    checked = walked + quotient_evaluations(points, base.dtype)
    watch(traced, gaussian, rest[0], taken=orders, spare=spare - checked)  # JAX may differentiate the result further.
    stepped = steps_with_inputs(constant(traced), key, gaussian, moved, order, points, followed) if points else False
    return lacking_motion(traced, gaussian, rest[0], orders, stepped, spare), checked


def _unshared(args: tuple[Any, ...], argnum: int, others: Any) -> tuple[Any, ...]:
    """The parameter is recognised by its identity, and Python makes one object of the numbers in ``(1.0, 1.0)``."""
    elsewhere = set(map(id, jax.tree.leaves((args[:argnum], args[argnum + 1 :], others))))
    own = jax.tree.map(lambda leaf: leaf * 1 if id(leaf) in elsewhere and _is_float(leaf) else leaf, args[argnum])
    return (*args[:argnum], own, *args[argnum + 1 :])


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | np.generic | np.ndarray | Array) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.floating
    )


def _differentiated(
    pointwise: Callable[..., Any], parameter: Any, order: int, base: Integrand, coordinates: Charted | Chart
) -> Integrand:
    """In the mode that takes fewer passes, or in the other if f has only that one."""
    many = sum(map(np.size, jax.tree.leaves(parameter))) > 2 * sum(out.size for out in base.outputs)
    preferred, other = (jax.jacrev, jax.jacfwd) if many else (jax.jacfwd, jax.jacrev)

    def attempt(mode: Callable[..., Any]) -> Integrand:
        function = mode(mode(pointwise)) if order == 2 else mode(pointwise)
        return trace(lambda point, a: function(a, point), base.dim, base.dtype, (parameter,), coordinates)

    try:
        return attempt(preferred)
    except (TypeError, ValueError):
        return attempt(other)
