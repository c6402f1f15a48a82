"""Families of integrands with random parameters and exact values, on which `calibrate.py` measures the bound.

To add a family, subclass `Family` in any module of this package and give it a ``name``.
"""

import importlib
import pkgutil

import numpy as np

from .family import Args, Family, Problem, Settings

__all__ = ["Args", "Family", "Problem", "Settings", "families", "fresh", "named"]


def families(*names: str) -> list[type[Family]]:
    """The families with these names, or in the modules of these names. With no name, the default set."""
    found = []
    for info in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{info.name}")
        kinds = (one for one in vars(module).values() if isinstance(one, type) and issubclass(one, Family))
        found += [(info.name, one) for one in kinds if one.__module__ == module.__name__ and "name" in vars(one)]
    known = {name for module, one in found for name in (module, one.name)}
    if unknown := set(names) - known:
        raise ValueError(f"No family or module is named {', '.join(sorted(unknown))}. Choose from {sorted(known)}.")
    return [one for module, one in found if ({module, one.name} & set(names) if names else one.default)]


def named(name: str) -> type[Family]:
    """One family."""
    (found,) = (one for one in families(name) if one.name == name)
    return found


def fresh(name: str, dim: int, rng: np.random.Generator) -> Problem:
    """A random member of a family."""
    one = named(name)(dim)
    return one.member(one.draw(rng))
