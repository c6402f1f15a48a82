"""The digital net type."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import bits, checks
from .._base.display import table_html
from .._base.pytree import Pytree

# A column goes with one bit of a point's index, which has two 32-bit words.
MAX_COLUMNS = 64


class DigitalNet(Pytree):
    """A base-2 digital net of ``2**m`` points: generating matrices C_j and a digital shift.

    Coordinate j of point n has the binary digits ``C_j n + shift_j`` over GF(2), where column 0 goes with
    the lowest bit of n. Make one with `sobol`, `design_net`, `read_net` or `DigitalNet.from_matrices`.
    Nets of one shape (``dim``, ``rows``, ``m`` and ``interlacing``) stack with ``jax.tree.map`` and can be
    vmapped over.

    Attributes
    ----------
    rows : int
        Number of rows of each matrix, at most 64. Later rows are zero.
    interlacing : int
        Number of digit streams in a coordinate, which `scramble` keeps apart; see `interlace`.
    """

    _leaves = ("_columns", "_shift", "_seeds")
    _static = ("rows", "interlacing")

    _columns: Array  # digit strings, (dim, m, 2)
    _shift: Array  # digit strings, (dim, 2)
    _seeds: Array | None  # (dim, interlacing, 2) for a nested scramble, which follows the shift
    rows: int
    interlacing: int

    def __init__(self) -> None:
        raise TypeError("Make a DigitalNet with DigitalNet.from_matrices, sobol, design_net or read_net.")

    @classmethod
    def from_matrices(
        cls, matrices: ArrayLike, shift: ArrayLike | None = None, *, interlacing: int = 1
    ) -> "DigitalNet":
        """Build a net from its generating matrices.

        Parameters
        ----------
        matrices : array of 0 and 1, shape (dim, rows, m)
            The top row gives the leading digit. Singular matrices are allowed.
        shift : array of 0 and 1, shape (dim, digits), optional
            Digits XORed onto every point.
        interlacing : int
            The order of a net whose rows are already interlaced, so that `scramble` keeps it.

        Examples
        --------
        >>> net = cn.DigitalNet.from_matrices([[[1, 0], [0, 1]]])
        >>> cn.points(net).ravel().tolist()
        [0.0, 0.5, 0.25, 0.75]
        """
        digits = _digit_array("matrices", matrices, "(dim, rows, m)", 3)
        dim, rows, m = digits.shape
        if m > MAX_COLUMNS:
            raise ValueError(f"matrices has {m} columns, and the limit is {MAX_COLUMNS}. Keep the first ones.")
        offset = jnp.zeros((dim, 1), bool) if shift is None else _digit_array("shift", shift, "(dim, digits)", 2)
        if len(offset) != dim:
            raise ValueError(f"shift has {len(offset)} coordinates and matrices has {dim}. Give one row for each.")
        interlacing = checks.integer("interlacing", interlacing, 1, bits.DIGITS)
        return make_net(_pack(digits.swapaxes(1, 2)), rows, _pack(offset), interlacing)

    @property
    def dim(self) -> int:
        """Number of coordinates."""
        return self._columns.shape[-3]

    @property
    def m(self) -> int:
        """The net has ``2**m`` points."""
        return self._columns.shape[-2]

    def matrices(self) -> Array:
        """The generating matrices: zeros and ones of shape (dim, rows, m), the top row the leading digit."""
        return _unpack(self._columns, self.rows).swapaxes(-1, -2)

    def shift(self) -> Array:
        """The digital shift: zeros and ones of shape (dim, 64), the leading digit first."""
        return _unpack(self._shift, bits.DIGITS)

    def _summary(self) -> dict[str, object]:
        summary: dict[str, object] = {"dim": self.dim, "m": self.m, "rows": self.rows}
        if self.interlacing > 1:
            summary["interlacing"] = self.interlacing
        if self._seeds is not None:
            summary["scrambled"] = "owen"
        elif not checks.is_traced(self) and np.any(np.asarray(self._shift)):
            summary["shifted"] = True
        if self._columns.ndim > 3:
            summary["stacked"] = self._columns.shape[:-3]
        return summary

    def __repr__(self) -> str:
        if getattr(self._columns, "ndim", 0) < 3:  # jax.tree.map may have put anything in the leaves
            return "DigitalNet(...)"
        return f"DigitalNet({', '.join(f'{name}={value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        return table_html(f"DigitalNet of {2**self.m:,} points", self._summary().items())


class Strings(NamedTuple):
    """A net's digit strings, for the rest of the package. The fields of `DigitalNet` are a stored format."""

    columns: Any
    shift: Any
    seeds: Any


def strings(net: DigitalNet) -> Strings:
    """What a net holds, in the shapes given in `DigitalNet`."""
    return Strings(net._columns, net._shift, net._seeds)


def with_strings(net: DigitalNet, **changed: Any) -> DigitalNet:
    """A net with other values for some fields of `Strings`."""
    return net._replace(**{f"_{name}": value for name, value in changed.items()})


def make_net(columns: Any, rows: int, shift: Any = None, interlacing: int = 1) -> DigitalNet:
    """A net from digit strings, unchecked."""
    if shift is None:
        shift = np.zeros((len(columns), 2), np.uint32)
    columns, shift = jax.device_put((columns, shift))
    return DigitalNet._build(_columns=columns, _shift=shift, _seeds=None, rows=rows, interlacing=interlacing)


def host_net(columns: np.ndarray, rows: int) -> DigitalNet:
    """The same without a shift, left on the host."""
    shift = np.zeros((len(columns), 2), np.uint32)
    return DigitalNet._build(_columns=columns, _shift=shift, _seeds=None, rows=rows, interlacing=1)


def grid_net(digits: Sequence[int]) -> DigitalNet:
    """The full grid of so many digits in each coordinate."""
    columns, starts = np.zeros((len(digits), sum(digits), 2), np.uint32), np.cumsum([0, *digits])
    for j, count in enumerate(digits):
        for digit in range(count):
            columns[j, starts[j] + digit] = bits.mask([digit])
    return make_net(columns, max(digits))


def select(net: DigitalNet, coords: np.ndarray) -> DigitalNet:
    """The net of the coordinates ``coords``."""
    return jax.tree.map(lambda leaf: leaf[coords], net)


def check_net(net: Any) -> DigitalNet:
    """Return ``net`` if it is a single net."""
    if not isinstance(net, DigitalNet):
        raise TypeError(f"net must be a DigitalNet such as sobol(dim, m), got {type(net).__name__}.")
    if net._columns.ndim != 3:
        raise ValueError(f"net is a stack of shape {net._columns.shape[:-3]}. Map over it with jax.vmap.")
    return net


def interlace(net: DigitalNet, order: int) -> DigitalNet:
    """A higher-order net of dimension ``net.dim // order``.

    Coordinate j takes its digits in turn from coordinates ``j * order``, ..., ``j * order + order - 1``
    of ``net``, up to 64 digits; coordinates left over are dropped. For smooth integrands the error then
    falls almost like ``N**-order``, and `scramble` keeps that rate.

    References
    ----------
    J. Dick, Walsh spaces containing smooth functions and quasi-Monte Carlo rules of arbitrary high order,
    SIAM J. Numer. Anal. 46 (2008).

    Examples
    --------
    >>> cn.interlace(cn.sobol(6, 10), 2)
    DigitalNet(dim=3, m=10, rows=20, interlacing=2)
    """
    check_net(net)
    limit = min(net.dim, bits.DIGITS // net.interlacing)
    order = checks.integer("order", order, 1, limit, "For dim coordinates, start from a net of dim * order.")
    if net._seeds is not None:
        raise ValueError("net has a nested scramble, which has no matrix form. Interlace first, then scramble.")
    rows = min(net.rows * order, bits.DIGITS)
    columns, shift = _weave(net._columns, order), _weave(net._shift, order)
    return make_net(columns, rows, shift, net.interlacing * order)


@partial(jax.jit, static_argnums=1)
def _weave(strings: Array, order: int) -> Array:
    dim = len(strings) // order
    digits = bits.unpack(strings[: dim * order], -(-bits.DIGITS // order))
    digits = jnp.moveaxis(digits.reshape(dim, order, *digits.shape[1:]), 1, -1)
    woven = digits.reshape(*digits.shape[:-2], digits.shape[-2] * order)
    return bits.pack(woven[..., : bits.DIGITS])


_pack = jax.jit(bits.pack)


@partial(jax.jit, static_argnums=1)
def _unpack(strings: Array, count: int) -> Array:
    return bits.unpack(strings, count).astype(jnp.int32)


def _digit_array(name: str, values: Any, shape: str, ndim: int) -> Array:
    traced = checks.is_traced(values)
    array = jnp.asarray(values) if traced else np.asarray(values)
    if array.ndim != ndim or 0 in array.shape[:2]:
        raise ValueError(f"{name} must have shape {shape} and not be empty, got shape {array.shape}.")
    if array.shape[1] > bits.DIGITS:
        raise ValueError(f"{name} has {array.shape[1]} digits, and a net holds {bits.DIGITS}. Keep the first ones.")
    if not traced and not np.isin(array, (0, 1)).all():
        raise ValueError(f"{name} must hold only 0 and 1. Unpack integer-coded columns into their binary digits.")
    return jnp.asarray(array != 0)
