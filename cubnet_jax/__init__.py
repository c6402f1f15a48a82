"""Differentiable high-dimensional integration in JAX: digital nets on cubature nodes, with an error bound."""

from . import analysis, diagnostics, plot
from ._average import average
from ._design import design_net, design_variance
from ._files._read import read_net
from ._files._write import write_net
from ._integrate import integrate
from ._measures import Box, Brownian, Measure, Normal
from ._net import DigitalNet, interlace
from ._nodes import Nodes, kuperberg_nodes, yoshiki_nodes
from ._points import points
from ._quad import quad
from ._result import IntegrationWarning, Result, Status
from ._rule import Rule
from ._scramble import scramble
from ._sobol import scipy_sobol, sobol
from ._tune import tune
from ._tuning import Tuning

__version__ = "0.1.0"

__all__ = [
    "Box", "Brownian", "DigitalNet", "IntegrationWarning", "Measure", "Nodes", "Normal", "Result", "Rule",
    "Status", "Tuning", "analysis", "average", "design_net", "design_variance", "diagnostics", "integrate",
    "interlace", "kuperberg_nodes", "plot", "points", "quad", "read_net", "scipy_sobol", "scramble", "sobol",
    "tune", "write_net", "yoshiki_nodes",
]  # fmt: skip
