"""The result of an integration."""

import enum
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._base import checks
from .._base.display import table_html, table_text, with_error
from .._base.pytree import Pytree
from .rule import Rule

_SHOWN_ENTRIES = 8


class IntegrationWarning(UserWarning):
    """Outside ``jit``, a status other than `Status.OK` is also raised as this warning."""


class Status(enum.IntEnum):
    """How an integration ended. ``message`` says what to try."""

    OK = 0
    NONFINITE = 1
    BIAS_DOMINATES = 2
    ALL_ZERO = 3
    BUDGET_EXHAUSTED = 4
    ROUNDING_LIMIT = 5

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return f"{self.name}: {self.message}"


_MESSAGES = {
    Status.OK: "No problem was found.",
    Status.NONFINITE: (
        "f gave NaN or infinity (non-finite), or its sum overflowed. Look for a singularity or a domain error "
        "in f, check the measure's parameters, rescale f, or turn on 64-bit mode."
    ),
    Status.BIAS_DOMINATES: (
        "The node bias dominates the error, so more points will not help; the bound includes it. "
        "Use more nodes (kuperberg_nodes with a larger p), no nodes, or tune."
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
}


class Result(Pytree):
    """An integral with its error bound. The first five attributes have the structure of f's output.

    Attributes
    ----------
    value
        The mean of ``estimates``.
    error
        Half-width of the interval at ``confidence``, for each entry: sampling error, node bias and rounding.
    stderr
        Standard error of ``value`` from the spread of the replicates alone.
    bias
        Estimate of the node bias, with its sign; zero without nodes. It is not subtracted from ``value``.
    estimates
        One for each replicate, along a leading axis. These and ``value`` are differentiable; the other
        three are constants to JAX.
    evaluations : int
        Evaluations of f, those for the bound included.
    confidence : float
    rule : Rule or None
        The rule that `quad` ended with.
    """

    _leaves = ("value", "error", "stderr", "bias", "estimates", "_code", "rule")
    _static = ("evaluations", "confidence")

    value: Any
    error: Any
    stderr: Any
    bias: Any
    estimates: Any
    _code: Any
    rule: Rule | None
    evaluations: int
    confidence: float

    def __init__(self) -> None:
        raise TypeError("A Result comes from integrate or quad.")

    @property
    def status(self) -> Any:
        """A `Status`; under ``jit`` or after ``vmap``, an integer array that compares with one."""
        return self._code if checks.is_traced(self._code) or np.ndim(self._code) else Status(int(self._code))

    @property
    def success(self) -> Any:
        """Whether the status is `Status.OK`."""
        return self.status == int(Status.OK)

    @property
    def message(self) -> str:
        """The message of the status, or of each kind of failure in a batch. Not available under ``jit``."""
        failures = [Status(code) for code in np.unique(np.asarray(self._code)) if code]
        return " ".join(status.message for status in failures or [Status.OK])

    def _entries(self) -> Iterator[tuple[str, str]]:
        values = jax.tree.leaves_with_path(self.value)
        for (path, value), error in zip(values, jax.tree.leaves(self.error), strict=True):
            value, error = np.asarray(value), np.asarray(error)
            for index in np.ndindex(value.shape):
                name = f"value{jax.tree_util.keystr(path)}{list(index) if index else ''}"
                yield name, with_error(value[index].item(), error[index].item())

    def _rows(self) -> list[tuple[str, str]]:
        rows = list(itertools.islice(self._entries(), _SHOWN_ENTRIES))
        hidden = sum(map(np.size, jax.tree.leaves(self.value))) - len(rows)
        if hidden:
            rows.append(("...", f"{hidden:,} more"))
        rows += [("confidence", f"{100 * self.confidence:g}%"), ("evaluations", f"{self.evaluations:,}")]
        return [*rows, ("status", "OK" if np.all(self.success) else self.message)]

    def _printable(self) -> bool:
        """False under a transformation, and after jax.tree.map has put other things in the leaves."""
        code = self._code
        known = isinstance(code, jax.Array | np.ndarray) and not checks.is_traced(self)
        return known and code.dtype.kind == "i"

    def __repr__(self) -> str:
        return table_text(self._rows()) if self._printable() else f"Result(value={self.value!r}, ...)"

    def _repr_html_(self) -> str | None:
        return table_html("Result", self._rows()) if self._printable() else None


def warn_if_failed(result: Result) -> Result:
    """Warn on behalf of the caller's caller, if the status is known."""
    if not checks.is_traced(result._code) and not np.all(result.success):
        warnings.warn(result.message, IntegrationWarning, stacklevel=3)
    return result
