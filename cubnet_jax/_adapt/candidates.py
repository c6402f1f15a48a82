"""The rules that `tune` chooses among."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import bits
from .._engine.rule import Rule
from .._nets import design
from .._nets.net import DigitalNet, interlace, make_net, strings
from .._nets.nodes import Nodes
from .._nets.sobol import MAX_DIM, sobol
from .sensitivity import Sensitivity


class Model(NamedTuple):
    """The arguments of a design. No one model fits every integrand, so the pilot run compares several."""

    name: str
    gamma: np.ndarray
    curvature: np.ndarray | None
    antithetic: bool


def models(rates: Sensitivity) -> Iterator[Model]:
    """Designs in the order in which they are worth trying.

    The floors, as shares of ``slope``, keep interactions that the Hessian happens not to show from being
    taken for absent.
    """
    slope = rates.slope
    product = np.maximum.reduce([rates.row, 0.3 * slope, np.sqrt(slope * rates.curvature)])
    coupled = np.maximum(rates.coupling, 0.1 * slope), np.maximum(rates.curvature, 0.5 * slope)
    mixed = np.maximum(rates.mixed, 0.1 * slope), np.maximum(rates.curvature, 0.3 * slope)
    # Where curvature and coupling agree, product weights are the same model, and their digit order is better.
    mismatch = np.abs(np.log((coupled[1] + 1e-30) / (coupled[0] + 1e-30)))
    curved = np.average(mismatch, weights=slope) > np.log(1.25)
    yield Model("product weights, antithetic", product, None, True)
    if curved:
        yield Model("curvature", *coupled, False)
    yield Model("slopes", slope, None, False)
    if curved:
        yield Model("curvature and slopes", *mixed, False)
        yield Model("curvature, antithetic", *coupled, True)
    yield Model("doubled product weights", 2 * product, None, False)
    yield Model("doubled slopes, antithetic", 2 * slope, None, True)
    if curved:
        yield Model("doubled curvature, antithetic", 2 * mixed[0], 2 * mixed[1], True)


def designed_rule(model: Model, m: int, nodes: Nodes | None) -> Rule:
    """Build a model's net. All models and nodes share one compiled program."""
    amplitudes = design.digit_amplitudes(nodes)
    rows = len(amplitudes)
    curvature = np.full_like(model.gamma, np.nan) if model.curvature is None else model.curvature
    gamma, curvature = np.minimum((model.gamma, curvature), 1e30)
    padded = np.pad(amplitudes, (0, bits.RANDOM_DIGITS - rows))
    columns = np.asarray(design.construct(gamma, padded, m, model.antithetic, curvature))
    return Rule(make_net(columns & bits.mask(range(rows)), rows), nodes, "shift")


def sorted_sobol(weights: np.ndarray, m: int) -> DigitalNet:
    """Sobol's net with its first and best coordinates given to the largest weights."""
    net = sobol(len(weights), m)
    rank = np.argsort(np.argsort(-weights, kind="stable"))
    return make_net(np.asarray(strings(net).columns)[rank], net.rows)


def interlaced_sobol(weights: np.ndarray, m: int) -> DigitalNet | None:
    """The order-2 net, sorted in the same way, if there are enough direction numbers."""
    return interlace(sorted_sobol(np.repeat(weights, 2), m), 2) if 2 * len(weights) <= MAX_DIM else None
