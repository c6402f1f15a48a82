"""The user's word that a function is smooth."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from . import checks

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def assume_smooth(g: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """``g``, with your word that it has no kink or jump worth following.

    The library reads the trace of an integrand, and takes any comparison that depends on the point for a possible edge.
    An adaptive ODE solver or a root finder compares at every step, though its result is smooth but for its tolerance.
    Wrap it, and it gets the rules for smooth functions and no warning about its derivatives. Solvers with fixed steps
    and Equinox's assertions need no wrapping.

    **The solver's own tolerance is not in the bound**, so set it well below that of the integral. If ``g`` does have a
    jump that moves with a parameter, the derivative in that parameter is wrong, and nothing warns.

    Parameters
    ----------
    g : callable
        A whole integrand, or one function that it calls. Its arguments and results may be any pytrees, with leaves that
        are not arrays. Edges before and after ``g`` are still found.

    Examples
    --------
    >>> @cn.assume_smooth
    ... def root(c):  # of y**3 + y = c, by Newton's method
    ...     def step(y):
    ...         return y - (y**3 + y - c) / (3 * y**2 + 1)
    ...     return jax.lax.while_loop(lambda y: abs(y**3 + y - c) > 1e-13, step, c)
    >>> res = cn.quad(lambda x: root(2 * x[0]), 1, key=jax.random.key(0), rtol=1e-9, method="compiled")
    >>> round(float(res.value), 8)
    0.625
    """
    if not callable(g):
        raise TypeError(f"g must be a function, got {type(g).__name__}. Write assume_smooth(solve)(x), not its result.")

    @functools.wraps(g, updated=())
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        if checks.is_eager():  # No trace is being recorded, so there is nothing to mark.
            return g(*args, **kwargs)
        returned: dict[str, Any] = {}

        # `_tracing` knows this jit by its name. Only traced arrays pass through it, so g sees all else as it is.
        @jax.jit
        def assumed_smooth() -> dict[int, Any]:
            returned["leaves"], returned["tree"] = jax.tree.flatten(g(*args, **kwargs))
            return {i: leaf for i, leaf in enumerate(returned["leaves"]) if checks.is_traced(leaf)}

        traced = assumed_smooth()
        return returned["tree"].unflatten([traced.get(*item) for item in enumerate(returned["leaves"])])

    return wrapped
