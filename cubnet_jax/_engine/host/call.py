"""Handing points to the user's function, and checking what comes back."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .ledger import Ledger

CONTRACT = "g(X, *args) takes points X of shape (n, dim) and returns arrays of shape (n,) or (n, ...)"
_MEND = "Give from_numpy its output as like=."

# Pieces of a batch for each worker, so that one slow piece does not leave the others idle.
_PIECES_PER_WORKER = 4
# A map does not tell how many workers it has. A cluster may have more than this machine.
_LEAST_WORKERS_OF_MAP = 32

Workers = int | Callable[..., Iterable[Any]]


class Call(NamedTuple):
    """All that the host needs. Equal calls share their compiled code."""

    g: Callable[..., Any]
    vectorized: bool
    workers: Workers
    tree: Any  # of the arguments
    fixed: tuple[Any, ...]  # their leaves, with None for each that comes from the device
    structure: Any = None  # of the output
    outputs: tuple[jax.ShapeDtypeStruct, ...] = ()  # at one point

    def answers(self, pieces: list[np.ndarray], arrays: list[np.ndarray], ledger: Ledger) -> Iterator[Any]:
        """What g returns for each piece, which is one row unless g is vectorized."""
        given = iter(arrays)
        args = jax.tree.unflatten(self.tree, [next(given)[()] if leaf is None else leaf for leaf in self.fixed])
        task = partial(_with_arguments, self.g, args) if args else self.g
        inputs = pieces if self.vectorized else [piece[0] for piece in pieces]
        if self.workers == 1:
            for piece, one in zip(pieces, inputs, strict=True):
                ledger.count(len(piece))
                yield task(one)
            return
        ledger.count(sum(map(len, pieces)))
        answers = list(self.workers(task, inputs)) if callable(self.workers) else _threaded(task, inputs, self.workers)
        if len(answers) != len(inputs):
            raise ValueError(f"workers gave {len(answers)} results for {len(inputs)} inputs. It must act as map does.")
        yield from answers

    def values(self, arrays: list[np.ndarray], ledger: Ledger, points: np.ndarray) -> list[np.ndarray]:
        """Each leaf of the output at all points."""
        points.flags.writeable = False
        pieces = np.array_split(points, min(len(points), self._pieces()) if self.vectorized else len(points))
        answers = self.answers(pieces, arrays, ledger)
        parts = [self._leaves(answer, len(piece)) for piece, answer in zip(pieces, answers, strict=True)]
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _pieces(self) -> int:
        if callable(self.workers):
            return _PIECES_PER_WORKER * max(os.cpu_count() or 1, _LEAST_WORKERS_OF_MAP)
        return 1 if self.workers == 1 else _PIECES_PER_WORKER * self.workers

    def _leaves(self, answer: Any, count: int) -> list[np.ndarray]:
        leaves, structure = jax.tree.flatten(answer)
        if structure != self.structure:
            raise ValueError(f"g returned {structure}, not {self.structure}. {_MEND}")
        results = []
        for leaf, output in zip(leaves, self.outputs, strict=True):
            leaf = self.rows(leaf, count, output.shape)
            if not np.can_cast(leaf.dtype, output.dtype, "same_kind"):
                raise TypeError(f"g returned dtype {leaf.dtype}, not {output.dtype}. {_MEND}")
            results.append(leaf.astype(output.dtype))  # a copy, since g may use its buffer again
        return results

    def rows(self, leaf: Any, count: int, shape: tuple[int, ...] | None) -> np.ndarray:
        """An output leaf for ``count`` points, each with the given shape if that is known."""
        leaf = _unmasked(leaf) if self.vectorized else _unmasked(leaf)[None]
        if count == 1 and shape is not None and leaf.size == math.prod(shape):
            return leaf.reshape(1, *shape)  # SciPy drops an axis of length one.
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"g returned shape {leaf.shape} for {count} points. {CONTRACT}: reduce with axis=1, "
                "or pass vectorized=False if g takes one point."
            )
        if shape is not None and leaf.shape[1:] != shape:
            raise ValueError(f"g returned shape {leaf.shape[1:]} for each point, not {shape}. {_MEND}")
        return leaf


def _with_arguments(g: Callable[..., Any], args: tuple[Any, ...], points: np.ndarray) -> Any:
    """At the top of the module, so that a process pool can pickle it."""
    return g(points, *args)


def _threaded(task: Callable[[np.ndarray], Any], inputs: list[np.ndarray], threads: int) -> list[Any]:
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def in_thread(one: np.ndarray) -> Any:
        with jax.enable_x64(x64):  # A new thread does not inherit it, and g may use JAX.
            return task(one)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(in_thread, inputs))


def _unmasked(leaf: Any) -> np.ndarray:
    """NaN in place of masked entries. NumPy would expose what lies under the mask."""
    if not np.ma.is_masked(leaf):
        return np.asarray(leaf)
    if leaf.dtype.kind == "b":
        raise ValueError("g returned masked booleans, which have no value. Give them one with .filled(False).")
    return leaf.astype(np.result_type(leaf.dtype, np.float32)).filled(np.nan)
