"""The kinds of structure that `tune` and `quad` look for, in the order of their turns."""

from .atoms import Atoms
from .base import Baseline, Finder, Ideas
from .directions import Directions
from .edges.finder import Edges
from .lattices import Lattices
from .nets import Nets
from .peaks.finder import Peaks
from .rays.closed import ClosedEdges
from .rays.isotropy import Isotropy
from .rays.rare import RareEvents
from .smoothness import Smoothness
from .tails import Tails

# Peaks come first, since they set the units of a logarithm.
FINDERS: tuple[type[Finder], ...] = (
    Peaks,
    Baseline,
    RareEvents,
    Tails,
    Atoms,
    Edges,
    ClosedEdges,
    Ideas,
    Directions,
    Isotropy,
    Smoothness,
    Lattices,
    Nets,
)
