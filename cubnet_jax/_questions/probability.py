"""The probability that a normal vector lies in a box."""

from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from .._adapt.quad import quad
from .._base import checks
from .._base.arrays import namespace
from .._engine.result import Result
from .._engine.rule import Rule
from .._measures.measures import Normal
from .._measures.within import Within


def normal_probability(
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    mean: ArrayLike = 0.0,
    cov: ArrayLike = 1.0,
    key: Array,
    log: bool = False,
    method: str = "compiled",
    rule: Rule | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_evaluations: float = 2**27,
    replicates: int = 32,
    confidence: float = 0.95,
    resume: Result | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """``P(lower < x < upper)`` for a normal vector x. With ``lower=-inf`` it is the multivariate normal CDF.

    This is `quad` of 1 under `Within`. It works under ``jit``, ``vmap``, ``grad`` and ``hessian``, in the limits, the
    mean and the covariance. Arguments not listed are those of `quad`. Beyond about five dimensions pass ``rtol`` or
    ``atol``, since the default asks for eight digits in float64. A derivative is held to ``rtol`` times the larger of
    itself and the probability per standard deviation, so a negligible one may have no right digit.

    Parameters
    ----------
    lower, upper : scalars or vectors
        They may be infinite. An empty box has probability 0. If all parameters are scalars, x is one number.
    mean, cov
        As for `Normal`, but ``cov`` must not be singular.
    log : bool
        Return the logarithm, which stays accurate where the probability underflows. ``rtol`` still refers to the
        probability, and ``atol`` to its logarithm.
    method : {"compiled", "search", "auto"}
        The measure leaves little to learn, so the default is the loop on the device, outside ``jit`` too.

    Examples
    --------
    >>> res = cn.normal_probability(-np.inf, 0.0, cov=[[1.0, 0.5], [0.5, 1.0]], key=jax.random.key(0), rtol=1e-7)
    >>> round(float(res.value), 6)
    0.333333
    """
    if not isinstance(log, bool | np.bool_):
        raise TypeError(f"log must be True or False, got {log!r}. It says whether to return the logarithm.")
    measure = Within(Normal(mean, cov), lower, upper)
    xp, empty = namespace(measure.lower, measure.upper), (measure.lower >= measure.upper).any()
    # The whole space stands in for an empty box, in which quad would spend its budget looking for mass.
    measure = measure._replace(
        lower=xp.where(empty, -np.inf, measure.lower), upper=xp.where(empty, np.inf, measure.upper)
    )
    if rtol is None and atol is None:
        rtol = float(np.finfo(checks.float_dtype(dtype)).eps) ** 0.5
    # On the logarithm, rtol can stand as an atol too. That leaves the tolerance of the value as it is, and spares a
    # derivative the digits of its negligible entries, such as the slope in a limit that is hardly ever reached.
    in_logs = log or (atol is None and resume is None)
    if in_logs and atol is None:
        atol = _of_logarithm(rtol)
    result = quad(
        lambda x: 0.0 if in_logs else 1.0,
        measure.dim or 1,
        key=key,
        measure=measure,
        log=in_logs,
        method=method,
        rule=rule,
        rtol=rtol,
        atol=atol,
        max_evaluations=max_evaluations,
        replicates=replicates,
        confidence=confidence,
        resume=resume,
        progress=progress,
        mesh=mesh,
        dtype=dtype,
    )
    if in_logs and not log:
        result = _exponential(result)
    nothing = -np.inf if log else 0.0
    fields = {"value": nothing, "estimates": nothing, "error": 0.0, "stderr": 0.0, "bias": 0.0}
    return result._replace(**{name: jnp.where(empty, own, getattr(result, name)) for name, own in fields.items()})


def _of_logarithm(rtol: Any) -> Any:
    """The error of a logarithm that ``rtol`` allows. An invalid one is left for `quad` to refuse."""
    if checks.is_traced(rtol) or (isinstance(rtol, Real | np.ndarray | Array) and np.all(np.asarray(rtol) >= 0)):
        return namespace(rtol).log1p(rtol)
    return None


def _exponential(result: Result) -> Result:
    """From the result for a logarithm. A probability below the least float is 0, with that float as its bound."""
    value = jnp.exp(result.value)
    size, tiny = lax.stop_gradient(value), jnp.finfo(value.dtype).tiny
    error = jnp.where(jnp.isfinite(result.error), size * jnp.expm1(result.error) + tiny, np.inf)
    return result._replace(
        value=value,
        estimates=jnp.exp(result.estimates),
        error=error,
        stderr=size * result.stderr,
        bias=size * result.bias,
    )
