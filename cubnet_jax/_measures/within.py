"""A normal measure that is cut to a box."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base import checks, truncated
from .._base.arrays import matmul, namespace, take
from .._base.smooth import smooth, strictly_between
from .brownian import Brownian
from .chart import Chart, Charted, Placed
from .conditioning import Conditioning, conditioning
from .covariance import negativity_tolerance
from .measures import Normal
from .parameters import check_count, check_dim, check_single, parameter


class Within(Charted):
    """The part of a `Normal` or `Brownian` measure that lies in a box. It is not renormalised.

    The integral of 1 is the probability of the box, and that of ``f`` is the mean of ``f`` times its indicator. Each
    coordinate is drawn inside its limits, given the earlier ones, and the point carries their probabilities as its
    weight. So the box makes no jump, and derivatives in the limits, the mean and the covariance are right to any order.
    The coordinates are drawn in a good order, and tilted towards where the mass is. ``f`` gets them in yours.

    Parameters
    ----------
    measure : Normal or Brownian
        Its covariance must not be singular; a traced one that is gives NaN. Its ``method`` plays no part.
    lower, upper : scalars, or arrays that broadcast to the point that ``f`` receives
        They may be infinite. If any ``lower`` is not below its ``upper``, the box is empty and the integral is 0.

    References
    ----------
    A. Genz, Numerical computation of multivariate normal probabilities, J. Comput. Graph. Stat. 1 (1992).
    Z. I. Botev, The normal law under linear restrictions, J. R. Stat. Soc. B 79 (2017).

    Examples
    --------
    >>> positive = cn.Within(cn.Normal(0.0, [[1.0, 0.5], [0.5, 1.0]]), lower=0.0)
    >>> res = cn.integrate(lambda x: (1.0, x[0]), cn.Rule(cn.sobol(2, 10)), key=jax.random.key(0), measure=positive)
    >>> round(float(res.value[0]), 4), round(float(res.value[1] / res.value[0]), 2)  # P(box), and the mean inside it
    (0.3333, 0.9)
    """

    _leaves = ("measure", "lower", "upper")

    measure: Normal | Brownian
    lower: Any
    upper: Any

    def __init__(self, measure: Normal | Brownian, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        if not isinstance(measure, Normal | Brownian):
            raise TypeError(
                f"measure must be a Normal or a Brownian, got {type(measure).__name__}. For any other, multiply f by "
                "the indicator of the box; for two boxes, pass their intersection."
            )
        ndim = 2 if isinstance(measure, Brownian) and measure.cov is not None else 1
        lower, upper = parameter("lower", lower, ndim, infinite=True), parameter("upper", upper, ndim, infinite=True)
        self._set(measure=measure, lower=lower, upper=upper)
        self._shape()
        _check_regular(measure)

    @property
    def dim(self) -> int | None:
        """The dimension of the net. None if all parameters are scalars, which serve any."""
        shape = self._shape()
        return int(np.prod(shape)) if shape else None

    def _shape(self) -> tuple[int, ...]:
        """Of the point that f receives, as far as the parameters tell."""
        inner, limits = self.measure, (np.shape(self.lower), np.shape(self.upper))
        if isinstance(inner, Brownian):
            own = (np.shape(inner.times)[-1], *np.shape(inner.cov)[-1:])
        else:
            own = np.shape(inner.mean)[-1:] or np.shape(inner.cov)[-1:] or max(limits)
        for name, shape in zip(("lower", "upper"), limits, strict=True):
            if len(shape) > len(own) or any(n not in (1, m) for n, m in zip(shape[::-1], own[::-1], strict=False)):
                raise ValueError(
                    f"{name} has shape {shape}, but a point of the measure has shape {own}. Pass a scalar or one limit "
                    "for each coordinate; for a batch of boxes use jax.vmap."
                )
        return own

    def _chart(self, dim: int, log: bool = False) -> Chart:
        mean, cov = _moments(self.measure, dim)
        shape = self._shape() or (dim,)
        check_count("a Within", int(np.prod(shape)), dim)
        mean, lower, upper, empty, plan = _prepared(mean, cov, self.lower, self.upper, shape)

        def place(z: Array) -> Placed:
            centre, low, high, weight, own = _in_dtype((mean, lower, upper, ~empty, plan), z.dtype)
            deviations, log_weight = _drawn(z, own)
            x = _inside(centre + deviations, low, high)
            return Placed(x.reshape(shape), weight.astype(z.dtype), log_weight)

        reach = truncated.reach(jnp.result_type(float))
        return Chart(True, place, reach=reach, pinched=True, allowance=plan.allowance)

    def __repr__(self) -> str:
        return f"Within({self.measure!r}, {self.lower}, {self.upper})"


_inside = smooth(strictly_between)


def _check_regular(measure: Normal | Brownian) -> None:
    """Refuse a covariance that is known to be singular."""
    times = measure.times if isinstance(measure, Brownian) else None
    if times is not None and not checks.is_traced(times) and np.any(np.diff(times, prepend=0) == 0):
        raise ValueError("measure has the time 0 or a repeated time, so its covariance is singular. Leave it out.")
    if measure.cov is None or checks.is_traced(measure.cov):
        return
    cov = np.asarray(measure.cov, np.float64)
    variances = np.diag(cov) if cov.ndim == 2 else cov
    least = 0.0 if np.any(variances == 0) else 1.0
    if least and cov.ndim == 2:
        least = np.linalg.eigvalsh(cov / np.sqrt(np.outer(variances, variances)))[0]
    if least <= negativity_tolerance(variances.size, jax.dtypes.canonicalize_dtype(measure.cov.dtype)):
        raise ValueError(
            f"cov is singular to the precision in use: its correlation matrix has the eigenvalue {least:.3g}, so some "
            "coordinate is fixed by the others. Leave that one out, add to the diagonal, or use 64-bit floats."
        )


def _moments(measure: Normal | Brownian, dim: int) -> tuple[Any, Any]:
    """The mean and the covariance of the flattened point."""
    if isinstance(measure, Normal):
        check_dim("Normal", dim, measure.mean, measure.cov)
        return measure.mean, measure.cov
    check_single("Brownian", measure.times, 1)
    xp, times = namespace(measure), measure.times
    # Going by the index, times that are traced and out of order make the matrix indefinite, and so give NaN.
    in_time = xp.asarray(times, float)[np.minimum.outer(*[np.arange(len(times))] * 2)]
    return 0.0, in_time if measure.cov is None else xp.kron(in_time, xp.asarray(measure.cov, float))


@jax.jit(static_argnums=4)
def _prepared(mean: Any, cov: Any, lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Flat vectors, whether the box is empty, and the conditioning. All of space stands in for an empty box."""
    mean, lower, upper = (jnp.broadcast_to(jnp.asarray(part, float), shape).ravel() for part in (mean, lower, upper))
    cov, empty = jnp.asarray(cov, float), (lower >= upper).any()
    lower, upper = jnp.where(empty, -np.inf, lower), jnp.where(empty, np.inf, upper)
    plan = conditioning(mean, cov if cov.ndim == 2 else jnp.broadcast_to(cov, mean.shape), lower, upper)
    return mean, lower, upper, empty, plan


def _in_dtype(tree: Any, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def _drawn(z: Array, plan: Conditioning) -> tuple[Array, Array]:
    """The point less the mean, in the user's order, and the logarithm of its weight."""
    plan = plan._replace(limits=plan.limits.tied())
    if plan.coupling is None:
        y, logs = truncated.draw(z, plan.limits, plan.tilt)
        return plan.scale * y, logs.sum()

    def step(earlier: Array, given: tuple[Any, ...]) -> tuple[Array, Any]:
        k, score, row, limits, tilt = given
        shift = matmul(row, earlier)
        y, log = truncated.draw(score, limits.less(shift), tilt)
        return lax.dynamic_update_index_in_dim(earlier, y, k, 0), (shift + y, log)

    steps = (np.arange(len(z), dtype=np.uint32), z, plan.coupling, plan.limits, plan.tilt)
    sums, logs = lax.scan(step, jnp.zeros_like(z), steps)[1]
    return take(plan.scale * sums, plan.places), logs.sum()
