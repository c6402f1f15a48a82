"""All that reads or rewrites a jaxpr, behind the names below.

This is the only package that uses ``jax.core`` and ``jax.extend``. JAX's compatibility policy covers neither,
so a new JAX can break the library here and should not elsewhere.
"""

from .logs import count_terms, log_magnitudes, log_terms, may_underflow
from .program import Traced, capture, for_derivatives
from .staging import Demand, on_demand
from .unplace import unplaced
from .unswitch import unswitched
from .vectorize import evaluate

__all__ = [
    "Demand",
    "Traced",
    "capture",
    "count_terms",
    "evaluate",
    "for_derivatives",
    "log_magnitudes",
    "log_terms",
    "may_underflow",
    "on_demand",
    "unplaced",
    "unswitched",
]
