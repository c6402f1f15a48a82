"""Reading jaxprs in the same way on every supported JAX."""

import itertools
import math
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

_JAX = os.path.join(os.path.dirname(jax.__file__), "")
_LIBRARY = os.path.join(os.path.dirname(os.path.dirname(__file__)), "")
# The functions here run their caller's functions, and so are not JAX's own mathematics.
_JAX_CONTROL = os.path.join(_JAX, "_src", "lax", "control_flow", "")
_JAX_MATHEMATICS = tuple(
    os.path.join(_JAX, "_src", part, "") for part in ("numpy", "scipy", "nn", "ops", "lax", "third_party")
)
# JAX's functions whose branches join smoothly, and whose abs and max cancel. The first change sign at their poles.
_FUNCTIONS_WITH_POLES = frozenset({"gamma", "beta", "poch"})
_SMOOTH_FUNCTIONS = _FUNCTIONS_WITH_POLES | frozenset(
    {"ndtr", "ndtri", "log_ndtr", "erfcx", "logaddexp", "logaddexp2", "logsumexp", "logsumexp_impl", "softmax"}
    | {"softmax_deprecated", "log_softmax", "log1mexp", "sinc", "xlogy", "xlog1py", "betaln", "i0_impl", "i1_impl"}
    | {"logit", "erfcinv", "ndtri_exp", "gammaincinv", "gammainccinv", "betaincinv", "boxcox", "boxcox1p", "cosm1"}
    | {"entr", "i0", "i1", "iv", "jn", "kn", "yn", "dawsn", "wofz", "fresnel", "owens_t"}
    | {"exp1", "expi", "expn", "sici", "spence", "squareplus", "standardize"}
)
# The library's own jitted functions of that kind. The names count only for functions defined in the library.
_SMOOTH_CALLS = ("normal_quantile", "normal_cdf", "smooth_lookup", "declared_smooth")
# The jit that `assume_smooth` puts around a function of the user's.
_ASSUMED_CALL = "assumed_smooth"
# These carry their derivative rules as Python functions that are new in every trace.
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
# Primitives that call a function outside JAX.
FOREIGN_CALLS = frozenset({"pure_callback", "io_callback", "ffi_call"})
# The primitive of `members.py`.
MEMBERS = "cubnet_members"
# Primitives that call a jaxpr, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"} | dict.fromkeys(
    ("closed_call", "eval_jaxpr", *CUSTOM_RULES), "call_jaxpr"
)


def opened(jaxpr: Any) -> tuple[core.Jaxpr, list[Any]]:
    """A jaxpr and the values of its constants. Before JAX 0.12 a wrapper holds the two."""
    if isinstance(jaxpr, core.Jaxpr):
        return jaxpr, list(getattr(jaxpr, "consts", ()))
    return jaxpr.jaxpr, list(jaxpr.consts)


def is_jaxpr(value: Any) -> bool:
    """Whether `opened` takes ``value``."""
    return isinstance(value, core.Jaxpr) or isinstance(getattr(value, "jaxpr", None), core.Jaxpr)


def nested_equations(eqn: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """An equation, and all those inside it."""
    yield eqn
    for jaxpr in core.jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from nested_equations(inner)


def called(eqn: core.JaxprEqn) -> Any:
    """The jaxpr that an equation merely calls on its operands, or None."""
    return eqn.params[_CALLS[eqn.primitive.name]] if eqn.primitive.name in _CALLS else None


def variables(atoms: Iterable[Any]) -> list[core.Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if isinstance(atom, core.Var)]


def last_uses(jaxpr: core.Jaxpr) -> dict[core.Var, int]:
    """For each variable that is read, the last equation to do so. The outputs are read after all equations."""
    last = {var: i for i, eqn in enumerate(jaxpr.eqns) for var in variables(eqn.invars)}
    return last | dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns))


def live(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """With the same inputs, and only the equations that the outputs need."""
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def entries(atom: Any) -> int:
    """The number of entries of an atom; 1 if it has no shape."""
    return math.prod(getattr(atom.aval, "shape", ()))


def placeholders(atoms: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """Arguments of the types of these atoms, to trace a function with."""
    avals = [atom.aval for atom in atoms]
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]


def union(marks: Iterable[int]) -> int:
    """The union of sets of marks, where a set is an integer with a bit for each mark."""
    return reduce(operator.or_, marks, 0)


def apply(eqn: core.JaxprEqn, operands: Sequence[Any], owner: core.Jaxpr) -> list[Any]:
    """Evaluate one equation of ``owner``, with its custom derivative rules."""
    given = {var: value for var, value in zip(eqn.invars, operands, strict=True) if isinstance(var, core.Var)}
    alone = core.Jaxpr([], list(given), eqn.outvars, [eqn], eqn.effects, owner.debug_info.with_unknown_names())
    return jax.core.eval_jaxpr(alone, [], *given.values())


def rewritten(value: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn | None]) -> Any:
    """A jaxpr or any other parameter, with the equations that ``change`` replaces. Itself if there is none.

    Functions with derivative rules of their own, and the library's smooth ones, stay as they are.
    """

    def equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if eqn.primitive.name in CUSTOM_RULES or is_smooth_call(eqn):
            return eqn
        if (changed := change(eqn)) is not None:
            return changed
        params = {key: rewritten(own, change) for key, own in eqn.params.items()}
        return eqn if all(params[key] is own for key, own in eqn.params.items()) else eqn.replace(params=params)

    if type(value) is tuple:
        parts = tuple(rewritten(part, change) for part in value)
        return value if all(new is old for new, old in zip(parts, value, strict=True)) else parts
    if not is_jaxpr(value):
        return value
    jaxpr, _ = opened(value)
    eqns = list(map(equation, jaxpr.eqns))
    if all(new is old for new, old in zip(eqns, jaxpr.eqns, strict=True)):
        return value
    return jaxpr.replace(eqns=eqns) if jaxpr is value else value.replace(jaxpr=jaxpr.replace(eqns=eqns))


def as_call(eqn: core.JaxprEqn, jitted: Callable[..., Any]) -> core.JaxprEqn:
    """A call that takes the place of an equation."""
    (call,) = jax.make_jaxpr(jitted)(*placeholders(eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _origin(debug_info: Any) -> tuple[str, str]:
    """The name of a traced function, and where it is defined."""
    name, _, place = (getattr(debug_info, "func_src_info", None) or "").partition(" at ")
    return name, place


def jax_function(debug_info: Any) -> str | None:
    """The name of a traced function, if it is one of JAX's own mathematical functions."""
    name, place = _origin(debug_info)
    return name if place.startswith(_JAX_MATHEMATICS) and not place.startswith(_JAX_CONTROL) else None


def is_smooth_call(eqn: core.JaxprEqn) -> bool:
    """Whether an equation calls a function of the library's that it knows to be smooth."""
    return _calls_library(eqn, _SMOOTH_CALLS)


def is_assumed_smooth(eqn: core.JaxprEqn) -> bool:
    """Whether an equation calls a function that the user has passed to `assume_smooth`, or a derivative of one."""
    return _calls_library(eqn, (_ASSUMED_CALL,))


def _calls_library(eqn: core.JaxprEqn, names: Sequence[str]) -> bool:
    if eqn.primitive.name != "jit" or eqn.params["name"] not in names:
        return False
    return _origin(opened(eqn.params["jaxpr"])[0].debug_info)[1].startswith(_LIBRARY)


def _frames(eqn: core.JaxprEqn) -> Iterator[Any]:
    """The code that was running when an equation was written, from the innermost call on."""
    traceback = eqn.source_info.traceback
    frames: list[Any] = traceback.raw_frames()[0] if traceback else []
    # A trace is cached and reused by other callers, so the frames beyond its start say nothing.
    return itertools.takewhile(lambda code: not code.co_name.startswith("trace_to_jaxpr"), frames)


def jax_callers(eqn: core.JaxprEqn) -> Iterator[str]:
    """The mathematical functions of JAX that wrote an equation. Many leave no call behind, only a traceback."""
    return (code.co_name.lstrip("_") for code in _frames(eqn) if code.co_filename.startswith(_JAX_MATHEMATICS))


def in_smooth_function(eqn: core.JaxprEqn) -> bool:
    """Whether one of JAX's smooth functions wrote an equation, and so all those inside it."""
    callers = _SMOOTH_FUNCTIONS.intersection(jax_callers(eqn))
    if any(name.startswith("logsumexp") for name in callers):  # The sign that it can return does jump.
        return all(inner.primitive.name != "sign" for inner in nested_equations(eqn))
    return bool(callers)


def in_function_with_poles(eqn: core.JaxprEqn) -> bool:
    """Whether that function is smooth only between its poles, which its own comparisons mark."""
    return not _FUNCTIONS_WITH_POLES.isdisjoint(jax_callers(eqn))


def is_own_root(eqn: core.JaxprEqn) -> bool:
    """Whether the library itself wrote an equation, by calling ``lax.custom_root``."""
    callers = itertools.dropwhile(lambda code: code.co_name != "custom_root", _frames(eqn))
    files = (code.co_filename for code in callers if not code.co_filename.startswith(_JAX))
    return next(files, "").startswith(_LIBRARY)


def scan_layout(eqn: core.JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried. JAX 0.12 holds them in a tree."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    consts, carry, _ = eqn.params["ft_in"].unpack()
    return len(consts), len(carry)
