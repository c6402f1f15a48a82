"""All that reads or rewrites a jaxpr, behind the names below.

This is the only package that uses ``jax.core`` and ``jax.extend``. JAX's compatibility policy covers neither,
so a new JAX can break the library here and should not elsewhere.
"""

from .program import Traced, capture
from .vectorize import evaluate

__all__ = ["Traced", "capture", "evaluate"]
