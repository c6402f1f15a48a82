"""Differentiable high-dimensional integration in JAX: digital nets on cubature nodes, with an error bound."""

from . import (
    _released,  # noqa: F401
    analysis,
    diagnostics,
    plot,
)
from ._adapt.quad import quad
from ._adapt.tune import tune
from ._base.assume import assume_smooth
from ._base.warning import IntegrationWarning
from ._engine.average import average
from ._engine.derivative import derivative
from ._engine.host import from_numpy
from ._engine.integrate import integrate
from ._engine.report import Tuning
from ._engine.result import Result, Status
from ._engine.rule import Rule
from ._engine.storage import load_rule, save_rule
from ._measures.brownian import Brownian
from ._measures.chart import Measure
from ._measures.copula import Copula
from ._measures.dirichlet import Dirichlet
from ._measures.iterated import Iterated
from ._measures.laplace import laplace
from ._measures.marginals import Marginals
from ._measures.measures import Box, Normal
from ._measures.posterior import Posterior
from ._measures.sphere import Sphere
from ._measures.within import Within
from ._nets.design import design_net, design_variance
from ._nets.files.read import read_net
from ._nets.files.write import write_net
from ._nets.gauss import gaussian_nodes
from ._nets.net import DigitalNet, interlace
from ._nets.nodes import Nodes, kuperberg_nodes, yoshiki_nodes
from ._nets.points import points
from ._nets.scramble import scramble
from ._nets.sobol import scipy_sobol, sobol
from ._questions.levels.multilevel import multilevel
from ._questions.probability import normal_probability
from ._questions.quantile import quantile, shortfall
from ._questions.sample import sample

__version__ = "0.1.0"

__all__ = [
    "Box",
    "Brownian",
    "Copula",
    "DigitalNet",
    "Dirichlet",
    "IntegrationWarning",
    "Iterated",
    "Marginals",
    "Measure",
    "Nodes",
    "Normal",
    "Posterior",
    "Result",
    "Rule",
    "Sphere",
    "Status",
    "Tuning",
    "Within",
    "analysis",
    "assume_smooth",
    "average",
    "derivative",
    "design_net",
    "design_variance",
    "diagnostics",
    "from_numpy",
    "gaussian_nodes",
    "integrate",
    "interlace",
    "kuperberg_nodes",
    "laplace",
    "load_rule",
    "multilevel",
    "normal_probability",
    "plot",
    "points",
    "quad",
    "quantile",
    "read_net",
    "sample",
    "save_rule",
    "scipy_sobol",
    "scramble",
    "shortfall",
    "sobol",
    "tune",
    "write_net",
    "yoshiki_nodes",
]  # fmt: skip
