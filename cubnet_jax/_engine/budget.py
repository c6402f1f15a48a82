"""The count of evaluations, and the limit on it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from .._base import checks
from .host import Ledger

# What a gradient counts as.
GRADIENT = 3


class OutOfBudgetError(Exception):
    """Raised before evaluations that would pass the limit."""


class Budget:
    """``total`` evaluations, of which some were spent ``before``. Points that a ``ledger`` remembers are free."""

    def __init__(self, total: int, before: int = 0, ledger: Ledger | None = None) -> None:
        self.total, self._limit, self._before = total, total, before
        self._ledger = ledger if ledger is not None and ledger.used else None
        self._asked = self._ledger.calls if self._ledger else 0

    @property
    def repeats_are_free(self) -> bool:
        return self._ledger is not None

    @property
    def spent(self) -> int:
        return self._before + (min(self._asked, self._ledger.calls) if self._ledger else self._asked)

    @property
    def left(self) -> int:
        return self._limit - self.spent

    def spend(self, evaluations: int) -> None:
        """To be called before they are made."""
        if evaluations > self.left:
            raise OutOfBudgetError
        self._asked += evaluations

    def until_exhausted(self) -> AbstractContextManager[None]:
        """Run a block that is simply left when nothing is."""
        return self.within(self.left)

    @contextmanager
    def within(self, evaluations: float) -> Iterator[None]:
        """Run a block that is simply left if it would take more than this."""
        limit, self._limit = self._limit, int(min(self._limit, self.spent + evaluations))
        try:
            yield
        except OutOfBudgetError:
            pass
        finally:
            self._limit = limit


def power_of_two(most: float) -> int:
    """The largest that is at most ``most``, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


def check_evaluations(value: Any, least: int, hint: str) -> int:
    """Return ``max_evaluations``, which may be written as 1e6."""
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    return checks.integer("max_evaluations", whole, least, hint=hint)
