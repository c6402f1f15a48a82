"""`jax.jit` for programs whose user waits for the compiler, and not for the run.

XLA's options hold for a whole program, so they apply only to a call that is outside all of JAX's transformations.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
from jax.extend import core

from .._base.device import default_platform
from .cost import operations
from .precision import full_precision
from .program import Traced

_R = TypeVar("_R")
_Options = tuple[tuple[str, Any], ...]

# On a CPU, one module from the plain emitters compiles in half the time of a module for each kernel.
_LEAN: _Options = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
# This takes a third of that again, and runs some five times slower.
_UNOPTIMISED: _Options = (*_LEAN, ("xla_backend_optimization_level", 0))
# A search evaluates f some 10**4 times. Up to so many operations for each, optimising takes longer than it saves.
_CHEAP_OPERATIONS = 2**14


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


def _jit(static: tuple[int, ...], choose: Callable[[tuple[Any, ...]], _Options]) -> Any:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def compiled(options: _Options) -> Any:
            known = dict(filter(_is_known, options))
            return jax.jit(full_precision()(function), static_argnums=static, compiler_options=known or None)

        @wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            return compiled(choose(args) if _is_outermost_on_cpu() else ())(*args, **keywords)

        return call

    return decorate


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
