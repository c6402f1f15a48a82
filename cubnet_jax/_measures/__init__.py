"""What a user passes as ``measure=``."""

# Pickles from the first release look for these here.
from .chart import Measure
from .measures import Box, Brownian, Normal

__all__ = ["Box", "Brownian", "Measure", "Normal"]
