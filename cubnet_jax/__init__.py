"""Differentiable high-dimensional integration in JAX: digital nets on cubature nodes, with an error bound."""

from ._average import average
from ._integrate import integrate
from ._measures import Box, Brownian, Measure, Normal
from ._net import DigitalNet, interlace
from ._nodes import Nodes, kuperberg_nodes, yoshiki_nodes
from ._points import points
from ._result import IntegrationWarning, Result, Status
from ._rule import Rule
from ._scramble import scramble
from ._sobol import scipy_sobol, sobol

__version__ = "0.1.0"
