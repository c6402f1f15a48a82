"""Randomisations that keep a net's box counts and make each point uniform."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import bits, checks, random
from .._base.bits import RANDOM_DIGITS
from .net import DigitalNet, check_net, strings, with_strings

METHODS = ("lms", "shift", "owen")
# The digit after the random ones, which moves a point to the centre of its cell.
_CENTRE = bits.mask([RANDOM_DIGITS])[None]


def scramble(net: DigitalNet, key: Array, method: str = "lms") -> DigitalNet:
    """Randomise a net. Works under ``jit`` and ``vmap``.

    Each point of the result is uniform on the centres of a grid of ``2**52`` cells a side (``2**23`` in
    float32), so no coordinate is 0 or 1. An earlier shift or nested scramble is replaced. The digit
    streams of an interlaced net are scrambled separately, which keeps its order.

    Parameters
    ----------
    net : DigitalNet
    key : JAX random key
    method : {"lms", "shift", "owen"}
        ``"lms"`` multiplies each matrix by a random unit lower triangular one and adds a random digital
        shift. ``"shift"`` adds the shift alone: use it for `design_net`, whose design the others undo.
        ``"owen"`` is nested uniform scrambling with hashed, pseudo-random flips.

    References
    ----------
    J. Matousek, On the L2-discrepancy for anchored boxes, J. Complexity 14 (1998).

    A. B. Owen, Randomly permuted (t,m,s)-nets and (t,s)-sequences (1995).

    Examples
    --------
    >>> x = cn.points(cn.scramble(cn.sobol(1, 2), jax.random.key(0)))
    >>> sorted(int(4 * v) for v in x.ravel())
    [0, 1, 2, 3]
    """
    return randomize(check_net(net), checks.prng_key(key), checks.choice("method", method, METHODS))


@partial(jax.jit, static_argnames=("method", "digits"))
def randomize(net: DigitalNet, key: Array, method: str, digits: int = RANDOM_DIGITS) -> DigitalNet:
    """`scramble` for a caller who reads only the leading ``digits``: later rows are dropped first.

    The random words are laid out with the shift first and then row by row, so that fewer digits use the
    leading part of the same stream.
    """
    rows = min(net.rows, digits)
    if method == "lms":
        scrambled = affine_scramble(net, key, lower_masks(rows, net.interlacing, digits), digits)
        return scrambled._replace(rows=digits)
    shifted = affine_scramble(net, key, lower_masks(0, 1, digits), digits)._replace(rows=rows)
    if method == "shift":
        return shifted
    seeds = random.words(key, (net.interlacing, net.dim, 2)).swapaxes(0, 1)
    return with_strings(shifted, shift=jnp.broadcast_to(_CENTRE, (net.dim, 2)), seeds=seeds)


@cache
def lower_masks(rows: int, interlacing: int, digits: int = RANDOM_DIGITS) -> np.ndarray:
    """For each of the first ``rows`` digits, the later digits of its stream: shape (rows, 2)."""
    masks = [bits.mask(range(row + interlacing, digits, interlacing)) for row in range(rows)]
    return np.array(masks, np.uint32).reshape(rows, 2)


def affine_scramble(net: DigitalNet, key: Array, masks: ArrayLike, digits: int = RANDOM_DIGITS) -> DigitalNet:
    """L C and a new shift, where L has a unit diagonal and random entries within ``masks``."""
    masks = jnp.asarray(masks)
    kept = bits.mask(range(digits))[None]
    words = random.words(key, (1 + len(masks), net.dim, 2))
    columns = strings(net).columns & kept[None]
    columns ^= _multiply(words[1:] & masks[:, None], columns)
    return with_strings(net, columns=columns, shift=words[0] & kept | _CENTRE, seeds=None)


def _multiply(lower: Array, columns: Array) -> Array:
    """L C over GF(2), from the columns of L, (rows, dim, 2), and those of C, (dim, m, 2)."""
    product = jnp.zeros_like(columns)
    for word, start in enumerate(range(0, len(lower), 32)):
        part = lower[start : start + 32].transpose(1, 2, 0)[..., ::-1]
        index = columns[..., word] >> (32 - part.shape[-1])
        product ^= jax.vmap(bits.combine)(part, index).swapaxes(1, 2)
    return product


def host_scrambles(net: DigitalNet, data: np.ndarray, count: int, method: str) -> DigitalNet:
    """``"lms"`` or ``"shift"`` for each of ``random.split(key, count)``, from the key's data: a stack on the host."""
    return host_randomize(net, random.split(data, count), method)


def host_randomize(net: DigitalNet, keys: np.ndarray, method: str, digits: int = RANDOM_DIGITS) -> DigitalNet:
    """`randomize` by ``"lms"`` or ``"shift"``, in NumPy, for the data of each of several keys."""
    mixed_rows = min(net.rows, digits) if method == "lms" else 0
    masks = bits.join(lower_masks(mixed_rows, net.interlacing, digits))
    words = bits.join(random.words(keys, (1 + len(masks), net.dim, 2)))
    kept = ~np.uint64(2 ** (64 - digits) - 1)
    plain = bits.join(strings(net).columns) & kept
    columns = np.repeat(plain[None], len(keys), 0)
    for row, mask in enumerate(masks):
        columns ^= (words[:, 1 + row, :, None] & mask) * (plain >> np.uint64(63 - row) & np.uint64(1))
    stack = with_strings(net, columns=bits.split(columns), shift=bits.split(words[:, 0] & kept) | _CENTRE, seeds=None)
    return stack._replace(rows=digits)
