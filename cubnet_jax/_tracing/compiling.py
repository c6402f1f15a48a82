"""`jax.jit` for the library's programs that evaluate an integrand. Their code is kept as `caches.py` says.

Some take lighter options, since their user waits for the compiler and not for the run. XLA's options hold for a whole
program, so they apply only to a call that is outside all of JAX's transformations.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend import core

from .._base.device import default_platform
from .caches import Origin, kept
from .cost import operations
from .precision import full_precision
from .program import Program, Traced

_R = TypeVar("_R")
_Options = tuple[tuple[str, Any], ...]

# On a CPU, one module from the plain emitters compiles in half the time of a module for each kernel.
_LEAN: _Options = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
# This takes a third of that again, and runs some five times slower.
_UNOPTIMISED: _Options = (*_LEAN, ("xla_backend_optimization_level", 0))
# A search evaluates f some 10**4 times. Up to so many operations for each, optimising takes longer than it saves.
_CHEAP_OPERATIONS = 2**14


class _Static(NamedTuple):
    """The structure of an argument that is not traced."""

    value: Any

    def unflatten(self, _: list[Any]) -> Any:
        return self.value


_Structure = tuple[Any, ...]  # a `_Static` or a PyTreeDef for each argument


def integrand_jit(*static: int, donated: tuple[int, ...] = ()) -> Callable[[Callable[..., _R]], Callable[..., _R]]:
    """With XLA's defaults. ``static`` and ``donated`` are positions of arguments."""
    return _jit(static, lambda args: (), donated)


def lean_jit(*static: int, rough_only: bool = False) -> Callable[[Callable[..., _R]], Callable[..., _R]]:
    """For a program that runs in bulk. ``static`` are the positions of its static arguments.

    With ``rough_only``, XLA's defaults serve a smooth `Traced` in the first argument, which takes few kernels.
    """
    return _jit(static, lambda args: () if rough_only and _traced(args).program.smooth else _LEAN)


def search_jit(*static: int) -> Callable[[Callable[..., _R]], Callable[..., _R]]:
    """For a program that evaluates the `Traced` in its first argument at a few points."""
    return _jit(static, lambda args: _UNOPTIMISED if operations(_traced(args)) <= _CHEAP_OPERATIONS else _LEAN)


def _traced(args: tuple[Any, ...]) -> Traced:
    return jax.tree.leaves(args[0], lambda node: isinstance(node, Traced))[0]


def _origin(args: tuple[Any, ...]) -> Origin | None:
    """Of the first `Traced` or `MemberTask` among the arguments."""

    def has_program(node: Any) -> bool:
        return isinstance(getattr(node, "program", None), Program)

    nodes = (node for arg in args for node in jax.tree.leaves(arg, has_program))
    return next((node.program.origin for node in nodes if has_program(node)), None)


def _jit(static: tuple[int, ...], choose: Callable[[tuple[Any, ...]], _Options], donated: tuple[int, ...] = ()) -> Any:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def jitted(origin: Origin | None, structure: _Structure, options: _Options) -> Any:
            # JAX drops what it has cached of a function that has died, so each origin has its own.
            flat = kept(origin, (function, structure), partial(_of_leaves, function, structure))
            return jax.jit(flat, donate_argnums=donated, compiler_options=dict(filter(_is_known, options)) or None)

        @wraps(function)
        def call(*args: Any) -> Any:
            origin, options = _origin(args), choose(args) if _is_outermost_on_cpu() else ()
            parts = (([], _Static(arg)) if i in static else jax.tree.flatten(arg) for i, arg in enumerate(args))
            leaves, structure = zip(*parts, strict=True)
            return kept(origin, (function, structure, options), partial(jitted, origin, structure, options))(*leaves)

        return call

    return decorate


def _of_leaves(function: Callable[..., Any], structure: _Structure) -> Callable[..., Any]:
    """It takes a list of leaves for each argument. JAX would keep their structure, and so a `Program`, for long."""

    @wraps(function)
    def flat(*leaves: list[Any]) -> Any:
        with full_precision():
            return function(*(one.unflatten(own) for one, own in zip(structure, leaves, strict=True)))

    return flat


def _is_outermost_on_cpu() -> bool:
    state = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state == core.get_opaque_trace_state() and default_platform() == "cpu"


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this XLA takes an option. They are outside its compatibility policy."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
