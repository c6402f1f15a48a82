"""Where JAX runs what is not placed."""

from typing import Any

import jax


def default_platform() -> str:
    """The kind of the default device. Unlike ``jax.default_backend``, it follows ``jax.default_device``."""
    device: Any = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)
