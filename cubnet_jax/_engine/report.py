"""The record of what `tune` did."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.display import table_html, table_text


class Trial(NamedTuple):
    """One candidate in the pilot run."""

    name: str
    replicates: int
    gain: float  # scrambled Sobol's RMSE over this candidate's
    note: str


@dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """What `tune` chose and why; found at ``rule.tuning``, and made for printing.

    Attributes
    ----------
    choice : str
        The name of the chosen candidate.
    reason : str
    trials : tuple
        ``(name, replicates, gain, note)`` for each candidate, the gain being over scrambled Sobol'.
    weights : array or None
        The coordinate weights learnt from f.
    evaluations : int
        Evaluations of f, a gradient counting as three.
    seconds : float
        Wall time, compilation included.
    """

    choice: str
    reason: str
    trials: tuple[Trial, ...]
    weights: np.ndarray | None
    evaluations: int
    seconds: float

    def _table(self) -> tuple[str, tuple[str, ...], list[tuple[str, ...]]]:
        title = f"{self.reason} ({self.evaluations:,} evaluations, {self.seconds:.1f} s)"
        rows: list[tuple[str, ...]] = [(t.name, str(t.replicates), f"{t.gain:.3g}", t.note) for t in self.trials]
        return title, ("candidate", "replicates", "gain", ""), rows

    def __repr__(self) -> str:
        title, header, rows = self._table()
        return f"{title}\n{table_text([header, *rows])}"

    def _repr_html_(self) -> str:
        title, header, rows = self._table()
        return table_html(title, rows, header)
