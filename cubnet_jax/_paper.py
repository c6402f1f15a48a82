"""The experiment of T. Yoshiki, Digital Nets on Cubature Nodes, from its seeds. Needs 64-bit mode."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._adapt.tune import tune
from ._engine.average import average
from ._engine.integrate import integrate
from ._nets.net import DigitalNet
from ._nets.nodes import Nodes, yoshiki_nodes
from ._nets.sobol import scipy_sobol

# The dimension of all five of the paper's integrands.
DIM = 50
# The scrambles over which the paper takes medians and quartiles.
REPLICATES = 32
# The exponents m of the paper's numbers of points.
BUDGETS = range(8, 18)
METHODS: dict[str, Nodes | None] = {"Sobol'": None, "p=3": yoshiki_nodes(3), "p=4": yoshiki_nodes(4)}

# Absolute errors of the replicates, by integrand and method.
Errors = dict[tuple[str, str], np.ndarray]


def _power_sums(x: Array) -> tuple[Array, Array, Array]:
    g = jnp.exp(x) - (math.e - 1)
    return g.sum(), (g**2).sum(), (g**3).sum()


def h_2(x: Array) -> Array:
    """The mean of g(x_i) g(x_j) over pairs, with g(x) = exp(x) - (e - 1), by Newton's identities."""
    s1, s2, _ = _power_sums(x)
    return (s1**2 - s2) / (2 * math.comb(len(x), 2))


def h_3(x: Array) -> Array:
    """The same over triples."""
    s1, s2, s3 = _power_sums(x)
    return (s1**3 - 3 * s1 * s2 + 2 * s3) / (6 * math.comb(len(x), 3))


def _weights(alpha: int, dim: int) -> np.ndarray:
    return np.arange(1.0, dim + 1) ** -alpha


def f_alpha(alpha: int, x: Array) -> Array:
    """exp(sum j**-alpha x_j)."""
    return jnp.exp(x @ _weights(alpha, len(x)).astype(x.dtype))


def f_alpha_integral(alpha: int, dim: int = DIM) -> float:
    """Correctly rounded, since tuned rules are accurate to the last digit."""
    return float(math.prod((gamma.exp() - 1) / gamma for gamma in map(Decimal, _weights(alpha, dim))))


INTEGRANDS: dict[str, Callable[[Array], Array]] = {"h_2": h_2, "h_3": h_3}
INTEGRANDS |= {f"f_{alpha}": partial(f_alpha, alpha) for alpha in (1, 2, 3)}
EXACT = {"h_2": 0.0, "h_3": 0.0} | {f"f_{alpha}": f_alpha_integral(alpha) for alpha in (1, 2, 3)}


def errors_at(m: int) -> Errors:
    """The paper's three methods on its five integrands, at one budget."""
    nets = [scipy_sobol(DIM, m, seed=20260611 + 10000 * r + m, bits=52) for r in range(REPLICATES)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *nets)
    errors = {}
    for method, nodes in METHODS.items():
        for name, estimates in _averages(stack, nodes).items():
            errors[name, method] = np.abs(np.asarray(estimates) - EXACT[name])
    return errors


@jax.jit
def _averages(stack: DigitalNet, nodes: Nodes | None) -> dict[str, Array]:
    def all_five(x: Array) -> dict[str, Array]:
        return {name: f(x) for name, f in INTEGRANDS.items()}

    return jax.lax.map(lambda net: average(all_five, net, nodes), stack)


def tuned_errors_at(m: int) -> Errors:
    """The same for a rule that `tune` makes from each integrand."""
    key = jax.random.key(m)
    errors = {}
    for name, f in INTEGRANDS.items():
        rule = tune(f, DIM, m, key=key)
        # Under jit, so that a rule that is exact but for its bias does not warn.
        estimates = jax.jit(lambda rule, f=f: integrate(f, rule, key=key, replicates=REPLICATES).estimates)(rule)
        errors[name, "tuned"] = np.abs(np.asarray(estimates) - EXACT[name])
    return errors
