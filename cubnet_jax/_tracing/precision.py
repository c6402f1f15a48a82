"""The precision of matrix products, which a GPU or a TPU lowers unless it is asked not to.

TensorFloat-32 keeps 11 of the 24 bits of each operand. Every replicate is then off by the same amount, which no bound
sees. JAX reads the setting when a product is traced, and that of a derivative rule may be traced long after f was.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def full_precision() -> Iterator[None]:
    """Trace products at the highest precision. A user's own default, and ``precision=`` on a product, come first."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
