"""The user's function and its measure, as one traced function."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import checks
from .._base.pytree import Pytree
from .._base.smooth import smooth
from .._measures.chart import Allowance, Chart, MeasureLike, Placed, chart
from .._measures.frame import Frame
from .._measures.posterior import Posterior, unnormalised
from .._tracing import Traced, capture, keeps_integers, kept
from .piles import at_piles, log_losses

AnyMeasure = MeasureLike | Posterior
# Arguments of these types are always inputs of the compiled code.
_ARRAYS = (jax.Array, np.ndarray, np.inexact, float, complex)


class Traits(NamedTuple):
    """What is static about an integrand."""

    tree: Any
    gaussian: bool  # whether it takes standard normal coordinates, or else a point of the cube
    weighted: bool  # whether a weight multiplies f
    smooth: bool  # neither a jump nor a kink is possible
    jumping: tuple[bool, ...]  # for each value: whether it can jump
    discrete: tuple[bool, ...]  # for each value: integer or boolean, and varying
    eps: tuple[float, ...]  # for each value: the relative rounding unit
    log: bool  # whether the result is wanted as a logarithm
    posterior: bool  # whether the last value is the weight alone, by whose integral the others are divided
    scaled: bool  # whether each value y is paired with an s, and stands for y * exp(s)
    arguments: int  # how many of the last inputs come from f and its args, not from their closures
    truncated: bool = False  # whether each value is paired with what a map may have lost of it to the ends of floats
    reach: float = math.inf  # the normal score at which the measure's quantiles stop growing
    unbounded: bool = False  # whether the measure has an infinite axis with no scale of its own
    followed: bool = False  # whether it holds a map that moves its points with the edges of f

    @property
    def may_jump(self) -> bool:
        return any(self.jumping)


class Integrand(Pytree):
    """``point -> weight * f(x, *args)``, as a list of inexact arrays.

    The list has the *values*, one for each leaf of f's output; then, with ``traits.truncated``, the truncation
    of each; then, with ``traits.scaled``, an s for each of those.
    """

    _leaves = ("traced", "allowance", "log_losses")
    _static = ("traits",)

    traced: Traced
    traits: Traits
    allowance: Allowance | None = None  # of the measure
    log_losses: list[Array] | None = None  # for each value, as logarithms: what the measure's `Piles` may lose of it
    frame: Frame | None = None  # of the measure, for a rule to keep; JAX transformations drop it

    def __call__(self, x: Array) -> list[Array]:
        return self.traced(x)

    @property
    def dim(self) -> int:
        return self.traced.dim

    @property
    def dtype(self) -> np.dtype:
        return self.traced.dtype

    @property
    def outputs(self) -> list[Any]:
        """Shape and dtype of each value."""
        return self.traced.outputs[: len(self.traits.eps)]

    @property
    def width(self) -> int:
        """Entries of the largest array that depends on the point."""
        return self.traced.program.width

    def derived(self, function: Callable[["Integrand", Any, Array], list[Array]], data: Any, **traits: Any) -> Any:
        """The integrand ``point -> function(self, data, point)``, with some traits changed."""
        # JAX remembers the trace of a function that it has seen. Until inputs are traced, keys leave out the rules.
        make = partial(_unpacked, function)
        unpacked = kept(self.traced.program.origin, function, make) if checks.is_traced((self, data)) else make()
        bare = self._replace(allowance=None, log_losses=None)
        traced = capture(unpacked, (bare, data), self.dim, self.dtype, self.traced)
        return self._replace(traced=traced, traits=self.traits._replace(**traits))


def _unpacked(function: Callable[[Integrand, Any, Array], list[Array]]) -> Callable[[Any, Array], list[Array]]:
    return lambda inputs, point: function(inputs[0], inputs[1], point)


def trace(
    f: Callable[..., Any],
    dim: int,
    dtype: np.dtype,
    args: Any,
    measure: AnyMeasure | Chart | None,
    log: Any = False,
    frame: Frame | None = None,
) -> Integrand:
    """Trace ``f`` at one point, in the ``frame`` of the rule that will run."""
    if not callable(f):
        raise TypeError(f"f must be a function of one point, f(x, *args), got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}. For one argument write args=(a,).")
    if not isinstance(log, bool | np.bool_):
        raise TypeError(f"log must be True or False, got {log!r}. It says whether f returns a logarithm.")
    posterior = measure if isinstance(measure, Posterior) else None
    prior = measure.prior if isinstance(measure, Posterior) else measure
    charted = None if prior is None else chart(prior, dim, bool(log) or posterior is not None).like(frame)

    def under(charted: Chart | None, dim: int) -> Integrand:
        whole = charted if posterior is None else unnormalised(posterior, charted)
        return _trace_with_integers(f, args, _Setting(dim, dtype, whole, bool(log), posterior is not None))

    integrand = under(charted, dim)
    if charted is None or charted.piles is None or (piles := charted.piles(dtype)) is None:
        return integrand
    beside = under(at_piles(charted, piles), dim + 2)
    return integrand._replace(log_losses=log_losses(beside.traced, piles, beside.traits.eps))


def _trace_with_integers(f: Callable[..., Any], args: Any, setting: "_Setting") -> Integrand:
    """They are inputs of the compiled code if f lets them be, and else constants."""
    try:
        if any(map(_is_integer, jax.tree.leaves((f, args)))):
            # An integer may set a shape, pick a branch or have its methods called, which a traced value cannot.
            with contextlib.suppress(Exception):
                integrand = _trace(f, args, setting, lambda leaf: _is_integer(leaf) or isinstance(leaf, _ARRAYS))
                inputs = integrand.traced.inputs
                if keeps_integers(integrand.traced, [i for i, value in enumerate(inputs) if _is_integer(value)]):
                    return integrand
        return _trace(f, args, setting, lambda leaf: isinstance(leaf, _ARRAYS))
    except Exception as error:
        error.add_note(
            f"cubnet_jax traces f(x, *args) at one point x of shape ({setting.dim},), the dimension of the net. "
            "Write f with jax.numpy, and branch on x with jnp.where. For a NumPy or SciPy function g of an "
            f"(n, {setting.dim}) array, pass from_numpy(g)."
        )
        raise


def _is_integer(leaf: Any) -> bool:
    """Flags and members of enumerations are not: they are few, and f gets them as they are."""
    return type(leaf) is int or isinstance(leaf, np.integer)


class _Setting(NamedTuple):
    dim: int
    dtype: np.dtype
    chart: Chart | None
    log: bool
    posterior: bool


def _trace(f: Callable[..., Any], args: Any, setting: _Setting, is_input: Callable[[Any], bool]) -> Integrand:
    leaves, tree = jax.tree.flatten((f, args))
    traced = {i: leaf for i, leaf in enumerate(leaves) if is_input(leaf)}
    dtype, scaled = setting.dtype, setting.log or setting.posterior
    seen: dict[str, Any] = {}

    def at_point(values: list[Any], point: Array) -> list[Array]:
        given = dict(zip(traced, values, strict=True))
        function, arguments = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        x, weight, log_weight = Placed(point) if setting.chart is None else setting.chart.place(point)
        outputs, seen["tree"] = jax.tree.flatten(function(x, *arguments))
        if not outputs:
            raise TypeError("f returned no array. Is its return statement missing?")
        outputs = [y if isinstance(y, Array) else jnp.asarray(y) for y in outputs]
        if setting.posterior:
            outputs.append(jnp.full((), not setting.log, dtype))
        seen["dtypes"] = [y.dtype for y in outputs]
        outputs = [_inexact(y, dtype) for y in outputs]
        if setting.chart is not None and setting.chart.pinched:
            outputs = [_unless_empty(y, weight) for y in outputs]
        if setting.chart is not None and setting.chart.may_be_empty:
            outputs = [_unless_all_empty(y, weight) for y in outputs]
        if setting.log and any(map(jnp.iscomplexobj, outputs)):
            raise TypeError("f returned a complex value, and log=True takes real logarithms. Scale f yourself.")
        if setting.log:
            outputs = [*map(jnp.ones_like, outputs), *outputs]
        elif scaled:
            outputs += [jnp.zeros_like(y.real) for y in outputs]
        return weighed(outputs, scaled, weight, log_weight)

    captured = capture(at_point, list(traced.values()), setting.dim, dtype)
    program, count = captured.program, len(seen["dtypes"])
    exact = [not jnp.issubdtype(own, jnp.inexact) for own in seen["dtypes"]]
    eps = [jnp.finfo(dtype if whole else own).eps for own, whole in zip(seen["dtypes"], exact, strict=True)]
    traits = Traits(
        tree=seen["tree"],
        gaussian=setting.chart is not None and setting.chart.gaussian,
        weighted=setting.chart is not None,
        smooth=program.smooth,
        jumping=tuple(any(program.jumping[i::count]) for i in range(count)),
        discrete=tuple(whole and program.varies[i] and not scaled for i, whole in enumerate(exact)),
        eps=tuple(max(float(e), float(np.finfo(dtype).eps), setting.chart.eps if setting.chart else 0) for e in eps),
        log=setting.log,
        posterior=setting.posterior,
        scaled=scaled,
        arguments=len(traced),
        reach=setting.chart.reach if setting.chart else math.inf,
        unbounded=setting.chart is not None and setting.chart.unbounded,
    )
    of_measure = {} if setting.chart is None else {"allowance": setting.chart.allowance, "frame": setting.chart.frame}
    return Integrand._build(traced=captured, traits=traits, **of_measure)


@smooth
def _unless_empty(y: Array, weight: Array) -> Array:
    """A slice of no width holds nothing, even where f has a pole."""
    return jnp.where((weight == 0) & ~jnp.isfinite(y), 0, y)


# The derivative in a limit of an empty box is f itself, and must not come out as 0 at a pole. So the tangent stays.
_unless_all_empty = jax.custom_jvp(_unless_empty)
_unless_all_empty.defjvp(lambda primals, tangents: (_unless_all_empty(*primals), tangents[0]))


def _inexact(y: Array, dtype: np.dtype) -> Array:
    """A leaf in the dtype that it is summed in."""
    if not jnp.issubdtype(y.dtype, jnp.inexact) or (y.weak_type and not jnp.iscomplexobj(y)):
        return y.astype(dtype)
    if y.dtype.itemsize < 4:
        return y.astype(np.float32)
    return y.astype(y.dtype) if y.weak_type else y


def halves(leaves: list[Any]) -> tuple[list[Any], list[Any]]:
    """The y and the s of a scaled integrand, or the values and their truncations."""
    return leaves[: len(leaves) // 2], leaves[len(leaves) // 2 :]


def weighed(leaves: list[Array], scaled: bool, weight: Any, log_weight: Any) -> list[Array]:
    """The leaves times ``weight * exp(log_weight)``, two scalars that may each be ``None``."""
    if not scaled:
        for factor in (weight, None if log_weight is None else jnp.exp(log_weight)):
            leaves = leaves if factor is None else [y * jnp.asarray(factor).astype(y.dtype) for y in leaves]
        return leaves
    values, logs = halves(leaves)
    if weight is not None:
        sign, size = declared_smooth(jnp.asarray(weight).astype(logs[0].dtype))
        values = [y * sign.astype(y.dtype) for y in values]
        logs = [s + size.astype(s.dtype) for s in logs]
    return [*values, *(s if log_weight is None else s + jnp.asarray(log_weight).astype(s.dtype) for s in logs)]


@jax.jit
def declared_smooth(weight: Array) -> tuple[Array, Array]:
    """The sign and the logarithm of a weight, under a name that tells the search for jumps that they make none."""
    size = jnp.where(weight == 0, -jnp.inf, jnp.log(jnp.where(weight == 0, 1, jnp.abs(weight))))
    return jnp.where(weight < 0, -1, jnp.ones_like(weight)), size
