"""The kinds of rule that `tune` and `quad` try. A proposer sees no other, but only the survey and its brief."""

from .atoms import Atoms
from .base import Brief, Proposer
from .directions import Directions
from .edges.proposer import Edges
from .grids import SparseGrids
from .isotropy import Isotropy
from .lattices import Lattices
from .nets import Nets
from .peaks.proposers import Peaks, SampledPeaks, Transports
from .poles import Poles
from .products import PlainProduct, Products
from .rays.closed import ClosedEdges
from .rays.rare import RareEvents, RarePayoffs

__all__ = ["PROPOSERS", "Brief", "Proposer"]

# In the order of their turns: first the changes of variables, and then the rules that are built on the best of those.
PROPOSERS: list[type[Proposer]] = [
    Poles,
    Peaks,
    Transports,
    RareEvents,
    PlainProduct,
    Atoms,
    Edges,
    RarePayoffs,
    ClosedEdges,
    SampledPeaks,
    Directions,
    Isotropy,
    Products,
    SparseGrids,
    Lattices,
    Nets,
]
