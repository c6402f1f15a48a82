"""Every kind of map, by the name that it has in a saved rule."""

from .axes import Axes
from .blend import Blend
from .cascade import Cascade
from .crossing import Crossing
from .cut import Cut
from .faces import Faces
from .lattice import Lattice
from .learnt import Map
from .mixture import Mixture
from .polar import Polar
from .rotation import Rotation
from .split import Split
from .strata import Strata
from .transport import Transport

KINDS: dict[str, type[Map]] = {
    kind.__name__.lower(): kind
    for kind in (
        *(Axes, Blend, Cascade, Crossing, Cut, Faces, Lattice),
        *(Mixture, Polar, Rotation, Split, Strata, Transport),
    )
}
