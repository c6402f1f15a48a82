"""What a user passes as ``measure=``."""

# Pickles from the first release look for these here.
from .brownian import Brownian
from .chart import Measure
from .measures import Box, Normal

__all__ = ["Box", "Brownian", "Measure", "Normal"]
