"""The probability that a normal vector lies in a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from .._adapt.quad import quad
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
    ``atol``, since the default asks for eight digits in float64.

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
    measure = Within(Normal(mean, cov), lower, upper)
    xp, empty = namespace(measure.lower, measure.upper), (measure.lower >= measure.upper).any()
    # The whole space stands in for an empty box, in which quad would spend its budget looking for mass.
    measure = measure._replace(
        lower=xp.where(empty, -np.inf, measure.lower), upper=xp.where(empty, np.inf, measure.upper)
    )
    result = quad(
        lambda x: 0.0 if log else 1.0,
        measure.dim or 1,
        key=key,
        measure=measure,
        log=log,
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
    nothing = -np.inf if log else 0.0
    fields = {"value": nothing, "estimates": nothing, "error": 0.0, "stderr": 0.0, "bias": 0.0}
    return result._replace(**{name: jnp.where(empty, own, getattr(result, name)) for name, own in fields.items()})
