"""A shear that makes a lattice of a line of points, in coordinates that make the integrand periodic."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._base.normal import normal_quantile
from .._base.smooth import smooth
from .learnt import Map, Spread, Switches

# Beyond so many digits the shear would not be exact in float32.
MAX_M = 22
# Scores stop where eps to this power lies beyond them. Much further out, points round onto a pole or overflow f.
_DEPTH = 1.6
# A weight that vanishes like a cube tames a pole. Only a lattice gains from more, which thins the middle.
_WIDTH_FOR_ANY_NET = 2


class Lattice(Map):
    """``u_j -> u_j + floor(size * u_0) * steps_j / size`` modulo 1, and then ``z_j = widths_j * Phi^-1(u_j)``.

    That keeps the integral under any net. One that varies only in the leading digits of u_0 becomes a rank-1 lattice,
    which a digital shift moves as a whole. The weight vanishes at each face like the distance to the power
    ``width**2 - 1``, which makes the integrand smoothly periodic, even if it is singular there.
    """

    _leaves = ("steps", "size", "widths")
    gaussian = False
    reweights = True
    needs_its_net = True

    steps: Any  # (dim,) of uint32, the first 0
    size: Any  # uint32, a power of two
    widths: Any  # (dim,)

    @property
    def gives_gaussian(self) -> bool:
        return True

    def magnification(self) -> Any:
        return 2 * self.widths.sum()

    def for_any_net(self) -> "Lattice":
        """The shear would undo the strata of another net. Some widening stays, since it may be what cures a pole."""
        return self._replace(steps=0 * self.steps, widths=self.widths.clip(max=_WIDTH_FOR_ANY_NET))

    def place(self, point: Array, switches: Switches) -> Spread:
        steps, size = (jnp.asarray(one, np.uint32) for one in (self.steps, self.size))
        z, log_weight, truncation = _placed(steps, size, jnp.asarray(self.widths, point.dtype), point)
        return Spread(z[None], None, log_weight[None], truncation)

    def is_valid(self, dim: int) -> bool:
        whole = self.steps.dtype == self.size.dtype == np.uint32 and self.size.shape == ()
        fits = whole and self.steps.shape == self.widths.shape == (dim,) and self.size in 2 ** np.arange(MAX_M + 1)
        return bool(fits and self.steps[0] == 0 and np.all((self.widths >= 1) & (self.widths <= 8)))

    def describe(self) -> str:
        return "a lattice in periodic coordinates"


@smooth
def _placed(steps: Array, size: Array, widths: Array, u: Array) -> tuple[Array, Array, Array]:
    limits, n = jnp.finfo(u.dtype), size.astype(u.dtype)
    u = u + ((u[0] * n).astype(np.uint32) * steps & size - 1).astype(u.dtype) / n
    y = normal_quantile(jnp.clip(u - jnp.floor(u), limits.epsneg, 1 - limits.epsneg))
    z, reach = widths * y, -float(ndtri(float(limits.eps) ** _DEPTH))
    # A tail like 1 / z**2 holds reach**2 times what its clipped points count.
    truncation = reach**2 * (abs(z) > reach).any().astype(u.dtype)
    return jnp.clip(z, -reach, reach), (jnp.log(widths) + (y - z) * (y + z) / 2).sum(), truncation
