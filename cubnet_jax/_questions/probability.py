"""The probability that a normal vector lies in a box."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._adapt.quad import quad
from .._engine.result import Result
from .._measures.measures import Normal
from .._measures.within import Within


def normal_probability(lower, upper, *, mean=0.0, cov=1.0, key, log=False, method="compiled", **options):
    measure = Within(Normal(mean, cov), lower, upper)
    return quad(lambda x: 0.0 if log else 1.0, measure.dim or 1, key=key, measure=measure, log=log, method=method, **options)
