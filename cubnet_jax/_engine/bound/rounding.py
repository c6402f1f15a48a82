"""The rounding that all replicates share. Sums are trees of centred means, so it does not grow with their points."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._maps.learnt import Map
from ..integrand import Integrand
from ..rule import Rule
from .gaps import GRID_NOISE

# In units of eps: f itself, and the sums.
_PLAIN = 2
# The integral of a surrogate and its values are rounded apart.
_SURROGATE = 2
# The integrals of its terms are found in float64, and lose this much for each degree.
_PER_DEGREE = 0.5


def rounding_under(integrand: Integrand, maps: Sequence[Map], weighted: bool = False) -> Any:
    """In units of eps times the mean of |f|. A weight is typically a product of dim rounded factors."""
    weights = math.sqrt(integrand.dim) / 2 if weighted or maps or integrand.traits.weighted else 0
    of_measure = 0 if integrand.allowance is None else integrand.allowance.rounding
    return _PLAIN + weights + of_measure + sum(one.magnification() for one in maps)


def rounding_of(integrand: Integrand, rule: Rule) -> Any:
    """The same for a whole rule."""
    surrogate, eps = rule.surrogate, min(integrand.traits.eps)
    units = rounding_under(integrand, rule.maps, rule.weighted or bool(surrogate or rule.grid))
    units += GRID_NOISE if rule.grid else 0
    if surrogate is not None:
        units += _SURROGATE + _PER_DEGREE * np.finfo(float).eps / eps * len(surrogate.knots)
        if surrogate.envelope is not None:  # its factors are often alike, and then round the same way
            units += math.sqrt(integrand.dim) + integrand.dim / 4
    dtypes = {getattr(leaf, "dtype", None) for leaf in jax.tree.leaves((rule.nodes, rule.maps, surrogate))}
    if np.dtype(np.float32) in dtypes:  # the rule's own numbers may be coarser than f
        units *= max(float(np.finfo(np.float32).eps) / eps, 1)
    return units
