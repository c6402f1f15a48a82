"""Replicates of a rule, and their error bound."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .._base import checks
from .advice import after_run
from .edges.heights import watched
from .host import Ledger
from .integrand import AnyMeasure, trace
from .result import Result, warn_if_failed
from .rule import Rule, check_rule
from .run import run
from .sums.mesh import check_mesh, fit_for
from .sums.stream import check_budget
from .work import count_work

MAX_REPLICATES = 2**20


def integrate(
    f: Callable[..., Any],
    rule: Rule,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    replicates: int = 32,
    confidence: float = 0.95,
    mesh: Mesh | None = None,
    block_size: int | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Integrate ``f`` with independent scramblings of a rule, and bound the error.

    A pure function: ``jit``, ``vmap``, ``grad``, ``jvp`` and ``hessian`` apply, through ``args``, the
    measure and whatever ``f`` closes over. Memory does not grow with the number of points.

    Parameters
    ----------
    f : callable
        ``f(x, *args)`` at one point of shape (dim,), returning any pytree of arrays.
    rule : Rule
        Its net may have up to ``2**40`` points.
    key : JAX random key
        Typed or legacy. With more replicates the earlier ones stay the same.
    args : tuple
        Further arguments of ``f``. New numbers of the same shape need no new compilation.
    measure : Box, Normal, Marginals, Posterior or any other Measure, optional
        By default the unit cube.
    log : bool
        ``f`` returns a logarithm, which may be ``-inf``. The result is then on the log scale too.
    replicates : int
        With one there is a value but no finite bound.
    confidence : float
        Level of ``Result.error``.
    mesh : jax.sharding.Mesh, optional
        Devices to deal the replicates over. The result is the same to rounding.
    block_size : int, optional
        Points of each replicate held at once, rounded down to a power of two. By default it suits the backend.
    dtype : float32 or float64, optional
        Of the points; by default JAX's.

    Warns
    -----
    IntegrationWarning
        Outside ``jit``, when the status is not `Status.OK`.

    Examples
    --------
    >>> rule = cn.Rule(cn.sobol(3, 12), cn.kuperberg_nodes(4))
    >>> res = cn.integrate(lambda x: jnp.exp(x.sum() / 8), rule, key=jax.random.key(0))
    >>> bool(abs(res.value - (8 * np.expm1(1 / 8)) ** 3) <= res.error < 1e-14)
    True
    """
    rule, key, mesh = check_rule(rule), checks.prng_key(key), check_mesh(mesh)
    check_budget(rule.net.m)
    replicates = checks.integer("replicates", replicates, 1, MAX_REPLICATES)
    confidence = check_confidence(confidence)
    with Ledger() as ledger:
        integrand = trace(f, rule.net.dim, checks.float_dtype(dtype), args, measure, log, rule.frame)
    integrand, rule, key = fit_for(mesh, (integrand, rule, key))
    work = count_work(integrand, rule, replicates)
    integrand, maps = watched(integrand, rule.maps, 2 * (replicates << rule.net.m) - work.evaluations)
    with ledger.raising():
        result = run(integrand, rule._replace(maps=maps), key, work, confidence, mesh, block_size).result
        if ledger.used and not checks.is_traced(result):
            result = jax.block_until_ready(result)._replace(evaluations=ledger.calls)
    return warn_if_failed(after_run(result, integrand, rule))


def check_confidence(confidence: Any) -> float:
    """Return ``confidence`` if it is a probability."""
    if checks.is_traced(confidence):
        raise TypeError("confidence cannot be traced. Pass a Python float, or mark it static.")
    scalar = isinstance(confidence, Array | np.ndarray) and confidence.shape == ()
    number: Any = confidence.item() if scalar else confidence
    if not isinstance(number, numbers.Real) or not 0 < float(number) < 1:
        raise ValueError(f"confidence must be a float between 0 and 1, got {confidence!r}. For 95% pass 0.95.")
    return float(number)
