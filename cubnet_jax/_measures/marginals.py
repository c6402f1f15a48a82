"""Independent coordinates, each with a distribution of its own."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from .._base import checks
from .._base.normal import normal_cdf
from .._base.pytree import Pytree
from .._base.smooth import smooth
from .chart import Chart, Charted, Placed
from .foreign import check_inverse, discrete_quantile, foreign_quantile
from .parameters import check_count
from .piles import Piles
from .tables import tabulate
from .tables.ends import PiledEnd, piled_ends
from .tables.guide import Guided, prepared, steps
from .tables.lookup import Lookup, padded_length
from .tables.pieces import reach


class Marginals(Charted):
    """The expectation over independent coordinates with the given distributions.

    Parameters
    ----------
    distributions : one distribution for all coordinates, or a sequence with one for each
        A SciPy distribution, or any other with a NumPy ``ppf`` or ``icdf``, becomes a table of its quantile that
        reaches far into both tails; so build the measure once. An ``icdf`` that JAX can trace, as in NumPyro, is
        called as it is, with derivatives in its parameters, on probabilities at least half a rounding unit from 0
        and 1. One distribution with vector parameters, or from ``expand([dim])``, has an entry for each coordinate.
        Where a table is piled up closer to a limit than floats go, the bound allows for what ``f`` would do there.

    Raises
    ------
    ValueError
        If a quantile disagrees with the distribution's own ``cdf``. With traced parameters that cannot be checked.

    Examples
    --------
    >>> from scipy import stats
    >>> measure = cn.Marginals([stats.gamma(0.5), stats.beta(2, 6)])
    >>> res = cn.integrate(lambda x: x, cn.Rule(cn.sobol(2, 12)), key=jax.random.key(0), measure=measure)
    >>> res.value.round(2).tolist()
    [0.5, 0.25]
    """

    _leaves = ("quantiles",)
    _static = ("columns", "piled")

    quantiles: tuple[Any, ...]  # each a `Lookup` or a `_Called`
    columns: tuple[tuple[int, ...], ...] | None  # the coordinates of each; None if one serves any number
    piled: tuple[tuple[int, PiledEnd], ...] | None = None  # with the coordinate of each, if ``columns`` has any

    def __init__(self, distributions: Any) -> None:
        if isinstance(distributions, Sequence):
            if not distributions:
                raise ValueError("distributions is empty. Give one distribution, or one for each coordinate.")
            self._set_each(distributions)
            return
        base, shape = _unexpanded(distributions), getattr(distributions, "batch_shape", ())
        if base is not distributions:
            shape = (*shape, *distributions.event_shape)
            _check_shape("distributions", shape, True)
        found = _quantile(base, "distributions", batch=True)
        columns = (tuple(range(shape[0])),) if shape else None
        if isinstance(found, list):
            self._set_each(found * shape[0] if shape and len(found) == 1 else found)
        elif isinstance(found, tabulate.Table):
            ends = piled_ends(found)
            piled = tuple((j, end) for j in range(shape[0] if shape else 1) for end in ends)
            self._set(quantiles=(Lookup.of([found]),), columns=columns, piled=piled or None)
        else:
            self._set(quantiles=(found,), columns=columns)

    def _set_each(self, distributions: Sequence[Any]) -> None:
        found: dict[int, Any] = {}
        groups = defaultdict(list)
        for j, distribution in enumerate(distributions):
            if id(distribution) not in found:
                found[id(distribution)] = _quantile(distribution, f"distributions[{j}]")
            q = found[id(distribution)]
            kind = (q.smooth, q.rows.shape[1], padded_length(q)) if isinstance(q, tabulate.Table) else id(q)
            groups[kind].append(j)
        members = [[found[id(distributions[j])] for j in group] for group in groups.values()]
        quantiles = tuple(Lookup.of(qs) if isinstance(qs[0], tabulate.Table) else qs[0] for qs in members)
        ends = {name: piled_ends(q) if isinstance(q, tabulate.Table) else [] for name, q in found.items()}
        piled = tuple((j, end) for j, one in enumerate(distributions) for end in ends[id(one)])
        self._set(quantiles=quantiles, columns=tuple(map(tuple, groups.values())), piled=piled or None)

    def _chart(self, dim: int, log: bool = False) -> Chart:
        check_count("Marginals", dim if self.columns is None else sum(map(len, self.columns)), dim)
        known = _PARTS.setdefault(self, {}) if not checks.is_traced(self) else {}
        name = dim, jnp.result_type(float)
        if name not in known:
            known[name] = _parts(self.quantiles, self.columns or (tuple(range(dim)),))
        quantiles, columns, reaches = zip(*known[name], strict=True)

        def place(z: Array) -> Placed:
            if len(columns) == 1:
                return Placed(quantiles[0](z))
            parts = [quantile(z[group]) for quantile, group in zip(quantiles, columns, strict=True)]
            return Placed(jnp.concatenate(parts)[np.argsort(np.concatenate(columns))])

        stored = [one.rows.dtype for one in self.quantiles if isinstance(one, Lookup)]
        eps = max((float(np.finfo(own).eps) for own in stored), default=0.0)
        return Chart(True, place, min(reaches), eps, piles=lambda dtype: self._piles(dim, dtype))

    def _piles(self, dim: int, dtype: Any) -> Piles | None:
        ends = [(j, end) for j, end in self.piled or () if end.itemsize == np.dtype(dtype).itemsize]
        rows = [(axis, *end[1:]) for j, end in ends for axis in (range(dim) if self.columns is None else [j])]
        if not rows:
            return None
        axes, limits, spans, powers, probabilities = np.array(rows).T
        return Piles(axes, limits, spans, powers, probabilities, lambda x, axis, value: x.at[axis].set(value))

    def __repr__(self) -> str:
        return f"Marginals(<{'any number of' if self.columns is None else sum(map(len, self.columns))} coordinates>)"


class _Part(NamedTuple):
    """Coordinates that share their code, so that compilation does not grow with the dimension."""

    quantile: Callable[[Array], Array]
    columns: np.ndarray
    reach: float


# Working them out takes longer than a small integral.
_PARTS: weakref.WeakKeyDictionary[Marginals, dict[Any, list[_Part]]] = weakref.WeakKeyDictionary()


def _parts(quantiles: tuple[Any, ...], groups: tuple[tuple[int, ...], ...]) -> list[_Part]:
    parts, kinds, dtype = [], defaultdict(list), jnp.result_type(float)
    for one, columns in zip(quantiles, map(np.array, groups), strict=True):
        if not isinstance(one, Lookup):
            parts.append(_Part(one, columns, -float(ndtri(float(jnp.finfo(dtype).epsneg)))))
            continue
        which = np.broadcast_to(one.which, columns.shape)
        if checks.is_traced(one):
            parts.append(_Part(Guided.unguided(one, which), columns, np.inf))
            continue
        for i, table in enumerate(map(prepared, one.tables())):
            kinds[table.smooth, table.rows.shape[1], steps(table) > 0].append((table, columns[which == i]))
    for members in kinds.values():
        tables, owned = zip(*members, strict=True)
        columns, which = np.concatenate(owned), np.repeat(np.arange(len(owned)), list(map(len, owned)))
        order = np.argsort(columns)
        parts.append(_Part(Guided.of(tables, which[order]), columns[order], min(reach(t, dtype) for t in tables)))
    return parts


class _Called(Pytree):
    """z -> x by a method that JAX can trace."""

    _leaves = ("inverse",)
    _static = ("smooth",)

    inverse: jax.tree_util.Partial
    smooth: bool

    def __call__(self, z: Array) -> Array:
        u = _probability(z)
        x = smooth(lambda u: self.inverse(u))(u) if self.smooth else self.inverse(u)
        if jnp.shape(x) != z.shape:
            raise ValueError(
                f"A quantile in Marginals gave shape {jnp.shape(x)} for {len(z)} coordinates. "
                "Give each distribution in a sequence scalar parameters."
            )
        return jnp.asarray(x).astype(z.dtype)


@smooth
def _probability(z: Array) -> Array:
    gap = jnp.finfo(z.dtype).epsneg  # on both sides, since many quantiles start with 1 - u
    return jnp.clip(normal_cdf(z), gap, 1 - gap)


_icdf = foreign_quantile  # the name in released pickles


def _unexpanded(distribution: Any) -> Any:
    """What NumPyro's ``expand`` and ``to_event`` have wrapped, since their results have no icdf."""
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent") and hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def _check_shape(name: str, shape: tuple[int, ...], batch: bool) -> None:
    if len(shape) > (1 if batch else 0):
        raise ValueError(f"{name} has parameters of shape {shape}. Give one scalar distribution a coordinate.")


def _quantile(distribution: Any, name: str, batch: bool = False) -> Any:
    """A `Table` or a `_Called`; with ``batch`` also a list of scalar distributions in the place of a vector."""
    kind = type(distribution).__name__
    method = getattr(distribution, "icdf", None) or getattr(distribution, "ppf", None)
    if method is None or isinstance(distribution, type) or getattr(distribution, "event_shape", None):
        raise TypeError(
            f"{name} must be a distribution of one variable with an icdf or ppf method, such as "
            f"scipy.stats.gamma(2.0), got {kind}. For correlated normal variables use Normal."
        )
    if getattr(distribution, "numargs", 0):
        raise TypeError(f"{name} is a family that needs {distribution.shapes}. Freeze it: {distribution.name}(...).")
    if not any(base.__module__.startswith("scipy.") for base in type(distribution).__mro__):
        shape = getattr(distribution, "batch_shape", ())
        _check_shape(name, shape, batch)
        partial, discrete = jax.tree_util.Partial, getattr(distribution, "is_discrete", None)
        of_pytree = discrete_quantile if discrete else foreign_quantile
        inverse = partial(method) if jax.tree_util.all_leaves([distribution]) else partial(of_pytree, distribution)
        try:
            jax.eval_shape(lambda u: inverse(u), jax.ShapeDtypeStruct(shape or (1,), jnp.result_type(float)))
        except (NotImplementedError, ImportError) as error:
            distribution = _in_scipy(distribution, name, error)
        except jax.errors.JAXTypeError:
            # It is written with NumPy, so it gets a table. That mends each tail that has a distribution function.
            if not (hasattr(distribution, "sf") or hasattr(distribution, "ccdf")):
                check_inverse(distribution, method, name)
        else:
            check_inverse(distribution, inverse, name)
            return _Called._build(inverse=inverse, smooth=discrete is False)
    return _tabulated(distribution, name, batch)


def _tabulated(distribution: Any, name: str, batch: bool) -> Any:
    from scipy import stats  # slow to import, and needed nowhere else

    frozen = isinstance(getattr(distribution, "dist", None), stats.rv_continuous | stats.rv_discrete)
    median = (getattr(distribution, "ppf", None) or distribution.icdf)(np.array(0.5))
    if np.ndim(median) == 1 and batch and frozen:
        args, kwds = jax.tree.map(
            lambda a: np.broadcast_to(a, median.shape),
            (list(map(np.asarray, distribution.args)), _arrays(distribution)),
        )
        return [
            distribution.dist(*(a[j] for a in args), **{k: a[j] for k, a in kwds.items()}) for j in range(len(median))
        ]
    if np.ndim(median):
        raise ValueError(
            f"{name} has parameters of shape {np.shape(median)}. Give one scalar distribution a coordinate."
        )
    if not np.isfinite(median):
        raise ValueError(f"{name} has the median {median}. Check its parameters.")
    atoms = isinstance(distribution.dist, stats.rv_discrete) if frozen else _has_atom(distribution, median)
    return (tabulate.discrete if atoms else tabulate.continuous)(distribution, name)


def _has_atom(distribution: Any, x: Any) -> bool:
    """SciPy's newer continuous laws have a pmf too, which for a transformed one recurses without end."""
    continuous = any(base.__name__ in ("ContinuousDistribution", "Mixture") for base in type(distribution).__mro__)
    return not continuous and hasattr(distribution, "pmf") and bool(distribution.pmf(x) > 0)


def _arrays(frozen: Any) -> dict[str, np.ndarray]:
    return {key: np.asarray(value) for key, value in frozen.kwds.items()}


def _in_scipy(distribution: Any, name: str, error: Exception) -> Any:
    """SciPy's twin of a NumPyro distribution whose icdf is missing, or needs a package that is."""
    from scipy import stats

    twins = {
        "Beta": (("concentration1", "concentration0"), stats.beta),
        "Chi2": (("df",), stats.chi2),
        "Gamma": (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
        "Poisson": (("rate",), stats.poisson),
        "StudentT": (("df", "loc", "scale"), stats.t),
    }
    kind = type(distribution)
    if not kind.__module__.startswith("numpyro.") or kind.__name__ not in twins or checks.is_traced(distribution):
        raise TypeError(
            f"{name} is a {kind.__name__} whose icdf is unavailable ({error!r}). Pass the same distribution from "
            "scipy.stats with fixed parameters. For derivatives in them, multiply f by the ratio of the densities."
        ) from error
    names, twin = twins[kind.__name__]
    return twin(*(np.asarray(getattr(distribution, field), float) for field in names))
