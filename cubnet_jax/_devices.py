"""The same integrals on several devices, timed."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._adapt.quad import quad
from ._base.display import table_text
from ._engine.integrate import integrate
from ._engine.rule import Rule
from ._measures.measures import Normal
from ._nets.nodes import yoshiki_nodes
from ._nets.sobol import sobol

# The dimension of the paper's experiment.
_DIM = 50
# Calls after the first. The quickest is reported, since other work on the machine only adds time.
_REPEATS = 3
# Those of the paper's f_2.
_WEIGHTS = np.arange(1, _DIM + 1) ** -2.0
# The exact integral on the cube.
_ON_CUBE = np.prod(np.expm1(_WEIGHTS) / _WEIGHTS)
# The exact mean under the standard normal measure.
_UNDER_NORMAL = np.exp(_WEIGHTS @ _WEIGHTS / 2)


class Case(NamedTuple):
    """A function of a key and the weights, with its exact value."""

    name: str
    call: Callable[[Array, Array], Array]
    exact: Any
    x64: bool = False


class Timing(NamedTuple):
    first: float  # seconds, with tracing and compilation
    again: float
    error: float  # relative


def _f(x: Array, a: Array) -> Array:
    return jnp.exp(jnp.sum(x * a))


def cases(m: int) -> Iterator[Case]:
    def on_nodes(key: Array, a: Array) -> Array:
        return integrate(_f, Rule(sobol(_DIM, m), yoshiki_nodes(4)), key=key, args=(a,)).value

    def normal(key: Array, a: Array) -> Array:
        return integrate(_f, Rule(sobol(_DIM, m)), key=key, args=(a,), measure=Normal()).value

    yield Case("nodes, float64", jax.jit(on_nodes), _ON_CUBE, x64=True)
    yield Case("nodes", jax.jit(on_nodes), _ON_CUBE)
    yield Case("Normal", jax.jit(normal), _UNDER_NORMAL)
    yield Case("Normal, gradient", jax.jit(jax.grad(normal, 1)), _UNDER_NORMAL * _WEIGHTS)
    yield Case("quad, rtol=1e-5", lambda key, a: quad(_f, _DIM, key=key, args=(a,), rtol=1e-5).value, _ON_CUBE)


def timed(case: Case, device: Any) -> Timing:
    """The inputs are on the device before the clock starts."""
    seconds = []
    jax.clear_caches()  # or a later device would profit from the traces of an earlier one
    with jax.default_device(device), jax.enable_x64(case.x64):
        inputs = jax.block_until_ready((jax.random.key(0), jnp.asarray(_WEIGHTS)))
        for _ in range(1 + _REPEATS):
            start = time.perf_counter()
            value = jax.block_until_ready(case.call(*inputs))
            seconds.append(time.perf_counter() - start)
    error = np.max(abs(np.asarray(value, np.float64) - case.exact)) / np.max(case.exact)
    return Timing(seconds[0], min(seconds[1:]), float(error))


def comparison(devices: Sequence[Any], m: int, report: Callable[[str], object]) -> str:
    """A table, in which each speed-up is over the last device. ``report`` is told of each case as it starts."""
    rows: list[list[object]] = [["case", "device", "first call, s", "again, s", "speed-up", "relative error"]]
    for case in cases(m):
        report(case.name)
        # A TPU has no float64 of its own.
        timings = {one: timed(case, one) for one in devices if not (case.x64 and one.platform == "tpu")}
        reference = timings[devices[-1]].again if devices[-1] in timings else math.nan
        for one, (first, again, error) in timings.items():
            figures = f"{first:.3g}", f"{again:.3g}", f"{reference / again:.3g}", f"{error:.1e}"
            rows.append([case.name, f"{one.device_kind}:{one.id}", *figures])
    title = f"exp(sum of x_j / j**2), d={_DIM}, in float32 unless stated; but for quad, 32 replicates of 2**{m} points"
    return f"{title}\n\n{table_text(rows)}"
