"""The points of a net, as an array."""

import itertools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._base import checks
from .._base.bits import combine, span, split
from .._base.device import default_platform
from .decode import to_labels, to_unit, to_words
from .net import DigitalNet, check_net
from .nodes import AnyNodes, NodesLike, check_nodes
from .table import node_table

# An array of so many coordinates takes 8 GiB in float64. More points are better streamed.
MAX_ENTRIES = 2**30
# From this size the C allocator maps fresh memory for every array, which is slow to touch.
_FRESH_BYTES = 2**25
# Such an array is gathered from windows of this size, which is small enough for them to reuse their memory.
_WINDOW_BYTES = 2**23


def points(
    net: DigitalNet,
    nodes: NodesLike | None = None,
    *,
    order: str = "natural",
    start: int | Array = 0,
    count: int | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """The points of a net, shape (count, dim).

    Parameters
    ----------
    net : DigitalNet
    nodes : Nodes, or one for each coordinate, optional
        Replace each coordinate by the node that its leading p digits label. Weights are not returned.
    order : {"natural", "gray"}
        ``"gray"`` is SciPy's row order.
    start, count : int
        The window of rows; by default all ``2**m``. ``count * dim`` is at most ``2**30``. ``start`` may be
        traced if ``count`` is given, and a window that then leaves the net is filled with NaN.
    dtype : float32 or float64, optional
        By default JAX's. Coordinates carry up to 24 or 53 digits.

    Examples
    --------
    >>> cn.points(cn.sobol(2, 10), start=2, count=2, order="gray").tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    nodes = check_nodes(nodes, check_net(net).dim)
    dtype = checks.float_dtype(dtype)
    gray = checks.choice("order", order, ("natural", "gray")) == "gray"
    size = 2**net.m
    hint = f"The net has 2**{net.m} points; build it with a larger m for more."
    if isinstance(start, Array) and checks.is_traced(start):
        if start.shape != () or not jnp.issubdtype(start.dtype, jnp.integer) or count is None:
            raise TypeError("A traced start must be an integer scalar, and needs count=.")
        count = checks.integer("count", count, 0, size, hint)
        inside = (start >= 0) & (start <= min(size - count, jnp.iinfo(start.dtype).max))
        words = jnp.stack([(start >> 16 >> 16).astype(jnp.uint32), start.astype(jnp.uint32)])
        return jnp.where(inside, _window(net, nodes, words, _fitting(count, net), gray, False, dtype), jnp.nan)
    start = checks.integer("start", start, 0, min(size, 2**64 - 1), hint)
    count = size - start if count is None else checks.integer("count", count, 0, size - start, hint)

    def window(offset: int, size: int) -> Array:
        aligned = (start + offset) % 2 ** _low_bits(size) == 0
        return _window(net, nodes, split(start + offset), size, gray, aligned, dtype)

    large = _fitting(count, net) * net.dim * dtype.itemsize >= _FRESH_BYTES
    if large and default_platform() == "cpu" and checks.is_eager(net, nodes):
        return _assemble(window, count, net.dim, dtype)
    return window(0, count)


def _assemble(window: Callable[[int, int], Array], count: int, dim: int, dtype: np.dtype) -> Array:
    """Gather a large array in memory from NumPy, which asks the kernel for huge pages.

    XLA does not, and first touching that much memory in small pages takes several times as long as
    generating the points. JAX adopts an aligned array without a copy.
    """
    raw = np.empty(count * dim * dtype.itemsize + 64, np.uint8)
    whole = raw[-raw.ctypes.data % 64 :][: len(raw) - 64].view(dtype).reshape(count, dim)
    size = 2 ** max((_WINDOW_BYTES // whole[0].nbytes).bit_length() - 1, 0)
    windows = ((offset, window(offset, size)) for offset in [*range(0, count - size, size), count - size])
    # Looking one ahead, the next window is generated while this one is copied.
    for (offset, current), _ in itertools.pairwise(itertools.chain(windows, [(count, None)])):
        whole[offset : offset + size] = current
    return jax.device_put(whole)


def _fitting(count: int, net: DigitalNet) -> int:
    if count * net.dim > MAX_ENTRIES:
        raise ValueError(
            f"count={count} points of dimension {net.dim} are too large to hold: the limit is 2**30 entries. "
            "Take windows with start= and count=, or let integrate or average stream them."
        )
    return count


def _low_bits(count: int) -> int:
    """Both tables get about sqrt(count) rows, but the low one stays small enough for the cache."""
    return min(count.bit_length() // 2, 8)


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _window(
    net: DigitalNet, nodes: AnyNodes | None, start: Array, count: int, gray: bool, aligned: bool, dtype: np.dtype
) -> Array:
    """Each point is a row of a low-index table XOR a row of a high-index table. ``start`` is two words."""
    columns, shift = to_words(net, nodes is not None, dtype)
    if gray:  # C (n ^ n >> 1) is n times the matrix whose column k is C's columns k and k - 1 added
        columns ^= jnp.pad(columns, ((0, 0), (1, 0)))[:, :-1]
    bits = _low_bits(count)
    inner = start[1] & (2**bits - 1)
    high_rows = -(-count // 2**bits)
    if not aligned:  # The window starts inside one row of the high table, and may end inside a further one.
        high_rows += 1
    low_word = start[1] - inner + (jnp.arange(high_rows, dtype=jnp.uint32) << bits)
    high = shift[:, None] ^ combine(columns[:, :32], low_word)
    if net.m > 32:
        high ^= combine(columns[:, 32:], start[0] + (low_word < start[1] - inner).astype(jnp.uint32))
    low, high = lax.optimization_barrier((span(columns[:, :bits]).T, high.T))
    per_point = jax.tree.map(lambda leaf: leaf[None, None], net)
    words = (high[:, None] ^ low[None])[..., None]
    if nodes is None:
        x = to_unit(words, per_point, dtype).reshape(-1, net.dim)
    else:
        x = node_table(nodes, net.dim, dtype).points(to_labels(words, per_point, nodes.p).reshape(-1, net.dim).T).T
    return x[:count] if aligned else lax.dynamic_slice_in_dim(x, inner.astype(jnp.int32), count)
