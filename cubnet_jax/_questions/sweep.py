"""The pass over a rule's points that fills a histogram for each level and each output of f."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._tracing import integrand_jit
from .cloud import Block, Cloud
from .histogram import Filling, Grid, Histogram, first_guess
from .inversion import Found, invert
from .tally import CAPACITY

# So many points are sorted for the first guess: on a CPU that takes as long as 5000 points of a cheap f.
_SORTED = 2**11
# A guess serves a pass of up to 2**_REACH times its points, before the bins begin to show in the bound.
_REACH = 6
# In logarithms: a weight that exceeds all of the first block's by more is cut, so that its square cannot overflow.
_SURPRISE = 30.0


class Settings(NamedTuple):
    """What is static about a call."""

    bits: int  # a block has 2**bits points of each net
    derivative_bits: int
    cpu: bool
    mesh: Mesh | None
    confidence: float
    shortfall: bool


class _State(NamedTuple):
    histograms: Any  # a `Histogram`, or within a batch a `Filling`, with leading axes (levels, outputs)
    shift: Array  # the weights are in units of exp(shift), which the first block that has any sets
    top: Array  # the logarithm of the largest weight
    invalid: Array  # (outputs,): whether a value was NaN, or a weight no weight


def passes(drawn: Cloud, bits: int) -> list[int]:
    """The blocks of each pass. All but the last only improve the guess, on a small share of the points."""
    counts = [2 ** (drawn.m - bits)]
    while counts[0] > 1 and counts[0] * drawn.replicates * drawn.fan << bits > _SORTED << _REACH:
        counts.insert(0, max(counts[0] >> _REACH, 1))
    return counts


def evaluations(drawn: Cloud, bits: int) -> int:
    """The first block is held, and serves every pass."""
    return (1 + sum(count - 1 for count in passes(drawn, bits))) * drawn.replicates * drawn.fan << bits


def flat(block: Block) -> tuple[Array, Array, Array]:
    """The values as (outputs, replicates, points), and the signs and logarithms of the weights in their dtype."""
    dtype = np.result_type(block.logs.dtype, *(leaf.dtype for leaf in block.values))
    y = jnp.concatenate([leaf.reshape(-1, *block.logs.shape).astype(dtype) for leaf in block.values])
    return y, block.signs.astype(dtype), block.logs.astype(dtype)


def each(function: Callable[..., Any], *axes: Any) -> Callable[..., Any]:
    """``function`` over (levels, outputs). An argument has "both" these leading axes, one of them, or None."""
    inner, outer = (tuple(0 if one in ("both", name) else None for one in axes) for name in ("outputs", "levels"))
    return jax.vmap(jax.vmap(function, inner), outer)


@integrand_jit(0)
def sweep(settings: Settings, drawn: Cloud, q: Array) -> tuple[Found, Array, Array]:
    """What is found for each level q and each output, and the logarithms of the largest and the mean weight."""

    def block(index: Any) -> tuple[Array, Array, Array]:
        # Every use of a value must see the same rounding of it.
        return lax.optimization_barrier(flat(drawn.block(index, settings.bits, settings.cpu, settings.mesh)))

    def added(grids: Grid, state: _State, y: Array, signs: Array, logs: Array) -> _State:
        top = jnp.maximum(state.top, logs.max())
        shift = jnp.where(state.shift > -np.inf, state.shift, top)
        w = jnp.where(logs > -np.inf, jnp.exp(jnp.minimum(logs - shift, _SURPRISE)), 0)
        invalid = (jnp.isnan(y) & (w > 0)[None]).any((1, 2)) | ~((logs < np.inf) & (signs >= 0)).all()
        histograms = each(Filling.filled, "both", "both", "outputs", None)(state.histograms, grids, y, w)
        return _State(histograms, shift, top, state.invalid | invalid)

    def one_pass(grids: Grid, count: Array) -> tuple[Grid, tuple[Found, Array, Array]]:
        def batch(k: Array, state: _State) -> _State:
            span = 1 + k * per_batch, jnp.minimum(1 + (k + 1) * per_batch, count)
            new = lax.fori_loop(*span, lambda i, s: added(grids, s, *block(i)), state._replace(histograms=empty))
            return new._replace(histograms=each(Histogram.merged, "both", "both")(state.histograms, new.histograms))

        state = added(grids, _State(empty, none, none, jnp.zeros(len(y), bool)), *first)
        state = state._replace(histograms=each(Histogram.of, "both")(state.histograms))
        if drawn.m > settings.bits:
            state = lax.fori_loop(np.int32(0), (count + per_batch - 2) // per_batch, batch, state)
        found = each(partial(invert, drawn, settings.confidence), "both", "both", "levels")(state.histograms, grids, q)
        cut = state.top > state.shift + _SURPRISE
        found = found._replace(
            value=jnp.where(state.invalid[None], np.nan, found.value),
            unbounded=found.unbounded | cut,
            unresolved=found.unresolved | cut,
        )
        mean = state.histograms.sums[0, 0, ..., 0].sum() / float(drawn.replicates << drawn.m)
        return found.grid, (found, state.top, state.shift + jnp.log(mean))

    first = y, _, logs = block(0)
    q, none = q.astype(y.dtype), jnp.full((), -np.inf, y.dtype)
    per_batch = max(CAPACITY // y.shape[-1], 1)  # blocks
    empty = Filling.empty(drawn.replicates, y.shape[-1], settings.shortfall, y.dtype)
    empty = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(q), len(y), *leaf.shape)), empty)
    # The start of a net is a net, so the sorted sample is the start of each part of the fan.
    start = max(_SORTED // (drawn.replicates * drawn.fan), 1)
    few, logs = (a.reshape(*a.shape[:-1], drawn.fan, -1)[..., :start].reshape(*a.shape[:-2], -1) for a in (y, logs))
    grids = each(first_guess, "outputs", None, "levels")(few, jnp.exp(logs - logs.max()), q)
    _, results = lax.scan(one_pass, grids, jnp.array(passes(drawn, settings.bits), np.int32))
    return jax.tree.map(lambda leaf: leaf[-1], results)
