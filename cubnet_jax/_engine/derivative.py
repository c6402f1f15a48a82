"""The derivative of an integral, with a bound of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .._base import checks
from .._maps.chart import Chart, Charted, MeasureLike, Placed
from .._maps.posterior import Posterior
from .collect import used_net
from .heights import watched
from .integrand import Integrand, trace
from .integrate import MAX_REPLICATES, check_confidence
from .mesh import check_mesh
from .pullback import mapped, total_cost
from .result import Result, warn_if_failed
from .rule import Rule, check_rule
from .run import count_work, run, takes_gaussian, used_m
from .stream import check_budget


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
    kinks and jumps. ``order=2`` gives the Hessian. The other arguments are those of `integrate`.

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
    if not all(jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in jax.tree.leaves(args[argnum])):
        raise TypeError(f"args[{argnum}] must hold real floats to be differentiated. Write 1.0 for 1.")

    def at(parameter: Any) -> Integrand:
        return trace(f, rule.net.dim, dtype, (*args[:argnum], parameter, *args[argnum + 1 :]), measure)

    def differentiated(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jacfwd(jax.jacfwd(function)) if order == 2 else jax.jacfwd(function)

    def pointwise(parameter: Any, point: Array) -> Any:
        return base.traits.tree.unflatten(mapped(at(parameter), rule.maps)(point)[: len(base.outputs)])

    def watched_inputs(parameter: Any) -> list[Any]:
        return [
            leaf
            for leaf in jax.tree.leaves(watched(at(parameter), rule.maps)[0])
            if checks.is_traced(leaf) and leaf.dtype.kind == "f"
        ]

    if not base.traits.smooth:
        differentiated(watched_inputs)(args[argnum])
    coordinates = _Coordinates._build(gaussian=takes_gaussian(base, rule))
    integrand = trace(
        lambda point, a: differentiated(pointwise)(a, point), rule.net.dim, dtype, (args[argnum],), coordinates
    )
    if base.traits.smooth or any(one.follows_edges for one in rule.maps):  # the comparisons are then the maps' own
        integrand = integrand._replace(
            traits=integrand.traits._replace(smooth=True, jumping=(False,) * len(integrand.outputs))
        )
    cost = total_cost(rule.maps)
    plain = rule._replace(net=used_net(rule.net, used_m(rule.net.m, cost)), maps=())
    result = run(
        integrand, plain, key, count_work(integrand, plain, replicates), check_confidence(confidence), mesh
    ).result
    return warn_if_failed(result._replace(evaluations=cost * result.evaluations))
