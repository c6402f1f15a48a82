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
from .._measures.chart import Chart, Charted, MeasureLike, Placed
from .._measures.posterior import Posterior
from .edges.heights import before_follower
from .edges.motion import lacking_motion
from .integrand import Integrand, trace
from .integrate import MAX_REPLICATES, check_confidence
from .pullback import mapped, total_cost
from .result import MOVING_EDGE, Result, warn_if_failed
from .rule import Rule, check_rule
from .run import count_work, run, takes_gaussian, used_m
from .sums.collect import used_net
from .sums.mesh import check_mesh
from .sums.stream import check_budget


class _Coordinates(Charted):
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
    base = trace(f, rule.net.dim, dtype, args, measure)
    if not args:
        raise ValueError("args is empty. Pass the parameter to differentiate in, as args=(a,).")
    argnum = checks.integer("argnum", argnum, 0, len(args) - 1, "It counts the entries of args, from 0.")
    leaves = jax.tree.leaves(args[argnum])
    tree: Any = jax.tree.structure(args[argnum])
    floats = [leaf if _is_float(leaf) else None for leaf in leaves]
    if not jax.tree.leaves(floats):
        raise TypeError(f"args[{argnum}] must hold real floats to be differentiated. Write 1.0 for 1.")

    def pointwise(parameter: Any, point: Array) -> Any:
        given = zip(leaves, tree.flatten_up_to(parameter), strict=True)
        whole = tree.unflatten([leaf if moved is None else moved for leaf, moved in given])
        integrand = trace(f, rule.net.dim, dtype, (*args[:argnum], whole, *args[argnum + 1 :]), measure)
        return base.traits.tree.unflatten(mapped(integrand, rule.maps)(point)[: len(base.outputs)])

    integrand = _differentiated(pointwise, tree.unflatten(floats), order, base, takes_gaussian(base, rule))
    followed = any(one.follows_edges for one in rule.maps)
    if base.traits.smooth or followed:  # the comparisons are then the maps' own
        integrand = integrand._replace(
            traits=integrand.traits._replace(smooth=True, jumping=(False,) * len(integrand.outputs))
        )
    cost = total_cost(rule.maps)
    plain = rule._replace(net=used_net(rule.net, used_m(rule.net.m, cost)), maps=())
    work = count_work(integrand, plain, replicates)
    result, outcomes = run(integrand, plain, key, work, check_confidence(confidence), mesh, folded=rule.maps)
    result = result._replace(evaluations=cost * result.evaluations)

    inner, rest = before_follower(base, rule.maps) if followed else (base, (None,))
    moved = frozenset(i for i, value in enumerate(inner.traced.inputs) if any(value is leaf for leaf in floats))
    share = lacking_motion(inner.traced, inner.traits.gaussian, rest[0], moved, order)
    lacking = jnp.isinf(share)
    errors = [
        jnp.where(lacking, jnp.inf, error + jnp.asarray(share, error.dtype) * one.magnitude)
        for error, one in zip(jax.tree.leaves(result.error), outcomes, strict=True)
    ]
    result = result._replace(
        error=integrand.traits.tree.unflatten(errors), _code=jnp.where(lacking, MOVING_EDGE, result._code)
    )
    # `lacking_motion` has given its own warning.
    return result if checks.is_traced(lacking) or lacking else warn_if_failed(result)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | np.generic | np.ndarray | Array) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.floating
    )


def _differentiated(
    pointwise: Callable[..., Any], parameter: Any, order: int, base: Integrand, gaussian: bool
) -> Integrand:
    """In the mode that takes fewer passes, or in the other if f has only that one."""
    many = sum(map(np.size, jax.tree.leaves(parameter))) > 2 * sum(out.size for out in base.outputs)
    preferred, other = (jax.jacrev, jax.jacfwd) if many else (jax.jacfwd, jax.jacrev)

    def attempt(mode: Callable[..., Any]) -> Integrand:
        function = mode(mode(pointwise)) if order == 2 else mode(pointwise)
        coordinates = _Coordinates._build(gaussian=gaussian)
        return trace(lambda point, a: function(a, point), base.dim, base.dtype, (parameter,), coordinates)

    try:
        return attempt(preferred)
    except (TypeError, ValueError):
        return attempt(other)
