"""What `quad` aims at. The same code runs in NumPy and in JAX."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import checks
from .._base.arrays import namespace
from .integrand import Integrand

# No error counts as more than so many times its goal, so that products with it stay within float32.
MOST_EXCESS = 1e30


class Tolerance(NamedTuple):
    """For each entry of all leaves."""

    rtol: Any
    atol: Any
    of_magnitude: Any  # relative to the mean of |f|
    logarithmic: Any  # whether the entry's error is already relative

    def wanted(self, size: Any, magnitude: Any) -> Any:
        """The error that is allowed for values of this size."""
        xp = namespace(self, size)
        floor = xp.fmax(self.atol, self.of_magnitude * magnitude)
        return xp.fmax(floor, xp.where(self.logarithmic, xp.log1p(self.rtol), self.rtol * size))

    def goal(self, size: Any, error: Any, magnitude: Any, rounding: Any) -> Any:
        """The same, or twice the rounding if that puts it out of reach for any value within the bound."""
        xp, wanted = namespace(self, size), self.wanted(size, magnitude)
        return xp.where(rounding <= 0.9 * self.wanted(size + error, magnitude), wanted, xp.fmax(wanted, 2 * rounding))


def excess(error: Any, goal: Any, least: float = 1) -> Any:
    """The largest error over its goal, or ``least``."""
    xp = namespace(error, goal)
    with np.errstate(all="ignore"):
        ratios = xp.where((error == 0) & (goal == 0), 0, error / goal)
        return xp.fmin(ratios, MOST_EXCESS).max(initial=least)


def make_tolerance(integrand: Integrand, rtol: Any, atol: Any) -> Tolerance:
    """From the arguments of `quad`. A posterior's evidence is held to the tightest that was asked for."""
    traits, xp = integrand.traits, jax.numpy if checks.is_traced((rtol, atol)) else np
    default = math.sqrt(max(traits.eps)) if rtol is None and atol is None else 0.0
    rtol, atol = _for_each_entry(integrand, "rtol", rtol), _for_each_entry(integrand, "atol", atol)
    logarithmic = np.full(len(rtol), traits.log)
    if traits.posterior:
        tightest = xp.where((rtol > 0).any(), least_positive(rtol), least_positive(atol))
        rtol, atol = xp.append(rtol, tightest), xp.append(atol, 0.0)
        logarithmic = np.append(logarithmic, True)
    return Tolerance(rtol, atol, default, logarithmic)


def least_positive(tolerances: Any) -> Any:
    """Or 0, if there is none."""
    xp = namespace(tolerances)
    return xp.where(tolerances > 0, tolerances, tolerances.max(initial=0)).min(initial=math.inf)


def _for_each_entry(integrand: Integrand, name: str, value: Any) -> Any:
    """A traced tolerance cannot be checked. One that is negative or NaN counts as 0."""
    tree, traced = integrand.traits.tree, checks.is_traced(value)
    xp, outputs = jax.numpy if traced else np, integrand.outputs[: tree.num_leaves]
    try:
        like = tree.unflatten(outputs)
        given = [0.0 if value is None else value] if tree.num_nodes == 1 or value is None else None
        leaves = given * len(outputs) if given else tree.flatten_up_to(jax.tree.broadcast(value, like))
        arrays = [xp.broadcast_to(xp.asarray(leaf), out.shape) for leaf, out in zip(leaves, outputs, strict=True)]
        valid = all(a.dtype.kind in "fiu" and (traced or np.all((a >= 0) & (a < math.inf))) for a in arrays)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        shapes = tree.unflatten([out.shape for out in outputs])
        raise ValueError(
            f"{name} must be one finite number, 0 or more, or such numbers in the structure of f's output, {shapes}; "
            f"got {value!r}. Try {name}=1e-6."
        )
    return xp.fmax(xp.concatenate([a.astype(float).ravel() for a in arrays]), 0)
