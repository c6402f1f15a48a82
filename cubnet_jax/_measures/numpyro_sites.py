"""One latent site of a NumPyro model, as a function of coordinates that range over all of space."""

from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from numpyro import distributions as dist

from .._base.arrays import matmul
from .._base.smooth import smooth

Site = dict[str, Any]

# Each is loc + scale * z, where z has the same law with loc 0 and scale 1.
_LOCATION_SCALE = (dist.Normal, dist.Cauchy, dist.Laplace, dist.Logistic, dist.Gumbel)


def coordinate_shape(site: Site) -> tuple[int, ...]:
    """It differs from the shape of the value where that is constrained, as on a simplex."""
    law, name = site["fn"], site["name"]
    if law.support.is_discrete:
        raise ValueError(
            f"model has the discrete latent site {name!r}, and only continuous ones can be integrated. Pass its data "
            "as obs=, or sum it out, with MixtureSameFamily or with logsumexp in numpyro.factor."
        )
    try:
        onto = dist.biject_to(law.support)
    except NotImplementedError:
        raise ValueError(
            f"model has the latent site {name!r}, whose support {law.support} NumPyro cannot map from real "
            "coordinates. Write it as a function of other sites, as numpyro.handlers.reparam does."
        ) from None
    return tuple(onto.inverse_shape(law.shape(site["kwargs"]["sample_shape"])))


def site_at(site: Site, z: Array) -> tuple[Array, Array]:
    """The value of the site, and the logarithm of the prior density of its coordinates."""
    # The value is in the support, and NumPyro's test of that would look like a jump.
    with numpyro.validation_enabled(False):
        if (decentred := _decentred(site["fn"], z)) is not None:
            return decentred
        value, log_jacobian = _constrained(site["fn"].support, z)
        return value, site["fn"].log_prob(value).sum() + log_jacobian


def _decentred(law: dist.Distribution, z: Array) -> tuple[Array, Array] | None:
    """In units of its own location and scale, a site has no funnel where that scale is small.

    This is the non-centred form of Papaspiliopoulos, Roberts and Sköld (2007). Subclasses may have other densities.
    """
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    if type(law) in _LOCATION_SCALE:
        return law.loc + law.scale * z, type(law)(0.0, 1.0).log_prob(z).sum()
    if type(law) is dist.StudentT:
        return law.loc + law.scale * z, dist.StudentT(law.df).log_prob(z).sum()
    if type(law) is dist.LogNormal:
        value = jnp.exp(law.loc + law.scale * z)
    elif type(law) is dist.MultivariateNormal:
        value = law.loc + matmul(law.scale_tril, z[..., None])[..., 0]
    elif type(law) is dist.GaussianRandomWalk:
        value = jnp.expand_dims(law.scale, -1) * jnp.cumsum(z, -1)
    else:
        return None
    return value, dist.Normal().log_prob(z).sum()


def _constrained(support: Any, z: Array) -> tuple[Array, Array]:
    """NumPyro's map onto the support, and the logarithm of its Jacobian. Its clips guard against rounding alone."""

    def mapped(z: Array) -> tuple[Array, Array]:
        onto = dist.biject_to(support)
        value = onto(z)
        return value, onto.log_abs_det_jacobian(z, value).sum()

    return smooth(mapped)(z)
