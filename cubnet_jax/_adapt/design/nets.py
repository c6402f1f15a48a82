"""Nets for given rates of change along the axes."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from ..._nets import design
from ..._nets.net import DigitalNet, host_net, interlace
from ..._nets.nodes import Nodes, scores
from ..._nets.sobol import host_columns
from ..._nets.spectral import NO_DIGITS, DigitGroup, Digits, node_groups, spectral_columns

# A coordinate's first digits are designed together; the rest weigh too little to interact with them.
_GROUPED = 7


class Model(NamedTuple):
    """The arguments of `design_net`."""

    gamma: np.ndarray
    curvature: np.ndarray | None  # the rate of further derivatives along each coordinate, if it is not gamma
    antithetic: bool


def sorted_sobol(weights: np.ndarray, m: int, interlaced: bool = False) -> DigitalNet:
    """Sobol's net, or that of order 2, with its first and best coordinates given to the largest weights."""
    weights = np.repeat(weights, 2) if interlaced else weights
    net = host_net(host_columns(len(weights), m)[np.argsort(np.argsort(-weights, kind="stable"))], max(m, 1))
    return jax.device_get(interlace(net, 2)) if interlaced else net


def designed_net(model: Model, nodes: list[Nodes] | None, m: int, used: int) -> DigitalNet:
    """Of ``2**m`` points, designed in its first ``2**used``."""
    dim, gamma = len(model.gamma), np.clip(model.gamma, 1e-12, 32)
    curvature = None if model.curvature is None else np.clip(model.curvature, 1e-12, 32)
    if nodes is not None and scores(nodes[0]) is not None:
        groups = node_groups(nodes, design.tempered(gamma, np.ones(1), used), curvature)
        columns, rows = spectral_columns(groups, dim, used, model.antithetic)
    else:
        gamma = design.tempered(gamma, design.digit_amplitudes(None), used)
        weighted = [j for j, one in enumerate(nodes or ()) if one.weights is not None]
        bends = None if curvature is None else curvature[weighted]
        heavy = node_groups([nodes[j] for j in weighted if nodes], gamma[weighted], bends)
        groups = [group._replace(coordinate=weighted[group.coordinate]) for group in heavy]
        amplitudes = cache(design.digit_amplitudes)
        light = {j: amplitudes(nodes[j] if nodes else None) for j in np.argsort(-gamma).tolist() if j not in weighted}
        grouped, singles = _linear_groups(light, gamma, curvature)
        columns, rows = spectral_columns(groups + grouped, dim, used, model.antithetic, singles)
    return host_net(np.pad(columns, ((0, 0), (0, m - used), (0, 0))), rows)


def _linear_groups(
    amplitudes: dict[int, np.ndarray], gamma: np.ndarray, curvature: np.ndarray | None
) -> tuple[list[DigitGroup], Digits]:
    """For nodes that are linear in their digits, as in `design`. Without a curvature each digit is a group.

    With one, a coordinate's sets of digits have the weights for that rate, times a factor that restores those of
    single digits.
    """
    grouped, singles = [], [NO_DIGITS]
    for j, steps in amplitudes.items():
        weights, first = np.tanh(gamma[j] * steps) ** 2, 0
        if curvature is not None:
            curved, first, spectrum = np.tanh(curvature[j] * steps) ** 2, min(len(steps), _GROUPED), np.ones(1)
            for weight in curved[:first]:
                spectrum = np.concatenate([spectrum, weight * spectrum])
            spectrum[1:] *= weights[0] / curved[0]
            grouped.append(DigitGroup(j, 0, spectrum))
        singles.append(Digits(np.full(len(steps) - first, j), np.arange(first, len(steps)), weights[first:]))
    joined = Digits(*map(np.concatenate, zip(*singles, strict=True)))
    order = np.argsort(-joined.weights, kind="stable")
    return grouped, Digits(*(part[order] for part in joined))
