"""One integral, and a family of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import cubnet_jax as cn

Args = tuple[Any, ...]


class Problem(NamedTuple):
    """One integral. ``exact`` has the structure of f's output, and is None where it is not known."""

    name: str
    kind: str  # "smooth", "gaussian", "kink", "jump", "sum" or "peak", which takes in singularities and heavy tails
    dim: int
    f: Callable[..., Any]
    exact: Any = None
    measure: Any = None
    args: Args = ()

    @property
    def options(self) -> dict[str, Any]:
        """What every entry point takes."""
        return {"args": self.args, "measure": self.measure}

    def closed(self) -> "Problem":
        """The same, with an ``f`` that takes the point alone."""
        return self._replace(f=lambda x: self.f(x, *self.args), args=())


class Settings(NamedTuple):
    """What a user would choose for a run."""

    rtol: float
    max_evaluations: int
    replicates: int
    m: int


class Family:
    """Integrands that differ only in ``args``, so that those of one dimension share compiled code.

    A subclass gives `draw`, `f` and `exact`, and `measure` unless that is the cube. One whose result comes from
    another entry point overrides `quad`, or `tune` and `integrate`, and lists in ``methods`` those that apply.
    """

    name: str
    kind = "smooth"
    dims: tuple[int, ...] = (2, 5, 10)
    precisions: tuple[str, ...] = ("float64", "float32")
    methods: tuple[str, ...] = ("quad", "tuned", "compiled")
    awkward = False  # whether a few points may carry the integral, so that a distrusting status is no false alarm
    default = True  # whether `calibrate.py` runs it without being asked

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def draw(self, rng: np.random.Generator) -> Args:
        """Random parameters, as floats and arrays of them, with room for `move`."""
        raise NotImplementedError

    def f(self, x: Array, *args: Any) -> Any:
        raise NotImplementedError

    def exact(self, *args: Any) -> Any:
        """Good to a few roundings of float64."""
        raise NotImplementedError

    def measure(self, *args: Any) -> Any:
        return None

    def move(self, rng: np.random.Generator, *args: Any) -> Args:
        """Parameters nearby, at which a tuned rule is used again."""
        return tuple(arg * rng.uniform(0.95, 1.05, np.shape(arg)) for arg in args)

    def member(self, args: Args) -> Problem:
        """In JAX's present precision. The exact value is that of the rounded parameters."""
        rounded = tuple(np.asarray(arg, jax.dtypes.canonicalize_dtype(float)) for arg in args)
        wide = [arg.astype(float)[()] for arg in rounded]
        return Problem(self.name, self.kind, self.dim, self.f, self.exact(*wide), self.measure(*wide), rounded)

    def quad(self, member: Problem, key: Array, settings: Settings) -> cn.Result:
        limits = {"rtol": settings.rtol, "max_evaluations": settings.max_evaluations}
        return cn.quad(member.f, member.dim, key=key, replicates=settings.replicates, **limits, **member.options)

    def compiled(self, member: Problem, key: Array, settings: Settings) -> cn.Result:
        limits = {"rtol": settings.rtol, "max_evaluations": settings.max_evaluations, "replicates": settings.replicates}
        return cn.quad(member.f, member.dim, key=key, method="compiled", **limits, **member.options)

    def tune(self, member: Problem, key: Array, settings: Settings) -> cn.Rule:
        return cn.tune(member.f, member.dim, settings.m, key=key, **member.options)

    def integrate(self, member: Problem, rule: cn.Rule, key: Array, settings: Settings) -> cn.Result:
        return cn.integrate(member.f, rule, key=key, replicates=settings.replicates, **member.options)


class NormalFamily(Family):
    """Expectations under the standard normal measure."""

    kind = "gaussian"

    def measure(self, *args: Any) -> Any:
        return cn.Normal()
