"""The result of an integration."""

import enum
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import checks
from .._base.display import table_html, table_text, with_error
from .._base.pytree import Pytree
from .._base.warning import IntegrationWarning
from .bound.propagate import propagate
from .rule import Rule

_SHOWN_ENTRIES = 8


class Status(enum.IntEnum):
    """How an integration ended. ``message`` says what to try."""

    OK = 0
    NONFINITE = 1
    BIAS_DOMINATES = 2
    ALL_ZERO = 3
    BUDGET_EXHAUSTED = 4
    ROUNDING_LIMIT = 5
    UNRESOLVED = 6

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


# A result's code is its status, plus a multiple of this where one status has several causes.
_CAUSE = 16
UNDERFLOW = Status.ALL_ZERO + _CAUSE
MOVING_EDGE = Status.UNRESOLVED + _CAUSE
BETWEEN_NODES = Status.UNRESOLVED + 2 * _CAUSE

FEW_POINTS_CARRY = (
    "A few points carry the integral (a narrow peak, a singularity or a heavy tail), so the bound is not to be trusted."
)

_MESSAGES: dict[int, str] = {
    Status.OK: "No problem was found.",
    Status.NONFINITE: (
        "f gave NaN or infinity (non-finite), or its sum overflowed. Look for a singularity or a domain error "
        "in f, check the measure's parameters, rescale f, or turn on 64-bit mode."
    ),
    Status.BIAS_DOMINATES: (
        "The node bias dominates the error, so more points will not help; the bound includes it. "
        "Use more nodes (a larger p, and gaussian_nodes under a normal measure), no nodes, or tune."
    ),
    Status.ALL_ZERO: (
        "f was zero at every point, and may be non-zero on a region too small to be hit; the bound takes its "
        "height there to be 1. Use more points, or a measure that puts more of them there."
    ),
    Status.BUDGET_EXHAUSTED: (
        "The budget ran out before the tolerance was met; this is the best result so far. "
        "Raise max_evaluations, or loosen rtol or atol (an integral near zero needs atol)."
    ),
    Status.ROUNDING_LIMIT: (
        "The tolerance is below the rounding error of the dtype; this is the best result it allows. "
        "Turn on 64-bit mode, or loosen rtol or atol (an integral near zero needs atol)."
    ),
    Status.UNRESOLVED: (
        f"{FEW_POINTS_CARRY} Outside jit, quad and tune look for a change of variables that cures this, and rule= "
        "takes it inside, for arguments like those that it was learnt at. Check too that the integral is finite."
    ),
    BETWEEN_NODES: (
        "f has a feature that is too narrow for the nodes, so their bias has no bound that can be trusted. "
        "Use more nodes (a larger p), no nodes, or a rule that was tuned at these arguments."
    ),
    MOVING_EDGE: (
        "This derivative lacks the motion of a kink or a jump that the rule does not follow, and so has no bound. "
        "Use a rule from tune(..., edges=True), or smooth the edge."
    ),
    UNDERFLOW: (
        "f underflowed to zero at every point. Return its logarithm and pass log=True, or rescale it; in float32, "
        "64-bit mode may be enough. If it is a narrow peak, quad and tune can find it."
    ),
}


class Result(Pytree):
    """An integral with its error bound. The first five attributes have the structure of f's output.

    Attributes
    ----------
    value
        The mean of ``estimates``.
    error
        Half-width of the interval at ``confidence``, for each entry: sampling, node bias, rounding and unseen regions.
    stderr
        Standard error of ``value`` from the spread of the replicates alone.
    bias
        Estimate of the node bias, with its sign; zero without nodes. It is not subtracted from ``value``.
    estimates
        One for each replicate, along a leading axis. These and ``value`` are differentiable; the other
        three are constants to JAX.
    evaluations : int
        Evaluations of f, those for the bound included. From `quad` under ``jit`` or ``vmap`` it is an array.
    confidence : float
    rule : Rule or None
        The rule that `quad` ended with, outside JAX's transformations.
    log_evidence, log_evidence_error : scalar or None
        Under `Posterior`: the logarithm of the normalising constant, which is differentiable, and its bound.
    """

    _leaves = (
        *("value", "error", "stderr", "bias", "estimates", "_code", "rule", "log_evidence", "log_evidence_error"),
        "_counted",
    )
    _static = ("evaluations", "confidence")

    value: Any
    error: Any
    stderr: Any
    bias: Any
    estimates: Any
    _code: Any
    rule: Rule | None
    confidence: float
    log_evidence: Any = None
    log_evidence_error: Any = None
    _counted: Any = None  # the evaluations, where the device has counted them
    levels: "tuple[Result, ...] | None" = None  # from multilevel; JAX transformations drop it
    _advice: str | None = None  # from quad, in place of the message of the status; JAX transformations drop it

    def __init__(self) -> None:
        raise TypeError("A Result comes from integrate or quad.")

    @property
    def evaluations(self) -> Any:
        """An integer; from `quad` under ``jit`` or after ``vmap``, an integer array."""
        return vars(self)["evaluations"] if self._counted is None else self._counted

    @property
    def status(self) -> Any:
        """A `Status`; under ``jit`` or after ``vmap``, an integer array that compares with one."""
        if checks.is_traced(self._code) or np.ndim(self._code):
            return self._code % _CAUSE
        return Status(int(self._code) % _CAUSE)

    @property
    def success(self) -> Any:
        """Whether the status is `Status.OK`."""
        return self.status == int(Status.OK)

    @property
    def message(self) -> str:
        """The message of the status, or of each kind of failure in a batch. Not available under ``jit``."""
        return self._advice or " ".join(_MESSAGES[code] for code in self._failures() or [Status.OK])

    def _failures(self) -> list[int]:
        return [code for code in np.unique(np.asarray(self._code)).tolist() if code]

    def apply(self, g: Callable[[Any], Any]) -> "Result":
        """The result for ``g(value)``, such as a ratio, a variance or a Sobol' index. Works under ``jit``.

        ``g`` is a differentiable JAX function. The bound allows for the correlation between the outputs, for their
        bias and rounding, and for the curvature of ``g``. The new ``estimates`` are linearised about ``value``.

        Examples
        --------
        >>> moments = cn.integrate(lambda x: (x[0], x[0] ** 2), cn.Rule(cn.sobol(1, 8)), key=jax.random.key(0))
        >>> variance = moments.apply(lambda m: m[1] - m[0] ** 2)
        >>> bool(abs(variance.value - 1 / 12) <= variance.error < 1e-4)
        True
        """
        if np.ndim(self._code):
            raise ValueError("This result is a batch. Call apply inside the function given to jax.vmap.")
        # One compilation is quicker than one for each of its many small operations.
        fields = jax.jit(lambda *own: propagate(g, self.confidence, *own))(
            self.value, self.error, self.bias, self.estimates
        )
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(fields["value"])]).all()
        code = jnp.where(finite | (self._code > 0), self._code, int(Status.NONFINITE))
        return warn_if_failed(self._replace(**fields, _code=code, rule=None))

    def _rows(self) -> list[tuple[str, str]]:
        rows = list(itertools.islice(entries(self), _SHOWN_ENTRIES))
        hidden = sum(map(np.size, jax.tree.leaves(self.value))) - len(rows)
        if hidden:
            rows.append(("...", f"{hidden:,} more"))
        if self.log_evidence is not None and not np.ndim(self.log_evidence):
            rows.append(("log_evidence", with_error(float(self.log_evidence), float(self.log_evidence_error))))
        counts = np.unique(self.evaluations).tolist() or [0]
        span = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
        rows += [("confidence", f"{100 * self.confidence:g}%"), ("evaluations", span)]
        names = ", ".join(dict.fromkeys(Status(code % _CAUSE).name for code in self._failures()))
        if np.ndim(self._code):
            rows.append(("batch", f"{np.count_nonzero(self.success):,} of {np.size(self._code):,} integrals are OK"))
        return [*rows, ("status", f"{names}: {self.message}" if names else "OK")]

    def _printable(self) -> bool:
        """False under a transformation, and after jax.tree.map has put other things in the leaves."""
        code = self._code
        known = isinstance(code, jax.Array | np.ndarray) and not checks.is_traced(self)
        return known and code.dtype.kind == "i"

    def __repr__(self) -> str:
        return table_text(self._rows()) if self._printable() else f"Result(value={self.value!r}, ...)"

    def _repr_html_(self) -> str | None:
        return table_html("Result", self._rows()) if self._printable() else None


def entries(result: Result) -> Iterator[tuple[str, str]]:
    """The name of each number of the value, and the number with its bound."""
    values = jax.tree.leaves_with_path(result.value)
    for (path, value), error in zip(values, jax.tree.leaves(result.error), strict=True):
        value, error = np.asarray(value), np.asarray(error)
        for index in np.ndindex(value.shape):
            name = f"value{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            yield name, with_error(value[index].item(), error[index].item())


def underflowed(result: Result) -> bool:
    """Whether the status is `Status.ALL_ZERO` because f underflowed."""
    return int(result._code) == UNDERFLOW


def with_status(result: Result, status: Status, advice: str | None = None) -> Result:
    """``advice`` replaces the message of the status."""
    return result._replace(_code=jax.device_put(np.int32(status)), _advice=advice)


def warn_if_failed(result: Result) -> Result:
    """Warn on behalf of the caller's caller, if the status is known."""
    if not checks.is_traced(result._code) and not np.all(result.success):
        warnings.warn(result.message, IntegrationWarning, stacklevel=3)
    return result
