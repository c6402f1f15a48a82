"""The account of what host functions were asked, and what they answered."""

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

import numpy as np

from .rows import Memo, distinct, hashes

# A function that is called more often than this is cheap enough to be called again.
_REMEMBERED_POINTS = 2**18
# Wide points or outputs would fill the memory before that.
_REMEMBERED_BYTES = 2**26
# What an empty `Memo` takes. It is counted since there may be one for each point.
_MEMO_BYTES = 2**11

_OPEN: ContextVar["Ledger | None"] = ContextVar("ledger", default=None)
_LIVING: weakref.WeakValueDictionary[int, "Ledger"] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


class Ledger:
    """Host functions traced inside ``with Ledger() as ledger`` report to it, for as long as it lives.

    Attributes
    ----------
    used
        Whether one was traced. A function that the user has jitted is traced once only, and so is seen once only.
    calls
        The points handed to them, those that probe the shape of the output included. Wait for results before reading.
    error
        What one of them raised, an interrupt included. JAX passes on only its text.
    """

    def __init__(self, *, remember: bool = True) -> None:
        self.used = False
        self.calls = 0
        self.error: BaseException | None = None
        self._memos: dict[Hashable, Memo] = {}
        self._points_left = _REMEMBERED_POINTS if remember else 0
        self._bytes_left = _REMEMBERED_BYTES
        self._lock = threading.Lock()  # Each device of a mesh calls from a thread of its own.
        self._number = next(_NUMBERS) % (2**31 - 1) + 1

    def __enter__(self) -> Self:
        _LIVING[self._number] = self
        self._token = _OPEN.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _OPEN.reset(self._token)

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise a host function's own exception in place of JAX's report of it."""
        try:
            yield
        except Exception:
            if self.error is None:
                raise
            raise self.error from self.error.__cause__

    def count(self, points: int) -> None:
        with self._lock:
            self.calls += points

    def values(
        self, function: Callable[[np.ndarray], list[np.ndarray]], name: Hashable, points: np.ndarray
    ) -> list[np.ndarray]:
        """``function(points)``, which sees no point twice. Functions with equal names have equal values."""
        keys = hashes(points)
        first, back = distinct(points, keys)
        points, keys = points[first], keys[first]
        with self._lock:
            known, old = self._memos[name].recall(points, keys) if name in self._memos else (np.False_, [])
        if known.all():
            return [value[back] for value in old]
        if known.any():
            points, keys = points[~known], keys[~known]
        new = function(points)
        with self._lock:
            self._remember(name, points, keys, new)
        if known.any():
            order = np.argsort(np.argsort(known, kind="stable"))
            new = [np.concatenate(pair)[order] for pair in zip(new, old, strict=True)]
        return [value[back] for value in new]

    def _remember(self, name: Hashable, points: np.ndarray, keys: np.ndarray, values: list[np.ndarray]) -> None:
        size = sum(column[:1].nbytes for column in (points, keys, *values))
        count = min(len(points), self._points_left, self._bytes_left // size)
        if count <= 0:
            return
        if name not in self._memos:
            self._memos[name] = Memo(points, values)
            self._bytes_left -= _MEMO_BYTES
        self._memos[name].add(points[:count], keys[:count], [value[:count] for value in values])
        self._points_left -= count
        self._bytes_left -= count * size


def enrol() -> np.ndarray:
    """The number of the open ledger, or 0. An array is an input of the trace, so a new ledger compiles nothing."""
    ledger = _OPEN.get()
    if ledger is None:
        return np.zeros(1, np.int32)
    ledger.used = True
    return np.full(1, ledger._number, np.int32)


def find(number: np.ndarray) -> Ledger | None:
    """The ledger that `enrol` named, if it still lives."""
    return _LIVING.get(int(number.flat[0]))
