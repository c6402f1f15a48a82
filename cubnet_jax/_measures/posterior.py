"""A prior reweighted by a likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .chart import Chart, MeasureLike, Placed


class Posterior(Pytree):
    """The expectation under ``prior`` times ``exp(log_likelihood)``, normalised.

    The result also has ``log_evidence``, the logarithm of the normalising constant, and ``log_evidence_error``.
    `quad` and `tune` find where the posterior lives. Under ``jit`` use a tuned rule, or write
    ``Posterior(log_joint, laplace(log_joint, x0))``.

    Parameters
    ----------
    log_likelihood : callable
        From the point that ``f`` receives to a real scalar, which may be ``-inf``. Derivatives reach the arrays
        that it closes over.
    prior : a measure, optional
        By default uniform on the unit cube. It need not be normalised: under `Box` the evidence is a plain integral.

    Examples
    --------
    >>> posterior = cn.Posterior(lambda t: -50 * (t[0] - 1) ** 2, cn.Normal())
    >>> res = cn.quad(lambda t: t[0], 1, key=jax.random.key(0), measure=posterior, rtol=1e-6)
    >>> round(float(res.value), 4), round(float(res.log_evidence), 4)
    (0.9901, -2.8026)
    """

    _leaves = ("log_likelihood", "prior")

    log_likelihood: Callable[[Any], Array]
    prior: MeasureLike | None

    def __init__(self, log_likelihood: Callable[[Any], Array], prior: MeasureLike | None = None) -> None:
        if not callable(log_likelihood):
            kind = type(log_likelihood).__name__
            raise TypeError(f"log_likelihood must be a function of one point, got {kind}. The prior comes second.")
        if isinstance(prior, Posterior):
            raise TypeError("prior is itself a Posterior. Add the two log-likelihoods, under the first one's prior.")
        self._set(log_likelihood=_as_pytree(log_likelihood), prior=_as_pytree(prior))

    @classmethod
    def from_numpyro(cls, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Posterior":
        """The posterior of ``model(*args, **kwargs)``, a NumPyro model whose latent sites are continuous.

        ``f`` gets a dict of the latent and deterministic sites, with the values that the model sees, and ``.dim`` is
        the dimension to pass on. Location-scale sites are integrated in their non-centred form, however they are
        written. Derivatives reach the arrays in the arguments.

        Raises
        ------
        ValueError
            If a latent site is discrete, or a plate is subsampled.

        Examples
        --------
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        >>> posterior = cn.Posterior.from_numpyro(model, np.array([3, 5, 4]))
        >>> rule = cn.Rule(cn.sobol(posterior.dim, 8))
        >>> res = cn.integrate(lambda sites: sites["rate"], rule, key=jax.random.key(0), measure=posterior)
        >>> round(float(res.value), 2)
        3.5
        """
        if not callable(model):
            raise TypeError(f"model must be a function that calls numpyro.sample, got {type(model).__name__}.")
        try:
            from .numpyro_model import NumpyroModel
        except ImportError as error:
            raise ImportError("Posterior.from_numpyro needs NumPyro. Run pip install numpyro.") from error
        return cls(_no_further_data, NumpyroModel(model, args, kwargs))

    @property
    def dim(self) -> int:
        """That of the prior, if it has one of its own, as a NumPyro model does."""
        if not hasattr(self.prior, "dim"):
            raise AttributeError("This Posterior has no dim, since its prior has none. Give the number of parameters.")
        return self.prior.dim  # type: ignore[union-attr]

    def __repr__(self) -> str:
        return f"Posterior({getattr(self.log_likelihood, 'func', self.log_likelihood)!r}, {self.prior!r})"


def _no_further_data(point: Any) -> Array:
    """The likelihood beside a prior that holds a whole model, which then runs once for each point."""
    return jnp.zeros(())


def _as_pytree(value: Any) -> Any:
    """A plain function as a pytree without leaves, so that the measure can pass through ``jit``."""
    return jax.tree_util.Partial(value) if callable(value) and jax.tree_util.all_leaves([value]) else value


def unnormalised(posterior: Posterior, prior: Chart | None) -> Chart:
    """The prior's chart, with the likelihood in its weight."""

    def place(point: Array) -> Placed:
        x, weight, log_weight = Placed(point) if prior is None else prior.place(point)
        log = jnp.asarray(posterior.log_likelihood(x))
        if log.shape != () or jnp.iscomplexobj(log):
            raise TypeError(
                f"log_likelihood must return a real scalar, got shape {log.shape} of {log.dtype}. "
                "Sum it over the observations."
            )
        log = log.astype(point.dtype)
        return Placed(x, weight, log if log_weight is None else log + jnp.asarray(log_weight, point.dtype))

    return Chart(False, place) if prior is None else prior._replace(place=place)
