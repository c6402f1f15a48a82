"""Maps fitted to weighted samples of |f|. They need no gradient."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ...._base import bits
from ...._maps.axes import KNOTS, SPACING, Axes, stretch
from ...._maps.faces import Faces
from ...._maps.mixture import Mixture
from ...._nets.net import strings
from ...._nets.scramble import host_scrambles
from ...._nets.sobol import sobol
from ...problem import Problem
from .climb import Peak
from .modes import combined, effective_share

# A sample has at most so many points, and takes this share of what is left to spend.
_LEAST_M, _MOST_M, _SHARE = 5, 13, 1 / 24
# Weights are flattened until this share of the sample counts, lest a fit collapse onto a few points.
_TEMPERED = 0.03
# The measure's own share in each axis, which bounds the weights.
_AXIS_SHARE = 0.03
# Samples tell the quantiles up to this normal score; the map goes on straight from there.
_FITTED = 4.0
# A fit below this is moved to the moments of its sample.
_GOOD_FIT = 0.95
# Components are made wider by this over the root of the dimension, which costs the same variance in any.
WIDE = 0.7
# So many components and the measure fill a power of two.
REFINED = 15
# The least share that a background is taken to have, and so the most that a mixture's weights can be.
_LEAST_BACKGROUND = 0.01


class Sample(NamedTuple):
    """Points in normal coordinates, weighted to stand for |f| times the measure."""

    z: np.ndarray
    log_weights: np.ndarray

    @property
    def share(self) -> float:
        return float(np.nan_to_num(effective_share(self.log_weights)))

    def tempered(self) -> np.ndarray:
        """Weights with sum 1."""
        power = next((p for p in 0.7 ** np.arange(40) if effective_share(p * self.log_weights) > _TEMPERED), 0.7**40)
        return np.exp(power * self.log_weights - logsumexp(power * self.log_weights))


class Components(NamedTuple):
    """Normal components, of which the first is the measure itself."""

    means: np.ndarray
    factors: np.ndarray
    shares: np.ndarray

    def log_densities(self, z: np.ndarray) -> np.ndarray:
        """(components, n), over the measure's."""
        white = (z[None] - self.means[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)
        return ((z**2).sum(-1) - (white**2).sum(-1)) / 2 - np.linalg.slogdet(self.factors)[1][:, None]

    def responsibilities(self, z: np.ndarray) -> np.ndarray:
        logs = self.log_densities(z) + np.log(self.shares)[:, None]
        return np.exp(logs - logsumexp(logs, 0))

    def widened(self, widening: float) -> "Components":
        width = 1 + widening / self.means.shape[1] ** 0.5
        return self._replace(factors=np.concatenate([self.factors[:1], width * self.factors[1:]]))

    def as_map(self, widening: float) -> Mixture:
        shares = np.maximum(self.shares[1:], 0.02 * self.shares[1:].mean())
        boost = max(1, (1 - self.shares[0]) / max(self.shares[0], _LEAST_BACKGROUND))
        return Mixture.of(self.means[1:], self.widened(widening).factors[1:], shares, boost)


def _normals(problem: Problem) -> np.ndarray:
    """A scrambled net in normal coordinates."""
    m = int(np.clip(np.log2(max(_SHARE * problem.budget.left, 1)), _LEAST_M, _MOST_M))
    columns, shift, _ = strings(host_scrambles(sobol(problem.dim, m), problem.fresh_key(), 1, "lms"))
    return ndtri((bits.host_span(bits.join(columns[0])) ^ bits.join(shift[0])[:, None]).T * 2.0**-64)


def _weighted(problem: Problem, z: np.ndarray, log_weights: np.ndarray, gaps: np.ndarray | None = None) -> Sample:
    return Sample(z, combined(problem.log_sizes(z, gaps), log_weights) + log_weights)


def draw(problem: Problem, components: Components) -> Sample:
    """Equally from all components, widened."""
    count, normals, wide = len(components.shares), _normals(problem), components.widened(WIDE)
    parts = zip(np.array_split(normals, count), wide.means, wide.factors, strict=True)
    z = np.concatenate([mean + part @ factor.T for part, mean, factor in parts])
    return _weighted(problem, z, np.log(count) - logsumexp(wide.log_densities(z), 0))


def on_peaks(problem: Problem, peaks: list[Peak]) -> tuple[Components, Sample, float]:
    """The peaks with their measured shares, a sample from them, and how well they fit it, up to 1."""
    means = np.array([np.zeros(problem.dim), *(peak.mean for peak in peaks)])
    factors = np.array([np.eye(problem.dim), *(peak.factor for peak in peaks)])
    best = _measured(problem, Components(means, factors, np.full(len(means), 1 / len(means))))
    # A skewed peak has its mean away from its mode, by more the more dimensions it has.
    for _ in range(2):
        if best[2] < _GOOD_FIT:
            moved = _measured(problem, _maximised(best[0], best[1].z, best[1].tempered()))
            best = max(best, moved, key=lambda found: found[2])
    return best


def _measured(problem: Problem, components: Components) -> tuple[Components, Sample, float]:
    sample = draw(problem, components)
    if sample.share == 0:
        return components, sample, 1.0
    weights = np.exp(sample.log_weights - logsumexp(sample.log_weights))
    logs = components.log_densities(sample.z)
    densities = np.exp(logs - logs.max(0))
    for _ in range(20):
        shares = components.shares
        components = components._replace(
            shares=np.maximum(shares * (densities @ (weights / (shares @ densities))), 1e-30)
        )
    # The fit is one over the mean square of the weights that these shares would give.
    drawn = sample.log_weights - logsumexp(sample.log_weights) + logsumexp(logs, 0) - np.log(len(logs) / len(weights))
    ratio = drawn - logsumexp(logs + np.log(components.shares)[:, None], 0)
    return components, sample, float(1 / (weights @ np.exp(np.minimum(ratio, 100))))


def refine(problem: Problem, components: Components) -> Components:
    """Population Monte Carlo: more components, moved by expectation-maximisation on fresh samples."""
    components = _split(components, REFINED, problem.random)
    for _ in range(12):
        sample = draw(problem, components)
        if sample.share > 0:
            weights = sample.tempered()
            for _ in range(3):
                components = _maximised(components, sample.z, weights)
    return components


def _split(components: Components, count: int, random: np.random.Generator) -> Components:
    """Add copies of the heaviest components, some wider and some moved, for tails and for bends."""
    means, factors, shares = map(list, components)
    order = 1 + np.argsort(-components.shares[1:])
    for k in range(count + 1 - len(shares)):
        parent, turn = order[k % len(order)], k // len(order)
        step = factors[parent][:, turn // 6 % len(means[0])] * 1.5 * (1 + turn // 3) * (0, 1, -1)[turn % 3]
        means.append(means[parent] + step + 0.1 * factors[parent] @ random.normal(size=len(step)))
        factors.append(factors[parent] * (2.0 ** (1 + turn // 3) if turn % 3 == 0 else 1))
        shares.append(shares[parent] / 4)
    return Components(np.array(means), np.array(factors), np.array(shares) / sum(shares))


def _maximised(components: Components, z: np.ndarray, weights: np.ndarray) -> Components:
    parts = components.responsibilities(z) * weights
    means, factors, dim = components.means.copy(), components.factors.copy(), z.shape[1]
    for k in range(1, len(parts)):
        if parts[k].max() > 1e-100:
            own = parts[k] / parts[k].sum()
            trust = 1 / (1 + 2 * dim * own @ own)  # a component that few points speak for moves little
            means[k] += trust * (own @ z - means[k])
            centred = z - means[k]
            variances, axes = np.linalg.eigh(
                trust * (centred.T * own) @ centred + (1 - trust) * factors[k] @ factors[k].T
            )
            factors[k] = (axes * np.sqrt(np.clip(variances, 1e-14 * variances[-1], 16)))[:, ::-1]
    return Components(means, factors, np.maximum(parts.sum(1), 1e-6))


def fit_axes(problem: Problem, sample: Sample, faces: Faces | None) -> Axes:
    """As vegas does: give each axis the marginal distribution of |f|, sample again, and repeat."""
    dim, levels = problem.dim, _quantiles(sample)
    for _ in range(12):
        # Half the points go far out along one axis, so that its tails are seen.
        t, far = _normals(problem), 2.5
        t[np.arange(len(t) // 2), problem.random.integers(dim, size=len(t) // 2)] *= far
        widened = logsumexp(t**2 * (1 - far**-2) / 2, 1) - np.log(dim * far)
        z, log_weights = stretch(levels, t)
        log_weights = log_weights.sum(1) - np.logaddexp(0, widened)
        share, sample = sample.share, _weighted(problem, z, log_weights, None if faces is None else faces.gaps)
        levels = _quantiles(sample) if sample.share else levels
        if _TEMPERED < sample.share < 1.1 * share:
            break
    return Axes._build(levels=levels)


def _quantiles(sample: Sample) -> np.ndarray:
    """For each axis, its weighted quantiles at the normal levels of the knots."""
    weights, inner = sample.tempered(), KNOTS[abs(KNOTS) <= _FITTED]
    own, lower = np.linspace(-6, 6, 241), ndtr(inner[inner <= 0])
    rows = []
    for z in sample.z.T:
        order, grid = np.argsort(z), np.union1d(z, own)
        mass, halves = weights[order], []
        for sign in (1, -1):  # each tail is summed from its own end
            below = np.interp(
                sign * grid[::sign], sign * z[order][::sign], np.cumsum(mass[::sign]) - mass[::sign] / 2, 0
            )
            cumulative = (1 - _AXIS_SHARE) * below + _AXIS_SHARE * ndtr(sign * grid[::sign])
            halves.append(sign * np.interp(lower, cumulative, sign * grid[::sign]))
        row = np.concatenate([halves[0], halves[1][-2::-1]])
        # A little too steep, so that the mapped integrand decays.
        left, right = (max(1.0, 1.1 * abs(row[a] - row[b]) / (4 * SPACING)) for a, b in ((0, 4), (-1, -5)))
        beyond = SPACING * np.arange(1, (len(KNOTS) - len(inner)) // 2 + 1)
        rows.append(np.concatenate([row[0] - left * beyond[::-1], row, row[-1] + right * beyond]))
    # Smoothing the steps spares the integrand the noise of the sample, and keeps them above rounding.
    steps = np.pad(np.log(np.maximum(np.diff(rows), 1e-9)), ((0, 0), (1, 1)), mode="edge")
    steps = np.exp((steps[:, :-2] + 6 * steps[:, 1:-1] + steps[:, 2:]) / 8)
    blended = np.pad(np.cumsum(steps, 1), ((0, 0), (1, 0)))
    middle = len(KNOTS) // 2
    return blended - blended[:, middle, None] + np.array(rows)[:, middle, None]
