"""Keys from their data."""

from typing import Any

import jax
from jax import Array


def from_data(data: Any) -> Array:
    """The key with the two words that `random.host_child` gives."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
