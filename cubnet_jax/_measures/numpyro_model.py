"""The joint density of a NumPyro model and its data, as a measure. Only `Posterior.from_numpyro` imports this."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers

from .chart import Chart, Charted, Placed
from .numpyro_sites import Site, coordinate_shape, site_at

# Only a site gets out of NumPyro's scan. So each latent site has two deterministic ones, with these before its name.
_COORDINATES = "cubnet_jax coordinates of "
_LOG_PRIOR = "cubnet_jax log prior of "


class NumpyroModel(Charted):
    """The coordinates are those of the latent sites in the model's order. Its total mass is the evidence."""

    _leaves = ("arrays",)
    _static = ("model", "tree", "others", "shapes")

    model: Callable[..., Any]
    tree: Any  # of the model's arguments
    arrays: list[Any]  # the leaves of that tree which JAX may trace, with None for the others
    others: tuple[Any, ...]  # the reverse: such leaves may set a shape
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # the name of each latent site, and the shape of its coordinates

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        leaves, tree = jax.tree.flatten((args, kwargs))
        arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
        others = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
        self._set(model=model, tree=tree, arrays=arrays, others=others)
        self._set(shapes=self._find_shapes())
        if not self.dim:
            raise ValueError("model has no latent site to integrate over. It needs a numpyro.sample without obs=.")

    @property
    def dim(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def _find_shapes(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        shapes = {}

        def run() -> None:
            for name, site in self._run(None).items():
                if _COORDINATES in name:  # a scope puts its prefix first
                    shapes[name.partition(_COORDINATES)[2]] = jnp.shape(site["value"])

        jax.eval_shape(run)
        return tuple(shapes.items())

    def _run(self, coordinates: dict[str, Array] | None) -> dict[str, Site]:
        """The model's trace, at these coordinates or at zero."""
        leaves = [other if array is None else array for array, other in zip(self.arrays, self.others, strict=True)]
        args, kwargs = jax.tree.unflatten(self.tree, leaves)
        placed = handlers.substitute(self.model, substitute_fn=partial(_substituted, coordinates))
        return handlers.trace(placed).get_trace(*args, **kwargs)

    def _chart(self, dim: int, log: bool = False) -> Chart:
        if dim != self.dim:
            raise ValueError(
                f"The model has {self.dim} coordinates, and dim or the rule has {dim}. Use the posterior's .dim."
            )
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])

        def place(z: Array) -> Placed:
            parts = zip(self.shapes, jnp.split(z, ends[:-1]), strict=True)
            trace = self._run({name: part.reshape(shape) for (name, shape), part in parts})
            log_joint = sum(jnp.asarray(_log_term(name, site), z.dtype) for name, site in trace.items())
            log_normal = -(jnp.sum(z * z) + dim * math.log(2 * math.pi)) / 2
            values = {name: site["value"] for name, site in trace.items() if _is_shown(name, site)}
            return Placed(values, None, log_joint - log_normal)

        return Chart(True, place)

    def __repr__(self) -> str:
        name = getattr(self.model, "__name__", "model")
        return f"<{name}, with the latent sites {', '.join(site for site, _ in self.shapes)}>"


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | float)


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_shown(name: str, site: Site) -> bool:
    """Whether f gets it."""
    return _is_latent(site) or (site["type"] == "deterministic" and not (_COORDINATES in name or _LOG_PRIOR in name))


def _substituted(coordinates: dict[str, Array] | None, site: Site) -> Array | None:
    """The value of a latent site. NumPyro calls this at every site, and leaves alone those that get None."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"model subsamples the plate {site['name']!r}, which makes its density random. Leave subsample_size out."
        )
    if not _is_latent(site):
        return None
    shape = coordinate_shape(site)
    z = jnp.zeros(shape) if coordinates is None else coordinates[site["name"]]
    if z.ndim > len(shape):  # it holds all steps of a scan
        z = z[site["infer"]["_scan_current_index"]]
    value, log_prior = site_at(site, z)
    numpyro.deterministic(_COORDINATES + site["name"], z)
    numpyro.deterministic(_LOG_PRIOR + site["name"], log_prior)
    return value


def _log_term(name: str, site: Site) -> Any:
    """What a site adds to the logarithm of the joint density. A ``factor`` is an observed site."""
    if _LOG_PRIOR in name:
        return site["value"].sum()
    if site["type"] != "sample" or (_is_latent(site) and site["scale"] is None):
        return 0.0
    power = 1.0 if site["scale"] is None else site["scale"]
    if _is_latent(site):  # its prior has been counted once
        power = power - 1.0
    return (power * site["fn"].log_prob(site["value"])).sum()
