"""The normal quantile."""

import jax
from jax import Array
from jax.scipy.special import ndtri


@jax.jit
def normal_quantile(u: Array) -> Array:
    """Phi^-1, under a name by which the search for jumps knows that its branches join smoothly."""
    return ndtri(u)
