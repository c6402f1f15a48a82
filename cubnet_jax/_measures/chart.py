"""What the engine needs of a measure: a map from the cube, or from standard normal coordinates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._base.normal import normal_quantile
from .._base.pytree import Pytree
from .frame import MOST_VARIABLES, Frame
from .piles import Piles

CubeMap = Callable[[Array], tuple[Any, ArrayLike]]


class Placed(NamedTuple):
    """A point for f, with the scalar weight ``weight * exp(log_weight)``. ``None`` leaves a factor out."""

    x: Any
    weight: ArrayLike | None = None
    log_weight: ArrayLike | None = None  # for a factor that may overflow or underflow


class Allowance(NamedTuple):
    """What the bound must add for a measure, where that depends on its parameters. A constant to JAX."""

    rounding: Array  # of the weight, at all points alike, in units of eps
    probabilities: Array  # (regions,): that a point falls in a region where the weight drops to 0
    masses: Array  # (regions,): the share of the integral that is lost there


class Chart(NamedTuple):
    """The integral is the mean of the weight times f(x), over uniform points or standard normal ones."""

    gaussian: bool
    place: Callable[[Array], Placed]
    # The least normal score at which a quantile is known to stop growing, in JAX's default float. What lies beyond is
    # cut off. A measure may mix coordinates first, and the score is then at most the length of the point.
    reach: float = math.inf
    eps: float = 0.0  # the relative rounding of stored data, where it may be coarser than that of the points
    unbounded: bool = False  # whether some axis is known to be infinite, with no scale of its own
    pinched: bool = False  # whether limits may meet, so that rounding puts points of no weight on the boundary
    allowance: Allowance | None = None
    may_be_empty: bool = False  # whether the whole domain may have no width, and so all points no weight
    piles: Callable[[Any], Piles | None] | None = None  # for points of a dtype
    frame: Frame | None = None  # if an eigensolver chose its axes
    in_frame: "Callable[[Frame], Chart] | None" = None  # the same measure's chart in another of its frames

    def like(self, frame: Frame | None) -> "Chart":
        """The chart whose axes are nearest to those in which a rule was learnt."""
        if frame is None or self.frame is None or self.in_frame is None or not self.frame.fits(frame):
            return self
        return framed(self.frame.turned_to(frame), self.in_frame)


def framed(frame: Frame, in_frame: Callable[[Frame], Chart]) -> Chart:
    """The chart in this frame, which a rule may turn."""
    kept = frame if len(frame.factor) <= MOST_VARIABLES else None
    return in_frame(frame)._replace(frame=kept, in_frame=in_frame)


class Charted(Pytree):
    """The base of the library's own measures."""

    def _chart(self, dim: int, log: bool = False) -> Chart:
        """``log`` says that the weight will stay on the log scale, so that no product need be formed."""
        raise NotImplementedError

    def cube_map(self, dim: int) -> CubeMap:
        """Return ``u -> (x, weight)`` on the unit cube; see `Measure`."""
        gaussian, place, *_ = self._chart(dim)

        def mapping(u: Array) -> tuple[Any, ArrayLike]:
            x, weight, log_weight = place(normal_quantile(u) if gaussian else u)
            weight = 1.0 if weight is None else weight
            return x, weight if log_weight is None else weight * jnp.exp(log_weight)

        return mapping


class Measure(Protocol):
    """What ``measure=`` takes: an object with this one method, or just the map that it would return.

    Examples
    --------
    >>> def exponential(u):
    ...     return -jnp.log1p(-u), 1.0
    >>> res = cn.integrate(lambda x: x[0], cn.Rule(cn.sobol(1, 12)), key=jax.random.key(0), measure=exponential)
    >>> round(float(res.value), 3)
    1.0
    """

    def cube_map(self, dim: int) -> CubeMap:
        """Return ``u -> (x, weight)`` for u of shape (dim,). The integral is that of ``weight * f(x)``.

        Work that does not depend on u, such as factorising a matrix, belongs here and not in the map.
        """
        ...


MeasureLike = Measure | CubeMap


def chart(measure: MeasureLike | Chart, dim: int, log: bool = False) -> Chart:
    """The chart of any measure. That of a user's own is on the cube, and has its result checked."""
    if isinstance(measure, Chart):
        return measure
    if isinstance(measure, Charted) and type(measure).cube_map is Charted.cube_map:
        return measure._chart(dim, log)
    if not hasattr(measure, "cube_map") and _is_distribution(measure):
        raise TypeError(
            f"measure is a {type(measure).__name__}, and distributions need wrapping. For independent coordinates "
            "pass measure=Marginals(distributions), built once; for a multivariate normal, Normal(mean, cov)."
        )
    mapping = measure.cube_map(dim) if hasattr(measure, "cube_map") else measure
    if not callable(mapping):
        raise TypeError(
            "measure must be a Box, Iterated, Normal, Brownian, Within, Marginals, Copula, Dirichlet, Sphere or "
            f"Posterior, the result of laplace, or a function u -> (x, weight), got {type(measure).__name__}."
        )

    def checked(u: Array) -> Placed:
        result = mapping(u)
        if not (isinstance(result, tuple) and len(result) == 2 and jnp.shape(result[1]) == ()):
            raise TypeError("measure must return (x, weight) with a scalar weight. For an expectation it is 1.0.")
        if jnp.iscomplexobj(result[1]):
            raise TypeError("measure returned a complex weight. Move the complex factor into f.")
        return Placed(*result)

    return Chart(False, checked)


def _is_distribution(measure: Any) -> bool:
    first = measure[0] if isinstance(measure, list | tuple) and measure else measure
    return any(hasattr(first, name) for name in ("icdf", "ppf", "log_prob", "logpdf"))
