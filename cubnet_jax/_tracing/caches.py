"""How long compiled code is kept, and all else that was worked out from a trace.

JAX keeps thousands of compilations of a jitted function, each with its arguments' structure, and so with whatever a
callback in the trace closes over. Here all that belongs to one integrand is kept together, for the latest few only.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from jax.extend import core

_F = TypeVar("_F", bound=Callable[..., Any])

# The code of an integrand takes megabytes. A loop over more integrands than this compiles each of them again.
MOST_INTEGRANDS = 32
# A function on the host may hold any amount of data, and the code around it is quick to compile.
MOST_ON_HOST = 8


@dataclass(frozen=True)
class Origin:
    """The user's function, from which a program was derived."""

    fingerprint: Hashable
    on_host: bool = field(compare=False)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.fingerprint)


_KEPT: dict[Origin | None, dict[Hashable, Any]] = {None: {}}  # the most recently used last
_LOCK = threading.RLock()


def kept(origin: Origin | None, name: Hashable, make: Callable[[], Any]) -> Any:
    """``make()``, once for as long as the origin is among the latest. Without an origin, once for good."""
    with _LOCK:
        own = _KEPT[origin] = _KEPT.pop(origin, {})
        if not own:
            _forget_oldest([one for one in _KEPT if one and one.on_host], MOST_ON_HOST)
            _forget_oldest([one for one in _KEPT if one], MOST_INTEGRANDS)
    if name not in own:
        own[name] = make()
    return own[name]


def _forget_oldest(origins: list[Origin], most: int) -> None:
    for origin in origins[:-most]:
        _KEPT.pop(origin, None)


def per_program(function: _F) -> _F:
    """Cache a function of a `Program`. The result must hold no jaxpr: equal programs may differ in their rules."""

    @wraps(function)
    def cached(program: Any) -> Any:
        return kept(program.origin, (function, program), lambda: function(program))

    return cast(_F, cached)


def per_jaxpr(function: _F) -> _F:
    """Cache a function for the life of its first argument, a jaxpr. The result must not be that jaxpr, or hold it."""
    results: WeakKeyDictionary[core.Jaxpr, dict[Hashable, Any]] = WeakKeyDictionary()

    @wraps(function)
    def cached(jaxpr: core.Jaxpr, *args: Hashable) -> Any:
        known = results.setdefault(jaxpr, {})
        if args not in known:
            known[args] = function(jaxpr, *args)
        return known[args]

    return cast(_F, cached)
