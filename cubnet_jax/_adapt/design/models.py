"""The designs that are worth a trial, given the rates of f. No one model fits every integrand."""

from typing import NamedTuple

import numpy as np

from ..._maps.learnt import Map
from ..._nets.sobol import MAX_DIM
from ..coordinates import Rotated
from ..survey.slopes import Rates
from .nets import Model

_PAIRED = "designed for interactions, in mirrored pairs"
# As a share of the slope, this keeps interactions that the Hessian happens not to show from being taken for absent.
_FLOOR = 0.3


class Design(NamedTuple):
    """A net but for its size."""

    name: str
    maps: tuple[Map, ...]  # after those of the coordinates
    order: np.ndarray  # the coordinates' importance
    model: Model | None = None  # without one the net is Sobol's
    interlaced: bool = False


class Designs(NamedTuple):
    """Each by falling promise."""

    plain: list[Design]
    on_nodes: list[Design]
    paper: Design | None = None  # Sobol's net, for equal weights on all axes


def on_the_cube(rates: Rates) -> Designs:
    slope, sobol = rates.slope, Design("sorted Sobol'", (), rates.slope)
    product = np.maximum.reduce([rates.row, _FLOOR * slope, np.sqrt(slope * rates.curvature)])
    curved = Model(np.maximum(rates.coupling, 0.1 * slope), np.maximum(rates.curvature, 0.5 * slope), False)
    # Weights cost variance, so they go to the axes that bend most, where equal weights need many digits.
    bends = slope * np.maximum(rates.curvature, slope) ** 3
    paired = Design(_PAIRED, (), bends, Model(product, None, True))
    strong = Design("designed for strong interactions", (), bends, Model(2 * product, None, False))
    steep = Design("designed for steep slopes, in mirrored pairs", (), bends, Model(2 * slope, None, True))
    interlaced = [sobol._replace(name="interlaced Sobol'", interlaced=True)] if 2 * len(slope) <= MAX_DIM else []
    on_nodes = [paired, Design("designed for curvature", (), bends, curved)]
    return Designs([paired, sobol, strong, steep, *interlaced], on_nodes, sobol)


def in_normal_coordinates(rates: Rates, rotated: Rotated | None) -> Designs:
    """After the rotation, if there is one, and without it."""

    def paired(name: str, maps: tuple[Map, ...], rates: Rates) -> Design:
        gamma = np.maximum(rates.row, _FLOOR * rates.slope)
        return Design(name, maps, gamma, Model(gamma, None, True))

    on_nodes = [paired(_PAIRED, (), rates)]
    if rotated is not None:
        on_nodes.insert(0, paired(f"{_PAIRED}, rotated", (rotated.rotation,), rotated.rates))
    return Designs([on_nodes[0], Design("sorted Sobol'", (), np.hypot(rates.slope, rates.row))], on_nodes)
