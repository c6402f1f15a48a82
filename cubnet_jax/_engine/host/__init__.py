"""Integrands written with NumPy or SciPy, which run on the host."""

from .ledger import Ledger
from .wrap import from_numpy

__all__ = ["Ledger", "from_numpy"]
